"""Adam's direction on a product of manifolds."""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..geometry.base import safe_row_norm
from ..geometry.stiefel import Stiefel
from ..manifolds.orthonormal import Orthonormal
from ..space.blocks import Block, real_size
from ..space.iterate import Iterate, Move, Preconditioner, read
from ..space.product import Point, Space
from .base import Direction, preconditioned

# A gradient counts for at most this many times the usual norm, so that one bad batch raises the
# second moments by half at most.
_OUTLIER = 5.0
# Adam's ε, as a share of a gradient's usual entry.
_FLOOR = 1e-6
# The size of ordinary weights. A plain tensor with larger entries takes longer steps.
_USUAL_WEIGHT = 0.1
# The sums behind `persistence` fade so that they span about the last quarter of the run.
_DRIFT_PARTS = 4


class Adam(Direction):
    """−P·(β₁m + (1 − β₁)g) − λx, with P = s/(√v + ε).

    m and v are the bias-corrected running means of g and g² (Kingma and Ba, ICLR 2015), and the
    blend of m with g is Nesterov's momentum. λ is the decoupled weight decay. v has an entry for
    each entry of a plain or Stiefel parameter, and one value for each point of any other manifold.
    s is a fixed scale for each parameter; see `_scale`.

    The moments are held in units of the gradient's running norm, which stays on the host. So no
    square can overflow, and the direction does not depend on the scale of the loss.

    Attributes:
        betas: The optimizer sets them for each step; likewise `decay`, a flat vector or `None`.
        count: The gradients that the moments hold.
        is_outlier: Whether the last of them was clipped.
    """

    is_stochastic = True
    betas = 0.9, 0.98
    decay: Tensor | None = None

    def __init__(self, space: Space) -> None:
        self.count, self.is_outlier = 0, False
        self._space = space
        self._unit = 0.0
        self._floor = _FLOOR / math.sqrt(space.layout.size)
        parts = zip(space.blocks, space.split(space.read()), strict=True)
        self._scales = torch.cat([_scale(block, x, space) for block, x in parts])
        self._m = self._v = self._g = self._drift = torch.zeros_like(self._scales)
        self._squares = self._drift.new_zeros(())

    @property
    def has_memory(self) -> bool:
        return True

    def observe(self, here: Iterate) -> None:
        norm = here.grad_norm
        if self.count == 1 and norm * _OUTLIER < self._unit:
            self.count = 0  # it was the first batch that was an outlier
        self.count += 1
        is_first = self.count == 1
        clipped = norm if is_first else min(norm, _OUTLIER * self._unit)
        self.is_outlier = clipped < norm
        # With these weights, a running mean is Adam's bias-corrected one.
        w1, w2 = ((1 - beta) / (1 - beta**self.count) for beta in self.betas)
        unit = math.hypot(math.sqrt(1 - w2) * self._unit, math.sqrt(w2) * clipped)
        conversion, self._unit = 0.0 if is_first else self._unit / unit, unit

        self._last_g, self._g = self._g, here.gradient * (clipped / norm / unit)
        self._m = (self._m * ((1 - w1) * conversion)).add_(self._g, alpha=w1)
        squares = self._mean_within_points(self._g * here.lower(self._g))
        self._v = squares.mul_(w2).add_(self._v, alpha=(1 - w2) * conversion**2)
        self._root = self._v.sqrt().add_(self._floor)
        self._minus_p = (self._scales / self._root).neg_()
        z, kept = self._g / self._root, (self.count - 1) / (self.count - 1 + _DRIFT_PARTS)
        self._squares = torch.dot(z, here.lower(z)).add_(self._squares, alpha=kept**2)
        self._drift = z.add_(self._drift, alpha=kept)

    def _mean_within_points(self, squares: Tensor) -> Tensor:
        """In place."""
        blocks = self._space.blocks
        for block, part in zip(blocks, squares.split([b.size for b in blocks]), strict=True):
            if block.geometry.ndim and not isinstance(block.geometry, Stiefel):
                points = part.view(-1, _point_size(block))
                points.copy_(points.mean(1, keepdim=True).abs_())
        return squares

    def propose(self, here: Iterate, precondition: Preconditioner | None) -> Tensor:
        direction = self._m.lerp(self._g, 1 - self.betas[0]).mul_(self._minus_p)
        if self.decay is not None:
            direction.addcmul_(self.decay, here.point.x, value=-1)
        return preconditioned(precondition, here.point, direction)  # the groups' shares of lr

    # What `OccasionalSearch` measures, along −Pg.

    def probe(self) -> Tensor:
        return self._minus_p * self._g

    def cosine(self, here: Iterate) -> float:
        """The cosine between this batch's gradient and the last one's, in the metric P."""
        g, h = self._g, self._last_g
        pg, ph = here.lower(self._minus_p * g), here.lower(self._minus_p * h)
        gg, gh, hh = read([(pg, g), (pg, h), (ph, h)])
        return max(-1.0, min(-gh / math.sqrt(abs(gg * hh)), 1.0)) if gg * hh else 0.0

    def persistence(self, here: Iterate) -> float:
        """‖Σz‖²/Σ‖z‖² for z = g/√v, in sums that fade. Independent gradients give about 1."""
        tangent = self._space.project(here.point, self._drift)
        drift, squares = read([(tangent, here.lower(tangent))], [self._squares])
        return abs(drift / squares) if squares else 1.0

    def relative_change(self, here: Iterate, there: Iterate) -> float:
        """‖g(there) − g(here)‖/‖g(here)‖, in the metric P."""
        y = (there.gradient / self._unit).sub_(self._g)
        # An entry whose gradient was zero so far has a huge P, and would decide alone.
        weights = self._scales / torch.maximum(self._root, y.abs())
        yy, gg = read([(weights * y, here.lower(y)), (self.probe(), here.lower(self._g))])
        return math.sqrt(abs(yy / gg)) if gg else math.nan

    # Following the point.

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        self.follow(move.start.point, move.end.point, move.step, move.original_direction)
        return True

    def follow(self, start: Point, end: Point, size: float, direction: Tensor) -> None:
        if not self._space.tuned:
            vectors = torch.stack([self._m, self._g, self._drift])
            moved = self._space.transport(start, end, size * direction, vectors)
            self._m, self._g, self._drift = moved

    def slow_down(self, share: float) -> None:
        """Keep this share of the momentum."""
        self._m = self._m * share

    def reset(self) -> None:
        """Drop the momentum, so that the next proposal is −Pg."""
        self._m = self._g

    def jump(self) -> None:
        """The moments outlast a change of the weights, as they do in `torch.optim.Adam`."""

    def state(self) -> dict[str, Any]:
        tensors = {"m": self._m, "v": self._v, "g": self._g, "scales": self._scales}
        tensors |= {"drift": self._drift, "squares": self._squares}
        return tensors | {"unit": self._unit, "count": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        self._m, self._v, self._g, self._scales = (state[key] for key in ("m", "v", "g", "scales"))
        self._unit, self.count = state["unit"], state["count"]
        self._drift = state.get("drift", self._drift)
        self._squares = state.get("squares", self._squares)


def _point_size(block: Block) -> int:
    """The real entries of one point."""
    return math.prod(block.shape[-block.geometry.ndim :]) * (1 + block.dtype.is_complex)


def _scale(block: Block, x: Tensor, space: Space) -> Tensor:
    """s for each entry of a block with these starting values.

    A unit vector or an orthonormal column of n entries gets 1/√n, the size of its entries. Other
    matrices get 1. A plain tensor gets 1 too, or more if its entries are unusually large.
    """
    like = torch.empty(0, dtype=space.layout.dtype, device=x.device)
    if not block.geometry.ndim:
        sizes = [real_size(space.params[index]) for index in block.members]
        tensors = block.flatten(x).split(sizes)
        rms = [(safe_row_norm(t) / math.sqrt(len(t))).expand(len(t)) for t in tensors]
        return (torch.cat(rms).to(like) / _USUAL_WEIGHT).clamp_min(1).sqrt()
    if block.geometry.ndim == 1:
        return like.new_full((block.size,), block.shape[-1] ** -0.5)
    is_orthonormal = block.adapter and isinstance(
        block.adapter.manifold, geoopt.Stiefel | Orthonormal
    )
    return like.new_full((block.size,), block.shape[-2] ** -0.5 if is_orthonormal else 1.0)
