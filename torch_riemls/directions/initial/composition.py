"""Combines a candidate K with a preconditioner P, so that K learns only what P leaves."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...geometry.base import cast
from ...space.iterate import Iterate, Preconditioner
from .candidate import Candidate, Pairs

# P counts as diagonal if its diagonal reproduces it to this relative error.
_DIAGONAL = 1e-4


class SingularPreconditioner(Exception):
    """P holds some entries fixed, and K would set them moving."""


def precondition_any_dtype(precondition: Preconditioner, here: Iterate, v: Tensor) -> Tensor:
    """Pv, for a v that may have the history's dtype."""
    return cast(precondition(here.point, cast(v, here.point.x.dtype)), v.dtype)


def is_diagonal(precondition: Preconditioner, here: Iterate, y: Tensor) -> bool:
    """Judged by its image of y."""
    image, diagonal = (
        precondition(here.point, v)
        for v in (cast(y, here.point.x.dtype), torch.ones_like(here.point.x))
    )
    return bool((diagonal * y - image).abs_().amax() <= _DIAGONAL * image.abs().amax())


class Composition(NamedTuple):
    """D = P^½·K·P^½ if P is diagonal, as the groups' rates are. That is K in rescaled variables.

    The root of any other P is unknown. Then D = K^½·P·K^½, with K fitted to the pairs (s, Py),
    which comes to the same where the two commute.
    """

    here: Iterate
    precondition: Preconditioner | None
    is_diagonal: bool

    def apply(self, candidate: Candidate, v: Tensor) -> Tensor:
        """Dv, as a new tensor."""
        here, precondition = self.here, self.precondition
        if precondition is None:
            return candidate.apply(here, v)
        if self.is_diagonal:
            root = self._root(precondition, v)
            return candidate.apply(here, root * v).mul_(root)
        inner = precondition_any_dtype(precondition, here, candidate.apply_root(here, v))
        return candidate.apply_root(here, inner)

    def pairs(self, pairs: Pairs, count: int) -> Iterable[Tensor]:
        """The newest pairs, as K is to see them."""
        batches = pairs.newest(count)
        if self.precondition is None:
            return batches
        transform = self._rescaled if self.is_diagonal else self._with_images
        return (normalize(each, dim=-1, eps=0) for each in transform(self.precondition, batches))

    def _root(self, precondition: Preconditioner, like: Tensor) -> Tensor:
        diagonal = precondition(self.here.point, torch.ones_like(self.here.point.x))
        return cast(diagonal.abs().sqrt_(), like.dtype)

    def _rescaled(
        self, precondition: Preconditioner, batches: Iterable[Tensor]
    ) -> Iterator[Tensor]:
        root = None
        for s, y in batches:
            root = self._root(precondition, s) if root is None else root
            yield torch.stack([(s / root).masked_fill_(root == 0, 0), y * root])

    def _with_images(
        self, precondition: Preconditioner, batches: Iterable[Tensor]
    ) -> Iterator[Tensor]:
        for s, y in batches:
            images = torch.stack([precondition_any_dtype(precondition, self.here, v) for v in y])
            if ((images == 0) & (s == 0) & (y != 0)).any():
                raise SingularPreconditioner
            yield torch.stack([s, images])
