"""Finding the linear combinations of states that an expression depends on."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from poslump.model.tracing.expression import OUTPUT, Expression
from poslump.model.tracing.symbols import Symbol, apply

Form = dict[int, float]
Factors = tuple[tuple[str, int], ...]


@dataclass
class _Sum:
    """``rest`` plus linear forms, each multiplied or divided by steps that are free of states."""

    forms: dict[Factors, Form] = field(default_factory=dict)
    rest: Any = None

    def copy(self) -> "_Sum":
        return _Sum({factors: dict(form) for factors, form in self.forms.items()}, self.rest)

    def scaled(self, operation: str, number: float) -> "_Sum":
        for form in self.forms.values():
            for state, weight in form.items():
                form[state] = weight * number if operation == "multiply" else weight / number
        return _Sum(self.forms, None if self.rest is None else apply(operation, self.rest, number))

    def plus(self, other: "_Sum") -> "_Sum":
        for factors, form in other.forms.items():
            small, large = sorted((self.forms.get(factors, {}), form), key=len)
            for state, weight in small.items():
                large[state] = large.get(state, 0.0) + weight
            self.forms[factors] = large
        rests = [rest for rest in (self.rest, other.rest) if rest is not None]
        return _Sum(self.forms, sum(rests[1:], rests[0]) if rests else None)


class FormCollector:
    """Rewrites expressions of the states x as expressions of z = F x, and gathers F."""

    def __init__(self, n_states: int) -> None:
        self._n_states = n_states
        self._rows: dict[tuple[tuple[int, float], ...], int] = {}

    def matrix(self) -> sparse.csr_array:
        """Return F for all that was rewritten so far."""
        entries = np.array([entry for row in self._rows for entry in row]).reshape(-1, 2)
        indptr = np.cumsum([0, *map(len, self._rows)]).astype(np.int32)
        parts = entries[:, 1].copy(), entries[:, 0].astype(np.int32), indptr
        return sparse.csr_array(parts, shape=(len(self._rows), self._n_states))

    def rewrite(self, expression: Expression) -> Expression:
        steps, bits = expression.steps, expression.dependence
        uses = Counter(i for step in steps for i in step.arguments)
        sums: list[_Sum] = []

        def take(place: int) -> _Sum:
            # The last user may change it in place, which keeps a long sum linear in time.
            uses[place] -= 1
            return sums[place].copy() if uses[place] else sums[place]

        for operation, arguments, datum in steps:
            if operation == "multiply" and not bits[arguments[0]] & OUTPUT:
                arguments = arguments[::-1]
            if operation == "z":
                result = _Sum({(): {datum: 1.0}})
            elif not arguments:
                result = _Sum(rest=Symbol(operation, (), datum))
            elif operation == "negative":
                result = take(arguments[0]).scaled("multiply", -1.0)
            elif operation in ("add", "subtract"):
                left, right = map(take, arguments)
                result = left.plus(right if operation == "add" else right.scaled("multiply", -1.0))
            elif operation in ("multiply", "divide") and not bits[arguments[1]] & OUTPUT:
                left, factor = take(arguments[0]), sums[arguments[1]].rest
                if factor.operation == "constant" and factor.datum:
                    result = left.scaled(operation, factor.datum)
                else:
                    more = (operation, arguments[1])
                    forms = {(*factors, more): form for factors, form in left.forms.items()}
                    rest = None if left.rest is None else apply(operation, left.rest, factor)
                    result = _Sum(forms, rest)
            else:
                operands = [self._symbol(sums[i], sums) for i in arguments]
                result = _Sum(rest=apply(operation, *operands, datum=datum))
            sums.append(result)
        return Expression.of(self._symbol(sums[-1], sums))

    def _symbol(self, total: _Sum, sums: list[_Sum]) -> Any:
        terms = [] if total.rest is None else [total.rest]
        for factors, form in total.forms.items():
            row = sorted((state, weight) for state, weight in form.items() if weight)
            if row:
                lead = row[0][1]  # Multiples of one form share a row.
                key = tuple((state, weight / lead) for state, weight in row)
                term: Any = Symbol("z", (), self._rows.setdefault(key, len(self._rows)))
                term = term if lead == 1 else lead * term
                for operation, place in factors:
                    term = apply(operation, term, sums[place].rest)
                terms.append(term)
        return sum(terms[1:], terms[0]) if terms else 0.0
