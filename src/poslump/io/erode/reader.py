"""The meaning of an ERODE model."""

import re
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np

from poslump.errors import ModelError, suggest
from poslump.io.bounds import paired
from poslump.io.contents import Contents, Options, choose_parts, fresh_name
from poslump.io.erode.layout import Place, Section, find_models
from poslump.io.exact import MatrixSum, coded, rounded
from poslump.io.formula import NAME, Formula
from poslump.io.linear import CONSTANT, ZERO, Linear, linear, resolve
from poslump.io.notes import from_notes
from poslump.io.variables import Variables, from_variables
from poslump.model.rational import RationalMatrix

SINK = "SINK"
NOTED = ("B", "input_names", "control_set")  # What a written file keeps in comments.

_ASSIGNMENT = re.compile(rf"({NAME})\s*=")
_SPECIES = re.compile(rf"({NAME})(\s*=)?")
_BARE_SPECIES = re.compile(rf"(?:\s++{NAME})*+\s*+")
_ORIGINAL_NAME = re.compile(r'\s*+\(\s*""\s*\)')
_DERIVATIVE = re.compile(rf"[dD]\s*+\(\s*+({NAME})\s*+\)\s*+=")
# Generated files are long sums of number*state, which are read in bulk. The lengths keep the
# numbers in range; anything else goes to the formula parser.
_TERM = rf"-?[0-9]{{1,40}}+(?:\.[0-9]{{1,40}}+)?+(?:[eE][-+]?[0-9]{{1,2}})?+\*{NAME}"
_PLAIN_EQUATION = re.compile(
    rf"\s*+d\(({NAME})\) = (?:({_TERM}(?: \+ {_TERM})*+)|0)(?=\s++d\(|\s*+\Z)"
)
_MEMBER = rf"(?:([0-9]{{1,9}})\s*+\*\s*+)?({NAME})"
_MEMBERS = re.compile(_MEMBER)
_SIDE = rf"(?:{_MEMBER}(?:\s*+\+\s*+{_MEMBER})*+)?"
_REACTION = re.compile(
    rf"(?P<reagents>{_SIDE})\s*+->\s*+(?P<products>{_SIDE})\s*+,\s*+(?:(?P<law>arbitrary|Hill)\b)?"
)
_LABEL = re.compile(r"\s*+\[[^\]\n]*\]")


def read_erode(text: str, options: Options) -> Contents:
    options.refuse("an ERODE file", "direction", "weight")
    models = find_models(text)
    chosen = choose_parts(models, options.part, "ERODE model ('begin model')")
    first, *second = (_Model(models[name]).contents() for name in chosen)
    contents = paired(first, second[0]) if second else first
    notes = from_notes(text, "//")
    return _with_notes(contents, notes) if notes else contents


def _with_notes(contents: Contents, notes: Variables) -> Contents:
    """Add the inputs, and the names that are no ERODE identifiers."""
    variables = {"A": contents.lower.floats} | {key: notes[key] for key in NOTED if key in notes}
    for key in ("names", "output_names"):
        pairs = list(notes.get(key, ()))
        original = dict(zip(pairs[0::2], pairs[1::2], strict=False))
        if names := getattr(contents, key):
            variables[key] = [original.get(name, name) for name in names]
    if contents.outputs:
        variables["C"] = contents.outputs.floats
    noted = from_variables(variables, variables.__getitem__, None)
    keys = ("names", "output_names", "B", "input_names", "U")
    return replace(contents, **{key: getattr(noted, key) for key in keys})


