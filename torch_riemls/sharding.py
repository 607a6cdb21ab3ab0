"""Parameters that FSDP has sharded, which are `DTensor`s."""

import gc
import sys
from collections.abc import Sequence
from typing import Any, cast

import torch.distributed as dist
from torch import Tensor, nn


def is_sharded(tensor: Any) -> bool:
    """By name, since importing `DTensor` is slow and needs a distributed build of torch."""
    return type(tensor).__name__ == "DTensor"


def local(tensor: Any) -> Tensor:
    """This rank's part, in the same memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All ranks must call this together."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def sharded_like(values: Tensor, like: Any, axis: int | None = None) -> Tensor:
    """Values that all ranks have, sharded as `like` is, or along another axis. Nothing is sent."""
    from torch.distributed.tensor import DTensor, Replicate, Shard

    placements = like.placements
    if axis is not None:
        placements = [each if each.is_replicate() else Shard(axis) for each in placements]
    copies = DTensor.from_local(values, like.device_mesh, [Replicate()] * len(placements))
    return copies.redistribute(like.device_mesh, placements)


def sum_over_shards(values: Tensor, like: Any) -> Tensor:
    """In place. Each rank has computed the values from its own part of `like`."""
    for axis, placement in enumerate(like.placements):
        if not placement.is_replicate():
            dist.all_reduce(values, group=like.device_mesh.get_group(axis))
    return values


def all_modules() -> list[nn.Module]:
    """Those of this process. It is slow, but nothing leads from a parameter to its module."""
    found = (each for each in gc.get_objects() if issubclass(type(each), nn.Module))
    return [module for module in found if "_parameters" in vars(module)]


def data_parallel_group(params: Sequence[Tensor]) -> Any:
    """The ranks over which the model of these parameters is sharded, or `None` if it is not.

    FSDP averages only the gradients of the parameters that it has sharded. The others need this.
    """
    if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        return None
    sharded: Any = next(filter(is_sharded, params), None)
    if sharded is None and "torch.distributed.tensor" in sys.modules:
        sharded = _sharded_beside(params)
    if sharded is None:
        return None
    mesh = sharded.device_mesh
    if mesh.size() == dist.get_world_size():
        return dist.group.WORLD
    if mesh.ndim > 1:
        raise ValueError(
            "The model is sharded over a mesh of several dimensions that leaves out some ranks. "
            "Name the ranks that train it together with process_group=."
        )
    return mesh.get_group()


def _sharded_beside(params: Sequence[Tensor]) -> Tensor | None:
    """A sharded parameter of a module that also holds one of these."""
    ours, modules = set(map(id, params)), all_modules()
    children = {id(child) for module in modules for child in module.children()}
    for root in (module for module in modules if id(module) not in children):
        if ours.isdisjoint(map(id, root.parameters())):
            continue
        for module in root.modules():
            # Without a backward pass, FSDP leaves a frozen module's parameters gathered.
            if any(cls.__name__ == "FSDPModule" for cls in type(module).__mro__):
                cast(Any, module).reshard()
        if (sharded := next(filter(is_sharded, root.parameters()), None)) is not None:
            return sharded
    return None
