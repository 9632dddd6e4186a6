"""`read_problem`: a whole control problem from a TOML file."""

from dataclasses import dataclass
from typing import Any

from poslump.errors import ModelError
from poslump.io.contents import check_choice
from poslump.io.files import FilePath, as_path
from poslump.io.places import located, shown
from poslump.io.problem.callables import Scope
from poslump.io.problem.costs import read_constraints, read_cost
from poslump.io.problem.document import numbers, read_document, read_parameters
from poslump.io.problem.model import read_model
from poslump.model.arrays import as_count, as_number
from poslump.model.problem import Problem, as_horizon
from poslump.model.system import PCS

_NO_HORIZON = "horizon is missing; put it at the top, before the first table"


@dataclass(frozen=True)
class ProblemFile:
    """All that a problem file says. The command line needs more of it than the Problem."""

    path: FilePath
    system: PCS
    horizon: float | tuple[float, float] | None
    problem: Problem | None  # None if there is no cost, which `reduce` and `reach` do without.
    settings: dict[str, Any]  # The [solve] table: keywords of `solve`, only those that are given.

    def posed(self) -> Problem:
        """Return the problem, which must be there."""
        if self.problem is None:
            raise ModelError(f"{self.path}: the table [cost] is missing")
        return self.problem

    def longest_horizon(self) -> float:
        """Return the final time, or the latest of a free one, which must be there."""
        if self.horizon is None:
            raise ModelError(f"{self.path}: {_NO_HORIZON}")
        return max(self.horizon) if isinstance(self.horizon, tuple) else self.horizon


def read_problem(path: FilePath) -> Problem:
    """Read a problem from a TOML file.

    Parameters
    ----------
    path
        The problem file. Paths inside it are relative to its folder.
    """
    return read_problem_file(path).posed()


def read_problem_file(path: FilePath) -> ProblemFile:
    file = as_path(path)
    with located(file):
        document = read_document(file)
        if "model" not in document:
            raise ModelError("the table [model] is missing")
        parameters = read_parameters(document.get("parameters", {}))
        with located("[solve]"):
            settings = {
                key: _setting(key, value) for key, value in document.get("solve", {}).items()
            }
        horizon = None
        if "horizon" in document:
            with located("horizon"):
                value = numbers(document["horizon"], parameters)
            horizon = as_horizon(value)
        system = read_model(document["model"], parameters, file.parent)
        cost_table = document.get("cost", {})
        on = check_choice(cost_table.get("on", "outputs"), ("outputs", "states"), "cost.on")
        scope = Scope(system, parameters, on == "states")
        constraints = read_constraints(document.get("constraints", {}), scope)
        if "cost" not in document:
            return ProblemFile(path, system, horizon, None, settings)
        if horizon is None:
            raise ModelError(_NO_HORIZON)
        if system.x0 is None:
            raise ModelError("[model]: there is no initial state; give x0")
        if system.n_inputs and system.U is None:
            raise ModelError(
                '[model]: the inputs need limits, such as U = {set = "box", upper = 1}'
            )
        problem = Problem(system, read_cost(cost_table, scope, file.parent), horizon, **constraints)
        return ProblemFile(path, system, horizon, problem, settings)


def _setting(key: str, value: Any) -> Any:
    if key == "sense":
        return check_choice(value, ("inf", "sup"), key)
    if key == "method":
        return check_choice(value, ("auto", "shooting", "costate", "conditional-gradient"), key)
    if key == "intervals":
        return as_count(value, key)
    if key != "reduce":
        return as_number(value, key, positive=True)
    if not isinstance(value, bool):
        raise ModelError(f"reduce must be true or false, not {shown(value)}")
    return value
