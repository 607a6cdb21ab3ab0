"""Which parameters can be optimized, and whether they are still what they were."""

from collections.abc import Hashable, Sequence

import geoopt
import torch
from torch import Tensor

from ..geometry.adapted.adapter import own_tensors
from .blocks import manifold_of

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def check_supported(params: Sequence[Tensor], names: Sequence[str]) -> None:
    """Raise a `ValueError` unless these parameters can move together."""
    ids = {id(param): name for param, name in zip(params, names, strict=True)}
    if len(ids) < len(params):
        raise ValueError("A parameter is given twice. Pass each one once.")
    for param, name in zip(params, names, strict=True):
        if any(cls.__name__ == "DTensor" for cls in type(param).__mro__):
            raise ValueError(
                f"{name} is sharded (a DTensor), which is not supported. Replicate the model "
                "with DistributedDataParallel."
            )
        if param.layout != torch.strided:
            raise ValueError(
                f"{name} is sparse ({param.layout}). Make it dense with to_dense(), or optimize "
                "its values alone. Sparse gradients of dense parameters are fine."
            )
        if param.dtype not in _DTYPES:
            raise ValueError(
                f"{name} is {param.dtype}; half precision is too coarse for a line search. Keep "
                "the weights in float32, and use torch.autocast inside the closure."
            )
        if param.device != params[0].device:
            raise ValueError(
                f"{name} is on {param.device} and {names[0]} on {params[0].device}. Move all "
                "parameters of one optimizer to one device."
            )
    for manifold in _manifolds(params):
        for tensor in own_tensors(manifold):
            if id(tensor) in ids:
                raise ValueError(
                    f"{ids[id(tensor)]} is a learnable curvature (or another tensor) of the "
                    f"{type(manifold).__name__} that holds other parameters, and a search cannot "
                    "move points and their manifold at once. Freeze it (learnable=False), or give "
                    "it to a separate optimizer and apply manifold.projx to the points after each "
                    "of that one's steps."
                )


def _manifolds(params: Sequence[Tensor]) -> list[geoopt.Manifold]:
    manifolds = (manifold_of(param)[0] for param in params)
    return list({id(m): m for m in manifolds if m is not None}.values())


class Fingerprint:
    """Notices any change to parameters or their manifolds, but for the parameters' values."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params = list(params)  # keeps their ids from being reused
        self._constants = [
            (module, name)
            for manifold in _manifolds(params)
            for module in manifold.modules()
            for name, _ in (
                *module.named_parameters(recurse=False),
                *module.named_buffers(recurse=False),
            )
        ]
        self._taken = self._take(params)

    def _take(self, params: Sequence[Tensor]) -> list[Hashable]:
        constants = (getattr(module, name) for module, name in self._constants)
        return [
            *((id(p), p.dtype, p.device, p.shape, getattr(p, "manifold", None)) for p in params),
            *(t.item() if t.numel() == 1 else (t.data_ptr(), t._version) for t in constants),  # noqa: SLF001
        ]

    def matches(self, params: Sequence[Tensor]) -> bool:
        return self._take(params) == self._taken
