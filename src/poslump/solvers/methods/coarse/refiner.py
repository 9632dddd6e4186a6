"""How many cuts to make after a round, and when more would not help."""

from dataclasses import dataclass, field

import numpy as np

from poslump.model.coarsening import Coarsening
from poslump.solvers.methods.coarse.partition import Diagnosis

# Shares of the allowed width: what the blocks may lose, and what new ones are to lose.
_BLOCK_SHARE, _AIMED_SHARE = 0.5, 0.3
_LEAST_KEPT = 0.05  # Of the groups' loss. The costate will move, so to aim lower is to overfit.
_GROUPS_PER_BLOCK = 2.5  # Of reactions, that are about as much work as a block of entries.
_HOPE = 1.5  # Times the largest size. Part of a loss goes with further solves and finer grids.
_SLOW_PROGRESS, _MOST_SETBACKS = 0.8, 2  # Finer blocks that keep this share of the loss are one.


@dataclass
class Refiner:
    """The loss of the blocks is taken to fall at best with the square of their number."""

    most_blocks: int
    most_size: int  # Of a program, in blocks of entries.
    is_last: bool  # Whether no other method would take over.
    is_spent: bool = field(default=False, init=False)  # Whether they lose too much for good.
    _least_loss: float = field(default=np.inf, init=False)
    _setbacks: int = field(default=0, init=False)

    def finer(self, diagnosis: Diagnosis, of_model: float, allowed: float) -> Coarsening | None:
        """``of_model`` is what is lost by errors of the coarse plant."""
        blocks, loss = diagnosis.blocks, diagnosis.of_groups + of_model
        self.is_spent = False
        if loss <= _BLOCK_SHARE * allowed:
            return None
        is_first = self._least_loss == np.inf  # That loss is mostly the start's.
        needed = _size(blocks) * np.sqrt(loss / allowed)
        is_worth_it = self.is_last or is_first or needed <= _HOPE * self.most_size
        self._setbacks += loss > _SLOW_PROGRESS * self._least_loss
        self._least_loss = min(loss, self._least_loss)
        if is_worth_it and self._setbacks <= _MOST_SETBACKS:
            finer = self._cut(diagnosis, of_model, allowed)
            has_grown = finer.plant.dynamics.n_channels > blocks.plant.dynamics.n_channels
            if has_grown and _size(finer) <= _HOPE * self.most_size:
                return finer
        self.is_spent = loss > allowed
        return None

    def _cut(self, diagnosis: Diagnosis, of_model: float, allowed: float) -> Coarsening:
        """At most double the groups, and add at most half as many blocks again for the model."""
        count, dynamics = diagnosis.blocks.n_blocks, diagnosis.blocks.plant.dynamics
        spare, aim = min(self.most_blocks, self.most_size) - count, _AIMED_SHARE * allowed
        growth = min(np.sqrt(of_model / aim) - 1, of_model / (of_model + diagnosis.of_groups) / 2)
        for_model = int(np.clip(np.ceil(growth * count), 0, spare))
        for_groups = len(dynamics.free_channels)
        if dynamics.is_monotone:  # Each group is a block.
            for_groups = min(for_groups, spare - for_model)
        return diagnosis.finer(for_model, for_groups, max(aim, _LEAST_KEPT * diagnosis.of_groups))


def _size(blocks: Coarsening) -> float:
    variables = blocks.n_blocks + len(blocks.plant.dynamics.free_channels)
    return max(blocks.n_blocks, variables / _GROUPS_PER_BLOCK)