class _Model:
    def __init__(self, sections: dict[str, Section]) -> None:
        if ("ode" in sections) == ("reactions" in sections):
            raise ModelError(
                "a model needs either an ODE or a reactions section; commands, import among them, "
                "are not run"
            )
        self.sections = sections
        self.parameters: dict[str, Fraction] = {}
        self.index: dict[str, int] = {}
        self.initial: dict[int, float] = {}
        self.dynamics = MatrixSum()
        self.has_constant = False

    def contents(self) -> Contents:
        sections = self.sections
        if "parameters" in sections:
            self._read_parameters(sections["parameters"])
        if "init" in sections:
            self._read_species(sections["init"])
        elif "ode" in sections:
            ode = sections["ode"]
            for match in _DERIVATIVE.finditer(ode.text, ode.position, ode.end):
                with Place(ode.text, match.start()):
                    self._declare(match[1])
        if not self.index:
            raise ModelError("the model declares no species in an init section")
        if "ode" in sections:
            self._read_equations(sections["ode"])
        else:
            self._read_reactions(sections["reactions"])
        views, unusable = self._read_views(sections["views"]) if "views" in sections else ({}, {})
        view_sum = self._collect(MatrixSum(), list(enumerate(views.values())))
        names = list(self.index)
        if self.has_constant:
            self.initial[len(names)] = 1.0
            names.append(fresh_name("constant", {*names, *views, *unusable}))
        size = len(names)
        x0 = np.zeros(size)
        x0[list(self.initial)] = list(self.initial.values())
        outputs: RationalMatrix | None = view_sum.matrix((len(views), size)) if views else None
        return Contents(
            self.dynamics.matrix((size, size)),
            names=names,
            outputs=outputs,
            output_names=list(views) or None,
            unusable_outputs=unusable,
            x0=x0 if self.initial else None,
            has_constant=self.has_constant,
        )

    def _linear(self, formula: Formula) -> Linear:
        terms = linear(formula, self.index, self.parameters)
        _check_powers(formula)
        return terms

    def _constant(self, formula: Formula, what: str) -> Fraction:
        terms = self._linear(formula)
        if terms.keys() - {CONSTANT}:
            raise ModelError(f"{what} cannot depend on a species")
        return terms.get(CONSTANT, ZERO)

    def _collect(self, total: MatrixSum, rows: list[tuple[int, Linear]]) -> MatrixSum:
        last = len(self.index)
        columns = [last if key is CONSTANT else key for _, terms in rows for key in terms]
        self.has_constant |= last in columns
        values = [value for _, terms in rows for value in terms.values()]
        total.add([row for row, terms in rows for _ in terms], columns, values)
        return total

    def _species(self, name: str) -> int:
        if name not in self.index:
            raise ModelError(f"the species {name!r} is not declared{suggest(name, self.index)}")
        return self.index[name]

    def _read_parameters(self, section: Section) -> None:
        formulas, places = {}, {}
        for place in section.statements():
            with place:
                name = section.expect(_ASSIGNMENT, "'parameter = value'")[1]
                if name in formulas:
                    raise ModelError(f"the parameter {name!r} is defined twice")
                formulas[name], places[name] = section.formula(), place
        self.parameters = resolve(formulas, {}, places.__getitem__)
        for name, formula in formulas.items():
            with places[name]:
                _check_powers(formula)

    def _declare(self, name: str) -> None:
        if name in self.index or name in self.parameters:
            raise ModelError(f"the name {name!r} is declared twice")
        if name != SINK:
            self.index[name] = len(self.index)

    def _read_species(self, section: Section) -> None:
        if _BARE_SPECIES.fullmatch(section.text, section.position, section.end):
            names = section.text[section.position : section.end].split()
            if len({*names, *self.parameters, SINK}) == len(names) + len(self.parameters) + 1:
                self.index = {name: state for state, name in enumerate(names)}
                return
        for place in section.statements():
            with place:
                name, has_value = section.expect(
                    _SPECIES, "'species' or 'species = value'"
                ).groups()
                self._declare(name)
                if has_value:
                    value = rounded(self._constant(section.formula(), "an initial value"))
                    if name != SINK:
                        self.initial[self.index[name]] = value
                section.accept(_ORIGINAL_NAME)

    def _read_equations(self, section: Section) -> None:
        index, text, end = self.index, section.text, section.end
        waiting = dict(index)
        general: list[tuple[int, Linear]] = []
        numbers: list[str] = []
        rows, counts, columns = [], [], []
        for place in section.statements():
            while (plain := _PLAIN_EQUATION.match(text, section.position, end)) and (
                plain[1] in waiting
            ):
                parts = plain[2].replace(" + ", "*").split("*") if plain[2] else []
                try:
                    columns += [index[name] for name in parts[1::2]]
                except KeyError:  # A parameter or a typo: the formula parser will tell.
                    break
                rows.append(waiting.pop(plain[1]))
                counts.append(len(parts) // 2)
                numbers += parts[0::2]
                section.position = plain.end()
            if section.position == place.position:
                with place:
                    name = section.expect(_DERIVATIVE, "an operator or 'd(species) = ...'")[1]
                    row = self._species(name)
                    if waiting.pop(name, None) is None:
                        raise ModelError(f"d({name}) is defined twice")
                    general.append((row, self._linear(section.formula())))
        self.dynamics.add(np.repeat(rows, counts) if rows else [], columns, *coded(numbers))
        self._collect(self.dynamics, general)

    def _side(self, text: str) -> Counter[int]:
        counts: Counter[int] = Counter()
        for multiplicity, name in _MEMBERS.findall(text):
            if name != SINK:
                counts[self._species(name)] += int(multiplicity or 1)
        return counts

    def _read_reactions(self, section: Section) -> None:
        rows: list[tuple[int, Linear]] = []
        for place in section.statements():
            with place:
                reaction = section.expect(_REACTION, "'reagents -> products , rate'")
                if reaction["law"] == "Hill":
                    raise ModelError("it is not linear: it has a Hill rate")
                reagents, change = (
                    self._side(reaction["reagents"]),
                    self._side(reaction["products"]),
                )
                change.subtract(reagents)
                formula = section.formula()
                if reaction["law"]:
                    flux = self._linear(formula)
                else:
                    flux = self._mass_action(+reagents, formula) if any(change.values()) else {}
                section.accept(_LABEL)
            for species, count in change.items():
                if count:
                    rows.append((species, {key: count * value for key, value in flux.items()}))
        self._collect(self.dynamics, rows)

    def _mass_action(self, reagents: Counter[int], rate: Formula) -> Linear:
        is_linear = reagents.total() <= 1
        if is_linear or all(name in self.parameters for name in rate.names):
            value = self._constant(rate, "a rate without 'arbitrary'")
            if is_linear or not value:
                return {next(iter(reagents), CONSTANT): value} if value else {}
        raise ModelError(f"it is not linear: the reaction has {reagents.total()} reagents")

    def _read_views(self, section: Section) -> tuple[dict[str, Linear], dict[str, str]]:
        views: dict[str, Linear] = {}
        unusable: dict[str, str] = {}
        for place in section.statements():
            with place:
                name = section.expect(_ASSIGNMENT, "'view = formula'")[1]
                if name in views or name in unusable:
                    raise ModelError(f"the view {name!r} is defined twice")
                formula = section.formula()
            try:
                views[name] = self._linear(formula)
            except ModelError as error:  # It only matters if this view is asked for.
                unusable[name] = f"the view {name!r} cannot be an output: {error}"
        return views, unusable


def _check_powers(formula: Formula) -> None:
    if formula.loose_power:
        raise ModelError(
            "ERODE's grammar groups -a^b and a^b^c unlike mathematics; add brackets to say which "
            "is meant"
        )
