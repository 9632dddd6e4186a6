"""The positive controlled system."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from poslump._display import Displayed, Summary, names_text
from poslump.errors import ModelError, suggest
from poslump.model.arrays import (
    as_finite,
    as_floats,
    as_matrix,
    as_number,
    refuse_entries,
    row_of_entries,
)
from poslump.model.dynamics import MatrixInterval
from poslump.model.frozen import Array, Frozen, view
from poslump.model.rational import Entries, ExactData, RationalMatrix, to_fraction
from poslump.model.sets import ControlSet

_NOT_METZLER = "is negative; off-diagonal entries must be >= 0"


class PCS(Frozen, Displayed):
    """A positive controlled system x' = A(t) x + B u, z = O x.

    Both A(t), entry by entry between ``lower`` and ``upper``, and u(t) in U are controls.
    ``A[i, j]`` is the effect of state j on state i. Matrices may be lists, NumPy arrays or SciPy
    sparse matrices; a pandas frame also gives the names.

    Parameters
    ----------
    lower, upper
        Metzler matrices (no negative entry off the diagonal) with ``lower <= upper``.
    outputs
        O, as a matrix, one row, or a list of state names.
    B
        The non-negative input matrix, or one column. By default there are no inputs.
    U
        The set that u(t) lies in, such as a `Box`. A problem with inputs needs one.
    x0
        The non-negative initial state: a vector, one number for all states, or a mapping from
        names to values in which a missing state is 0.
    names, output_names, input_names
        Labels. The defaults are x0, x1, ..., z0, z1, ... and u0, u1, ...

    Attributes
    ----------
    U, x0
        As given, or None.
    """

    U: ControlSet | None
    x0: Array | None
    _interval: MatrixInterval
    _outputs: sparse.csr_array
    _B: sparse.csr_array
    _names: Sequence[str] | None
    _output_names: Sequence[str] | None
    _input_names: Sequence[str] | None
    _exact: ExactData

    def __init__(
        self,
        lower: Any,
        upper: Any,
        outputs: Any,
        *,
        B: Any = None,
        U: ControlSet | None = None,
        x0: Any = None,
        names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
    ) -> None:
        low, names = _square(lower, "lower", names)
        high, names = _square(upper, "upper", names)
        if low.floats.shape != high.floats.shape:
            raise ModelError(f"lower has shape {low.floats.shape} but upper {high.floats.shape}")
        self._set(_names=_as_names(names, low.floats.shape[0], "names"))
        for label, bound in (("lower", low.floats), ("upper", high.floats)):
            _check_metzler(bound, label, self._names)
        self._set(_interval=MatrixInterval.between(low.floats, high.floats))
        self._check_order()
        rows = self._read_outputs(outputs, output_names)
        self._read_inputs(B, U, input_names)
        self._set(
            x0=None if x0 is None else self._as_state(x0),
            _exact=ExactData(
                lower=low.corrections, upper=high.corrections, outputs=rows.corrections
            ),
        )

    @classmethod
    def around(cls, A: Any, rel: Any = 0.0, *, outputs: Any, **keywords: Any) -> "PCS":
        """Return the system between A - rel |A| and A + rel |A|.

        Parameters
        ----------
        A
            The nominal Metzler matrix.
        rel
            The relative uncertainty of every entry, the diagonal too.
        outputs, **keywords
            As for `PCS`.
        """
        nominal, names = _square(A, "A", keywords.pop("names", None))
        floats = nominal.floats
        names = _as_names(names, floats.shape[0], "names")
        _check_metzler(floats, "A", names)
        share = as_number(rel, "rel")
        if share > 1 and floats.nnz > np.count_nonzero(floats.diagonal()):
            raise ModelError(f"rel = {share:g} would make rates negative; 10 % is rel = 0.1")
        spread = share * abs(floats)
        system = cls(floats - spread, floats + spread, outputs, names=names, **keywords)
        system._set(_exact=ExactData(nominal, to_fraction(rel), outputs=system._exact.outputs))
        return system

    @classmethod
    def _trusted(
        cls,
        interval: MatrixInterval,
        outputs: sparse.csr_array,
        B: sparse.csr_array,
        like: "PCS",
        x0: Array | None,
        names: Sequence[str] | None,
        exact: ExactData | None = None,
    ) -> "PCS":
        """Assemble valid parts with no check or copy; ``like`` lends U and the other labels."""
        system = object.__new__(cls)
        system._set(_interval=interval, _outputs=outputs, _B=B, U=like.U, x0=x0, _names=names)
        system._set(_output_names=like._output_names, _input_names=like._input_names)
        system._set(_exact=exact or ExactData())
        return system

    def _with(self, **attributes: Any) -> "PCS":
        """Return a copy in which some stored attributes are replaced by valid ones."""
        system = object.__new__(type(self))
        system._set(**{**self.__dict__, **attributes})
        return system

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self._interval.size

    @property
    def n_outputs(self) -> int:
        """The number of outputs."""
        return self._outputs.shape[0]

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return self._B.shape[1]

    @property
    def lower(self) -> sparse.csr_array:
        """The lower bound of A(t)."""
        return self._interval.matrix(self._interval.lower)

    @property
    def upper(self) -> sparse.csr_array:
        """The upper bound of A(t)."""
        return self._interval.matrix(self._interval.upper)

    @property
    def outputs(self) -> sparse.csr_array:
        """The output matrix O."""
        return view(self._outputs)

    @property
    def B(self) -> sparse.csr_array:
        """The input matrix, with no columns if there are no inputs."""
        return view(self._B)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the states."""
        return _labels(self._names, "x", self.n_states)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return _labels(self._output_names, "z", self.n_outputs)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return _labels(self._input_names, "u", self.n_inputs)

    def _summary(self) -> Summary:
        interval = self._interval
        free = np.count_nonzero(interval.lower != interval.upper)
        rows = [
            ("states", names_text(self.n_states, self._name)),
            ("entries", f"{len(interval.lower):,}, of which {free:,} can be controlled"),
            ("outputs", names_text(self.n_outputs, self.output_names.__getitem__)),
            ("inputs", names_text(self.n_inputs, self.input_names.__getitem__)),
        ]
        limits = [("U", textwrap.shorten(repr(self.U), 70, placeholder=" ...)"))] if self.U else []
        return Summary("Positive controlled system", rows + limits)

    def _name(self, state: int) -> str:
        return f"x{state}" if self._names is None else self._names[state]

    def _output_signs(self) -> tuple[Array, Array]:
        """Return the limits, 0 or infinite, that the signs of O put on each output."""
        rows, weights = row_of_entries(self._outputs.indptr), self._outputs.data
        low, high = np.zeros(self.n_outputs), np.zeros(self.n_outputs)
        low[rows[weights < 0]], high[rows[weights > 0]] = -np.inf, np.inf
        return low, high

    def _indices(self, names: Iterable[str], label: str) -> list[int]:
        index = {name: i for i, name in enumerate(self.names)}
        try:
            return [index[name] for name in names]
        except KeyError as error:
            name = error.args[0]
            raise ModelError(
                f"{label}: there is no state {name!r}{suggest(str(name), index)}"
            ) from None

    def _as_state(self, value: Any, label: str = "x0") -> Array:
        """Return a checked state from a vector, one number, or values by name."""
        if hasattr(value, "to_dict") and value.ndim == 1 and _text_labels(value.index):
            value = value.to_dict()
        if isinstance(value, Mapping):
            state = np.zeros(self.n_states)
            state[self._indices(value, label)] = as_floats(list(value.values()), label)
        else:
            state = as_floats(value, label)
        if state.ndim == 0:
            state = np.full(self.n_states, state)
        if state.shape not in {(self.n_states,), (self.n_states, 1), (1, self.n_states)}:
            raise ModelError(
                f"{label} has shape {state.shape}, but the system has {self.n_states:,} states"
            )
        return as_finite(state.ravel(), label, signed=False, name=self._name)

    def _exact_entries(self) -> tuple[Entries, Entries, Entries]:
        """Return the non-zero entries of lower, upper and O as rationals."""
        exact = self._exact
        outputs = RationalMatrix(self._outputs, exact.outputs).entries()
        if exact.nominal is None:
            lower = RationalMatrix(self.lower, exact.lower).entries()
            return lower, RationalMatrix(self.upper, exact.upper).entries(), outputs
        nominal = exact.nominal.entries().items()
        lower, upper = (
            {place: end for place, a in nominal if (end := a + rel * abs(a))}
            for rel in (-exact.rel, exact.rel)
        )
        return lower, upper, outputs

    def _check_order(self) -> None:
        interval = self._interval
        crossed = interval.lower > interval.upper
        if crossed.any():
            lower = sparse.csr_array((interval.lower, interval.indices, interval.indptr))
            reason = f"is above the upper bound {interval.upper[np.argmax(crossed)]:g}"
            refuse_entries(lower, crossed, "lower", reason, self._name, self._name)

    def _aligned(self, value: Any, axis: str, label: str) -> Any:
        """Order a pandas object by its state labels, which must not be taken by position."""
        if not hasattr(value, "reindex"):
            return value
        axis = axis if value.ndim == 2 else "index"
        labels = getattr(value, axis)
        if not _text_labels(labels):
            return value
        self._indices(_as_names(labels, len(labels), label) or (), label)
        return value.reindex(**{axis: list(self.names)}, fill_value=0)

    def _read_outputs(self, outputs: Any, names: Iterable[str] | None) -> RationalMatrix:
        if outputs is None:
            raise ModelError("outputs is missing; give a matrix, one row or a list of state names")
        if isinstance(outputs, str):
            outputs = [outputs]
        if isinstance(outputs, list | tuple) and _text_labels(outputs):
            names = outputs if names is None else names
            count, states = len(outputs), self._indices(outputs, "outputs")
            outputs = sparse.csr_array(
                (np.ones(count), states, np.arange(count + 1)), shape=(count, self.n_states)
            )
        elif names is None and hasattr(outputs, "columns") and _text_labels(outputs.index):
            names = outputs.index
        rows = as_matrix(self._aligned(outputs, "columns", "outputs"), "outputs", vector="row")
        matrix = rows.floats
        if matrix.shape[1] != self.n_states:
            raise ModelError(
                f"outputs has shape {matrix.shape}, but needs a column for each of the "
                f"{self.n_states:,} states"
            )
        refuse_entries(
            matrix, ~np.isfinite(matrix.data), "outputs", "is not finite", str, self._name
        )
        if not matrix.nnz:
            raise ModelError("outputs is all zero, so there is nothing to keep or control")
        self._set(_outputs=matrix, _output_names=_as_names(names, matrix.shape[0], "output_names"))
        return rows

    def _read_inputs(self, B: Any, U: ControlSet | None, names: Iterable[str] | None) -> None:
        if B is None:
            if U is not None:
                raise ModelError("U is given but B is not, so the inputs would act on nothing")
            B = sparse.csr_array((self.n_states, 0))
        elif names is None and hasattr(B, "columns") and _text_labels(B.columns):
            names = B.columns
        matrix = as_matrix(self._aligned(B, "index", "B"), "B", vector="column").floats
        if matrix.shape[0] != self.n_states:
            raise ModelError(
                f"B has shape {matrix.shape}, but needs a row for each of the "
                f"{self.n_states:,} states"
            )
        refuse_entries(matrix, ~np.isfinite(matrix.data), "B", "is not finite", self._name, str)
        refuse_entries(matrix, matrix.data < 0, "B", "is negative; B must be >= 0", self._name, str)
        if U is not None and not isinstance(U, ControlSet):
            raise ModelError(f"U must be a control set, such as poslump.Box([1.0]), not {U!r}")
        self._set(
            _B=matrix,
            U=None if U is None else U._sized(matrix.shape[1]),
            _input_names=_as_names(names, matrix.shape[1], "input_names"),
        )


