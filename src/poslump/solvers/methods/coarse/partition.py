"""Choosing the blocks: first from how the outputs respond, and then from where the gap lies.

States lump exactly if their costates are proportional for every cost. For one task it is enough
that the curves p_j(t) / λ_j are alike for its own cost, and at the times that matter.
"""

import numpy as np

from poslump.model.coarsening import Coarsening
from poslump.model.frozen import Array
from poslump.solvers.evaluation import Trajectory
from poslump.solvers.integration.curves import GAUSS
from poslump.solvers.integration.flow import NO_ROWS, Accuracy
from poslump.solvers.methods.coarse.splitting import Cutter, by_shape, by_sign, split
from poslump.solvers.starts import first_start, several_starts
from poslump.solvers.task import Controls, Task

_ROUGH = Accuracy(1e-4)
_WINDOWS = 8  # Of the horizon, over each of which a response is averaged.
_MOST_RESPONSES = 4  # With more outputs, random mixtures of them stand for all.
_LEAST = 1e-30  # Of the largest weight or state: one that nothing sees or reaches has this much.
_DOSE_SHARE = 0.25  # Of the most of an input: about how far it will move.
_SAMPLED_STEPS = 24  # The curves by which a part is cut have so many points.


def first_blocks(task: Task, count: int) -> Coarsening:
    """Cluster the states by the outputs' response to each, under constant controls."""
    plant, t = task.plant, np.array([0, task.horizon])
    # The longest of a free horizon may be generous by far.
    controls = several_starts(task, t)[0] if task.ends.is_free else first_start(task, t)
    run = controls.t, controls.theta, controls.u[:-1], _ROUGH
    states = task.flow.forward(task.y0, *run, observed=NO_ROWS, integrals=True).integrals
    typical = _positive(states.sum(axis=0))
    responses = _responses(task, controls, typical)
    weights, one = _weights(responses), np.zeros(plant.n_states, np.int32)
    block_of = split(one, _by_ratios(task, responses, weights, typical), count - 1)
    raises = plant.dynamics.switching(weights) > 0
    return Coarsening(plant, block_of, raises.astype(np.int32), weights, typical)


def _responses(task: Task, controls: Controls, typical: Array) -> Array:
    """Return the costates of the final outputs, with a row for each output and window."""
    plant, t = task.plant, np.linspace(0, controls.t[-1], _WINDOWS + 1)
    controls, count = controls.on(t), plant.n_outputs
    random = np.random.default_rng(0)
    mixtures = (
        random.normal(size=(_MOST_RESPONSES, count)) if count > _MOST_RESPONSES else np.eye(count)
    )
    sizes = _positive(abs(plant.outputs) @ typical)
    nothing = GAUSS.curve(t, np.zeros((plant.n_outputs, len(GAUSS.nodes) * _WINDOWS)))
    theta, u = controls.fractions, controls.u[:-1]
    sweeps = (
        task.flow.backward(
            final / sizes, t, nothing, _ROUGH, observed=NO_ROWS, theta=theta, u=u, integrals=True
        )
        for final in mixtures
    )
    return np.vstack([sweep.integrals for sweep in sweeps])


def _by_ratios(task: Task, costates: Array, weights: Array, typical: Array) -> Cutter:
    """Cut by p / λ, and with N also by how other inputs would change that."""
    curves, masses = costates / weights, weights * typical
    size = np.sqrt(np.sum(curves**2, axis=0) @ masses / masses.sum())
    doses = _DOSE_SHARE * task.horizon * task.U.extent
    by_inputs = [
        size * dose * (weights @ N) / weights for N, dose in zip(task.plant.N, doses, strict=False)
    ]
    return by_shape(np.vstack([curves, *by_inputs]), masses)


def _weights(responses: Array) -> Array:
    weights = _positive(np.abs(responses).sum(axis=0))
    return weights / weights.max()


class Diagnosis:
    """What the blocks and the groups lose, from a state and a costate of the exact plant."""

    def __init__(self, blocks: Coarsening, t: Array, true: Trajectory, costates: Array) -> None:
        """``costates`` are the integrals of p over the steps of t."""
        self.blocks, self._true, self._costates = blocks, true, costates
        self._y, self._rows = true.y, true.controls.t.searchsorted(t)
        # By step: what the groups lose since their channels would switch differently, and how far
        # the costates in the blocks are from proportional.
        self._cancelled, self._scatter = np.zeros((2, len(costates)))
        self._typical = np.zeros(len(blocks.weights))
        group_of, block_of = blocks.group_of.astype(np.intp), blocks.block_of.astype(np.intp)
        for step, p in enumerate(costates):  # One at a time, as each may have a million states.
            slopes = self._slopes(step, x := self._state(step))
            net = np.bincount(group_of, slopes)
            self._cancelled[step] = max(np.abs(slopes).sum() - np.abs(net).sum(), 0) / 2
            means = np.bincount(block_of, p * x) / _positive(blocks.L @ x)
            self._scatter[step] = np.abs(p - blocks.weights * means[block_of]) @ x
            self._typical += x / (blocks.weights @ x or 1.0)  # Only the proportions matter.
        self.of_groups = float(self._cancelled.sum())

    def _state(self, step: int) -> Array:
        return (self._y[self._rows[step]] + self._y[self._rows[step + 1]]) / 2

    def _slopes(self, step: int, x: Array) -> Array:
        """Return the slope of the cost in each channel's fraction on a step."""
        dynamics = self.blocks.exact.dynamics
        return dynamics.switching(self._costates[step]) * dynamics.capacity(x)

    def finer(self, for_model: int, most_cuts: int, wanted: float) -> Coarsening:
        """Make so many cuts for a better model, and more until the groups lose what is wanted."""
        blocks, dynamics = self.blocks, self.blocks.exact.dynamics
        block_of, kind_of, typical = blocks.block_of, blocks.kind_of, _positive(self._typical)
        task, weights = self._true.task, blocks.weights
        if for_model > 0:
            weights = _weights(_responses(task, self._true.controls, typical))
            steps, counts = _sample(self._scatter)
            costates = self._costates[steps] * np.sqrt(counts)[:, None]
            block_of = split(block_of, _by_ratios(task, costates, weights, typical), for_model)
        if self.of_groups > wanted:
            steps, counts = _sample(self._cancelled)
            slopes = np.empty((len(steps), dynamics.n_channels))
            for row, step, count in zip(slopes, steps, counts, strict=True):
                row[:] = count * self._slopes(step, self._state(step))
            groups = block_of if dynamics.is_monotone else blocks.group_of
            finer = split(groups, by_sign(slopes), most_cuts, self.of_groups - wanted)
            if dynamics.is_monotone:  # The groups are the blocks.
                block_of = finer
            else:
                kind_of = finer
        return Coarsening(blocks.exact, block_of, kind_of, weights, typical)


def _sample(losses: Array) -> tuple[Array, Array]:
    """Return steps that are drawn by their loss, and how many steps each stands for."""
    marks = (np.arange(_SAMPLED_STEPS) + 0.5) / _SAMPLED_STEPS * losses.sum()
    steps, hits = np.unique(np.cumsum(losses).searchsorted(marks), return_counts=True)
    return steps, hits * losses.sum() / _SAMPLED_STEPS / _positive(losses[steps])


def _positive(sizes: Array) -> Array:
    return np.maximum(sizes, _LEAST * (sizes.max(initial=0) or 1.0))
