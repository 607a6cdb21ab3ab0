"""The covariance of fitted parameters, and the reasons why there may be none."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.factorizations import triangular_inverse
from .face import Face, column_norms
from .models import Factor
from .rows import Array, column, norm

# A standard error must be known to this share.
_ACCURACY = 0.01
# The farthest from the model's minimum, in standard errors, at which a fit has error bars.
_FARTHEST = 0.1
# A direction with a singular value too small to resolve adds at least its part in an entry, over
# that value, to the entry's error. If that is this share of the rest, the entry is undetermined.
_NOTABLE = 0.3


class Errors(NamedTuple):
    """Of each member. The masks over entries have the shape (N, n), and the others are columns."""

    root: Tensor
    """A stack of rows F, with FᵀF = (JᵀJ)⁻¹ on the tangent space."""
    is_on_bound: Tensor
    is_undetermined: Tensor
    is_at_minimum: Tensor
    freedom: Tensor
    """The number of residuals, less that of the parameters which they determine."""
    deviation: Tensor
    """The root of the reduced χ²; NaN without a degree of freedom."""

    @classmethod
    def at(
        cls, face: Face, size: Array, outputs: int, is_solved: Array, factor: Factor
    ) -> "Errors":
        """From the Jacobian's factor at the face's point, where √(2·loss) is `size`.

        Args:
            is_solved: Who has reached a minimum by the solver's own test.
        """
        space, x = face.space, face.points.x
        is_on_bound = torch.zeros_like(x, dtype=torch.bool)
        norms = column_norms(face, factor.sketch)
        units = norms.masked_fill(norms == 0, 1).reciprocal_()
        if space.has_boundary:
            is_on_bound = space.held(face.points, torch.zeros_like(x))
            face = face.holding(is_on_bound)
        upper, c = factor.on_face(face, units, factor.c)
        least = column(factor.accuracy / _ACCURACY, x)
        inverse, null = _inverse_and_null_space(upper, least)
        root = face.embed(inverse.permute(2, 0, 1) * units)

        rank, is_undetermined = face.dimension(), torch.zeros_like(is_on_bound)
        if null is not None:
            rank, c = rank - null.any(1).sum(-1, True), (c.unsqueeze(1) @ upper @ inverse)[:, 0]
            parts = norm(face.embed(null.permute(2, 0, 1) * units), 0)
            is_undetermined = parts > _NOTABLE * least * norm(root, 0)
        freedom = outputs - rank
        deviation = (column(size, x) / freedom.to(x.dtype).sqrt()).where(freedom > 0, torch.nan)
        is_at_minimum = column(is_solved, x) | (norm(c) <= _FARTHEST * deviation)
        is_at_minimum &= least.isfinite()
        return cls(root, is_on_bound, is_undetermined, is_at_minimum, freedom, deviation)

    def standard_errors(self, absolute: bool) -> Tensor:
        """NaN where there is none."""
        return norm(self._scaled_root(absolute), 0)

    def covariance(self, absolute: bool) -> Tensor:
        root = self._scaled_root(absolute).transpose(0, 1)
        return root.mT @ root

    def _scaled_root(self, absolute: bool) -> Tensor:
        root = self.root if absolute else self.root * self.deviation
        return root.masked_fill(self.is_undetermined | ~self.is_at_minimum, torch.nan)


def _inverse_and_null_space(upper: Tensor, least: Tensor) -> tuple[Tensor, Tensor | None]:
    """Columns G with GGᵀ = (RᵀR)⁺, and those that span the null space; `None` if none has one.

    Args:
        least: A singular value below this counts as zero. The columns of R have norms of about 1.
    """
    root = triangular_inverse(upper)
    is_doubtful = ~(norm(root.flatten(1)) * least < 1)[:, 0]
    if not is_doubtful.any():
        return root, None
    _, values, axes = torch.linalg.svd(upper[is_doubtful].nan_to_num(0, 0, 0))
    is_null = (values <= least[is_doubtful]).unsqueeze(1)
    null = torch.zeros_like(root)
    null[is_doubtful] = axes.mT * is_null
    root[is_doubtful] = (axes.mT / values.unsqueeze(1)).masked_fill_(is_null, 0)
    return root, null
