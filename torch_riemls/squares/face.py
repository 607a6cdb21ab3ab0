"""The directions in which a point may step: its tangent space, less what bounds hold."""

from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from ..each.space import BatchSpace, Points
from ..geometry.base import identity_like
from ..manifolds import Box
from .rows import norm


class Face:
    """A step has as many coordinates as the point has entries. Vectors may come in stacks.

    Args:
        held: A mask of the bounded entries that must stay as they are.
    """

    def __init__(self, space: BatchSpace, points: Points, held: Tensor | None = None) -> None:
        self.space, self.points, self.held = space, points, held
        self.is_whole = space.is_flat and held is None

    @classmethod
    def of_descent(
        cls, space: BatchSpace, points: Points, euclidean: Callable[[], Tensor]
    ) -> "Face":
        """Holds the entries that this gradient presses against their bounds."""
        if not space.has_boundary:
            return cls(space, points)
        return cls(space, points).holding(space.held(points, space.gradient(points, euclidean())))

    def holding(self, mask: Tensor) -> "Face":
        if self.held is not None:
            return Face(self.space, self.points, self.held | mask)
        return Face(self.space, self.points, mask) if mask.any() else self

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
        return v if self.space.is_flat else self.space.apply("project", self.points, v)

    def embed(self, v: Tensor) -> Tensor:
        """The first-order change of the parameters' entries under the step v."""
        v = self.project(v)
        return v if self.space.is_flat else self.space.apply("decode", self.points, v)

    def pull_back(self, covectors: Tensor) -> Tensor:
        """The transpose of `embed`."""
        if self.space.is_flat:
            return self.project(covectors)
        with torch.enable_grad():
            v = torch.zeros_like(covectors, requires_grad=True)
            return torch.autograd.grad(self.embed(v), v, covectors)[0]

    def axes(self) -> Tensor:
        """The stack of each coordinate's unit vector."""
        return identity_like(self.points.x).unsqueeze(1).expand(-1, *self.points.x.shape)

    def dimension(self) -> Tensor:
        """The trace of a projector."""
        if self.is_whole:
            return self.space.full(self.space.size)
        return self.project(self.axes()).diagonal(0, 0, 2).sum(-1, keepdim=True).round().long()


def column_norms(face: Face, sketch: Tensor) -> Tensor:
    """Those of J, in coordinates. All coordinates of a curved point get the largest of theirs."""
    space, norms = face.space, norm(face.pull_back(sketch), 0)
    if space.is_flat:
        return norms
    pairs = zip(space.parts, space.split(norms), strict=True)
    return space.join([_pooled(part.manifold, piece) for part, piece in pairs])


def _pooled(manifold: geoopt.Manifold | None, sizes: Tensor) -> Tensor:
    if isinstance(manifold, geoopt.ProductManifold):
        factors = map(_pooled, manifold.manifolds, manifold.unpack_tensor(sizes))
        return torch.cat([each.reshape(*sizes.shape[:-1], -1) for each in factors], -1)
    if manifold is None or isinstance(manifold, geoopt.Euclidean | Box) or not manifold.ndim:
        return sizes
    largest = sizes.abs().amax(tuple(range(-manifold.ndim, 0)), keepdim=True).expand_as(sizes)
    return torch.complex(largest, largest) if sizes.is_complex() else largest
