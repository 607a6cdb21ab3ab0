"""Which parameters move as one batch, and where they lie in the flat vector."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from typing import Any

import geoopt
import torch
from torch import Tensor

from .. import manifolds
from ..geometry.adapted.adapter import Adapter, own_tensors
from ..geometry.adapted.bounded import Polyhedron
from ..geometry.adapted.corrections import adapt, unscaled
from ..geometry.base import Flat, Geometry, cast
from ..geometry.native import native_geometry
from ..manifolds.folded import Folded
from ..precision import by_device_and_dtype

# For tensors of fewer entries, one more copy of the whole vector costs less than making views.
_SMALL = 2**12
# From this size on, memory and its traffic matter more than the number of calls into torch.
_LARGE = 2**14


class Block:
    """Parameters of one kind, stacked, so that many small ones cost what one batch does.

    Attributes:
        members: Their positions among the space's parameters.
        shape: That of the stack. In flat space it is one run of real numbers.
        size: How many real numbers it holds: `point_size` for each of its `points`.
        adapter: Judges and repairs points; `None` in flat space.
        is_plain: Whether the entries are ordinary numbers, with or without bounds.
    """

    def __init__(
        self, params: Sequence[Tensor], members: list[int], adapter: Adapter | None, is_auto: bool
    ) -> None:
        first = params[members[0]]
        manifold, self.folded = manifold_of(first)
        self.members, self.size = members, sum(real_size(params[index]) for index in members)
        self.scale = self.folded.scale if self.folded else 1.0
        self.adapter = adapter
        self.geometry: Geometry = adapter or Flat()
        self.shape: tuple[int, ...] = (self.size,)
        self.dtype, self.name = first.dtype.to_real(), "Euclidean"
        if adapter:
            shape = self.folded.matrix_shape if self.folded else tuple(first.shape)
            self.shape = shape if len(members) == 1 else (len(members), *shape)
            self.dtype, self.name = first.dtype, type(manifold).__name__
            # Bounds are flat, so they offer no choice of retraction or transport.
            if is_auto or isinstance(adapter, Polyhedron):
                self.geometry = native_geometry(adapter, first) or adapter
        self.is_plain = self.geometry.is_native and self.geometry.ndim == 0
        batch_axes = len(self.shape) - self.geometry.ndim
        self.points = math.prod(self.shape[:batch_axes])
        self.point_size = math.prod(self.shape[batch_axes:]) * (2 if self.dtype.is_complex else 1)

    def unflatten(self, flat: Tensor) -> Tensor:
        """This block's real numbers, on the last axis, as the geometry's tensors."""
        if self.scale != 1:  # points and vectors alike; see `Folded`
            flat = flat / self.scale
        if self.dtype.is_complex:
            pairs = flat.unflatten(-1, (*self.shape, 2))
            return torch.complex(pairs[..., 0], pairs[..., 1]).to(self.dtype)
        if len(self.shape) > 1:
            flat = flat.view(*self.shape) if flat.ndim == 1 else flat.view(len(flat), *self.shape)
        return cast(flat, self.dtype)

    def flatten(self, tensor: Tensor) -> Tensor:
        if self.scale != 1:
            tensor = tensor * self.scale
        if self.dtype.is_complex:
            return as_real(tensor).flatten(-len(self.shape) - 1)
        return tensor.flatten(-len(self.shape)) if len(self.shape) > 1 else tensor


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(param: Tensor) -> int:
    return param.numel() * (2 if param.is_complex() else 1)


def manifold_of(param: Tensor) -> tuple[geoopt.Manifold | None, Folded | None]:
    """The manifold without its wrappers (`None` if it is flat), and how to fold the weight."""
    manifold = unscaled(getattr(param, "manifold", None))
    if type(manifold) is Folded:
        return unscaled(manifold.base), manifold
    return (None if type(manifold) is geoopt.Euclidean else manifold), None


def has_bounds(param: Tensor) -> bool:
    return isinstance(manifold_of(param)[0], manifolds.Box | manifolds.Simplex)


def manifolds_of(params: Sequence[Tensor]) -> list[geoopt.Manifold]:
    """The distinct curved manifolds of these parameters."""
    found = (manifold_of(param)[0] for param in params)
    return list({id(each): each for each in found if each is not None}.values())


def make_blocks(params: Sequence[Tensor], retraction: str, transport: str) -> list[Block]:
    kinds: dict[Hashable, list[int]] = {}
    for each in manifolds_of(params):
        if any(tensor.is_meta for tensor in own_tensors(each)):
            raise ValueError(
                f"A {type(each).__name__} was made on the meta device, as everything is within "
                'from_pretrained, and has lost its constants. Make it under torch.device("cpu").'
            )
    scalars = _read_scalars(t for manifold in manifolds_of(params) for t in own_tensors(manifold))
    for index, param in enumerate(params):
        manifold, folded = manifold_of(param)
        kind: Hashable = param.dtype.to_real()
        if manifold is not None:
            kind = _kind(manifold, scalars), folded and folded.folding, param.shape, param.dtype
        kinds.setdefault(kind, []).append(index)
    adapters = {
        kind: adapt(manifold, params[members[0]], retraction, transport)
        for kind, members in kinds.items()
        if (manifold := manifold_of(params[members[0]])[0]) is not None
    }
    values = _read_scalars(t for adapter in adapters.values() for t in adapter.constants)
    for adapter in adapters.values():
        adapter.constant_values = [values[id(t)] for t in adapter.constants]
    is_auto = retraction == transport == "auto"
    return [Block(params, members, adapters.get(kind), is_auto) for kind, members in kinds.items()]


def _read_scalars(tensors: Iterable[Tensor]) -> dict[int, float]:
    """The value of each 0-dimensional tensor among these, by its id, in one read by the host."""
    return {
        id(tensor): value
        for alike in by_device_and_dtype(tensor for tensor in tensors if tensor.ndim == 0)
        for tensor, value in zip(alike, torch.stack(alike).tolist(), strict=True)
    }


def _kind(manifold: geoopt.Manifold, scalars: dict[int, float]) -> tuple[Any, ...]:
    """Equal for two manifolds only if one can stand in for the other."""
    if not type(manifold).__module__.startswith(("geoopt.", manifolds.__name__ + ".")):
        return (id(manifold),)
    settings = [v for v in vars(manifold).values() if isinstance(v, int | float)]
    tensors = [(scalars[id(t)], t.dtype) if t.ndim == 0 else id(t) for t in own_tensors(manifold)]
    factors = manifold.manifolds if isinstance(manifold, geoopt.ProductManifold) else ()
    kinds = tuple(_kind(unscaled(factor), scalars) for factor in factors)
    return type(manifold), *settings, *tensors, kinds, tuple(vars(manifold).get("shapes", ()))


class Layout:
    """Copies between the parameters and one flat vector of real numbers.

    The vector holds the blocks in turn, in the widest of the parameters' dtypes.
    """

    def __init__(self, params: Sequence[Tensor], blocks: Sequence[Block]) -> None:
        self._params = params
        self._order = [(index, block.folded) for block in blocks for index in block.members]
        self._sizes = [real_size(params[index]) for index, _ in self._order]
        self._shapes = [tuple(as_real(param).shape) for param in params]
        self._any_complex = any(param.is_complex() for param in params)
        self._in_blocks = [(i, each.blocks) for i, each in self._order if each and each.blocks > 1]
        self.size = sum(self._sizes)
        self.is_large = self.size >= _LARGE
        self.dtype = reduce(torch.promote_types, (block.dtype.to_real() for block in blocks))
        self.device = params[0].device
        is_mixed = len({block.dtype.to_real() for block in blocks}) > 1
        self._copy = _copy_each if is_mixed else torch._foreach_copy_  # noqa: SLF001
        is_one_run = len(blocks) == 1 and not (self._any_complex or blocks[0].folded)
        self._is_stack = is_one_run and len(set(self._shapes)) == 1
        self._is_single = self._is_stack and len(params) == 1
        is_staged = self.size < _SMALL * len(params) and not self._is_single
        self._stage = self._empty() if is_staged else None
        self._stage_views = [] if self._stage is None else self._views(self._stage)

    def _empty(self) -> Tensor:
        return torch.empty(self.size, dtype=self.dtype, device=self.device)

    def _views(self, flat: Tensor) -> list[Tensor]:
        """For each parameter, the part of the vector that holds it, in its shape."""
        pieces = flat.split_with_sizes(self._sizes)
        views = [flat] * len(pieces)
        for (index, folded), piece in zip(self._order, pieces, strict=True):
            views[index] = _unfolded(folded, piece) if folded else piece.view(self._shapes[index])
        return views

    def _as_single(self, flat: Tensor) -> Tensor:
        return flat if len(self._shapes[0]) == 1 else flat.view(self._shapes[0])

    def _real(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Views of the tensors, in the shapes of `_views`."""
        views = list(map(as_real, tensors) if self._any_complex else tensors)
        for index, count in self._in_blocks:
            views[index] = views[index].unflatten(0, (count, -1))
        return views

    def gather(self, tensors: list[Tensor]) -> Tensor:
        """A new vector, from one tensor for each parameter."""
        if self._is_stack:  # several times faster than a copy for each tensor
            stack = tensors[0].clone() if self._is_single else torch.stack(tensors)
            return cast(stack if stack.ndim == 1 else stack.flatten(), self.dtype)
        if self._stage is not None:
            self._copy(self._stage_views, self._real(tensors))
            return self._stage.clone()
        flat = self._empty()
        self._copy(self._views(flat), self._real(tensors))
        return flat

    def distance(self, tensors: list[Tensor], flat: Tensor) -> Tensor:
        """The sum of the absolute differences between the tensors and the vector."""
        if not self._is_single:
            return self.gather(tensors).sub_(flat).abs_().sum()
        if self.is_large:  # there a CPU's `dist` takes up to four times as long
            return (tensors[0] - self._as_single(flat)).abs_().sum()
        return torch.dist(tensors[0], self._as_single(flat), 1)

    def scatter(self, flat: Tensor, tensors: Sequence[Tensor]) -> None:
        """Write into the tensors' own storage, whatever their strides."""
        if self._is_single:
            tensors[0].copy_(self._as_single(flat))
            return
        if self._stage is not None:
            self._stage.copy_(flat)
        self._copy(self._real(tensors), self._stage_views or self._views(flat))

    def tensors(self, flat: Tensor) -> list[Tensor]:
        """New tensors like the parameters."""
        tensors = [torch.empty_like(param) for param in self._params]
        self.scatter(flat, tensors)
        return tensors


def _unfolded(folded: Folded, piece: Tensor) -> Tensor:
    """A view of the matrix in the weight's shape. Real and imaginary parts stay on a last axis."""
    parts = piece.view(*folded.matrix_shape, -1).movedim(-1, 0)
    views = folded.as_blocks(parts)
    return views.movedim(0, -1) if len(views) > 1 else views[0]


def _copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """For lists that mix dtypes, which CUDA's `_foreach_copy_` has mishandled."""
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)
