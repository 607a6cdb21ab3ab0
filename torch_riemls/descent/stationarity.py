"""Probes that tell, at any scale of the loss, whether the dtype's precision is used up."""

import math

from ..objective.closure import Objective
from ..space.iterate import Iterate
from .ray import Ray

# By how much the slope must rise, beyond its own size, to show that a minimizer is near.
_SLOPE_RISE = 10
# A decrease is visible if it is this many times the loss's noise.
_VISIBLE = 10
# A relative change of eps to this power is far above rounding, and still close by.
_NEARBY = 1 / 4
# The probes' distances, as shares of eps^¼ of the point's size. The second serves a loss that
# changes its shape within the first.
_PROBE_DISTANCES = (1.0, 1e-3)
# The first try of the rescaled gradient may overshoot; the second is at the secant's minimizer.
_RESCALED_TRIES = 2


def is_stationary(objective: Objective, here: Iterate, shortest_failure: float = math.inf) -> bool:
    """Whether a run that can go no further is at a minimizer, as far as the dtype can tell.

    The slope along the gradient must turn steeply upward within a short distance, which it does
    not at a kink, at a barrier, or if the gradient is wrong. And the decrease to be had before
    that turn must be out of reach: within the loss's noise, or missed by a trial that was short
    enough to find it.

    Args:
        shortest_failure: The length of the shortest trial that has failed along the gradient.
    """
    space = here.space
    ray = Ray(objective, here, -here.gradient)
    extent = space.extent(here.point)
    if ray.length * extent <= space.eps * abs(here.loss) + space.tiny:
        return True  # the whole neighbourhood rounds to one loss
    distances = [share * space.eps**_NEARBY for share in _PROBE_DISTANCES]
    if not ray.is_finite:
        return False
    steps = [min(distance * extent / ray.length, ray.max_step) for distance in distances]
    # Between narrow bounds those probes are cut off before the slope can turn.
    if (short_of_bound := space.steps_to_bounds(here.point, ray.direction)[0] / 2) < steps[0]:
        steps.append(short_of_bound)
    for step in steps:
        if objective.remaining < 1:
            break
        slope = ray.evaluate(step)[1]
        if slope >= _SLOPE_RISE * -ray.slope > 0:
            minimizer = step * ray.slope / (ray.slope - slope)
            is_invisible = minimizer * -ray.slope <= _VISIBLE * ray.noise
            if is_invisible or shortest_failure <= 2 * minimizer * ray.length:
                return True
            break
    return _is_level_in_tf32(objective, ray, extent)


def _is_level_in_tf32(objective: Objective, ray: Ray, extent: float) -> bool:
    """Whether the loss turns upward before it has fallen by more than TF32's rounding."""
    eps = objective.product_eps
    if not eps or objective.remaining < 1:
        return False
    step = min(eps**_NEARBY * extent / ray.length, ray.max_step)
    slope = ray.evaluate(step)[1]
    if not slope > 0 > ray.slope:
        return False
    minimizer = step * ray.slope / (ray.slope - slope)
    return minimizer * -ray.slope <= eps * (abs(ray.start.loss) + ray.sensitivity)


def rescaled_gradient_step(objective: Objective, here: Iterate) -> tuple[Ray, float] | None:
    """A step that visibly lowers the loss where the gradient's own direction is too stiff.

    One badly scaled parameter can dominate the gradient and hide that the others are far from
    done. Along −x²∘g each plain parameter changes in proportion to its size instead. The step is
    taken if the loss falls by what the slope predicts, to within a factor of two.
    """
    space = here.space
    sizes = space.plain_part(here.point.x)
    sizes = sizes / sizes.abs().amax()
    ray = Ray(objective, here, -sizes.square() * (here.gradient / here.grad_norm))
    if not ray.descends:
        return None
    predicted = space.eps**_NEARBY * ray.sensitivity  # for a relative change of eps^¼
    step = min(predicted / -ray.slope, ray.max_step)
    for _ in range(_RESCALED_TRIES):
        if objective.remaining < 1 or not predicted > _VISIBLE * ray.noise:
            break
        value, slope = ray.evaluate(step)
        if predicted / 2 < here.loss - value < 2 * predicted:
            return ray, step
        if not slope > 0:
            break
        step *= ray.slope / (ray.slope - slope)
        predicted = step * -ray.slope / 2
    return None
