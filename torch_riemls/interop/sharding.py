"""Parameters that FSDP has sharded, which are `DTensor`s."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed._composable_state import _module_state_mapping as fully_sharded
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor, Shard, distribute_tensor


def is_sharded(tensor: Any) -> bool:
    return isinstance(tensor, DTensor)


def is_flat_shard(param: Tensor) -> bool:
    """Whether it is a flat shard of the first FSDP, or a view of one. No method can move those."""
    marks = ("_is_flat_param", "_fsdp_flattened")
    return type(param).__name__ == "FlatParameter" or any(hasattr(param, mark) for mark in marks)


def local(tensor: Any) -> Tensor:
    """This rank's part, in the same memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All ranks must call this together."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def sharded_like(values: Tensor, like: Any, axis: int | None = None) -> Tensor:
    """Values that all ranks have, sharded as `like` is, or along another axis. Nothing is sent."""
    placements = like.placements
    if axis is not None:
        placements = [each if each.is_replicate() else Shard(axis) for each in placements]
    return distribute_tensor(values, like.device_mesh, placements, src_data_rank=None)


def layout(sharded: Any) -> Hashable:
    return sharded.device_mesh, tuple(sharded.placements)


def placed_like(tensor: Any, like: Any) -> Tensor:
    """It sums the terms of a partial tensor, and so all ranks must call it together."""
    is_alike = tensor.placements == like.placements
    return tensor if is_alike else tensor.redistribute(like.device_mesh, like.placements)


def _sharded_axes(like: Any) -> list[int]:
    """Those of the mesh."""
    return [axis for axis, each in enumerate(like.placements) if not each.is_replicate()]


def from_each_shard(values: Tensor, like: Any) -> Tensor:
    """One row for each part of `like`: the vector that the rank which holds it has passed."""
    rows = values.unsqueeze(0)
    for group in map(like.device_mesh.get_group, _sharded_axes(like)):
        own, rows = rows, rows.new_empty(len(rows) * group.size(), len(values))
        dist.all_gather(list(rows.chunk(group.size())), own, group=group)
    return rows


def gather_all(tensors: Sequence[Any]) -> list[Tensor]:
    """As `whole` for each of several tensors on one mesh, but with a single collective."""
    axes = _sharded_axes(tensors[0]) if tensors else []
    if len(axes) != 1 or any(type(t.placements[axes[0]]) is not Shard for t in tensors):
        return [whole(tensor).clone() for tensor in tensors]
    ranks = tensors[0].device_mesh.size(axes[0])
    dims = [tensor.placements[axes[0]].dim for tensor in tensors]
    # As bytes, since the dtypes may differ. The last ranks may hold less, and pad their parts.
    parts = [_padded(tensor, dim, ranks) for tensor, dim in zip(tensors, dims, strict=True)]
    sent = [part.flatten().view(torch.uint8) for part in parts]
    received = from_each_shard(torch.cat(sent), tensors[0]).split(list(map(len, sent)), 1)
    results = []
    for tensor, dim, part, data in zip(tensors, dims, parts, received, strict=True):
        values = data.flatten().clone().view(tensor.dtype).view(ranks, *part.shape)
        joined = values.movedim(0, dim).flatten(dim, dim + 1)
        results.append(joined.narrow(dim, 0, tensor.shape[dim]).contiguous())
    return results


def _padded(tensor: Any, dim: int, ranks: int) -> Tensor:
    part = local(tensor)
    shape = list(part.shape)
    shape[dim] = math.ceil(tensor.shape[dim] / ranks) - part.shape[dim]
    return torch.cat([part, part.new_zeros(shape)], dim) if shape[dim] else part.contiguous()


def own_part(values: Tensor, like: Any) -> Tensor:
    """This rank's part of values that all ranks have."""
    return local(sharded_like(values, like))


def largest_on_any_rank(number: float, like: Any) -> float:
    """NaN if it is so on any rank of this parameter's mesh."""
    own = torch.tensor([number], dtype=torch.float64, device=like.device)
    return from_each_shard(own, like).amax().item()


class DataParallelRanks(NamedTuple):
    """Those that train one model together.

    Attributes:
        group: Their process group, or `None` if the optimizer knows of no others.
        shares_plain: Whether they share the parameters that are not sharded.
    """

    group: Any
    shares_plain: bool


def data_parallel_ranks(params: Sequence[Tensor], model: nn.Module | None) -> DataParallelRanks:
    """The ranks over which the model of these parameters is sharded.

    Beside sharded weights that train, the others are each rank's own, as they are for torch's
    optimizers. If only frozen weights are sharded, nothing else would average the gradients.
    """
    alone = DataParallelRanks(None, shares_plain=True)
    if dist.get_world_size() == 1:
        return alone
    if sharded := [p for p in params if is_sharded(p) and p.requires_grad]:
        return DataParallelRanks(_group_of(sharded[0]), shares_plain=False)
    sharded = [*filter(is_sharded, params), *_sharded_beside(params, model)]
    if not sharded or any(param.requires_grad for param in sharded):
        return alone
    return DataParallelRanks(_group_of(sharded[0]), shares_plain=True)


def _group_of(sharded: Any) -> Any:
    mesh = sharded.device_mesh
    if mesh.size() == dist.get_world_size():
        return dist.group.WORLD
    if mesh.ndim > 1:
        raise ValueError(
            "The model is sharded over a mesh of several dimensions that leaves out some ranks. "
            "Name the ranks that train it together with process_group=."
        )
    return mesh.get_group()


def _sharded_beside(params: Sequence[Tensor], model: nn.Module | None) -> list[Tensor]:
    """The sharded parameters of the model that holds these."""
    if model is not None:
        return _sharded_in(model)
    ours, modules = set(map(id, params)), list(fully_sharded)
    if holders := [each for each in modules if not ours.isdisjoint(map(id, each.parameters()))]:
        return [param for module in holders for param in _sharded_in(module)]
    are_frozen = (not any(p.requires_grad for p in module.parameters()) for module in modules)
    if any(are_frozen) and not any(map(is_sharded, params)):
        raise ValueError(
            "Some frozen modules are sharded, and nothing shows whether they belong to the model "
            "that this optimizer trains. If they do, its gradients must be averaged over their "
            "ranks. Pass the whole of that model as model=."
        )
    return []


def _sharded_in(model: nn.Module) -> list[Tensor]:
    for module in model.modules():
        # Without a backward pass, FSDP leaves a frozen module's parameters gathered.
        if isinstance(module, FSDPModule):
            module.reshard()
    return list(filter(is_sharded, model.parameters()))
