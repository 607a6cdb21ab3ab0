"""All parameters as one point of a product manifold."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.adapted.adapter import TOLERANCE, Adapter
from ..geometry.base import Curve, Geometry, safe_row_norm
from ..manifolds.embedded import Embedded
from .blocks import Block, Layout, make_blocks

# Fewer hyperbolic points than this do not count as an embedding, and get no burn-in.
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
    inverse_max_steps: list[Tensor]


class Space:
    """Applies each block's `Geometry` to its part of flat vectors, or of stacks of them.

    Attributes:
        flat: Whether no parameter has a manifold.
        unit_vectors: The number of points on native spheres and of orthonormal columns; 0 if the
            space has anything else.
    """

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
        self.layout = Layout(self.params, self.blocks)
        self.is_native = all(block.geometry.is_native for block in self.blocks)
        self.flat = all(block.adapter is None for block in self.blocks)
        counts = (math.prod(b.shape) // b.shape[-b.geometry.ndim] for b in self.blocks)
        self.unit_vectors = sum(counts) if all(b.geometry.is_compact for b in self.blocks) else 0
        self.eps = max(torch.finfo(block.dtype).eps for block in self.blocks)
        self.tiny = max(torch.finfo(block.dtype).tiny for block in self.blocks)
        radii = (b.scale * b.adapter.injectivity_radius for b in self.blocks if b.adapter)
        self.injectivity_radius = min(radii, default=0.0) or math.inf
        self._least_scale = min(block.scale for block in self.blocks)
        self._sizes = [block.size for block in self.blocks]
        self.confine(None)
        self._has_walls = any(geometry.interior for geometry in self.geometries)
        self.has_bounds = any(geometry.has_bounds for geometry in self.geometries)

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

    def pieces(self, flat: Tensor) -> Sequence[Tensor]:
        """Each block's run of real numbers."""
        return flat.split_with_sizes(self._sizes, -1)

    def split(self, flat: Tensor) -> list[Tensor]:
        """Each block's part, as its geometry takes it."""
        if len(self.blocks) == 1:
            return [self.blocks[0].unflatten(flat)]
        return [b.unflatten(piece) for b, piece in zip(self.blocks, self.pieces(flat), strict=True)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        if len(self.blocks) == 1:
            return self.blocks[0].flatten(parts[0])
        return torch.cat([b.flatten(part) for b, part in zip(self.blocks, parts, strict=True)], -1)

    def _map(self, method: str, point: Point, *vectors: Tensor) -> Tensor:
        if self.flat:
            return vectors[0]
        geometries = self.geometries if point.on_wall else self._interiors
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
        parts = list(zip(point.frames, self.split(v), strict=True))

        def curves_of(geometries: list[Geometry]) -> list[Curve]:
            return [g.curve(*part) for g, part in zip(geometries, parts, strict=True)]

        def at(t: float, length: float) -> tuple[Point, Tensor] | None:
            arrival = self._follow(curves, t, length)
            if not point.on_wall:
                if arrival or not self._has_walls:
                    return arrival
                # An interior's curve is not valid where it meets the wall.
                arrival = self._follow(curves_of(self.geometries), t, length)
            return arrival and (self.point(arrival[0].x, arrival[0].frames), arrival[1])

        curves = curves_of(self.geometries if point.on_wall else self._interiors)
        inverses = (curve.inverse_max_step for curve in curves)
        return Path(at, [each.amax() for each in inverses if each is not None])

    def _follow(self, curves: list[Curve], t: float, length: float) -> tuple[Point, Tensor] | None:
        arrivals = [curve.at(t, length / self._least_scale) for curve in curves]
        if not all(arrivals):
            return None
        xs, frames, velocities, valid = zip(*arrivals, strict=True)
        if not _all_true([each for each in valid if each is not None]):
            return None
        x, velocity = self.join(xs), self.join(velocities)
        if self.layout.is_large and len(xs) > 1:  # views of x let the parts be freed
            parts = zip(self.geometries, frames, self.split(x), strict=True)
            return Point(x, [f if g.has_own_frame else part for g, f, part in parts]), velocity
        return Point(x, list(frames)), velocity

    def own_frames(self, frames: Sequence[Tensor]) -> list[Tensor | None]:
        """`None` in place of each frame that is just the point."""
        pairs = zip(self.geometries, frames, strict=True)
        return [frame if geometry.has_own_frame else None for geometry, frame in pairs]

    def point(self, x: Tensor, frames: Sequence[Tensor | None]) -> Point:
        """The inverse of `own_frames`: where a frame is `None`, x serves."""
        pairs = zip(self.split(x), frames, strict=True)
        full = [part if frame is None else frame for part, frame in pairs]
        walled = [(g, frame) for g, frame in zip(self.geometries, full, strict=True) if g.interior]
        return Point(x, full, on_wall=not _all_true([g.is_inside(frame) for g, frame in walled]))

    @torch.no_grad()
    def read(self) -> Tensor:
        return self.layout.gather(self.params)

    def write(self, x: Tensor) -> None:
        self.layout.scatter(x, self.params)

    def plain_part(self, x: Tensor) -> Tensor:
        """The values with zeros in place of the points on curved manifolds."""
        pieces = zip(self.blocks, self.pieces(x), strict=True)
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
                raise self._off_manifold(block, adapter, parts[i])
            if error > adapter.rounding * torch.finfo(block.dtype).eps:
                parts[i] = adapter.project_point(parts[i]).contiguous()
                x = self.join(parts)
            if not block.geometry.is_native:
                adapter.check_methods(parts[i])
        pairs = zip(self.geometries, parts, strict=True)
        return self.point(x, [geometry.frame(part) for geometry, part in pairs])

    def _off_manifold(self, block: Block, adapter: Adapter, x: Tensor) -> ValueError:
        points = x if len(block.members) > 1 else [x]
        errors = [adapter.error(point).nan_to_num(math.inf, math.inf).item() for point in points]
        name = self.names[block.members[errors.index(max(errors))]]
        by = f" (by {max(errors):.1e})" if max(errors) < math.inf else ""
        if not by and isinstance(adapter.manifold, Embedded) and x.isfinite().all():
            _, why = adapter.manifold.check_point_on_manifold(x, explain=True, **adapter.tolerances)
            by = f" ({why})"
        return ValueError(
            f"{name} is not on its manifold, {block.name}{by}. Start from a valid point: use "
            "manifold.projx(x) or torch_riemls.nn.constrain(module, name, manifold). When other "
            "code changes the weight or the curvature, call torch_riemls.nn.project(model)."
        )

    def describe(self) -> list[dict[str, Any]]:
        """What a saved vector's entries mean. Checkpoints call a native geometry `tuned`."""
        return [
            {"manifold": b.name, "tuned": g.is_native, "members": b.members, "size": b.size}
            for b, g in zip(self.blocks, self.geometries, strict=True)
        ]


def _is_embedding(block: Block) -> bool:
    return block.geometry.interior is not None and block.points >= _FEWEST_EMBEDDED


def _all_true(flags: Sequence[Tensor]) -> bool:
    """With one read by the host, however many blocks there are."""
    if len(flags) > 1:
        flags = [torch.cat([each.flatten() for each in flags])]
    return not flags or bool(flags[0].all())
