"""An initial operator that evens out the curvature between the parts of a problem."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ...space.iterate import Iterate
from ...space.partition import Partition
from . import stiefel
from .candidate import PERIOD, NewestPairs

# A part that barely moves keeps the common scale: this fraction of the overall mean square is added
# to its own.
_FLOOR = 1e-3
# Few pairs give a noisy estimate, so the logarithm of each scale is shrunk towards 0 by this much.
# Without this and `stiefel`'s shrinkage, small Stiefel problems need up to 28% more evaluations.
_SHRINKAGE = 0.3
# If the root mean square of what is left of the logarithms is below this, the scales are noise.
# They would save no evaluations, and on a small problem they take a tenth of the time.
_NEGLIGIBLE = 0.1


class BlockScaling:
    """The operator K that makes ‖K^−½·s − K^½·y‖ least over the recent pairs, among those with

    - one scale for each tensor or point, which comes out as ‖s‖/‖y‖ within that part;
    - within a Stiefel matrix, the form that `stiefel.py` describes.

    A scale for each single entry is too noisy to pay on most problems. But a bias beside a weight,
    or the rotations within a subspace, often differ in curvature by orders of magnitude.
    """

    numbers = 0
    first_trial: float = PERIOD  # the scales cost little, and gain most at the start
    # On a tall eigenvector problem they score 1.04 at first, and 4 later.
    thresholds = 1.015, 1.03, 1.05

    def __init__(self, partition: Partition) -> None:
        self._partition, self.is_stiefel_only = partition, partition.is_stiefel_only
        self._scales: Tensor | None = None
        self._columns: list[list[Tensor]] = []  # W and C, for each Stiefel block
        self._roots: list[list[Tensor]] = []  # those of the square root, once it is asked for

    def fit(self, here: Iterate, newest: NewestPairs) -> bool:
        """False if the parts are alike."""
        self.restore(None)
        partition = self._partition
        moments = [stiefel.Moments(x) for x in partition.stiefel_points(here.point)]
        squares = None
        for batch in newest():
            if partition.count > 1:
                squares = batch.square() if squares is None else squares.addcmul_(batch, batch)
            for each, part in zip(moments, partition.stiefel_parts(batch), strict=True):
                each.add(part)
        self._columns = [each.fit() for each in moments]
        if squares is not None:
            logs = _log_scales(partition, stiefel.sum_over_pairs(squares))
            if moments or logs.square().mean().item() > _NEGLIGIBLE**2:
                self._scales = partition.spread(logs.exp().to(squares.dtype))
        return self._scales is not None or bool(moments)

    def apply(self, here: Iterate, v: Tensor, root: bool = False) -> Tensor:
        partition, scales, columns = self._partition, self._scales, self._columns
        if root:
            self._roots = columns = self._roots or [stiefel.root(*each) for each in columns]
            scales = None if scales is None else scales.sqrt()
        if scales is None:  # then one Stiefel matrix is all there is
            (x,) = partition.stiefel_points(here.point)
            return stiefel.apply(x, v.view_as(x), *columns[0]).flatten()
        v = v * scales if scales.ndim == 1 else (v.view_as(scales) * scales).flatten()
        if columns:
            points, parts = partition.stiefel_points(here.point), partition.stiefel_parts(v)
            for x, part, fitted in zip(points, parts, columns, strict=True):
                part.copy_(stiefel.apply(x, part, *fitted))
        return v

    def state(self) -> dict[str, Any]:
        scales = None if self._scales is None else self._scales.flatten()
        return {"scales": scales, "columns": self._columns}

    def restore(self, state: dict[str, Any] | None) -> None:
        self._scales, self._columns = (state["scales"], state["columns"]) if state else (None, [])
        self._roots = []


def _log_scales(partition: Partition, squares: Tensor) -> Tensor:
    """From the sums of s∘s and of y∘y."""
    means = torch.stack([partition.means(row) for row in squares])
    means = means.to(partition.shares.dtype)
    s, y = (means + _FLOOR * (means @ partition.shares)[:, None]).log()
    logs = (s - y) / 2
    return softshrink(logs - logs @ partition.shares, _SHRINKAGE)
