"""Optimal control of positive bilinear systems by exact proper lumping."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Names load on first use, so that `import poslump` costs nothing.
_HOMES = {
    "ModelError": "errors",
    "PoslumpError": "errors",
    "SolveError": "errors",
    "PCS": "model.system",
    "Ball": "model.sets",
    "Box": "model.sets",
    "Budget": "model.sets",
    "Finite": "model.sets",
    "Polytope": "model.polytope",
    "simulate": "model.simulation",
    "Cost": "model.cost",
    "Problem": "model.problem",
    "Lumping": "lumping.lumping",
    "lump": "lumping.minimal",
    "linear_lumping": "lumping.linear",
    "read": "io.reading",
    "read_problem": "io.problem_file",
    "to_statespace": "io.objects",
    "write": "workflow.writing",
    "load": "workflow.archive",
    "solve": "workflow.solving",
    "Solver": "workflow.solving",
    "Solution": "workflow.solution",
    "compare": "workflow.comparison",
    "reach": "workflow.reachability",
    "value_function": "workflow.values",
    "receding_horizon": "workflow.receding",
    "survey": "workflow.surveying",
}
__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]


if _TYPE_CHECKING:
    pass
else:

    def __getattr__(name: str) -> object:
        if name == "plot":
            return _import_module("poslump.plot")
        if name not in _HOMES:
            raise AttributeError(f"module 'poslump' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f"poslump.{_HOMES[name]}"), name)
        return value
