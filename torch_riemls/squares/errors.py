"""The covariance of fitted parameters, and the reasons why there may be none."""

from typing import NamedTuple

import numpy as np
import torch

from ..linear.host import Array, norm, on_host
from .dense import on_face, solve_triangular
from .face import Face

# A standard error must be known to this share.
_ACCURACY = 0.01
# The farthest from the model's minimum, in standard errors, at which a fit has error bars.
_FARTHEST = 0.1
# A direction with a singular value too small to resolve adds at least its part in an entry, over
# that value, to the entry's error. If that is this share of the rest, the entry is undetermined.
_NOTABLE = 0.3


class Errors(NamedTuple):
    """Of each member. The masks over entries have the shape (N, n)."""

    root: Array
    """G with GGᵀ = (JᵀJ)⁻¹ on the tangent space. An entry without an error has a row of NaN."""
    is_on_bound: Array
    is_undetermined: Array
    is_at_minimum: Array
    freedom: Array
    """The number of residuals, less that of the parameters which they determine."""
    deviation: Array
    """The root of the reduced χ²; NaN without a degree of freedom."""

    def scaled_root(self, absolute: bool) -> Array:
        """The root of the covariance."""
        return self.root if absolute else self.root * self.deviation[:, None, None]


@np.errstate(all="ignore")
def analyse(
    face: Face, size: Array, outputs: int, is_solved: Array, upper: Array, c: Array, accuracy: Array
) -> Errors:
    """From the attributes of a `DenseModel` at the face's point, where √(2·loss) is `size`.

    Args:
        is_solved: Who has reached a minimum by the solver's own test.
    """
    space, least = face.space, accuracy / _ACCURACY
    is_on_bound = is_undetermined = np.zeros(c.shape, bool)
    norms = norm(upper, 1) if space.is_flat else face.pooled(norm(upper @ face.matrices[1], 1))
    units = 1 / np.where(norms == 0, 1, norms)
    if space.has_boundary:
        held = space.held(face.points, torch.zeros_like(face.points.x))
        face, is_on_bound = face.holding(held), on_host(held) > 0
    upper, c = on_face(face, upper, c, units)
    inverse, null = _inverse_and_null_space(upper, least)

    def embedded(columns: Array) -> Array:
        columns = units[..., None] * columns
        return columns if face.is_whole else face.matrices[1] @ columns

    root, rank = embedded(inverse), np.full(len(c), space.size)
    if not face.is_whole:
        rank = face.matrices[0].trace(0, 1, 2).round().astype(int)
    if null is not None:
        rank, c = rank - null.any(1).sum(-1), (c[:, None] @ upper @ inverse)[:, 0]
        is_undetermined = norm(embedded(null)) > _NOTABLE * least[:, None] * norm(root)
    freedom = outputs - rank
    deviation = np.where(freedom > 0, size / np.sqrt(freedom), np.nan)
    is_at_minimum = (is_solved | (norm(c) <= _FARTHEST * deviation)) & np.isfinite(least)
    root[is_undetermined | ~is_at_minimum[:, None]] = np.nan
    return Errors(root, is_on_bound, is_undetermined, is_at_minimum, freedom, deviation)


def _inverse_and_null_space(upper: Array, least: Array) -> tuple[Array, Array | None]:
    """Columns G with GGᵀ = (RᵀR)⁺, and those that span the null space; `None` if none has one.

    Args:
        least: A singular value below this counts as zero. The columns of R have norms of about 1.
    """
    root, is_regular = solve_triangular(upper, np.eye(upper.shape[-1])[None], least)
    is_doubtful = ~(is_regular & (norm(norm(root)) * least < 1))
    if not is_doubtful.any():
        return root, None
    _, values, axes = np.linalg.svd(np.nan_to_num(upper[is_doubtful], posinf=0, neginf=0))
    axes, is_null = axes.swapaxes(1, 2), (values <= least[is_doubtful, None])[:, None]
    null = np.zeros_like(root)
    null[is_doubtful] = axes * is_null
    root[is_doubtful] = np.where(is_null, 0, axes / values[:, None])
    return root, null
