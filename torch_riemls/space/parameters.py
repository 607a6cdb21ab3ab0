"""Which parameters can be optimized, and whether they are still what they were."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry.adapted.adapter import own_tensors
from ..interop import sharding
from ..manifolds.orthonormal import Grassmann
from ..precision import HALF_DTYPES
from .blocks import manifold_of, manifolds_of

# A gradient depends on the basis if this share of it turns the columns within their span.
_TURNING_SHARE = 0.01
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_FOREIGN = {"pypose", "hypll"}
_WORD = 2  # bytes: every supported dtype takes a multiple of it


def check_supported(params: Sequence[Tensor], names: Sequence[str]) -> None:
    """Raise a `ValueError` unless a full-batch method can move these parameters together."""
    for param, name in zip(params, names, strict=True):
        if sharding.is_sharded(param):
            raise ValueError(
                f"{name} is sharded (by FSDP, or as a DTensor), which only LineSearchAdam and "
                "RiemannianSOAP support. Replicate the model with DistributedDataParallel."
            )
        if param.dtype not in _DTYPES:
            raise ValueError(
                f"{name} is {param.dtype}; half precision is too coarse for a line search. Keep "
                "the weights in float32, and use torch.autocast inside the closure. LineSearchAdam "
                "and RiemannianSOAP take half-precision weights."
            )
    check_trainable(params, names)
    refuse_trained_manifolds(params, names)


def check_trainable(params: Sequence[Tensor], names: Sequence[str]) -> None:
    """The same for the training optimizers, which also take half precision and `DTensor`s."""
    if len(set(map(id, params))) < len(params):
        raise ValueError("A parameter is given twice. Pass each one once.")
    for param, name in zip(params, names, strict=True):
        if sharding.is_flat_shard(param):
            raise ValueError(
                f"{name} is sharded by the first FSDP, which flattens the weights and is not "
                "supported. Use fully_shard with a training optimizer, or DistributedDataParallel."
            )
        if param.layout != torch.strided:
            raise ValueError(
                f"{name} is sparse ({param.layout}). Make it dense with to_dense(), or optimize "
                "its values alone. Sparse gradients of dense parameters are fine."
            )
        if param.dtype not in _DTYPES + HALF_DTYPES:
            raise ValueError(
                f"{name} is {param.dtype}, which cannot be trained. Convert it to float32 or "
                "bfloat16, or freeze it."
            )
        if param.is_conj() or param.is_neg():  # a real view of it would be a copy
            param.data = param.detach().resolve_conj().resolve_neg()
        if param.device != params[0].device:
            raise ValueError(
                f"{name} is on {param.device} and {names[0]} on {params[0].device}. Move all "
                "parameters of one optimizer to one device."
            )
    _check_separate_storage(params, names)


def refuse_trained_manifolds(params: Sequence[Tensor], names: Sequence[str]) -> None:
    ids = {id(param): name for param, name in zip(params, names, strict=True)}
    for manifold in manifolds_of(params):
        for tensor in own_tensors(manifold):
            if id(tensor) in ids:
                raise ValueError(
                    f"{ids[id(tensor)]} is a learnable curvature (or another tensor) of the "
                    f"{type(manifold).__name__} that holds other parameters, and a search cannot "
                    "move points and their manifold at once. Freeze it (learnable=False), or train "
                    "with LineSearchAdam or RiemannianSOAP and their default step."
                )


def refuse_foreign_manifolds(params: Any) -> None:
    """Other libraries' constrained parameters would be moved as if they were plain numbers."""
    for entry in [params] if isinstance(params, Tensor) else params:
        param = entry[-1] if isinstance(entry, tuple) else entry
        packages = {cls.__module__.partition(".")[0] for cls in type(param).__mro__}
        if libraries := _FOREIGN & packages:
            raise ValueError(
                f"A parameter is a {type(param).__name__} of {libraries.pop()}, whose constraint "
                "this optimizer cannot keep. Use a geoopt.ManifoldParameter: on PoincareBall for "
                "a hyperbolic point, or on torch_riemls.manifolds.Rotations, beside a plain shift, "
                "for a pose."
            )


