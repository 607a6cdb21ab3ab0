"""The directions in which a point may step: its tangent space, less what bounds hold."""

from functools import cached_property

import geoopt
import torch
from torch import Tensor

from ..each.space import BatchSpace, Points
from ..geometry.base import identity_like
from ..linear.host import Array, beside, on_host
from ..manifolds import Box
from ..precision import FullPrecision


class Face:
    """A step has as many coordinates as the point has entries. Vectors may come in stacks.

    Args:
        held: A mask of the bounded entries that must stay as they are.
    """

    def __init__(self, space: BatchSpace, points: Points, held: Tensor | None = None) -> None:
        self.space, self.points, self.held = space, points, held
        self.is_whole = space.is_flat and held is None
        self._graph: tuple[Tensor, Tensor] | None = None

    def of_descent(self, euclidean: Array) -> "Face":
        """Holds the entries that this gradient presses against their bounds."""
        space, points = self.space, self.points
        if not space.has_boundary:
            return self
        return self.holding(space.held(points, space.gradient(points, beside(points.x, euclidean))))

    def holding(self, mask: Tensor) -> "Face":
        if not mask.any():
            return self
        return Face(self.space, self.points, mask if self.held is None else self.held | mask)

    def project(self, v: Tensor) -> Tensor:
        if self.held is None:
            return self._tangent_part(v)
        # On a simplex the tangent part lacks the mean over all entries, where the face needs that
        # over the free ones. `share` is that of the held entries there, and zero anywhere else.
        held = self.held.to(v.dtype)
        v, share = v.masked_fill(self.held, 0), held - self._tangent_part(held)
        tangent = self._tangent_part(v)
        correction = (share / (1 - share)).nan_to_num_(0.0, 0.0)
        return (tangent - (v - tangent) * correction).masked_fill(self.held, 0)

    def _tangent_part(self, v: Tensor) -> Tensor:
        return self.space.apply_linear("project", self.points, v)

    def embed(self, v: Tensor) -> Tensor:
        """The first-order change of the parameters' entries under the step v."""
        return self.space.apply_linear("decode", self.points, self.project(v))

    def pull_back(self, covectors: Tensor) -> Tensor:
        """The transpose of `embed`."""
        if self.space.is_flat:
            return self.project(covectors)
        if self._graph is None or self._graph[1].shape != covectors.shape:
            with torch.enable_grad():
                v = torch.zeros_like(covectors, requires_grad=True)
                self._graph = self.embed(v), v
        return torch.autograd.grad(*self._graph, covectors, retain_graph=True)[0]

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """Each member's matrices of `project` and of `embed`."""
        x = self.points.x
        with torch.no_grad(), FullPrecision(x.device):
            axes = identity_like(x).unsqueeze(1).expand(-1, *x.shape)
            images = on_host(torch.stack([self.project(axes), self.embed(axes)]))
        return tuple(images.transpose(0, 2, 3, 1))

    def pooled(self, norms: Array) -> Array:
        """All coordinates of a curved point get the largest of their norms."""
        pairs = zip(self.space.parts, self.space.split(beside(self.points.x, norms)), strict=True)
        return on_host(self.space.join([_pooled(part.manifold, piece) for part, piece in pairs]))


def _pooled(manifold: geoopt.Manifold | None, sizes: Tensor) -> Tensor:
    if isinstance(manifold, geoopt.ProductManifold):
        factors = map(_pooled, manifold.manifolds, manifold.unpack_tensor(sizes))
        return torch.cat([each.reshape(*sizes.shape[:-1], -1) for each in factors], -1)
    if manifold is None or isinstance(manifold, geoopt.Euclidean | Box) or not manifold.ndim:
        return sizes
    largest = sizes.abs().amax(tuple(range(-manifold.ndim, 0)), keepdim=True).expand_as(sizes)
    return torch.complex(largest, largest) if sizes.is_complex() else largest
