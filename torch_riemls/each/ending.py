"""What becomes of a member that can go no further: it is restarted until that gains nothing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import criteria
from ..space import scales
from .objective import Iterates, Objective
from .search import CURVATURE, Sample

_STAGES = _RUN, _PROBE, _MEASURE = range(3)


class Verdicts(NamedTuple):
    """Masks that exclude each other."""

    has_converged: Tensor
    has_failed: Tensor
    begins_round: Tensor
    probes: Tensor
    measures: Tensor


class Restarts:
    """A *round* is a run and two restarts. A member ends when a round has gained nothing.

    The first restart *probes*: it searches along −g from a short distance inward, and the slopes on
    that line show whether a minimizer is near. But a badly scaled parameter can hide that others
    are far from done. So the second *measures* the units with one trial, and undoes them; it is
    repeated while it gains. Each round begins as a new call would, and the last is taken back, so
    that calling again gains nothing.

    Attributes:
        is_probing: Who is on the first line of a probe; likewise `is_measuring`.
        is_blocked: Whose last probe has found the loss to turn upward, or to end.
    """

    def __init__(self, objective: Objective, start: Iterates) -> None:
        self._objective, self._space = objective, (space := objective.space)
        self._round_start, self._loss, self._stages = start, start.loss, space.full(0)
        self._units = self._predicted = self._outer_slope = space.full(math.inf)
        self.is_probing = self.is_measuring = self.is_blocked = space.full(False)
        self._is_minimum = space.full(False)

    def review(
        self, which: Tensor, is_minimum: Tensor, here: Iterates
    ) -> tuple[Verdicts, Iterates]:
        """These members can go no further, and some are known to be at a minimum of the line.

        Returns also where each is then: some go back to the start of their round.
        """
        decrease, start = self._loss - here.loss, self._round_start
        predicted = scales.predicted_decrease(self._units, here.gradient)
        repeats = criteria.has_gained(decrease, here.noise, predicted, self._predicted)
        repeats &= self._stages % len(_STAGES) == _MEASURE
        self._stages = self._stages + (which & ~repeats)
        is_over, probes, measures = (which & (self._stages % len(_STAGES) == k) for k in _STAGES)
        begins = is_over & (start.loss - here.loss > here.noise)
        ends, has_fallen = is_over & ~begins, which & (decrease > here.noise)
        self._round_start = self._objective.choose(begins, here, start)
        self._loss = torch.where(which, here.loss, self._loss)
        self._is_minimum = (self._is_minimum & ~has_fallen) | (which & is_minimum)
        self.is_probing, self.is_measuring = self.is_probing | probes, self.is_measuring | measures
        self.is_blocked = self.is_blocked & ~probes
        self._outer_slope = self._outer_slope.masked_fill(probes, math.nan)
        has_converged = ends & self._is_minimum
        verdicts = Verdicts(has_converged, ends & ~has_converged, begins, probes, measures)
        goes_back = has_converged & (self._stages > len(_STAGES))
        return verdicts, self._objective.choose(goes_back, start, here)

    def probe_distance(self, here: Iterates) -> Tensor:
        eps = max(self._space.eps, self._objective.product_eps)
        return eps**criteria.NEARBY * self._space.extent(here.points)

    def see_probe(self, here: Iterates, trial: Iterates, sample: Sample) -> tuple[Tensor, Tensor]:
        """From a trial on a probe's line: who is at its minimum, and who has surely converged."""
        space, slope, extent = self._space, -here.grad_norm, self._space.extent(here.points)
        self._outer_slope = outer = sample.slope.where(self._outer_slope.isnan(), self._outer_slope)
        is_zero = criteria.is_zero(here.loss, here.noise)
        is_smooth = criteria.turns_upward(slope, sample.slope)
        is_smooth &= is_zero | criteria.is_negligible(here.grad_norm, extent, here.noise)
        is_level = criteria.is_level(here.grad_norm, extent, here.loss, space.eps, space.tiny)
        # A noisy loss leaves a larger gradient. Its slope rises gradually, unlike that at a kink.
        turns = outer > 0 if self._objective.product_eps else criteria.turns_upward(slope, outer)
        is_between = (sample.slope > CURVATURE * slope) & (sample.slope < outer / 2)
        is_minimum = is_smooth | is_level | (turns & is_between)
        # At the tip of a cone the gradient reverses at once. Beyond a pole it then fades.
        reverses = criteria.is_opposite(slope, sample.slope, trial.grad_norm, space.eps)
        is_near = sample.step * -slope <= criteria.VISIBLE * here.noise
        is_minimum |= reverses & is_near & (outer > sample.slope / 2)
        self.is_blocked = self.is_blocked | (self.is_probing & ~(sample.slope < 0))

        vectors = here.points.x, here.gradient, trial.points.x, trial.gradient
        responds = scales.responds_alike(*vectors, space.is_plain)  # nothing is on a plateau
        return self.is_probing & is_minimum, self.is_probing & is_smooth & (is_zero | responds)

    def see_measurement(self, here: Iterates, trial: Iterates) -> tuple[Tensor, Tensor]:
        """From the trial at `scales.perturbation`: the units, and who has surely converged."""
        space, which = self._space, self.is_measuring
        change = (trial.gradient - here.gradient).where(trial.is_finite, 0)
        found = scales.measure(here.points.x, here.gradient, change, space.is_plain, space.eps)
        # A kink passes these tests too. So the probe must agree, unless the entries' sizes have
        # made it useless, or bounds have stopped it.
        is_blind = scales.are_uneven(here.points.x, space.is_plain) | (self._outer_slope == 0)
        is_credible = which & (self._is_minimum | is_blind)
        self._is_minimum = self._is_minimum | (is_credible & (found.gain <= here.noise))
        self._units = torch.where(which, found.units, self._units)
        predicted = scales.predicted_decrease(found.units, here.gradient)
        self._predicted = torch.where(which, predicted, self._predicted)
        self.is_measuring = space.full(False)
        return found.units, is_credible & found.leaves_no_doubt
