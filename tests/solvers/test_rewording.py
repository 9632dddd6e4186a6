"""Other words for a problem leave its value, and the proof of it, as they are."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import poslump
from poslump import PCS, Box, Cost, Finite, Problem, SolveError
from tests.problems import assert_brackets, scalar, solved
from tests.rewording import WORDINGS, agree, outcome, random_plan

DOSE = Cost.linear(inputs=1)
ORAL = {"gut -> blood": 1.2, "blood ->": 0.3, "blood -> tissue": 0.4, "tissue -> blood": 0.2}


@pytest.mark.parametrize("wording", WORDINGS)
@given(st.integers(0, 10_000))
@settings(max_examples=5)
def test_a_random_plan_in_other_words(wording, seed):
    plan = random_plan(seed + WORDINGS.index(wording))
    plain = outcome(plan)
    assert agree(plain, outcome(plan, wording))
    assert plan.kind != "infeasible" or plain is None
    assert plan.kind != "zero" or np.abs(plain).max() < 1e-9


def patient(most=10, rates=ORAL, spread=0.1):
    intervals = {text: ((1 - spread) * k, (1 + spread) * k) for text, k in rates.items()}
    size = len({name for text in rates for name in text.split()}) - 1
    return PCS.from_reactions(intervals, ["blood"], B=np.eye(size)[0], U=Box(most), x0=0)


def window(cap=4, onset=3):
    return lambda t, z, u: [z[0] <= cap, z[0] >= np.where(t >= onset, 2, 0)]


def by_factor(t, z, u):
    return [z[0] <= 4, (t >= 3) * (z[0] - 2) >= 0]


def late_start(t, z, u):
    return [z[0] >= 2 * (t >= 6), u[0] <= 10 * (t >= 2)]


BINDING = {"gut -> blood": 0.8, "blood ->": 0.02, "blood -> tissue": 0.15, "tissue -> blood": 0.2}
BINDING |= {"blood -> bound": 280, "bound -> blood": 560}
HOURLY, ROBUST = {"hold": 1.0}, {"hold": 1.0, "robust": True}
# The values are those of linear programs that share no code with poslump.
PLANS = {
    "a floor by a factor": (
        lambda: Problem(patient(), DOSE, 24, path=by_factor, **ROBUST),
        23.6017,
    ),
    "fixed rates": (
        lambda: Problem(patient(spread=0), DOSE, 24, path=by_factor, **HOURLY),
        19.4508,
    ),
    "a floor of 0": (lambda: Problem(patient(), DOSE, 12, path=late_start, **ROBUST), 11.0866),
    "a wide U": (lambda: Problem(patient(1e4), DOSE, 24, path=window(), **ROBUST), 23.6017),
    "no hold": (lambda: Problem(patient(), DOSE, 24, path=window(), robust=True), 23.266),
    "a month": (lambda: Problem(patient(), DOSE, 720, path=window(), **HOURLY), 393.08),
    "a robust month": (lambda: Problem(patient(), DOSE, 720, path=window(5), **ROBUST), 569.03),
    "no cost": (
        lambda: Problem(patient(), Cost(lambda t, z, u: 0), 24, path=window(), **ROBUST),
        0,
    ),
}


@pytest.mark.parametrize("name", PLANS)
def test_oral_dosing(name):
    problem, least = PLANS[name]
    solution = (poslump.solve if "month" in name else solved)(problem())
    assert (solution.status, solution.stats["library"]) == ("optimal", "piqp")
    assert solution.bounds[0] <= least * 1.0001 and least <= solution.value * 1.0001


def test_fast_binding_under_a_cap_for_two_weeks():
    plan = {"path": lambda t, z, u: [z[0] <= 63], "hold": 12.0, "max_change": 0.5}
    solution = solved(
        Problem(patient(100, BINDING, 0.05), Cost.linear(running=1), 336, **plan), "sup"
    )
    assert solution.status == "optimal"
    assert solution.bounds[0] <= 19943.6 and solution.bounds[1] >= 19941


def test_a_robust_limit_on_the_level_and_the_dose_together():
    system = PCS.from_reactions(
        {"a -> b": (65.66, 68.34), "b ->": 0.382}, "b", B=[1, 0], U=Box(1.71), x0=0
    )
    limit = {"path": lambda t, z, u: [z[0] + 0.5 * u[0] <= 1], "robust": True}
    solution = poslump.solve(Problem(system, Cost.linear(running=1), 24, **limit), "sup")
    assert solution.status == "optimal" and solution.value == pytest.approx(19.785, rel=1.2e-3)


def test_a_robust_limit_on_a_finite_set():
    system = PCS([[-1.0]], [[-0.5]], [1], B=[1], U=Finite([0, 1]), x0=[1])
    limit = {"path": lambda t, z, u: [z[0] + u[0] <= 1.5], "robust": True}
    assert_brackets(solved(Problem(system, Cost.linear(final=1), 2, **limit)), 1 / np.e)


def test_a_plan_that_must_stop_early_is_proven_infeasible():
    def limits(t, z, u):
        return [z[0] <= 8, z[0] >= np.where(t >= 3, 2, -1), u[0] <= 10 * (t < 16)]

    with pytest.raises(SolveError, match=r"^the problem is infeasible, as the multipliers"):
        poslump.solve(Problem(patient(), DOSE, 24, path=limits, **ROBUST))


@pytest.mark.parametrize(("hold", "onset"), [(None, 1), (2.0, 1.5)])
def test_limits_that_leave_an_input_no_value(hold, onset):
    def limits(t, z, u):
        return [u[0] >= 0.6 * (t > onset), u[0] <= np.where(t < 1.2, 0.5, 1)]

    with pytest.raises(
        SolveError, match=r"^the problem is infeasible.*at least 0.6 and at most 0.5"
    ):
        poslump.solve(Problem(scalar(), DOSE, 4, path=limits, hold=hold))


@pytest.mark.parametrize("horizon", [2, (1, 2)])
@pytest.mark.parametrize(
    ("limit", "last"), [(lambda z, u: u <= 0.2, 0.2), (lambda z, u: z + u <= 1, None)]
)
def test_a_path_limit_holds_for_the_final_input(horizon, limit, last):
    cost = Cost(final=lambda z, u: z[0] + u[0])
    problem = Problem(scalar(-1, -0.5, x0=1), cost, horizon, path=lambda t, z, u: limit(z[0], u[0]))
    end = np.min(horizon)  # With u = 0.2, the state falls from 1 towards 0.4.
    exact = 0.4 + 0.6 * np.exp(-end / 2) + last if last else 1
    assert solved(problem, "sup").value == pytest.approx(exact, rel=1e-3)


def test_the_grid_stays_small_over_many_dosing_windows():
    def limits(t, z, u):
        return [z[0] >= 1, u[0] <= np.where(t % 8 < 0.25, 40, 0)]

    solution = solved(Problem(scalar(-0.1, -0.1, 40, x0=1), DOSE, 21 * 8, path=limits))
    rise = -10 * np.log((400 - np.exp(0.775)) / 399)
    assert_brackets(solution, 21 * (40 * rise + 0.1 * (0.25 - rise)))
    assert len(solution.t) < 21 * 40


def test_a_total_on_dense_states_with_N():
    """Mutations of all sizes. IPOPT needs the right inertia there to take long steps."""
    random, size = np.random.default_rng(0), 24
    A = 10 ** random.uniform(-9, -2, (size, size)) + np.diag(random.uniform(0, 0.4, size))
    N = [np.diag(-random.random(size)) for _ in range(2)]
    system = PCS(A, A, np.ones(size), N=N, U=poslump.Budget(1), x0=random.random(size))
    total = {"totals": lambda t, z, u: [poslump.integral(u[0] + u[1]) <= 5]}
    solution = solved(Problem(system, Cost.linear(running=1), 8, **total))
    assert (solution.status, solution.stats["library"]) == ("optimal", "ipopt")
    assert solution.stats["iterations"] < 150


@pytest.mark.parametrize("seed", range(4))
def test_a_long_plan_with_limited_moves_is_proven_for_a_generous_pump(seed):
    """No finer grid removes the errors of the slopes here; only further solves on one grid do."""
    factors = np.random.default_rng(seed).uniform(0.7, 1.3, 6)
    texts = *ORAL, "blood -> bound", "bound -> blood"
    rates = dict(zip(texts, factors * [1, 0.1, 0.25, 0.05, 400, 900], strict=True))
    cost = Cost(lambda t, z, u: (z[0] - 14) ** 2 + 3 * u[0])
    plan = {"path": lambda t, z, u: [z[0] <= 18], "hold": 6.0, "max_change": 0.5}
    generous, tight = (
        poslump.solve(Problem(patient(most, rates), cost, 720, **plan)) for most in (100, 8)
    )
    assert generous.status == tight.status == "optimal"
    assert generous.value == pytest.approx(tight.value, rel=1e-3)
