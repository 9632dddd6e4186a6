"""Trajectories on one grid, and the best convex combination of them."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.certificate import Tangent, best_final_input
from poslump.solvers.evaluation import Path, finite, floored
from poslump.solvers.integration.curves import GAUSS, step_at
from poslump.solvers.integration.flow import Accuracy, Linear
from poslump.solvers.response import step_inputs
from poslump.solvers.simplex import minimise_on_simplex
from poslump.solvers.task import Controls, Task

_NOTHING = Linear(np.zeros((0, 0)))
_BATCH = 2_000_000  # Numbers in one evaluation of the cost over several trajectories.


@dataclass(frozen=True)
class Point:
    """Outputs above inputs, at the Gauss nodes and then at the end; and the cost there."""

    values: Array
    cost: float
    gradient: Array  # Of the integrand, without the weights of the nodes.


class Hull:
    """Only the outputs and the controls of a trajectory are kept, and theta mostly as bits."""

    def __init__(
        self,
        task: Task,
        t: Array,
        members: list[Controls],
        weights: Array,
        paths: list[Path] | None = None,
    ) -> None:
        """``paths`` are the members' outputs, where they are known."""
        self.task, self.t, self._outputs = task, t, task.system.n_outputs
        self._nodes = GAUSS.times(t[:-1], t[1:]).ravel()
        self._node_weights = np.append(np.outer(np.diff(t), GAUSS.weights), 1.0)
        self._step_of_node = np.append(step_at(t, self._nodes), -1)
        self._running = task.formulas.running.at_times(self._nodes)
        self._accuracy = Accuracy(min(0.1 * task.rtol, 1e-4))
        self.members = [member.on(t) for member in members]
        self._paths = paths or [self._simulate(member) for member in self.members]
        self._values = np.array(list(map(self._sampled, self.members, self._paths)))
        self.weights = weights
        self.point = self._at(self._combined(weights))
        if not np.isfinite(self.point.cost):
            self._explain(self.point.values)

    def on(self, t: Array) -> "Hull":
        """Return the hull on a finer grid, which holds the same trajectories."""
        return Hull(self.task, t, self.members, self.weights, self._paths)

    def _simulate(self, controls: Controls) -> Path:
        task = self.task
        sweep = task.flow.forward(task.y0, self.t, controls.theta, controls.u[:-1], self._accuracy)
        return floored(task, sweep.curve)

    def _sampled(self, controls: Controls, z: Path) -> Array:
        return np.vstack([z(np.append(self._nodes, self.t[-1])), controls.u[self._step_of_node].T])

    def _combined(self, weights: Array) -> Array:
        return (weights @ self._values.reshape(len(weights), -1)).reshape(self._values.shape[1:])

    def _slopes(self, values: Array) -> tuple[Array, Array]:
        """Return the cost and its gradient; ``values`` may have trajectories on a middle axis."""
        split, gradient = self._outputs, np.zeros_like(values)
        costs = np.zeros(values.shape[1:])
        for expression, t, part in (
            (self._running, self._nodes, slice(-1)),
            (self.task.formulas.final, self.t[-1:], slice(-1, None)),
        ):
            if not expression.is_zero:
                found = expression.gradient(t, values[:split, ..., part], values[split:, ..., part])
                costs[..., part], gradient[:split, ..., part], gradient[split:, ..., part] = found
        with np.errstate(all="ignore"):
            return costs @ self._node_weights, gradient

    def _at(self, values: Array) -> Point:
        cost, gradient = self._slopes(values)
        return Point(values, float(cost) if np.isfinite(gradient).all() else np.inf, gradient)

    def _explain(self, values: Array) -> None:
        formulas, z, u = self.task.formulas, values[: self._outputs], values[self._outputs :]
        finite(formulas.running, "the running cost", self._nodes, z[:, :-1], u[:, :-1])
        finite(formulas.final, "the final cost", self.t[-1:], z[:, -1:], u[:, -1:])

    def towards(self, other: Point, share: float) -> Point:
        """Return the point this share of the way from the best combination to another."""
        return self._at(self.point.values + share * (other.values - self.point.values))

    def _costate(self, point: Point, records: int) -> Array:
        slope = point.gradient[: self._outputs]
        gradient = GAUSS.curve(self.t, slope[:, :-1].reshape(self._outputs, -1, 3))
        options: dict[str, Any] = {"observed": _NOTHING, "records": records}
        return self.task.flow.backward(
            slope[:, -1], self.t, gradient, self._accuracy, **options
        ).per_step

    def _room(self, member: Controls) -> Array:
        """Return the integral of W y over each step, with one row per state."""
        task = self.task
        sweep = task.flow.forward(
            task.y0, self.t, member.theta, member.u[:-1], self._accuracy, records=1
        )
        return task.flow.width @ np.ascontiguousarray(sweep.per_step[0].T).clip(0)

    def switching_losses(self, point: Point) -> Array:
        """Estimate what each step loses because rows of the matrix cannot switch within it."""
        signed, absolute = self._costate(point, 2)
        room = self._room(self.members[int(self.weights.argmax())])
        return np.einsum("ij,ji->i", absolute - np.abs(signed), room) / (2 * np.diff(self.t))

    def extend(self, point: Point) -> float:
        """Add the trajectory that minimises the tangent; return the least cost that it predicts."""
        task, t, split = self.task, self.t, self._outputs
        z, u = point.values[:split], point.values[split:]
        integrals = self._costate(point, 1)[0]
        slopes = task.flow.inputs_transposed @ integrals.T
        if task.shape.running.is_separable:  # Then the cost of u need not be linearised.
            inputs = step_inputs(task, self._running, t, z[:, :-1], slopes, u[:, :-1:3].T)
        else:
            own = point.gradient[split:, :-1].reshape(len(u), -1, 3) @ GAUSS.weights
            inputs = task.U._lowest((slopes + own * np.diff(t)).T)
        last = u[:, -1]
        if not task.shape.final.is_separable:
            last = task.U._lowest(point.gradient[None, split:, -1])[0]
        elif task.formulas.final.used("u"):
            last = best_final_input(task, task.formulas.final, t[-1], z[:, -1], last)[0]
        member = Controls(t, integrals < 0, np.vstack([inputs, last]))
        self._paths.append(self._simulate(member))
        values = self._sampled(member, self._paths[-1])
        self.members.append(member)
        self._values = np.concatenate([self._values, values[None]])
        self.weights = np.append(self.weights, 0.0)
        if not (task.shape.running.is_separable and task.shape.final.is_separable):
            split = len(values)
        kept = self._slopes(np.vstack([point.values[:split], values[split:]]))[0]
        return float(
            kept
            + np.sum(point.gradient[:split] * (values - point.values)[:split] @ self._node_weights)
        )

    def correct(self, precision: float) -> None:
        """Optimise the weights by Newton steps, and drop the trajectories that get none."""
        shape = self.task.shape
        is_quadratic = shape.running.is_quadratic and shape.final.is_quadratic and shape.is_convex
        for _ in range(1 if is_quadratic else 20):
            before = self.point.cost
            self._newton_step(is_quadratic)
            if before - self.point.cost <= precision:
                break
        used = self.weights > 0
        self.members = list(compress(self.members, used))
        self._paths = list(compress(self._paths, used))
        self._values, self.weights = self._values[used], self.weights[used]

    def _newton_step(self, is_quadratic: bool) -> None:
        point, count = self.point, len(self.weights)
        directions = self._values - point.values
        weighted = (directions * self._node_weights).reshape(count, -1)
        with np.errstate(all="ignore"):
            lengths = np.ones(count) if is_quadratic else _short_steps(point.values, directions)
            hessian = np.empty((count, count))
            batch = max(_BATCH // point.values.size, 1)
            for start in range(0, count, batch):
                part = slice(start, start + batch)
                probes = point.values + lengths[part, None, None] * directions[part]
                bends = (
                    self._slopes(probes.transpose(1, 0, 2))[1].transpose(1, 0, 2) - point.gradient
                )
                hessian[part] = bends.reshape(len(bends), -1) @ weighted.T / lengths[part, None]
            hessian = np.nan_to_num((hessian + hessian.T) / 2, posinf=1e300, neginf=-1e300)
            linear = weighted @ point.gradient.ravel()
        if not is_quadratic:
            hessian = _convex_part(hessian)
        size = (
            abs(point.cost)
            + np.abs(linear) @ self.weights
            + 1e-6 * abs(linear[-1]) * (not point.cost)
        )
        target = minimise_on_simplex(hessian, linear, self.weights, size)
        for _ in range(60):
            trial = self._at(self._combined(target))
            if trial.cost <= point.cost + 1e-4 * min(linear @ target, 0) + 1e-15 * size:
                self.point, self.weights = trial, target
                return
            target = self.weights + (target - self.weights) / 3

    def tangent(self, point: Point) -> Tangent:
        task, t, split = self.task, self.t, self._outputs
        z, u = point.values[:split], point.values[split:]
        curve = floored(task, GAUSS.curve(t, z[:, :-1].reshape(split, -1, 3)))
        steps = u[:, :-1:3]
        paths = t, curve, lambda times: steps[:, step_at(t, times)]
        formulas = task.formulas
        return Tangent(
            formulas.running, formulas.final, *paths, z[:, -1], u[:, -1], task.shape.running
        )

    def controls(self) -> Controls:
        """Return constant controls per step that move as much as the combination does."""
        task, t = self.task, self.t
        pairs = list(zip(self.weights, self.members, strict=True))
        u = task.U._project(np.sum([weight * member.u for weight, member in pairs], axis=0))
        if len(pairs) == 1:
            return Controls(t, self.members[0].theta.astype(float), u)
        used, room = np.zeros((2, task.system.n_states, len(t) - 1))
        for weight, member in pairs:
            share = weight * self._room(member)
            room += share
            share *= member.theta.T
            used += share
        return Controls(t, np.divide(used, room, out=used, where=room > 0).clip(0, 1).T.copy(), u)


def _short_steps(values: Array, directions: Array) -> Array:
    """Return for each direction a step that changes no row by more than a millionth."""
    sizes = np.abs(values).max(axis=1)
    changes = np.abs(directions).max(axis=2)[:, sizes > 0] / sizes[sizes > 0]
    return 1e-6 / changes.max(axis=1, initial=1.0)


def _convex_part(hessian: Array) -> Array:
    """Drop negative curvature, whether the cost has it or differencing made it."""
    unit = np.sqrt(np.abs(np.diagonal(hessian)))
    unit[unit == 0] = unit.max() or 1.0
    values, vectors = np.linalg.eigh(np.clip(hessian / unit / unit[:, None], -1e6, 1e6))
    return (vectors * np.maximum(values, 0)) @ vectors.T * unit * unit[:, None]
