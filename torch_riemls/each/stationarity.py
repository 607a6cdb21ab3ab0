"""Tells, for each member and at any scale of its loss, whether the precision is used up."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.base import row_dot
from .objective import Iterates
from .search import Sample
from .space import BatchSpace, normalized

# By how much the slope must rise, beyond its own size, to show that a minimizer is near.
_SLOPE_RISE = 10
# A decrease is visible if it is this many times the loss's noise.
_VISIBLE = 10
# The outer probe's distances, as shares of eps^¼ of the point's size. The second serves a loss
# that changes its shape within the first.
_OUTER_DISTANCES = (1.0, 1e-3)
# At this share of the outer distance, a parabola's slope has made an eighth of its rise, and a
# quartic's 1/512. Beside a kink it has made none of it, or all.
_INNER_SHARE = 1 / 8
_LEAST_INNER_RISE, _MOST_INNER_RISE = 1e-3, 0.5

# What a member's next trial is. One that is searching makes no probe.
_NO_PROBE, _OUTER, _INNER, _SECANT, _RESCALED, _RESCALED_SECANT = range(6)


class Findings(NamedTuple):
    """What one probe has shown. A member that is in none of the first masks goes on to `step`."""

    descends: Tensor
    """The probe has lowered the loss visibly, and is a step like any other."""
    is_stationary: Tensor
    is_not_stationary: Tensor
    step: Tensor
    turns: Tensor
    """Who goes on along the rescaled gradient."""


class Probes:
    """The test of a member that can go no further. It mostly takes two or three calls.

    1. Along −g, the slope must turn steeply upward within a short distance. It does not at a
       barrier, on an unbounded loss, or if the gradient is wrong.
    2. It must do so gradually, which it does not at a kink. If the secant of the slopes promises a
       visible decrease, this second probe looks for that too.
    3. One badly scaled parameter can dominate g, and hide that the others are far from done. So
       the loss must not fall visibly along −g/G² either, where G is each entry's largest slope so
       far. That direction does not depend on the units of the parameters.
    """

    def __init__(self, space: BatchSpace, start: Iterates, gradient_eps: float) -> None:
        self._space = space
        self._first_loss, self._largest_gradient = start.loss, start.gradient.abs()
        self._shares = [share * space.eps**0.25 for share in _OUTER_DISTANCES]
        if gradient_eps > space.eps:  # a noisier gradient must be probed farther out
            self._shares.append(gradient_eps**0.25)
        self._probe, self._failures = space.full(_NO_PROBE), space.full(0)
        self._last_rise = space.full(0.0)

    @property
    def under_way(self) -> Tensor:
        return self._probe != _NO_PROBE

    def record(self, here: Iterates) -> None:
        self._largest_gradient = self._largest_gradient.maximum(here.gradient.abs())

    def begin(self, which: Tensor, here: Iterates) -> Tensor:
        """Returns the first probe's distance along −g."""
        self._probe = self._probe.masked_fill(which, _OUTER)
        self._failures = self._failures.masked_fill(which, 0)
        return self._shares[0] * self._space.extent(here.points)

    def rescaled_gradient(self, here: Iterates) -> Tensor:
        """−g/G² in the plain entries, as a unit vector."""
        relative = self._relative_gradient(here)
        return normalized((relative / -self._largest_gradient).nan_to_num_(0.0, 0.0, 0.0))[0]

    def _relative_gradient(self, here: Iterates) -> Tensor:
        return self._space.plain_part(here.gradient / self._largest_gradient).nan_to_num_(0.0)

    def judge(self, here: Iterates, initial_slope: Tensor, trial: Sample) -> Findings:
        visible = _VISIBLE * here.noise
        # A fall beyond twice what the slope predicts is rounding that `noise` has missed.
        descends = (trial.change < -visible) & (trial.change > 2 * trial.step * initial_slope)
        descends &= self.under_way
        probe = self._probe.masked_fill(descends, _NO_PROBE)
        rise = trial.slope - initial_slope
        secant_step = trial.step * (-initial_slope / rise)
        secant_promises = (trial.slope > 0) & (secant_step * -initial_slope / 2 > visible)

        rises = (probe == _OUTER) & (trial.slope >= _SLOPE_RISE * -initial_slope)
        share = rise / self._last_rise
        is_gradual = (probe == _SECANT) | ((probe == _INNER) & (share >= _LEAST_INNER_RISE))
        is_gradual &= share <= _MOST_INNER_RISE
        fails = (probe >= _OUTER) & (probe <= _SECANT) & ~(rises | is_gradual)
        self._last_rise, self._failures = rise, self._failures + fails
        outer_distances = self._outer_distances(here)
        tries = outer_distances.shape[-1]
        retries = fails & (self._failures < tries)

        # On a parabola, what is left to gain is (g/G)² of what has been gained.
        gained = self._first_loss - here.loss + _VISIBLE * visible
        predicted = gained * self._relative_gradient(here).square_().amax(-1, keepdim=True)
        rescaled_step = predicted / -row_dot(here.gradient, self.rescaled_gradient(here))
        turns = is_gradual & (predicted > visible) & (rescaled_step > 0) & rescaled_step.isfinite()
        overshoots = (probe == _RESCALED) & secant_promises
        is_stationary = (is_gradual & ~turns) | ((probe >= _RESCALED) & ~overshoots)

        self._probe, step = torch.full_like(probe, _NO_PROBE), trial.step
        for which, next_probe, next_step in (
            (retries, _OUTER, outer_distances.gather(-1, self._failures.clamp_max(tries - 1))),
            (rises & ~secant_promises, _INNER, _INNER_SHARE * trial.step),
            (rises & secant_promises, _SECANT, secant_step),
            (turns, _RESCALED, rescaled_step),
            (overshoots, _RESCALED_SECANT, secant_step),
        ):
            self._probe.masked_fill_(which, next_probe)
            step = torch.where(which, next_step, step)
        return Findings(descends, is_stationary, fails & ~retries, step, turns)

    def _outer_distances(self, here: Iterates) -> Tensor:
        """For each member, those to try in turn."""
        space, extent = self._space, self._space.extent(here.points)
        distances = [share * extent for share in self._shares]
        if space.has_boundary:  # a bound may cut those probes off before the slope can turn
            to_bound = space.step_to_bound(here.points, here.gradient / -here.grad_norm)
            distances.append((to_bound / 2).clamp_min_(space.tiny).minimum(distances[0]))
        return torch.cat(distances, -1)


def is_level(space: BatchSpace, here: Iterates) -> Tensor:
    """Whether each point's whole neighbourhood rounds to one loss."""
    return here.grad_norm * space.extent(here.points) <= space.eps * here.loss.abs() + space.tiny
