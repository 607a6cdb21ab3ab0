"""Keeps data-parallel processes in step."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from enum import IntEnum
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel


class Outcome(IntEnum):
    """Of one call of the closure. The worst on any rank counts for all."""

    FINE = 0
    SKIPPED = 1
    UNDEFINED = 2
    ERROR = 3


class Ranks:
    """The processes that share one step. Alone, every method does nothing.

    DistributedDataParallel averages gradients inside `backward`, so a rank whose forward pass
    fails would leave the others waiting there. Its averaging is therefore off during a step: the
    ranks first agree on how the call went, and only then is the gradient averaged.

    Args:
        group: The user's choice, which overrides the detection.
        last_group: The one detected in the last step. It is told if the closure fails before it
            reaches the model.
    """

    def __init__(
        self, params: Sequence[Tensor], device: torch.device, group: Any, last_group: Any
    ) -> None:
        self.group = group
        self._last_group = last_group
        self._params = params
        self._device = device
        self._wrappers: list[DistributedDataParallel] = []

    def watching(self) -> AbstractContextManager[None]:
        """For the first evaluation: notice a data-parallel model that holds the parameters."""
        return self._watching() if dist.is_available() and dist.is_initialized() else nullcontext()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        # Under Lightning's manual optimization the step runs inside the wrapper's forward.
        self._notice(getattr(DistributedDataParallel, "_active_ddp_module", None))
        hook = register_module_forward_pre_hook(lambda module, _: self._notice(module))
        try:
            with self._unsynchronized():
                yield
        except BaseException:
            self.group = self.group or self._last_group
            raise
        finally:
            hook.remove()

    def _notice(self, module: nn.Module | None) -> None:
        if not isinstance(module, DistributedDataParallel):
            return
        if module not in self._wrappers:
            if set(map(id, self._params)).isdisjoint(map(id, module.parameters())):
                return
            self._wrappers.append(module)
            self.group = self.group or module.process_group
        _synchronize(module, False)

    def unsynchronized(self) -> AbstractContextManager[None]:
        return self._unsynchronized() if self._wrappers else nullcontext()

    @contextmanager
    def _unsynchronized(self) -> Iterator[None]:
        for wrapper in self._wrappers:
            _synchronize(wrapper, False)
        try:
            yield
        finally:
            for wrapper in self._wrappers:
                _synchronize(wrapper, True)

    def release(self) -> None:
        """Let the next forward pass broadcast the buffers, as after a synchronized one."""
        for wrapper in self._wrappers:
            wrapper.require_forward_param_sync = True

    def agree(
        self, outcome: Outcome, loss: Tensor | float, used: list[bool]
    ) -> tuple[Outcome, Tensor | float, list[bool]]:
        """The worst outcome, the mean loss, and the parameters that any rank uses."""
        if self.group is None:
            return outcome, loss, used
        votes = [outcome is each for each in Outcome]
        total, *sums = self._reduced([float(loss), *votes, *used], dist.ReduceOp.SUM)
        worst = max(each for each in Outcome if sums[each])
        if worst is Outcome.ERROR and outcome is not Outcome.ERROR:
            raise RuntimeError("The closure raised an exception on another rank.")
        return worst, total / dist.get_world_size(self.group), [n > 0 for n in sums[len(votes) :]]

    def highest(self, code: int) -> int:
        return code if self.group is None else int(self._reduced([code], dist.ReduceOp.MAX)[0])

    def average(self, gradient: Tensor) -> bool:
        """Average in place, and say whether there was anyone to average with."""
        if self.group is None:
            return False
        dist.all_reduce(gradient, group=self.group)
        gradient /= dist.get_world_size(self.group)
        return True

    def _reduced(self, values: list[float], operation: Any) -> list[float]:
        message = torch.tensor(values, dtype=torch.float64, device=self._device)
        dist.all_reduce(message, operation, self.group)
        return message.tolist()


def _synchronize(wrapper: DistributedDataParallel, on: bool) -> None:
    # This is what `no_sync` sets. A static graph cannot do without its first averaging.
    wrapper.require_backward_grad_sync = on or wrapper.static_graph


class GroupHandle:
    """Lets a deep copy share a process group. A pickle, which cannot, holds `None`."""

    def __init__(self, group: Any = None) -> None:
        self.group = group

    def __deepcopy__(self, memo: Any) -> "GroupHandle":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return GroupHandle, ()
