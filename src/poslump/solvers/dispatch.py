"""The table of methods: choosing one by structure and size, and running it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from poslump.errors import SolveError
from poslump.solvers.bounds.convexity import check_declared_convexity
from poslump.solvers.bounds.ranges import range_bound
from poslump.solvers.bracket import Bracket
from poslump.solvers.grid import check_intervals
from poslump.solvers.methods import (
    convex,
    costate,
    outer_approximation,
    projected_gradient,
    shooting,
    uniformised,
    zero_horizon,
)
from poslump.solvers.methods.conditional_gradient import search as conditional_gradient
from poslump.solvers.robust import Adversary
from poslump.solvers.task import Infeasible, NotApplicable, Result, Task, WarmStarts
from poslump.solvers.violations import check_initial_state


class Method(NamedTuple):
    """A search, which offers its controls and proves its bounds to the bracket that it is given."""

    names: tuple[str, ...]  # Those that a user may ask for it by; "auto" reports the first.
    solve: Callable[[Task, Bracket, WarmStarts], None]
    takes: Callable[[Task], bool]
    suits: Callable[[Task], bool]  # "auto" tries the methods that suit, in turn.
    needs: str = ""  # What it takes, for a user who has asked for it in vain.
    is_fallible: bool = False  # Whether the next method may succeed where this one fails.
    takes_N: bool = False  # Whether it knows of inputs that multiply the state.


def _always(_: Task) -> bool:
    return True


def _never(_: Task) -> bool:
    return False


def _is_for_shooting(task: Task) -> bool:
    """Shooting integrates the steps of a fixed grid more closely. And its work is linear in the
    steps, of which a finite set needs many to slide along a limit.
    """
    is_sliding = task.switched and task.formulas.path
    return bool(task.intervals or is_sliding) and shooting.is_quick(task)


_CONVEX = (
    "a cost that is convex for 'inf' or concave for 'sup'; use 'auto', or declare it with "
    "Cost(..., convex=True) or concave=True"
)
METHODS = (
    Method(("costate",), uniformised.solve, takes=uniformised.applies, suits=uniformised.applies),
    Method(
        ("costate",),
        costate.solve,
        takes=costate.applies,
        suits=costate.applies,
        needs="a cost that is linear in the state, with a convex cost on u (concave for 'sup'); "
        "use 'auto'",
    ),
    Method(
        ("costate", "conditional-gradient"),
        outer_approximation.solve,
        takes=outer_approximation.applies,
        suits=outer_approximation.applies,
    ),
    Method(
        ("dual",),
        convex.solve,
        takes=convex.applies,
        suits=lambda task: convex.is_fastest(task) and not _is_for_shooting(task),
        needs=f"a fixed horizon, steps times outputs of at most {convex.MOST_PRICES:,}, "
        f"convex constraints, and {_CONVEX}",
        is_fallible=True,
    ),
    Method(
        ("conditional-gradient",),
        conditional_gradient.solve,
        takes=lambda task: task.is_plain and task.is_convex,
        suits=lambda task: (
            task.is_plain and ((task.is_convex and task.is_smooth) or not shooting.is_quick(task))
        ),
        needs=_CONVEX,
    ),
    Method(
        ("shooting",),
        shooting.solve_quadratic,
        takes=shooting.is_quadratic,
        suits=lambda task: (
            not (task.is_plain or convex.applies(task)) and shooting.is_quadratic(task)
        ),
        is_fallible=True,
    ),
    Method(
        ("projected-gradient",),
        projected_gradient.solve,
        takes=projected_gradient.applies,
        suits=lambda task: (
            projected_gradient.applies(task) and (task.is_smooth or not shooting.is_quick(task))
        ),
        needs="inputs that multiply the state, a fixed horizon and no constraints; use 'auto'",
        takes_N=True,
    ),
    Method(
        ("shooting",), shooting.solve, takes=_always, suits=_always, is_fallible=True, takes_N=True
    ),
    Method(
        ("conditional-gradient",),
        conditional_gradient.solve,
        takes=_never,
        suits=lambda task: (
            task.is_plain and not (task.is_convex and task.is_smooth) and shooting.is_quick(task)
        ),
    ),
)
Memory = WarmStarts  # Its name in a `Solver` that release 0.1.0 pickled.
METHOD_NAMES = ("auto", *dict.fromkeys(name for method in METHODS for name in method.names))


def run(task: Task, name: str, warm: WarmStarts) -> tuple[Result, str]:
    """Return the result, and the name of the method that found it."""
    if task.is_robust and task.horizon:
        if name not in ("auto", "dual"):
            raise NotApplicable(f"method {name!r} cannot go with robust; use 'auto'")
        check_initial_state(task)
        adversary = Adversary(task)
        result, name = run(adversary.posed, "dual", warm)
        return adversary.completed(result), name
    known = [method for method in METHODS if method.takes_N or not task.plant.N]
    methods = (
        (m for m in known if m.suits(task)) if name == "auto" else iter(_named(task, name, known))
    )
    check_intervals(task)
    if task.shape.is_declared:
        check_declared_convexity(task)
    check_initial_state(task)

    bracket = Bracket(task)
    if task.horizon == 0:
        method = next(methods)
        zero_horizon.solve(task, bracket)
    else:
        method = _solve_in_turn(methods, task, bracket, warm)
    if task.horizons[0] == 0 < task.horizon:
        with suppress(SolveError):  # Stopping at once may break a terminal constraint.
            bracket.offer(zero_horizon.stop_at_once(task)[0])
    if task.horizon and task.is_convex and not bracket.is_tight:  # Other tasks begin with this.
        bracket.prove(range_bound(task, task.horizon))
    return bracket.result(), method.names[0] if name == "auto" else name


def _named(task: Task, name: str, known: list[Method]) -> list[Method]:
    named = [method for method in known if name in method.names]
    if not named:
        raise NotApplicable(
            f"method {name!r} takes no inputs that multiply the state (N); use 'auto'"
        )
    if taking := [method for method in named if method.takes(task)]:
        return taking
    if not task.is_plain and name not in ("dual", "projected-gradient"):
        raise NotApplicable(
            f"method {name!r} takes no constraints, no hold and no free horizon; use 'auto'"
        )
    raise NotApplicable(f"method {name!r} needs {''.join(method.needs for method in named)}")


def _solve_in_turn(
    methods: Iterator[Method], task: Task, bracket: Bracket, warm: WarmStarts
) -> Method:
    """Go on to the next method while one fails or stalls; return the one whose answer is best."""
    best, failure = None, None
    for method in methods:
        if best and "shooting" in method.names and not shooting.is_quick(task):
            break  # There is an answer, and improving it would take too long.
        before, bracket.is_stalled = bracket.high, False
        try:
            method.solve(task, bracket, warm)
        except (SolveError, NotApplicable) as error:
            if isinstance(error, Infeasible) or not (best or method.is_fallible):
                raise
            # That shooting is too small for a task does not explain why it was needed.
            is_too_large = task.plant.n_states > task.most_shooting_states
            failure = failure if failure and is_too_large else error
        else:
            failure = None
        best = method if bracket.high < before else best
        if not (failure or bracket.is_stalled):
            break
    if best is None or (failure and not bracket.has_answer):
        raise failure or SolveError(
            "the cost is not finite under any of the controls that were tried"
        )
    return best
