"""Each tensor's own learning rate, estimated from its gradients.

Let z be the sum of the tensor's steps so far, and g the gradient. While ⟨g, −z⟩ is positive, the
loss still falls in the direction in which the tensor has travelled, and for a convex loss

    mean⟨g, −z⟩ / ‖mean g‖₁

is a lower bound on how far some entry has to go. Adam moves each entry by about its rate, so the
rate should be of that size. This is the estimate of D-Adaptation and Prodigy (Defazio and
Mishchenko, ICML 2023 and 2024), here for each tensor apart, and with Adam's own first moment as the
mean. From a tiny start it grows geometrically, which is the warm-up.

In a network the estimate goes on growing long after the steps have become too long. So it has a
limit, which follows from the geometry and from the size of the weights; see `limit`.
"""

import math

import torch
from torch import Tensor

from .holders import Holder, dots
from .kinds import Kind
from .moments import interval, newest_weight
from .moves import HyperbolicMove

# The longest step, as a share of the natural size of an entry.
_LONGEST = 0.2
# Plain weights can also grow, which makes the next layer stiffer, and can collapse a policy.
_PLAIN_SHARE = 0.8
# The natural size of a bias or a gain, whose shape says nothing about it.
_VECTOR_SIZE = 0.15
# In radii of curvature. Points of an embedding need long steps to pass each other early on.
_LONGEST_HYPERBOLIC = 6.0
# The rate over the estimate, which is only a lower bound. See `_gain`.
_GAIN, _LARGEST_GAIN = 1.5, 5.0
# The first rate, as a share of the limit. It must be safe for a pretrained model.
_FIRST_SHARE = 1 / 150
# The steps for which a new tensor keeps its full rate. Without a scheduler, the rate then decays.
FULL_RATE_STEPS = 100
# It falls as k to this power: a run of unknown length needs it between ½ and 1.
DECAY_POWER = 0.75
# A scheduler passes its peak only briefly. A rate that stays must be lower, or a policy that
# is trained on rewards collapses.
_UNSCHEDULED_SHARE = 0.5
# The rates are revised at every step at first, and later only after so many.
_LONGEST_INTERVAL, _YOUTH = 4, 8
# For independent gradients, ‖m‖₁ is a fifth of ‖m‖₁ + ‖g‖₁. It is a twentieth if each gradient
# undoes the last, as when the rate is too high to settle at a minimum.
_OSCILLATING, _SETTLING = 0.08, 0.9
# Where noise dominates, ‖m‖₁ can be near zero by chance. It counts as at least this share of ‖g‖₁.
_LEAST_MEAN = 0.3
# The decay of the running means in the estimate.
_BETA = 0.9
# The size of ordinary weights. A rate that the user sets is raised for a tensor with larger ones.
_USUAL_WEIGHT = 0.1


class Rates:
    """Those of one holder.

    Args:
        x: Its weights.
        count: Its steps, with the present one.
    """

    def __init__(self, holder: Holder, kind: Kind, x: Tensor, count: int) -> None:
        self._holder, self._kind, self._x, self._count = holder, kind, x, count
        self._interval = interval(count // _YOUTH, _LONGEST_INTERVAL)

    @property
    def are_due(self) -> bool:
        """Whether to `update` them in this step."""
        return self._count % self._interval == 0

    def start(self) -> None:
        """Set the first rate, and the scale by which a rate that the user sets is multiplied."""
        move, rate, scale = self._kind.move, self._holder.entry("rate"), self._holder.entry("scale")
        if not move.is_plain:
            rate.fill_(_FIRST_SHARE * self._geometric_limit())
            scale.fill_(move.manual_scale(self._kind.shape))
            return
        size = self._root_mean_square()
        scale.copy_(size.div(_USUAL_WEIGHT).clamp_min_(1).sqrt_())
        # Tiny weights may be in tiny units. If they are not, the estimate soon makes up for it.
        limit = self.limit()
        rate.copy_(limit.minimum(size.where(size > 0, limit)).mul_(_FIRST_SHARE))

    def limit(self) -> Tensor:
        """A share of the natural size of an entry; or, for larger plain weights, rms(x)/√k.

        In k steps, noise at the rate r spreads the weights to r√k. So only a steady drift can lift
        the second bound, and the rate and the weights cannot drive each other up.
        """
        least = self._geometric_limit()
        if not self._kind.move.is_plain:
            return self._x.real.new_full((len(self._x),), least)
        spread = math.sqrt(self._count + FULL_RATE_STEPS)
        return self._root_mean_square().div_(spread).clamp_min_(least)

    def _geometric_limit(self) -> float:
        move, shape = self._kind.move, self._kind.shape
        if move.is_plain:  # a layer with n inputs keeps the size of its signal with entries of 1/√n
            size = shape[1:].numel() ** -0.5 if len(shape) > 1 else _VECTOR_SIZE
            return _LONGEST * _PLAIN_SHARE * size
        if isinstance(move, HyperbolicMove):
            return _LONGEST_HYPERBOLIC * min(move.radius, 1) * move.entry_size(shape)
        return _LONGEST * move.entry_size(shape)

    def _root_mean_square(self) -> Tensor:
        squares = self._holder.total(dots(self._x, self._x))
        return squares.div_(self._holder.size * (1 + self._x.is_complex())).sqrt_()

    def observe(self, g: Tensor) -> None:
        """Take in the gradient, in the parameter's own basis."""
        pull = self._holder.total(dots(g, self._holder.entry("travel"))).neg_()
        self._holder.entry("pull").lerp_(pull, newest_weight(_BETA, self._count))

    def update(self, mean: Tensor, newest: Tensor, decay: float, may_fall: bool) -> None:
        """Set the rates for the next steps.

        Args:
            mean: ‖m‖₁ for each tensor.
            newest: ‖g‖₁, in the same basis.
            decay: The share of the limit that the rates may reach.
            may_fall: False under a scheduler.
        """
        holder, rate = self._holder, self._holder.entry("rate")
        mean, newest = holder.total(torch.stack([mean, newest]))
        if may_fall:
            decay = min(decay, _UNSCHEDULED_SHARE)
            steadiness = holder.entry("steadiness")
            steadiness.lerp_((mean / (mean + newest)).nan_to_num_(0.5), 1 - _BETA**self._interval)
            rate.mul_(torch.where(steadiness < _OSCILLATING, _SETTLING**self._interval, 1.0))
            if self._count > FULL_RATE_STEPS:
                rate.mul_((1 - self._interval / self._count) ** DECAY_POWER)
        estimate = holder.entry("pull") / mean.maximum(newest.mul_(_LEAST_MEAN))
        estimate = estimate.nan_to_num_(0.0, 0.0, 0.0).mul_(self._gain())
        torch.maximum(rate, estimate.minimum(self.limit().mul_(decay)), out=rate)

    def _gain(self) -> float:
        """n hyperbolic points spread to a radius of about log n, and must get there early."""
        if not isinstance(self._kind.move, HyperbolicMove):
            return _GAIN
        return min(max(_GAIN, math.log(self._kind.shape[:-1].numel())), _LARGEST_GAIN)
