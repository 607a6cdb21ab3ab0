"""The probes of `solve/stationarity.py`, for each member that can go no further."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import criteria
from ..space import scales
from .objective import Iterates
from .search import Sample
from .space import BatchSpace


class Findings(NamedTuple):
    """What one call has shown. A member that is not done makes its next probe at `step`."""

    is_done: Tensor
    is_minimum: Tensor
    """Along the gradient, at least."""
    leaves_no_doubt: Tensor
    step: Tensor


class Probes:
    """Evaluations along −g. Most members need one.

    A member tries its distances in turn, with an *outer* probe at each. Where the slope has turned
    upward, an *inner* probe may follow, which tells a smooth minimum from a kink.

    Args:
        product_eps: The rounding of the loss under TF32, or 0.

    Attributes:
        is_blocked: Whose probes have found the loss to turn upward, or to end.
    """

    def __init__(self, space: BatchSpace, product_eps: float) -> None:
        self._space, self._product_eps = space, product_eps
        self.under_way = self.is_blocked = self._is_inner = space.full(False)
        self._index = space.full(0)  # of the distance in use
        self._outer_slope = self._shortest_failure = space.full(math.nan)

    def begin(self, which: Tensor, here: Iterates, shortest_failure: Tensor) -> Tensor:
        """Returns the first probe's distance."""
        self.under_way, self._is_inner = self.under_way | which, self._is_inner & ~which
        self._index, self.is_blocked = self._index.masked_fill(which, 0), self.is_blocked & ~which
        self._shortest_failure = torch.where(which, shortest_failure, self._shortest_failure)
        return self._distances(here)[:, :1]

    def judge(self, here: Iterates, trial: Iterates, sample: Sample) -> Findings:
        distances = self._distances(here)
        self.is_blocked = self.is_blocked | (self.under_way & ~(sample.slope < 0))
        is_outer, is_inner = self.under_way & ~self._is_inner, self.under_way & self._is_inner
        is_for_tf32 = (self._index == distances.shape[-1] - 1) & (self._product_eps > 0)

        encloses, is_smooth = self._judge_outer(here, sample, is_for_tf32)
        is_minimum = is_outer & (is_smooth | self._is_sharp_minimum(here, trial, sample))
        is_minimum |= is_inner & self._judge_inner(here, sample)
        leaves_no_doubt = is_outer & is_smooth & self._leaves_no_doubt(here, trial, sample)
        goes_inward = is_outer & encloses & ~is_minimum
        return self._advance(goes_inward, is_minimum, leaves_no_doubt, distances, sample)

    def _judge_outer(
        self, here: Iterates, sample: Sample, is_for_tf32: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Whose probe encloses a minimizer, and who is at one with no need of an inner probe."""
        space, extent = self._space, self._space.extent(here.points)
        encloses = torch.where(
            is_for_tf32, self._is_level_in_tf32(here, sample), self._encloses(here, sample)
        )
        is_spent = self._is_negligible(here) | criteria.is_zero(here.loss, here.noise)
        is_level = criteria.is_level(here.grad_norm, extent, here.loss, space.eps, space.tiny)
        return encloses, is_level | (encloses & is_spent & ~is_for_tf32)

    def _judge_inner(self, here: Iterates, sample: Sample) -> Tensor:
        return criteria.rises_gradually(-here.grad_norm, sample.slope, self._outer_slope)

    def _is_sharp_minimum(self, here: Iterates, trial: Iterates, sample: Sample) -> Tensor:
        """Whether the gradient reverses at a kink, before the loss has fallen visibly."""
        slopes = -here.grad_norm, sample.slope
        reverses = criteria.is_opposite(*slopes, trial.grad_norm, self._space.eps)
        return reverses & (sample.step <= self._just_visible(here))

    def _leaves_no_doubt(self, here: Iterates, trial: Iterates, sample: Sample) -> Tensor:
        """Whether the loss is zero, or the gradient negligible and no parameter on a plateau."""
        vectors = here.points.x, here.gradient, trial.points.x, trial.gradient
        responds = scales.responds_alike(*vectors, self._space.is_plain)
        responds &= criteria.turns_upward(-here.grad_norm, sample.slope) & (self._index == 0)
        return criteria.is_zero(here.loss, here.noise) | (self._is_negligible(here) & responds)

    def _is_negligible(self, here: Iterates) -> Tensor:
        return criteria.is_negligible(here.grad_norm, self._space.extent(here.points), here.noise)

    def _advance(
        self,
        goes_inward: Tensor,
        is_minimum: Tensor,
        leaves_no_doubt: Tensor,
        distances: Tensor,
        sample: Sample,
    ) -> Findings:
        count = distances.shape[-1]
        indices = torch.arange(count, device=distances.device)
        is_left = (indices > self._index) & (distances < math.inf)
        following = indices.where(is_left, count).amin(-1, keepdim=True)
        is_done = self.under_way & (is_minimum | (~goes_inward & (following == count)))
        self._index = torch.where(goes_inward, self._index, following.clamp_max(count - 1))
        self.under_way, self._is_inner = self.under_way & ~is_done, goes_inward
        self._outer_slope = sample.slope
        step = torch.where(
            goes_inward, criteria.INNER_SHARE * sample.step, distances.gather(-1, self._index)
        )
        return Findings(is_done, is_minimum, leaves_no_doubt, step)

    def _encloses(self, here: Iterates, sample: Sample) -> Tensor:
        slope, minimizer = -here.grad_norm, _secant_minimizer(here, sample)
        is_spent = criteria.is_out_of_reach(minimizer, slope, here.noise, self._shortest_failure)
        is_spent |= criteria.is_zero(here.loss, here.noise)
        return is_spent & criteria.turns_upward(slope, sample.slope)

    def _is_level_in_tf32(self, here: Iterates, sample: Sample) -> Tensor:
        rounding = self._product_eps * (here.loss.abs() + here.sensitivity)
        return (sample.slope > 0) & (_secant_minimizer(here, sample) * here.grad_norm <= rounding)

    def _just_visible(self, here: Iterates) -> Tensor:
        return criteria.VISIBLE * here.noise / here.grad_norm

    def _distances(self, here: Iterates) -> Tensor:
        """For each member, those to try in turn; `inf` for one that it skips."""
        space, extent = self._space, self._space.extent(here.points)
        nearby = space.eps**criteria.NEARBY * extent
        shorter = [self._just_visible(here)]
        if space.has_boundary:  # a bound may cut the first probes off before the slope can turn
            to_bound = space.step_to_bound(here.points, here.gradient / -here.grad_norm)
            shorter.insert(0, (to_bound / 2).clamp_min_(space.tiny))
        distances = [share * nearby for share in criteria.PROBE_DISTANCES]
        distances += [each.where(each < nearby, math.inf) for each in shorter]
        if self._product_eps:
            distances.append(self._product_eps**criteria.NEARBY * extent)
        return torch.cat(distances, -1)


def _secant_minimizer(here: Iterates, sample: Sample) -> Tensor:
    return sample.step * (here.grad_norm / (here.grad_norm + sample.slope))