def _check_separate_storage(params: Sequence[Tensor], names: Sequence[str]) -> None:
    """Views of one buffer are fine, as a recurrent layer's are on CUDA, unless they overlap."""
    sharers: dict[int, list[int]] = {}
    for index, param in enumerate(params):
        if param.numel() and not (param.is_meta or sharding.is_sharded(param)):
            sharers.setdefault(param.untyped_storage().data_ptr(), []).append(index)
    for indices in sharers.values():
        if len(indices) > 1 or not params[indices[0]].is_contiguous():
            _check_no_overlap([params[i] for i in indices], [names[i] for i in indices])


def _check_no_overlap(params: Sequence[Tensor], names: Sequence[str]) -> None:
    """Mark each parameter's part of their one storage with its number, in words of two bytes."""
    owners = np.full(params[0].untyped_storage().nbytes() // _WORD, -1, np.int32)
    item = owners.itemsize
    for number, (param, name) in enumerate(zip(params, names, strict=True)):
        words = param.element_size() // _WORD
        strides = [stride * words * item for stride in param.stride()]
        start = owners[param.storage_offset() * words :]
        own = np.lib.stride_tricks.as_strided(start, (*param.shape, words), (*strides, item))
        earlier, labels = own.max(), np.arange(own.size, dtype=np.int32).reshape(own.shape)
        own[...] = labels  # entries that share a word cannot both keep their labels
        if earlier >= 0 or not np.array_equal(own, labels):
            other = "its own entries" if earlier < 0 else names[earlier]
            raise ValueError(
                f"{name} shares storage with {other}, so writing one would change the other. To "
                "tie weights, use one parameter in both places (b.weight = a.weight). Otherwise "
                "give each its own memory with clone()."
            )
        own[...] = number


def refuse_dependence_on_basis(
    params: Sequence[Tensor],
    gradients: Sequence[Tensor | None],
    names: Sequence[str],
    loss: Tensor | float,
    tolerance_grad: float | None = None,
) -> None:
    """If a loss depends only on the span of x, then xᴴ·grad is Hermitian."""
    for param, gradient, name in zip(params, gradients, names, strict=True):
        manifold, folded = manifold_of(param)
        if gradient is None or not isinstance(manifold, Grassmann):
            continue
        x, g = (folded.fold(each) if folded else each for each in (param, gradient.to_dense()))
        inside = x.mH @ g
        rounding = torch.finfo(x.dtype).eps ** 0.5 * (1 + abs(float(loss)))
        allowed = _TURNING_SHARE * g.norm() + rounding + (tolerance_grad or 0)
        if (inside - inside.mH).norm() > allowed:
            raise ValueError(
                f"{name} is on Grassmann, but the loss depends on its columns and not only on "
                "their span. Use geoopt.Stiefel, on which the columns can turn too."
            )


class Fingerprint:
    """Notices any change to parameters or their manifolds, but for the parameters' values."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params = list(params)  # keeps their ids from being reused
        self._constants = [
            (module, name)
            for manifold in manifolds_of(params)
            for module in manifold.modules()
            for named in (module.named_parameters, module.named_buffers)
            for name, _ in named(recurse=False)
        ]
        self._description, self._devices, self._values = self._take(params)

    def _take(self, params: Sequence[Tensor]) -> tuple[Hashable, Hashable, list[Tensor]]:
        """What the host knows, the devices, and the manifolds' own tensors, joined by dtype."""
        constants = [getattr(module, name).detach() for module, name in self._constants]
        description = (
            *((id(p), p.dtype, p.shape, getattr(p, "manifold", None)) for p in params),
            *((t.dtype, t.shape) for t in constants),
        )
        groups: dict[torch.dtype, list[Tensor]] = {}
        for tensor in constants:
            group = groups.setdefault(tensor.dtype, [])
            group.append(tensor.flatten().to(group[0].device) if group else tensor.flatten())
        devices = tuple(tensor.device for tensor in (*params, *constants))
        return description, devices, list(map(torch.cat, groups.values()))

    def matches(self, params: Sequence[Tensor], anywhere: bool = False) -> bool:
        """With `anywhere`, a move to another device is no change."""
        description, devices, values = self._take(params)
        if description != self._description or not (anywhere or devices == self._devices):
            return False
        return all(a.equal(b.to(a.device)) for a, b in zip(values, self._values, strict=True))
