"""Each parameter's manifold, in the form that training needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry.adapted.adapter import TOLERANCE, rounded_from
from ..geometry.base import Geometry
from ..geometry.retractions import Retraction, retraction_for
from ..interop import sharding
from ..manifolds.box import Box
from ..manifolds.folded import Folded
from ..precision import is_half, working_dtype
from ..space.blocks import make_blocks, manifold_of
from ..space.product import Space
from .stacks import copy_all, write_back


@dataclass(frozen=True, eq=False)
class Kind:
    """What parameters must share to be stacked. Its methods keep a stack's first axis.

    Attributes:
        shape: That of one parameter, as its geometry sees it.
        has_free_rows: Whether some rows of the parameter can move while the others rest.
    """

    retraction: Retraction
    folded: Folded | None
    shape: torch.Size
    has_free_rows: bool

    @property
    def geometry(self) -> Geometry:
        return self.retraction.geometry

    @property
    def scale(self) -> float:
        """The factor by which the parameter is larger than its point on the manifold."""
        return 1.0 if self.folded is None else self.folded.scale

    def fold(self, tensor: Tensor) -> Tensor:
        return tensor if self.folded is None else self.folded.fold(tensor)

    def unfold(self, tensor: Tensor) -> Tensor:
        return tensor if self.folded is None else self.folded.unfold(tensor)

    def write_back(self, tensors: Sequence[Tensor], folded: Tensor) -> None:
        """Make the changes to `fold(stack(tensors))` last, be that a view or a copy."""
        if self.folded is None:
            write_back(tensors, folded)
        else:
            copy_all(tensors, self.unfold(folded).clone().unbind())

    def frame(self, x: Tensor) -> Tensor:
        return self.geometry.frame(self.fold(x))


def kinds_of(params: Sequence[Tensor], retraction: str, transport: str) -> list[Kind]:
    """Parameters get the same object if they are of one kind."""
    kinds: dict[int, Kind] = {}
    for block in make_blocks([_stand_in(param) for param in params], retraction, transport):
        rule, known = retraction_for(block.geometry, block.adapter), {}
        for index in block.members:
            param = params[index]
            manifold, folded = manifold_of(param)
            key = param.shape, param.dtype
            if key not in known:
                shape = torch.Size(folded.matrix_shape) if folded else param.shape
                is_free = folded is None and len(shape) > rule.geometry.ndim
                known[key] = Kind(rule, folded, shape, is_free and _rows_are_alike(manifold, param))
            kinds[index] = known[key]
    return [kinds[index] for index in range(len(params))]


def _rows_are_alike(manifold: Any, param: Tensor) -> bool:
    """False if each row has bounds or a curvature of its own."""
    if manifold is None:
        return True
    own = [*manifold.parameters(), *manifold.buffers()]
    if isinstance(manifold, Box):
        own += manifold.bounds(_stand_in(param))
    return getattr(manifold, "projector", None) is not None or all(t.ndim < param.ndim for t in own)


def _stand_in(param: Tensor, values: Tensor | None = None) -> Tensor:
    """An ordinary tensor with the parameter's manifold, in the dtype in which it is moved."""
    if values is None:
        one = torch.empty((), dtype=working_dtype(param.dtype), device=param.device)
        values = one.expand(param.shape)
    vars(values)["manifold"] = getattr(param, "manifold", None)
    return values


def valid_points(
    kind: Kind, x: Tensor, params: Sequence[Tensor], names: Sequence[str], *options: str
) -> Tensor:
    """x, or the point of which it is the rounding to half precision. Raises if there is none.

    Args:
        x: The stack of these parameters' values.
        options: The optimizer's `retraction` and `transport`.
    """
    adapter, points = kind.retraction.adapter, kind.fold(x)
    assert adapter is not None
    if adapter.error(points) <= TOLERANCE:
        if not kind.geometry.is_native:
            adapter.check_methods(points)
        return x
    if (nearest := rounded_from(adapter, points, params[0].dtype)) is not None:
        return kind.unfold(nearest).contiguous()
    for values, param, name in zip(x, params, names, strict=True):
        space = Space([_stand_in(param, values.clone())], [name], *options)
        space.locate(space.read())  # it words the error
    return x


def enter_manifolds(params: Sequence[Tensor], names: Sequence[str], *options: str) -> None:
    """Refuse parameters that are off their manifolds, and mend those that are only just so."""
    for param, name in zip(params, names, strict=True):
        if manifold_of(param)[0] and not (is_half(param.dtype) or sharding.is_sharded(param)):
            space = Space([param], [name], *options)
            start = space.read()
            if (mended := space.locate(start).x) is not start:
                space.write(mended)
