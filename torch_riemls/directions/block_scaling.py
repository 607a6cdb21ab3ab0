"""An initial operator that evens out the curvature between the parts of a problem."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ..space.partition import Partition
from ..space.product import Point
from . import stiefel_scaling

# A part that barely moves keeps the common scale: this share of the overall mean square is added
# to its own.
_FLOOR = 1e-3
# Few pairs give a noisy estimate, so the logarithm of each scale is shrunk towards 0 by this much.
_SHRINKAGE = 0.3
# If the root mean square of what is left of the logarithms is below this, the scales are noise.
# They would save no evaluations, and on a small problem they take a tenth of the time.
_NEGLIGIBLE = 0.1


class BlockScaling:
    """The operator D that makes ‖D^−½·s − D^½·y‖ least over the recent pairs, among those with

    - one scale for each tensor or point, which comes out as ‖s‖/‖y‖ within that part;
    - within a Stiefel matrix, the form that `stiefel_scaling` describes.

    A scale for each single entry is too noisy to pay on most problems. But a bias beside a weight,
    or the rotations within a subspace, often differ in curvature by orders of magnitude.
    """

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._scales: Tensor | None = None
        self._columns: list[list[Tensor]] = []  # W and M, for each Stiefel block
        self._norm: Tensor | None = None

    @property
    def is_identity(self) -> bool:
        """True before the first fit, and after one that has found the parts alike."""
        return self._scales is None and not self._columns

    def fit(self, point: Point, pairs: Sequence[Tensor]) -> None:
        """Takes batches of unit pairs, each of the shape (2, pairs, size)."""
        partition, points = self._partition, self._partition.stiefel_points(point)
        self._scales = self._norm = None
        if partition.count > 1:
            logs = _log_scales(partition, pairs)
            if points or logs.square().mean().item() > _NEGLIGIBLE**2:
                self._scales = partition.spread(logs.exp().to(pairs[0].dtype))
        by_block = zip(points, *map(partition.stiefel_parts, pairs), strict=True)
        self._columns = [stiefel_scaling.fit(x.to(parts[0].dtype), parts) for x, *parts in by_block]

    def normalize(self, point: Point, y: Tensor) -> None:
        """Make ⟨y,Dy⟩ = 1 for the newest unit y, so that γ = ⟨s,y⟩/⟨y,y⟩ stays the right factor."""
        if not self.is_identity:
            self._norm = torch.dot(y, self._unnormalized(point, y))

    def apply(self, point: Point, v: Tensor) -> Tensor:
        return v if self._norm is None else self._unnormalized(point, v).div_(self._norm)

    def _unnormalized(self, point: Point, v: Tensor) -> Tensor:
        partition, scales = self._partition, self._scales
        if scales is None:  # then one Stiefel matrix is all there is
            (x,) = partition.stiefel_points(point)
            return stiefel_scaling.apply(x, v.view_as(x), *self._columns[0]).flatten()
        v = v * scales if scales.ndim == 1 else (v.view_as(scales) * scales).flatten()
        if self._columns:
            points, parts = partition.stiefel_points(point), partition.stiefel_parts(v)
            for x, part, fitted in zip(points, parts, self._columns, strict=True):
                part.copy_(stiefel_scaling.apply(x, part, *fitted))
        return v

    def state(self) -> dict[str, Any]:
        scales = None if self._scales is None else self._scales.flatten()
        return {"scales": scales, "columns": self._columns, "norm": self._norm}

    def restore(self, state: dict[str, Any]) -> None:
        self._scales, self._columns, self._norm = state["scales"], state["columns"], state["norm"]


def _log_scales(partition: Partition, pairs: Sequence[Tensor]) -> Tensor:
    means = torch.stack([partition.means(row) for row in _sum_of_squares(pairs)])
    means = means.to(partition.shares.dtype)
    s, y = (means + _FLOOR * (means @ partition.shares)[:, None]).log()
    logs = (s - y) / 2
    return softshrink(logs - logs @ partition.shares, _SHRINKAGE)


def _sum_of_squares(batches: Sequence[Tensor]) -> Tensor:
    total = batches[0].square()
    for batch in batches[1:]:
        total.addcmul_(batch, batch)
    return stiefel_scaling.sum_over_pairs(total)
