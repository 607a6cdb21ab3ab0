"""Decides which memory a step starts from: the last step's, a loaded one, or a new one."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..checkpoint import record as checkpoint
from ..checkpoint.lending import Loans
from ..checkpoint.migrations import Record
from ..directions.base import Direction
from ..solve.memory import Memory
from ..space.product import Space
from .groups import Groups


class Carryover:
    """What an optimizer holds between steps.

    Args:
        loaded: A saved memory. It waits for the next step, since only then are the weights and
            the manifolds' curvatures sure to have been loaded too.
        iteration: The count to go on from.
    """

    def __init__(self, loaded: Record | None = None, iteration: int = 0) -> None:
        self.memory: Memory | None = None
        self._loaded, self._iteration = loaded, iteration
        self._loans = Loans()

    @property
    def iteration(self) -> int:
        return self.memory.iteration if self.memory else self._iteration

    def may_be_out_of_bounds(self) -> bool:
        """False if the parameters have no bounds, or are still where the last step left them."""
        if self.memory is None or self.memory.point is None:
            return True
        space = self.memory.space
        if not space.has_bounds:
            return False
        return not (self.memory.is_unchanged and torch.equal(space.read(), self.memory.point.x))

    def memory_for(
        self,
        groups: Groups,
        in_use: list[int],
        make_space: Callable[[Groups, list[int]], Space],
        make_direction: Callable[[Space, int | None], Direction],
    ) -> Memory:
        history_size = groups.options["history_size"]

        def new_memory(positions: list[int]) -> Memory:
            space = make_space(groups, positions)
            return Memory(space, make_direction(space, history_size), history_size, self.iteration)

        params = [groups.params[i] for i in in_use]
        is_served = self.memory is not None and self.memory.serves(params, history_size)
        if self.memory and is_served and not self._loans.are_outstanding:
            return self.memory
        # What is on another device by now, or shared with a `state_dict`, goes into a new memory.
        if self.memory and (is_served or not self.memory.is_unchanged):
            self._loaded, self._iteration = self.saved(groups.params), self.iteration
            self.memory = None
        self._loans = Loans()
        if self._loaded:
            memory = new_memory(self._loaded["in_use"])
            if checkpoint.fits(self._loaded, memory.space):
                memory.restore(self._loaded)
                self.memory = memory
            self._loaded = None
        if not (self.memory and self.memory.serves(params, history_size)):
            self._iteration, self.memory = self.iteration, None  # frees it first
            self.memory = new_memory(in_use)
        return self.memory

    def saved(self, params: Sequence[Tensor], is_stepping: bool = False) -> Record | None:
        if self._loaded:
            return self._loaded
        return self._loans.lend(checkpoint.describe(self.memory, params), is_stepping)