def _text_labels(labels: Any) -> bool:
    return len(labels) > 0 and all(isinstance(label, str) for label in labels)


def _labels(given: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{i}" for i in range(count)) if given is None else tuple(given)


def _as_names(names: Iterable[str] | None, count: int, label: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ModelError(f"{label} must be a list of names, not {names!r}")
    result = tuple(map(str, names))
    if len(result) != count:
        raise ModelError(f"{label} has {len(result):,} entries, but {count:,} are needed")
    if len(set(result)) != count:
        raise ModelError(f"{label} holds {Counter(result).most_common(1)[0][0]!r} more than once")
    return result


def _square(value: Any, label: str, names: Any) -> tuple[RationalMatrix, Any]:
    """Return a square matrix and the state names, which a labelled frame supplies or must match."""
    if hasattr(value, "columns") and _text_labels(value.columns):
        labels = list(value.columns)
        names = labels if names is None else list(names)
        rows = list(value.index) if _text_labels(value.index) else labels
        if sorted(rows) != sorted(labels) or len(value) != len(labels):
            raise ModelError(f"the row and column labels of {label} are not the same states")
        if sorted(labels) != sorted(map(str, names)):
            raise ModelError(f"the labels of {label} are not the names of the states")
        value = value.set_axis(rows, axis=0).loc[names, names]
    matrix = as_matrix(value, label)
    shape = matrix.floats.shape
    if shape[0] != shape[1] or shape[0] == 0:
        raise ModelError(f"{label} must be square and not empty, but has shape {shape}")
    return matrix, names


def _check_metzler(matrix: sparse.csr_array, label: str, names: Sequence[str] | None) -> None:
    name = str if names is None else names.__getitem__
    refuse_entries(matrix, ~np.isfinite(matrix.data), label, "is not finite", name, name)
    negative = (matrix.data < 0) & (matrix.tocoo(copy=False).row != matrix.indices)
    refuse_entries(matrix, negative, label, _NOT_METZLER, name, name)
