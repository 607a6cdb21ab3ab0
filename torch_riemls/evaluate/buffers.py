"""Keeps the trials of a step out of a model's buffers, such as BatchNorm's statistics."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..interop.modules import is_writable

_STATISTICS = "running_mean", "running_var"


class Buffers:
    """A copy of some modules' own buffers."""

    def __init__(self, modules: Iterable[nn.Module] = ()) -> None:
        self._copies: dict[tuple[int, str], tuple[nn.Module, Tensor, Tensor]] = {}
        self.add(modules)

    def add(self, modules: Iterable[nn.Module]) -> None:
        for module in modules:
            for name, buffer in module.named_buffers(recurse=False):
                if (id(module), name) not in self._copies and is_writable(buffer):
                    self._copies[id(module), name] = module, buffer, buffer.detach().clone()

    def values(self, module: nn.Module, name: str) -> Tensor | None:
        return self._copies.get((id(module), name), (None, None, None))[2]

    def restore(self) -> None:
        for (_, name), (module, buffer, values) in self._copies.items():
            if buffer.shape != values.shape:  # a quantization observer resizes its buffers
                buffer.resize_(values.shape)
            buffer.data.copy_(values)  # not a change to autograd: graphs may hold constant buffers
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)

    def keep_changeable(self) -> list[nn.Module]:
        """Drop the modules whose buffers are constants, such as data. Returns the others."""
        modules = {
            key[0]: module
            for key, (module, _, values) in self._copies.items()
            if is_norm_layer(module) or not torch.equal(getattr(module, key[1]), values)
        }
        self._copies = {key: each for key, each in self._copies.items() if key[0] in modules}
        return list(modules.values())


def is_norm_layer(module: nn.Module) -> bool:
    return getattr(module, "track_running_stats", False) and hasattr(module, "num_batches_tracked")


@torch.no_grad()
def take_statistics_from(
    module: nn.Module, start: Buffers, evaluated: Buffers, passes: float
) -> None:
    """Give a norm layer the statistics that so many passes like the `evaluated` one would leave.

    Args:
        start: The buffers as that pass found them.
    """
    before, after = (each.values(module, "num_batches_tracked") for each in (start, evaluated))
    if before is None or after is None or not (calls := int(after - before)):
        return
    momentum: Any = module.momentum
    kept = int(before) / int(after) if momentum is None else (1 - momentum) ** calls
    for name in _STATISTICS if kept < 1 else ():
        old, new = start.values(module, name), evaluated.values(module, name)
        assert old is not None and new is not None
        getattr(module, name).data.copy_(old.lerp(new, (1 - kept**passes) / (1 - kept)))
