"""Decides which state a step starts from: the last step's, a loaded one, or a new one."""

import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..checkpoint import solver as checkpoint
from ..checkpoint.migrations import Record
from ..checkpoint.packing import map_tensors
from ..solve.state import SolverState
from ..space.parameters import Fingerprint

# A larger tensor on the CPU is shared with a `state_dict`, since a second copy may not fit.
_LARGEST_COPY = 2**12  # bytes


class Carryover:
    """What a full-batch optimizer holds between steps.

    Args:
        loaded: A saved state. It waits for the next step, since only then are the weights and
            the manifolds' curvatures sure to have been loaded too.
        iteration: The count to go on from.
    """

    def __init__(self, loaded: Record | None = None, iteration: int = 0) -> None:
        self.state: SolverState | None = None
        self._loaded, self._iteration = loaded, iteration
        self._fingerprint = Fingerprint(())
        self._history_size: int | None = None
        self._shared: list[weakref.ref[torch.UntypedStorage]] = []

    @property
    def iteration(self) -> int:
        return self.state.iteration if self.state else self._iteration

    def may_be_out_of_bounds(self) -> bool:
        """False if the parameters have no bounds, or are still where the last step left them."""
        if self.state is None or self.state.point is None:
            return True
        space, x = self.state.space, self.state.point.x
        return space.has_bounds and not (
            self._fingerprint.matches(space.params) and torch.equal(space.read(), x)
        )

    def state_for(
        self,
        params: Sequence[Tensor],
        in_use: list[int],
        history_size: int | None,
        new_state: Callable[[int], SolverState],
    ) -> SolverState:
        """For the parameters at these positions. `new_state` takes the count of iterations."""
        moving = [params[position] for position in in_use]
        is_same = history_size == self._history_size and self._fingerprint.matches(moving)
        if self.state and is_same and not any(storage() is not None for storage in self._shared):
            return self.state
        # A state that is on another device by now, or shared with a `state_dict`, is copied.
        saved = self.saved(params) if history_size == self._history_size else self._loaded
        self._loaded, self._iteration, self.state = saved, self.iteration, None  # frees it first
        state = new_state(self._iteration)
        if saved and saved["in_use"] == in_use:
            checkpoint.restore(state, saved)
        self._fingerprint, self._history_size = Fingerprint(moving), history_size
        self.state, self._loaded, self._shared = state, None, []
        return state

    def saved(self, params: Sequence[Tensor], is_stepping: bool = False) -> Record | None:
        """On the CPU; `None` if the next step would drop the state anyway.

        Args:
            is_stepping: A step that is under way goes on writing, so then nothing is shared.
        """
        state, position = self.state, {id(param): index for index, param in enumerate(params)}
        if state is None or state.point is None:
            return self._loaded
        in_use = [position.get(id(param), -1) for param in state.space.params]
        if -1 in in_use or not self._fingerprint.matches(state.space.params, anywhere=True):
            return None
        self._shared = [storage for storage in self._shared if storage() is not None]
        record = checkpoint.describe(state, in_use)
        return map_tensors(_copy if is_stepping else self._share, record)

    def _share(self, tensor: Tensor) -> Tensor:
        if not (tensor.is_cpu and tensor.is_contiguous() and tensor.nbytes > _LARGEST_COPY):
            return _copy(tensor)
        # Unlike a view's, this storage is no larger than the tensor, so no spare rows are saved.
        alias = torch.from_dlpack(tensor.detach())
        self._shared.append(weakref.ref(alias.untyped_storage()))
        return alias


def _copy(tensor: Tensor) -> Tensor:
    """It takes no room on a device, and does not go to the saving rank's device when unpickled."""
    return tensor.detach().to("cpu", copy=True)
