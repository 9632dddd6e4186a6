"""A system as ERODE text: one model, or one for each bound. Reactions stay reactions."""

import json
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from scipy import sparse

from poslump.io.files import write_text
from poslump.io.formats.erode.dynamics import SHARE_LABEL, SINK
from poslump.io.formats.variables import Variables, map_notes, noted, to_notes
from poslump.io.interface import BOUNDS, EXTREMES

# For each prefix, the names that need none.
_NUMBERED = {"s": re.compile(r"[xS][0-9]+"), "v": re.compile(r"z[0-9]+")}
_MAX_WHOLE = 10**9


def write(path: Path, variables: Variables, blocks: Variables) -> None:
    states = _identifiers(variables["names"], "s")
    views = _identifiers(variables["output_names"], "v")
    notes = noted(variables) | {k: variables[k] for k in ("vary", "reactions") if k in variables}
    # Only true renamings are noted, so that a file stays free to edit.
    for key, identifiers in (("names", states), ("output_names", views)):
        pairs = zip(identifiers, variables[key], strict=True)
        if renamed := [name for pair in pairs if pair[0] != pair[1] for name in pair]:
            notes[key] = renamed
    lines = to_notes(notes, "//") if notes else []
    lines += map_notes(blocks, variables["names"], "//")
    for model, dynamics in _dynamics(variables, states).items():
        outputs = zip(views, _sums(variables["C"], states), strict=True)
        lines += [
            f"begin model {model}",
            *_section("init", _species(states, variables) + [SINK] * ("vary" in variables)),
            *dynamics,
            *_section("views", [f"{view} = {terms}" for view, terms in outputs]),
            "end model",
        ]
    write_text(path, "\n".join(lines) + "\n")


def _dynamics(variables: Variables, states: list[str]) -> dict[str, list[str]]:
    """Return the section of equations or reactions of each model, by its name."""
    if "vary" in variables:
        names: Sequence[str] = EXTREMES
        sides = [_reactions(variables, rates, states) for rates in variables["rates"].T.tolist()]
    else:
        names = tuple(f"{bound}_bound" for bound in BOUNDS)
        sides = [_equations(variables[bound], states) for bound in BOUNDS]
    return {"system": sides[0]} if sides[0] == sides[1] else dict(zip(names, sides, strict=True))


def _equations(matrix: sparse.csr_array, states: list[str]) -> list[str]:
    sums = zip(states, _sums(matrix, states), strict=True)
    return _section("ODE", [f"d({state}) = {terms}" for state, terms in sums])


def _reactions(variables: Variables, rates: list[float], states: list[str]) -> list[str]:
    matrix, statements = variables["products"], []
    terms = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    rows = zip(variables["reagents"].tolist(), pairwise(matrix.indptr.tolist()), rates, strict=True)
    for state, (start, end), rate in rows:
        reagent, whole, shares = states[state], [], []
        for product, amount in terms[start:end]:
            if amount.is_integer() and amount < _MAX_WHOLE:
                whole.append(("" if amount == 1 else f"{amount:.0f}*") + states[product])
            else:
                flux = f"{amount!r}*{rate!r} {SHARE_LABEL}"
                shares.append(f"{reagent} -> {reagent} + {states[product]} , {flux}")
        statements += [f"{reagent} -> {' + '.join(whole) or SINK} , {rate!r}", *shares]
    return _section("reactions", statements)


def _identifiers(names: Sequence[str], prefix: str) -> list[str]:
    """Return names that ERODE takes. It reserves hundreds of words, but none with this prefix."""
    identifiers: dict[str, None] = {}
    for number, name in enumerate(names):
        word = name
        if not _NUMBERED[prefix].fullmatch(name):
            word = f"{prefix}_" + re.sub(r"[^A-Za-z0-9_]+", "_", name)
        while word in identifiers:
            word += f"_{number}"
        identifiers[word] = None
    return list(identifiers)


def _section(name: str, statements: list[str]) -> list[str]:
    return [f" begin {name}", *(f"  {statement}" for statement in statements), f" end {name}"]


def _species(states: list[str], variables: Variables) -> list[str]:
    known = "x0" in variables
    values = [f" = {x!r}" for x in variables["x0"].tolist()] if known else [""] * len(states)
    return [
        state + value + (f" ( {json.dumps(name)} )" if name != state else "")
        for state, value, name in zip(states, values, variables["names"], strict=True)
    ]


def _sums(matrix: sparse.csr_array, states: list[str]) -> list[str]:
    entries = zip(matrix.data.tolist(), matrix.indices.tolist(), strict=True)
    terms = [f"{value!r}*{states[column]}" for value, column in entries]
    starts = matrix.indptr.tolist()
    return [" + ".join(terms[a:b]) or "0" for a, b in pairwise(starts)]
