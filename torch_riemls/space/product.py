"""All parameters as one point of a product manifold."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.adapted.adapter import TOLERANCE
from ..geometry.base import Curve, Geometry, safe_row_norm
from ..geometry.sphere import Sphere
from ..geometry.stiefel import Stiefel
from ..manifolds.embedded import Embedded
from .blocks import Block, Layout, make_blocks

# Fewer hyperbolic points than this have no arrangement to get wrong.
_FEWEST_EMBEDDED = 8


class Point(NamedTuple):
    x: Tensor
    """The parameters' values, as one flat vector."""
    frames: list[Tensor]
    on_wall: bool = False
    """Whether it touches the boundary of a geometry that has a cheaper `interior`."""
    is_lifted: bool = False
    """Whether x is just inside the bounds on which the frames are. See `Geometry.lifted`."""


class Path(NamedTuple):
    """t ↦ retract(x, t·u) for the whole product. See `Curve` for the fields."""

    at: Callable[[float, float], tuple[Point, Tensor] | None]
    """Returns the point and the velocity."""
    rates: list[Tensor]


class Space:
    """Applies each block's `Geometry` to its part of flat vectors, or of stacks of them."""

    def __init__(
        self,
        params: Sequence[Tensor],
        names: Sequence[str],
        retraction: str = "auto",
        transport: str = "auto",
    ) -> None:
        self.params = list(params)
        self.names = list(names)
        self.dtypes = [str(param.dtype) for param in params]
        self.blocks = make_blocks(params, retraction, transport)
        self.geometries = [block.geometry for block in self.blocks]
        self.layout = Layout(self.params, self.blocks)
        self.is_native = all(block.geometry.is_native for block in self.blocks)
        self.flat = all(block.adapter is None for block in self.blocks)
        self.has_compact_part = any(block.geometry.is_compact for block in self.blocks)
        self.unit_vectors = _count_unit_vectors(self.blocks)
        self.eps = max(torch.finfo(block.dtype).eps for block in self.blocks)
        self.tiny = max(torch.finfo(block.dtype).tiny for block in self.blocks)
        radius = min(
            b.scale * b.adapter.injectivity_radius if b.adapter else math.inf for b in self.blocks
        )
        self._least_scale = min(block.scale for block in self.blocks)
        self.injectivity_radius = radius or math.inf
        self._sizes = [block.size for block in self.blocks]
        self._interiors = [geometry.interior or geometry for geometry in self.geometries]
        self._has_walls = any(geometry.interior for geometry in self.geometries)
        self.has_bounds = any(geometry.has_bounds for geometry in self.geometries)

    def _geometries_at(self, point: Point) -> list[Geometry]:
        return self.geometries if point.on_wall else self._interiors

    def may_be_held(self, point: Point) -> bool:
        """False if no boundary can be holding any part of the point."""
        return self.has_bounds or point.on_wall

    def confine(self, distance: float | None) -> None:
        """Put the walls of hyperbolic embeddings at this distance from the origin, or back."""
        self.geometries = [
            block.geometry.within(distance) if distance and _is_embedding(block) else block.geometry
            for block in self.blocks
        ]
        self._interiors = [geometry.interior or geometry for geometry in self.geometries]

    def is_embedding_within(self, point: Point, distance: float) -> bool:
        """Whether there are hyperbolic embeddings, and all their points are so near the origin."""
        pairs = zip(self.blocks, point.frames, strict=True)
        flags = [b.geometry.within(distance).is_inside(x) for b, x in pairs if _is_embedding(b)]
        return bool(flags) and not point.on_wall and _all_true(flags)

    def split(self, flat: Tensor) -> list[Tensor]:
        if len(self.blocks) == 1:
            return [self.blocks[0].unflatten(flat)]
        pieces = flat.split_with_sizes(self._sizes, -1)
        return [block.unflatten(piece) for block, piece in zip(self.blocks, pieces, strict=True)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        if len(self.blocks) == 1:
            return self.blocks[0].flatten(parts[0])
        return torch.cat([b.flatten(part) for b, part in zip(self.blocks, parts, strict=True)], -1)

    def _map(self, method: str, point: Point, *vectors: Tensor) -> Tensor:
        if self.flat:
            return vectors[0]
        geometries = self._geometries_at(point)
        if len(self.blocks) == 1:
            block, apply = self.blocks[0], getattr(geometries[0], method)
            return block.flatten(apply(point.frames[0], *map(block.unflatten, vectors)))
        parts = zip(geometries, point.frames, *map(self.split, vectors), strict=True)
        return self.join([getattr(geometry, method)(*part) for geometry, *part in parts])

    def gradient(self, point: Point, euclidean: Tensor) -> Tensor:
        return self._map("gradient", point, euclidean)

    def project(self, point: Point, v: Tensor) -> Tensor:
        return self._map("project", point, v)

    def feasible_direction(self, point: Point, v: Tensor, gradient: Tensor) -> Tensor:
        return self._map("feasible_direction", point, v, gradient)

    def held(self, point: Point, gradient: Tensor) -> Tensor:
        """Only for a space that `has_bounds`."""
        return self._map("held", point, gradient)

    def encode(self, point: Point, u: Tensor) -> Tensor:
        return self._map("encode", point, u)

    def decode(self, point: Point, v: Tensor) -> Tensor:
        return self._map("decode", point, v)

    def lower(self, point: Point, v: Tensor) -> Tensor:
        return v if self.is_native else self._map("lower", point, v)

    def transport(self, start: Point, end: Point, step: Tensor, v: Tensor) -> Tensor:
        parts = zip(start.frames, end.frames, self.split(step), self.split(v), strict=True)
        moved = [g.transport(*part) for g, part in zip(self.geometries, parts, strict=True)]
        return self.join(moved)

    def chord(self, start: Point, end: Point, t: float, v: Tensor) -> Tensor:
        """v, with (end − start)/t in its place on compact manifolds."""
        parts = zip(self.geometries, start.frames, end.frames, self.split(v), strict=True)
        return self.join([(y - x).div_(t) if g.is_compact else part for g, x, y, part in parts])

    def free_part(
        self, start: Point, end: Point, t: float, *vectors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`Geometry.free_part` where there are bounds; elsewhere, v and the old gradient.

        The vectors are v, the old Euclidean gradient, and the old and the new Riemannian one.
        """
        parts = zip(
            self.geometries, start.frames, end.frames, *map(self.split, vectors), strict=True
        )
        free = [
            g.free_part(y, new, (y - x).div_(t), euclidean) if g.has_bounds else (v, old)
            for g, x, y, v, euclidean, old, new in parts
        ]
        velocities, gradients = zip(*free, strict=True)
        return self.join(velocities), self.join(gradients)

    def steps_to_bounds(self, point: Point, v: Tensor) -> tuple[float, float]:
        """The steps along v at which the first and the last moving entry meet a bound."""
        if not self.has_bounds:
            return math.inf, math.inf
        firsts, lasts = [], []
        for geometry, frame, part in zip(self.geometries, point.frames, self.split(v), strict=True):
            steps = geometry.steps_to_bounds(frame, part)
            firsts.append(steps.where(part != 0, math.inf).amin())
            lasts.append(steps.where(part != 0, 0).amax())
        first, last = torch.stack([torch.stack(firsts).amin(), torch.stack(lasts).amax()]).tolist()
        return first, last

    def lifted(self, point: Point) -> Point:
        parts = zip(self.geometries, point.frames, self.split(point.x), strict=True)
        x = self.join([g.lifted(frame) if g.has_bounds else part for g, frame, part in parts])
        return point._replace(x=x, is_lifted=True)

    def path(self, point: Point, v: Tensor) -> Path:
        curves = self._curves(self._geometries_at(point), point, v)

        def at(t: float, length: float) -> tuple[Point, Tensor] | None:
            arrival = self._follow(curves, t, length)
            if not point.on_wall:
                if arrival or not self._has_walls:
                    return arrival
                # An interior's curve is not valid where it meets the wall.
                arrival = self._follow(self._curves(self.geometries, point, v), t, length)
            return arrival and (self._placed(arrival[0].x, arrival[0].frames), arrival[1])

        return Path(at, [curve.rate.amax() for curve in curves if curve.rate is not None])

    def _curves(self, geometries: list[Geometry], point: Point, v: Tensor) -> list[Curve]:
        parts = zip(geometries, point.frames, self.split(v), strict=True)
        return [geometry.curve(frame, part) for geometry, frame, part in parts]

    def _follow(self, curves: list[Curve], t: float, length: float) -> tuple[Point, Tensor] | None:
        arrivals = [curve.at(t, length / self._least_scale) for curve in curves]
        if not all(arrivals):
            return None
        xs, frames, velocities, valid = zip(*arrivals, strict=True)
        if not _all_true([each for each in valid if each is not None]):
            return None
        x, velocity = self.join(xs), self.join(velocities)
        if self.layout.is_large and len(xs) > 1:  # views of x let the parts be freed
            return Point(x, self._frames(x, self.own_frames(frames))), velocity
        return Point(x, list(frames)), velocity

    def own_frames(self, frames: Sequence[Tensor]) -> list[Tensor | None]:
        """`None` in place of each frame that is just the point."""
        return [
            f if g.has_own_frame else None for g, f in zip(self.geometries, frames, strict=True)
        ]

    def point(self, x: Tensor, own_frames: Sequence[Tensor | None]) -> Point:
        return self._placed(x, self._frames(x, own_frames))

    def _frames(self, x: Tensor, own_frames: Sequence[Tensor | None]) -> list[Tensor]:
        pairs = zip(self.split(x), own_frames, strict=True)
        return [part if frame is None else frame for part, frame in pairs]

    def _placed(self, x: Tensor, frames: list[Tensor]) -> Point:
        pairs = zip(self.geometries, frames, strict=True)
        is_clear = _all_true([g.is_inside(frame) for g, frame in pairs if g.interior])
        return Point(x, frames, not is_clear)

    @torch.no_grad()
    def read(self) -> Tensor:
        return self.layout.gather(self.params)

    def write(self, x: Tensor) -> None:
        self.layout.scatter(x, self.params)

    def plain_part(self, x: Tensor) -> Tensor:
        """The values with zeros in place of the points on curved manifolds."""
        pieces = zip(self.blocks, x.split_with_sizes(self._sizes), strict=True)
        return torch.cat([x if block.is_plain else torch.zeros_like(x) for block, x in pieces])

    @property
    def is_plain(self) -> Tensor:
        """A mask of the entries that `plain_part` keeps."""
        ones = torch.ones(self.layout.size, dtype=torch.bool, device=self.layout.device)
        return self.plain_part(ones)

    def extent(self, point: Point) -> float:
        """A distance that is large for this point: 1 on a curved manifold, ‖x‖ in flat space."""
        return max(1.0, safe_row_norm(self.plain_part(point.x)).item())

    def locate(self, x: Tensor) -> Point:
        """Check values that came from outside, and put them on the manifold exactly.

        Otherwise the first retraction would make a jump, which no search can follow.
        """
        parts = self.split(x)
        curved = [(i, block.adapter) for i, block in enumerate(self.blocks) if block.adapter]
        errors = [adapter.error(parts[i]) for i, adapter in curved]
        errors = torch.stack(errors).tolist() if errors else []
        for (i, adapter), error in zip(curved, errors, strict=True):
            block = self.blocks[i]
            if not error <= TOLERANCE:
                raise self._off_manifold(block, parts[i])
            if error > adapter.rounding * torch.finfo(block.dtype).eps:
                parts[i] = adapter.project_point(parts[i]).contiguous()
                x = self.join(parts)
            if not block.geometry.is_native:
                adapter.check_methods(parts[i])
        pairs = zip(self.geometries, parts, strict=True)
        return self._placed(x, [geometry.frame(part) for geometry, part in pairs])

    def _off_manifold(self, block: Block, x: Tensor) -> ValueError:
        assert block.adapter is not None
        points = x if len(block.members) > 1 else [x]
        errors = [
            block.adapter.error(point).nan_to_num(math.inf, math.inf).item() for point in points
        ]
        name = self.names[block.members[errors.index(max(errors))]]
        by = f" (by {max(errors):.1e})" if max(errors) < math.inf else ""
        manifold = block.adapter.manifold
        if not by and isinstance(manifold, Embedded) and x.isfinite().all():
            tolerances = block.adapter.tolerances
            by = f" ({manifold.check_point_on_manifold(x, explain=True, **tolerances)[1]})"
        return ValueError(
            f"{name} is not on its manifold, {block.name}{by}. Start from a valid point: use "
            "manifold.projx(x) or torch_riemls.nn.constrain(module, name, manifold). When other "
            "code changes the weight or the curvature, call torch_riemls.nn.project(model)."
        )

    def describe(self) -> list[dict[str, Any]]:
        """What a saved vector's entries mean."""
        return [
            {
                "manifold": b.name,
                "tuned": b.geometry.is_native,
                "members": b.members,
                "size": b.size,
            }
            for b in self.blocks
        ]


def _is_embedding(block: Block) -> bool:
    return block.geometry.interior is not None and math.prod(block.shape[:-1]) >= _FEWEST_EMBEDDED


def _count_unit_vectors(blocks: Sequence[Block]) -> int:
    """The points on tuned spheres and the orthonormal columns; 0 if there is anything else."""
    if not all(isinstance(block.geometry, Sphere | Stiefel) for block in blocks):
        return 0
    return sum(math.prod(block.shape) // block.shape[-block.geometry.ndim] for block in blocks)


def _all_true(flags: Sequence[Tensor]) -> bool:
    """With one read by the host, however many blocks there are."""
    if len(flags) > 1:
        flags = [torch.cat([each.flatten() for each in flags])]
    return not flags or bool(flags[0].all())
