"""The functions that a formula may call. Each works on numbers and on traced symbols."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from poslump.errors import ModelError, suggest
from poslump.io.wording import counted

_ANY_NUMBER: None = None
_OF_ONE = [
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("exp", "expm1", "log", "log1p", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil"),
]
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _OF_ONE},
    "sum": (np.sum, 1),
    "mod": (np.mod, 2),
    "hypot": (np.hypot, 2),
    "where": (np.where, 3),
    "clip": (np.clip, 3),
    "min": (lambda *values: _extreme(np.minimum, np.min, values), _ANY_NUMBER),
    "max": (lambda *values: _extreme(np.maximum, np.max, values), _ANY_NUMBER),
}


def _extreme(of_two: Any, of_vector: Any, values: tuple[Any, ...]) -> Any:
    return of_vector(values[0]) if len(values) == 1 else reduce(of_two, values)


def function(name: str, count: int) -> Callable[..., Any]:
    """Return the function of this name, if it takes ``count`` arguments."""
    if name not in _FUNCTIONS:
        hint = suggest({"ln": "log"}.get(name, name), _FUNCTIONS) or "; a product needs a *"
        raise ModelError(f"there is no function {name!r}{hint}")
    implementation, wanted = _FUNCTIONS[name]
    if wanted is not _ANY_NUMBER and wanted != count:
        raise ModelError(f"{name} takes {counted(wanted, 'argument')}, not {count}")
    return implementation
