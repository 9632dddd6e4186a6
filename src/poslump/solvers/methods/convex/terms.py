"""Smooth expressions at many nodes, as functions of one vector, with their sparse derivatives."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.model.tracing.curvature import degrees
from poslump.model.tracing.expression import Expression, Step

_DIFFERENCE, _LEAST_STEP = 1e-6, 1e-10  # Of an argument, and of its largest value at any node.


class Nodes(NamedTuple):
    """Times, and at each the outputs and the inputs as rows that multiply the vector."""

    t: Array
    z: list[Any]  # A sparse matrix (node, variable) for each output,
    u: list[Any]  # and for each input or kink.
    first_offset: int  # The offsets of z at these nodes begin here, in the order (node, output).


class Term:
    """A convex expression at each of some nodes. Arguments have the shape (argument, node)."""

    def __init__(self, expression: Expression, nodes: Nodes, z_floor: Array) -> None:
        outputs, inputs = expression.used("z"), expression.used("u")
        self.count, self.width = len(nodes.t), len(outputs) + len(inputs)
        self.degree = degrees(expression)[-1]
        self.maps = [nodes.z[i] for i in outputs] + [nodes.u[i] for i in inputs]
        self.offset_at = np.full((self.count, self.width), -1)  # The last offset is always 0.
        by_node = nodes.first_offset + len(nodes.z) * np.arange(self.count)[:, None]
        self.offset_at[:, : len(outputs)] = by_node + np.array(outputs, int)
        # Beyond quadratics, convexity is only known where the outputs can be.
        floors = np.append(z_floor[outputs], np.full(len(inputs), -np.inf))[:, None]
        self._floors = floors if self.degree > 2 else -np.inf
        places = [*(("z", i) for i in outputs), *(("u", i) for i in inputs)]
        packed = {place: Step("z", (), i) for i, place in enumerate(places)}
        steps = (
            packed[s.operation, s.datum] if s.operation in ("z", "u") else s
            for s in expression.steps
        )
        self._expression, self._t = Expression(steps).at_times(nodes.t), nodes.t

    def __call__(self, arguments: Array) -> tuple[Array, Array]:
        """Return the values and the slopes. Below a floor, the tangent there goes on."""
        inside = np.maximum(arguments, self._floors)
        values, slopes = self._gradient(inside)
        return values + np.where(inside > arguments, slopes * (arguments - inside), 0).sum(
            axis=0
        ), slopes

    def _gradient(self, arguments: Array) -> tuple[Array, Array]:
        return self._expression.gradient(self._t, arguments, np.zeros((0, 1)))[:2]

    def hessians(self, arguments: Array) -> Array:
        """Return them as (node, argument, argument), positive semidefinite."""
        axes = np.eye(self.width)[:, :, None]
        if self.degree <= 2:  # A complex step has no cancellation.
            return self._gradient(1j * axes)[1].imag.T
        arguments = np.maximum(arguments, self._floors)
        largest = np.abs(arguments).max(axis=1, keepdims=True)
        steps = _DIFFERENCE * np.abs(arguments) + _LEAST_STEP * np.where(largest > 0, largest, 1)
        moved = self._gradient(arguments[:, None] + axes * steps)[1]
        # In units of the steps, so that no argument's own unit matters.
        bends = np.nan_to_num(
            (moved - self._gradient(arguments)[1][:, None]) * steps[:, None], posinf=0, neginf=0
        ).T
        values, vectors = np.linalg.eigh((bends + bends.mT) / 2)
        vectors = vectors / steps.T[:, :, None]
        return (vectors * values.clip(0)[:, None]) @ vectors.mT


class Terms:
    """Several terms. A *piece* is one term at one node; they are ordered by term."""

    def __init__(self, terms: list[Term], size: int) -> None:
        self._terms = terms
        maps = [sparse.csr_array((0, size))]
        for term in (term for term in terms if term.width):
            by_node = np.arange(term.count * term.width).reshape(term.width, -1).T.ravel()
            maps.append(sparse.vstack(term.maps, format="csr")[by_node])
        self._map = sparse.vstack(maps, format="csr")  # To the arguments, by piece.
        self._map_transposed = self._map.T.tocsr()
        self._offset_at = np.concatenate([term.offset_at.ravel() for term in terms])
        self._widths = np.repeat([term.width for term in terms], [term.count for term in terms])
        self._starts = np.cumsum([term.count * term.width for term in terms])[:-1]
        self._first_pieces = np.cumsum([0, *(term.count for term in terms)])
        self.count, self.degree = len(self._widths), max(term.degree for term in terms)
        self._constant_hessians: dict[int, Array] = {}

    def _arguments(self, x: Array, offsets: Array) -> list[Array]:
        parts = np.split(self._map @ x + offsets[self._offset_at], self._starts)
        pairs = zip(parts, self._terms, strict=True)
        return [part.reshape(term.count, term.width).T for part, term in pairs]

    def __call__(self, x: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the value of each piece, and its slopes in its own arguments."""
        pairs = zip(self._terms, self._arguments(x, offsets), strict=True)
        values, slopes = zip(*(term(arguments) for term, arguments in pairs), strict=True)
        return np.concatenate(values), np.concatenate([part.T.ravel() for part in slopes])

    def gradient(self, slopes: Array, weights: Array) -> Array:
        """Return the gradient of the sum of the pieces with these weights."""
        return self._map_transposed @ (slopes * np.repeat(weights, self._widths))

    def jacobian(self, slopes: Array) -> Any:
        """Return (piece, variable)."""
        layout = np.arange(len(slopes)), np.append(0, np.cumsum(self._widths))
        return sparse.csr_array((slopes, *layout), (self.count, len(slopes))) @ self._map

    def hessian(self, x: Array, offsets: Array, weights: Array) -> Any:
        """Return the Hessian of the sum of the pieces with these weights."""
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        starts = [0, *self._starts]
        for i, (term, arguments) in enumerate(
            zip(self._terms, self._arguments(x, offsets), strict=True)
        ):
            if term.degree < 2:
                continue
            if term.degree > 2 or i not in self._constant_hessians:
                self._constant_hessians[i] = term.hessians(arguments)
            hessians = self._constant_hessians[i]
            node, row, column = np.nonzero(hessians)
            values = hessians[node, row, column] * weights[self._first_pieces[i] + node]
            first = starts[i] + node * term.width
            entries.append((values, first + row, first + column))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        inner = sparse.csr_array((values, (rows, columns)), (self._map.shape[0],) * 2)
        return self._map_transposed @ inner @ self._map
