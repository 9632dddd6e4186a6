"""Control sets as tables, such as {set = "box", upper = 1}, in problem files and saved files."""

import inspect
from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any

from poslump.errors import ModelError, suggest
from poslump.io.contents import check_choice
from poslump.io.places import listed, shown
from poslump.model import sets

_KINDS = ("box", "budget", "ball", "finite", "polytope")


def to_table(U: sets.ControlSet) -> dict[str, Any]:
    return {"set": type(U).__name__.lower(), **U._arguments()}


def from_table(table: Any) -> sets.ControlSet:
    if not isinstance(table, Mapping) or "set" not in table:
        raise ModelError(
            f'it must be a table such as {{set = "box", upper = 1}}; the sets are {listed(_KINDS)}'
        )
    kind = check_choice(str(table["set"]).lower(), _KINDS, "set")
    # Polytope loads SciPy's optimisers, so it is imported only on demand.
    home = import_module("poslump.model.polytope") if kind == "polytope" else sets
    constructor = getattr(home, kind.capitalize())
    arguments = {key: value for key, value in table.items() if key != "set"}
    parameters = inspect.signature(constructor).parameters
    check_keys(arguments, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ModelError(f"the set {kind!r} needs the key {name!r}")
    return constructor(**arguments)


def check_keys(table: Mapping[str, Any], keys: Collection[str]) -> None:
    for key in table:
        if key not in keys:
            hint = suggest(key, keys) or f"; the keys are {listed(keys, 20)}"
            raise ModelError(f"there is no key {shown(key)}{hint}")
