"""Notices, at any scale of the loss, that the dtype's precision is used up."""

import math
from dataclasses import dataclass

from ..iterate import Iterate
from ..objective.closure import Objective
from .ray import Ray

# A minimizer at zero never runs out of digits, only of exponent. It counts as reached when the
# steps have become this short, and since the last long one the loss or the gradient has vanished.
_VANISHED_STEP, _LONG_STEP = 1e-6, 1e-4
_VANISHED_LOSS, _VANISHED_GRADIENT = 1e-20, 1e-15
# By how much the slope must rise, beyond its own size, to show that a minimizer is near.
_TURN = 10


@dataclass
class Progress:
    """The records of one run on one objective. They are saved with the optimizer.

    Attributes:
        landing_loss: The loss after the last long step; likewise `landing_grad_norm`.
        peak_loss: The largest that any step has begun with, on any objective.
        idle: Evaluations since the last new low of the loss or of the gradient's norm, counting
            only iterations whose change of the loss was within its noise.
        restarted: Whether the memory was dropped since the last such low.
        deep_cuts: Searches in a row that kept only a sliver of a quasi-Newton step.
        leverage: The last `Ray`'s, while the loss changes by so much more that it will do.
        next_trial: Where to take up a search that `max_eval` has cut short.
        settled: Whether precision was found to be used up at the current point.
    """

    loss: float = math.nan
    grad_norm: float = math.nan
    landing_loss: float = 0.0
    landing_grad_norm: float = 0.0
    best_loss: float = math.inf
    best_grad_norm: float = math.inf
    peak_loss: float = 0.0
    iterations: int = 0
    idle: int = 0
    deep_cuts: int = 0
    restarted: bool = False
    settled: bool = False
    leverage: float | None = None
    next_trial: float | None = None

    def starting_at(self, here: Iterate) -> "Progress":
        """Fresh records, for a new objective."""
        peak = max(self.peak_loss, abs(here.loss))
        return Progress(
            here.loss, here.grad_norm, here.loss, here.grad_norm, here.loss, here.grad_norm, peak
        )

    def has_fitted(self, here: Iterate) -> bool:
        """Whether loss and gradient are mere rounding, beside both 1 and the earlier losses.

        A search fails there because the loss's own formula cancels, as a cross-entropy's does.
        """
        eps, scale = here.space.eps, min(self.peak_loss, 1.0)
        return abs(here.loss) < eps * scale and here.grad_norm < eps ** (2 / 3) * scale

    def continues_at(self, here: Iterate, resolution: float) -> bool:
        """Whether a fresh evaluation at the same point shows the same objective."""
        same_loss = abs(here.loss - self.loss) <= resolution * abs(self.loss)
        # Where sums are not deterministic, a gradient that is only rounding noise varies freely.
        slack = 1.0 if self.settled else 0.01
        return same_loss and abs(here.grad_norm - self.grad_norm) <= slack * self.grad_norm

    def record(self, here: Iterate, ray: Ray, step: float, evaluations: int) -> None:
        change = abs(here.loss - self.loss)
        visible = change > ray.noise
        self.leverage = ray.leverage if change > 100 * ray.noise and self.iterations % 16 else None
        if visible or here.loss < self.best_loss or here.grad_norm < self.best_grad_norm:
            self.best_loss, self.best_grad_norm = min(self.best_loss, here.loss), here.grad_norm
            self.idle = 0
            self.restarted = self.restarted and not visible
        else:
            self.idle += evaluations
        if step * ray.length > _LONG_STEP:
            self.landing_loss, self.landing_grad_norm = here.loss, here.grad_norm
        self.next_trial = None
        self.settled = step * ray.length < _VANISHED_STEP and (
            max(abs(here.loss), abs(self.loss)) < _VANISHED_LOSS * abs(self.landing_loss)
            or here.grad_norm < _VANISHED_GRADIENT * self.landing_grad_norm
        )
        self.loss, self.grad_norm = here.loss, here.grad_norm
        self.iterations += 1

    @property
    def stalled(self) -> bool:
        """A run that has taken long is ill-conditioned, and its lows come far apart."""
        return self.idle >= 6 + self.iterations // 10


def is_stationary(objective: Objective, here: Iterate, shortest_failure: float = math.inf) -> bool:
    """Whether a run that can go no further is at a minimizer, as far as the dtype can tell.

    The slope along the gradient must turn steeply upward within a short distance, which it does
    not at a kink, at a wall, or if the gradient is wrong. And the decrease to be had before that
    turn must be out of reach: within the loss's noise, or missed by a trial that was short enough.

    Args:
        shortest_failure: The length of the shortest trial that has failed along the gradient.
    """
    space = here.space
    ray = Ray(objective, here, -here.gradient)
    extent = space.extent(here.point)
    if ray.length * extent <= space.eps * abs(here.loss) + space.tiny:
        return True  # level: the whole neighbourhood rounds to one loss
    for share in (1.0, 1e-3):
        if objective.remaining < 1 or not ray.is_finite:
            break
        step = min(share * space.eps**0.25 * extent / ray.length, ray.max_step)
        slope = ray.evaluate(step)[1]
        if slope >= _TURN * -ray.slope > 0:
            minimizer = step * ray.slope / (ray.slope - slope)
            unseen = minimizer * -ray.slope <= _TURN * ray.noise
            return unseen or shortest_failure <= 2 * minimizer * ray.length
    return False


def way_out(objective: Objective, here: Iterate) -> tuple[Ray, float] | None:
    """A step that visibly lowers the loss where the gradient's own direction is too stiff.

    One badly scaled parameter can dominate the gradient and hide that the others are far from
    done. Along −x²∘g each plain parameter changes in proportion to its size instead.
    """
    space = here.space
    sizes = space.plain_part(here.point.x)
    sizes = sizes / sizes.abs().amax()
    ray = Ray(objective, here, -sizes.square() * (here.gradient / here.grad_norm))
    if not (ray.is_finite and ray.slope < 0):
        return None
    promised = space.eps**0.25 * ray.leverage  # by a relative change of eps^¼
    step = min(promised / -ray.slope, ray.max_step)
    for _ in range(2):
        if objective.remaining < 1 or not promised > _TURN * ray.noise:
            break
        value, slope = ray.evaluate(step)
        if promised / 2 < here.loss - value < 2 * promised:
            return ray, step
        if not slope > 0:
            break
        step *= ray.slope / (ray.slope - slope)
        promised = step * -ray.slope / 2
    return None
