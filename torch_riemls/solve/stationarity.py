"""Probes that tell, at any scale of the loss, whether a run is stuck at a minimum."""

import math
from collections.abc import Iterator

from .. import criteria
from ..evaluate.objective import Objective
from ..space import scales
from ..space.iterate import Iterate
from .ray import Ray
from .reasons import Reason
from .state import Run


def test(run: Run, shortest_failure: float = math.inf) -> Reason:
    """Why a run can go no further, as far as the line along the gradient shows.

    For a minimum, the slope must turn steeply and gradually upward within a short distance, which
    it does not at a kink, at a barrier, or if the gradient is wrong. And the decrease to be had
    before that turn must be out of reach: within the loss's noise, or missed by a trial that was
    short enough to find it. One line says little about the others, so a minimum may be apparent.

    Otherwise the steps are too small if the loss turns upward or ends close by. If the slopes go on
    falling, the search has failed.

    Args:
        shortest_failure: The length of the shortest trial that has failed along the gradient.
    """
    if not run.objective.calls.has_closure:
        return Reason.SEARCH_FAILED
    here, space = run.here, run.here.space
    probes = _Probes(run.objective, here, shortest_failure)
    # The ray is projected once more, which removes the gradient's rounding normal to the manifold.
    is_level = criteria.is_level(probes.ray.length, probes.extent, here.loss, space.eps, space.tiny)
    if not probes.ray.is_finite:
        return Reason.APPARENT_MINIMUM if is_level else Reason.SEARCH_FAILED
    for step in probes.steps():
        if is_level or probes.encloses_minimizer(step):
            is_certain = probes.leaves_no_doubt(step)
            return Reason.PRECISION_USED_UP if is_certain else Reason.APPARENT_MINIMUM
    if probes.is_sharp_minimum() or probes.is_level_in_tf32():
        return Reason.APPARENT_MINIMUM
    return Reason.STEP_TOO_SMALL if probes.is_blocked else Reason.SEARCH_FAILED


def misses_tolerance(run: Run) -> bool:
    """Whether `tolerance_grad` is not met, although the dtype's precision would allow it.

    A constant in the loss coarsens the loss's rounding, but not the gradient's. That is measured
    against the gradient's scale: how much it would change over the point's own size.
    """
    objective, here, tolerance = run.objective, run.here, run.settings.tolerance_grad
    if not 0 < tolerance < here.grad_norm or objective.product_eps:
        return False
    extent, progress = here.space.extent(here.point), run.state.progress
    if not criteria.is_negligible(tolerance, extent, objective.noise_at(here)):
        return True
    if progress.gradient_scale is None:
        progress.gradient_scale = _Probes(objective, here, math.inf).curvature() * extent
    eps, scale = max(here.space.eps, objective.calls.loss_eps), progress.gradient_scale
    return 0 < eps * scale < tolerance and here.grad_norm > math.sqrt(eps) * scale


class _Probes:
    """Evaluations along the negative gradient."""

    def __init__(self, objective: Objective, here: Iterate, shortest_failure: float) -> None:
        self.ray = Ray(objective, here, -here.gradient)
        self.extent = here.space.extent(here.point)
        self._objective, self._here, self._shortest_failure = objective, here, shortest_failure
        self._is_negligible = criteria.is_negligible(here.grad_norm, self.extent, self.ray.noise)
        self._is_zero = criteria.is_zero(here.loss, self.ray.noise)
        self._slopes: dict[float, float] = {}

    def steps(self) -> Iterator[float]:
        """Those to try in turn."""
        space, ray = self._here.space, self.ray
        steps = [self._nearby(space.eps, share) for share in criteria.PROBE_DISTANCES]
        yield from steps
        # Between narrow bounds those probes are cut off before the slope can turn.
        short_of_bound = space.steps_to_bounds(self._here.point, ray.direction)[0] / 2
        if short_of_bound < steps[0]:
            yield short_of_bound
        if self._just_visible < steps[0] and not self._slope(steps[-1]) < 0:
            yield self._just_visible

    def _nearby(self, eps: float, share: float = 1.0) -> float:
        return min(share * eps**criteria.NEARBY * self.extent / self.ray.length, self.ray.max_step)

    @property
    def _just_visible(self) -> float:
        """The step that predicts a visible decrease. It suits a parameter in any units."""
        return (
            criteria.VISIBLE * self.ray.noise / -self.ray.slope if self.ray.descends else math.inf
        )

    def _slope(self, step: float) -> float:
        """NaN once the budget is spent."""
        if step not in self._slopes and self._objective.remaining >= 1:
            self._slopes[step] = self.ray.evaluate(step)[1]
        return self._slopes.get(step, math.nan)

    def curvature(self) -> float:
        """The second derivative by distance, over the first probe; NaN if that fails."""
        if not self.ray.is_finite:
            return math.nan
        step, length = self._nearby(self._here.space.eps), self.ray.length
        return (self._slope(step) - self.ray.slope) / length / (step * length)

    @property
    def is_blocked(self) -> bool:
        return not all(slope < 0 for slope in self._slopes.values())

    def _secant_minimizer(self, step: float) -> float:
        return step * self.ray.slope / (self.ray.slope - self._slope(step))

    def _rises_gradually(self, step: float) -> bool:
        inner = self._slope(criteria.INNER_SHARE * step)
        return criteria.rises_gradually(self.ray.slope, inner, self._slope(step))

    def encloses_minimizer(self, step: float) -> bool:
        ray = self.ray
        if not criteria.turns_upward(ray.slope, self._slope(step)):
            return False
        if self._is_zero:
            return True
        failure = self._shortest_failure / ray.length
        if not criteria.is_out_of_reach(
            self._secant_minimizer(step), ray.slope, ray.noise, failure
        ):
            return False
        return self._is_negligible or self._rises_gradually(step)

    def leaves_no_doubt(self, step: float) -> bool:
        """Whether the loss is zero, or the gradient negligible and no parameter on a plateau."""
        if self._is_zero or not self._is_negligible:
            return self._is_zero
        if step != self._nearby(self._here.space.eps):  # a failed first probe hints at unlike units
            return False
        turns_upward = criteria.turns_upward(self.ray.slope, self._slope(step))
        trial = self.ray.trial(step) if turns_upward else None
        if trial is None:
            return False
        vectors = self._here.point.x, self._here.gradient, trial.point.x, trial.gradient
        return bool(scales.responds_alike(*vectors, trial.space.is_plain))

    def is_sharp_minimum(self) -> bool:
        """Whether the gradient reverses at a kink, before the loss has fallen visibly."""
        step = self._just_visible
        trial = self.ray.trial(step) if self._slopes.get(step, 0.0) > 0 else None
        if trial is None:
            return False
        slope, length = self._slopes[step] / self.ray.length, self.ray.length
        return criteria.is_opposite(-length, slope, trial.grad_norm, trial.space.eps)

    def is_level_in_tf32(self) -> bool:
        """Whether the loss turns upward before it has fallen by more than TF32's rounding."""
        eps, ray = self._objective.product_eps, self.ray
        if not (eps and self._slope(step := self._nearby(eps)) > 0 > ray.slope):
            return False
        rounding = eps * (abs(ray.start.loss) + ray.sensitivity)
        return self._secant_minimizer(step) * -ray.slope <= rounding and self._rises_gradually(step)
