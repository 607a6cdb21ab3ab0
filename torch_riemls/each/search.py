"""Each member's own search for the Wolfe conditions, advanced by one trial in each call."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..criteria import MOST_FUTILE_TRIALS, SUFFICIENT_DECREASE
from .space import BatchSpace

# The customary constant for a quasi-Newton method (Nocedal and Wright, section 3.1).
CURVATURE = 0.9
# After the first number of trials any sufficient decrease will do. After the second, it fails.
_PATIENT_TRIALS, _MOST_TRIALS = 20, 40
# A step that is too short grows by this factor, and one whose loss is not finite shrinks by it.
GROWTH = 4.0
# A trial keeps this share of the bracket away from its ends, so that the bracket shrinks. It may
# come nearer to 0, since a first trial can be too long by orders of magnitude.
_MARGIN, _MARGIN_AT_ZERO = 0.1, 1e-3


class Sample(NamedTuple):
    """One trial of each member. Where the loss or the gradient is not finite, `change` is inf."""

    step: Tensor
    """The distance along the direction."""
    change: Tensor
    """φ(step) − φ(0)."""
    slope: Tensor


class Search:
    """Looks for a step t with φ(t) ≤ φ(0) + c1·t·φ′(0) and φ′(t) ≥ c2·φ′(0).

    The step grows until it is too long. From then on the minimizer of a cubic splits the bracket
    (Nocedal and Wright, Numerical Optimization, section 3.5). These are the weak conditions, which
    can also be met where a bound bends the curve. Rounding is treated as in `Line`.
    """

    def __init__(self, space: BatchSpace) -> None:
        zero = space.full(0.0)
        self._initial_slope = self._noise = self._flattest = zero
        self._short = self._long = Sample(zero, zero, zero)  # the bracket's ends
        self._trials = self._futile_trials = space.full(0)
        self._slopes_are_reliable = space.full(True)

    def begin(self, which: Tensor, slope: Tensor, noise: Tensor) -> None:
        """Start a new line for these members. Changes of φ below `noise` may be rounding."""
        self._initial_slope = torch.where(which, slope, self._initial_slope)
        self._noise = torch.where(which, noise, self._noise)
        self._flattest = self._flattest.masked_fill(which, math.inf)
        zero = torch.zeros_like(slope)
        self._short = _choose(which, Sample(zero, zero, slope), self._short)
        self._long = _choose(which, Sample(zero + math.inf, zero, zero), self._long)
        self._trials = self._trials.masked_fill(which, 0)
        self._futile_trials = self._futile_trials.masked_fill(which, 0)
        self._slopes_are_reliable = self._slopes_are_reliable | which

    def judge(
        self, trial: Sample, initial_slope: Tensor, is_longest: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Returns who accepts the trial, whose search has failed, and the others' next step.

        Args:
            initial_slope: φ′(0), less the share of the step that a bound has cut off.
            is_longest: Whether the retraction allows no longer step.
        """
        self._record(trial)
        trial = self._denoised(trial, initial_slope)
        decreases = trial.change <= SUFFICIENT_DECREASE * trial.step * initial_slope
        decreases &= (initial_slope < 0) & self._can_verify(trial.step, initial_slope)
        # A trial above an earlier one has passed a minimizer, even if its own slope leads on.
        is_last_resort = self._trials >= _PATIENT_TRIALS
        decreases &= is_last_resort | (trial.change <= self._short.change + self._noise)
        flattens = trial.slope >= CURVATURE * self._initial_slope
        # The slope may never flatten before the retraction's limit, or before the loss ends.
        is_limited = is_longest | (self._long.change == math.inf)
        accepts = decreases & (flattens | is_limited | is_last_resort)

        self._short = _choose(decreases, trial, self._short)
        self._long = _choose(decreases, self._long, trial)
        step = self._next_step()
        can_go_on = (self._trials < _MOST_TRIALS) & (self._futile_trials < MOST_FUTILE_TRIALS)
        can_go_on &= self._can_verify(step, self._initial_slope) & (step > 0)
        return accepts, ~(accepts | can_go_on), step

    def _record(self, trial: Sample) -> None:
        """What the trial shows about rounding."""
        self._trials = self._trials + 1
        # A loss that has risen while its slope says that it falls suggests a wrong gradient. But if
        # a shorter trial's slope leads upward, the longer one had only crossed a hill.
        contradicts = (trial.change > self._noise) & (trial.slope < 0)
        self._slopes_are_reliable = (self._slopes_are_reliable | (trial.slope > 0)) & ~contradicts
        is_futile = (trial.change.abs() < self._noise) & (trial.slope.abs() >= self._flattest)
        is_shorter = (self._long.step < math.inf) & (self._short.step == 0)
        self._futile_trials = self._futile_trials + (is_futile & is_shorter)
        self._flattest = self._flattest.fmin(trial.slope.abs())

    def _denoised(self, trial: Sample, initial_slope: Tensor) -> Sample:
        """With the change from the trapezoidal rule, where the measured one is only rounding."""
        trapezoid = trial.step * (initial_slope + trial.slope) / 2
        is_lost = trial.change.abs().maximum(trapezoid.abs()) < self._noise
        change = torch.where(is_lost & self._slopes_are_reliable, trapezoid, trial.change)
        return trial._replace(change=change)

    def _can_verify(self, step: Tensor, initial_slope: Tensor) -> Tensor:
        """False if only the slopes could justify this step, and they have proved unreliable."""
        return self._slopes_are_reliable | (step * -initial_slope >= self._noise)

    def _next_step(self) -> Tensor:
        short, long = self._short, self._long
        share = _minimizer_between(short, long).nan_to_num_(1 / GROWTH).clamp_max_(1 - _MARGIN)
        share = share.clamp_min(_MARGIN).where(short.step > 0, share.clamp_min(_MARGIN_AT_ZERO))
        inside = torch.addcmul(short.step, share, long.step - short.step)
        return torch.where(long.step < math.inf, inside, GROWTH * short.step)


def _minimizer_between(short: Sample, long: Sample) -> Tensor:
    """As a share of the way from one to the other; NaN if there is none.

    It is the cubic's minimizer (Nocedal and Wright, equation 3.59). After a steep rise that is too
    far out, so it is then averaged with the parabola's, as in Moré and Thuente's search.
    """
    # In units of the first slope's size, which makes that slope −1 and keeps squares in range.
    mean = (long.change - short.change) / (long.step - short.step) / -short.slope
    last = long.slope / -short.slope
    theta = last - 1 - 3 * mean
    root = (theta.square() + last).sqrt_()
    by_cubic = (root + 1 + theta) / (2 * root + 1 + last)
    by_parabola = 0.5 / (1 + mean)
    share = torch.fmin(by_cubic, (by_cubic + by_parabola) / 2)
    return torch.where(share.isnan() & mean.isfinite(), by_parabola, share)


def _choose(which: Tensor, sample: Sample, other: Sample) -> Sample:
    return Sample(*(torch.where(which, a, b) for a, b in zip(sample, other, strict=True)))
