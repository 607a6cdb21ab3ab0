"""Whether a gradient matches its loss."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

from torch import Tensor

from ..evaluate.inspection import inspecting
from ..evaluate.objective import Objective
from ..linear.random import RandomVectors
from ..solve.ray import Ray
from ..space.iterate import Iterate, read, root
from ..space.parameters import check_supported
from ..space.product import Space

_STEPS = [2.0**-k for k in range(1, 36)]
_SHORTEST_STEP = 16  # times eps: a shorter step barely changes the point
_ERROR_MARGIN = 10  # the two slopes may differ by this many times the differences' own error
# The order is read from the last few errors that are this many times the loss's rounding.
_CLEAR_OF_ROUNDING, _ERRORS_FOR_ORDER = 100, 6


@dataclass
class GradientCheck:
    """The result of `check_gradient`.

    Attributes:
        errors: |φ(t) − φ(0) − t·φ′(0)| at each of `steps`.
        order: The power of t with which they fall: 2 or more for a right gradient, else 1.
        slope: φ′(0) according to the gradient.
        measured_slope: φ′(0) according to differences of the loss.
    """

    ok: bool
    steps: list[float]
    errors: list[float]
    order: float
    slope: float
    measured_slope: float

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        verdict = "ok" if self.ok else "FAILED, the gradient does not match the loss"
        return (
            f"check_gradient: {verdict}\n"
            f"  slope {self.slope:.6g} by the gradient, {self.measured_slope:.6g} by differences "
            f"(off by {abs(self.slope - self.measured_slope):.1e})\n"
            f"  the Taylor error falls like t^{self.order:.2f}; a right gradient gives t^2"
        )


def check_gradient(
    loss_fn: Callable[[], Tensor], params: Tensor | Iterable[Tensor], *, seed: int = 0
) -> GradientCheck:
    """A Taylor test along the retraction (Boumal, 2023, section 4.8). Prints a failure.

    Parameters, `grad` and buffers are left as they were. float64 gives the sharper test.
    With bounds it steps inward only, and also tests the entries that rest on them.

    Args:
        loss_fn: Returns the loss, and does not call `backward`.
        seed: Chooses the direction, which is half the gradient's and half random.
    """
    params = [params] if isinstance(params, Tensor) else list(params)
    params = [param for param in params if param.requires_grad]
    if not params:
        raise ValueError("check_gradient needs a parameter that requires a gradient.")
    names = [f"Parameter {i}" for i in range(len(params))]
    check_supported(params, names)

    def closure() -> Tensor:
        loss = loss_fn()
        loss.backward(inputs=params)
        return loss

    space = Space(params, names)
    with inspecting(closure, space) as (objective, here):
        point = here.point
        random = space.project(point, RandomVectors(seed)(point.x))
        slope, square = read([(here.covector, random), (random, here.lower(random))])
        direction = random * (math.copysign(1, slope) / (root(square) or 1))
        if 0 < here.grad_norm < math.inf:
            direction += here.gradient / here.grad_norm
        if space.may_be_held(point):
            ray = _inward_ray(objective, here, direction * space.extent(point))
            result = _taylor(ray, 1.0, is_one_sided=True)
        else:
            result = _taylor(Ray(objective, here, direction), space.extent(point))
    if not result.ok:
        print(result)
    return result


def _inward_ray(objective: Objective, here: Iterate, direction: Tensor) -> Ray:
    """A ray that meets no bound before the step 1, and that moves the held entries too."""
    space, point = here.space, here.point
    parts = space.split(direction)
    for i, (block, x) in enumerate(zip(space.blocks, space.split(point.x), strict=True)):
        if block.adapter and block.adapter.has_boundary:
            inside, u = block.adapter.well_inside(x, parts[i])
            parts[i] = inside - x + u
    direction = space.project(point, space.join(parts))
    # With the gradient replaced by −direction, no bound holds any entry.
    ray = Ray(objective, replace(here, gradient=-direction), direction)
    (ray.slope,) = read([(here.euclidean, space.decode(point, ray.direction))])
    return ray


def _differences(ray: Ray, steps: list[float], ahead: list[float], one_sided: bool) -> list[float]:
    """Estimates of the slope, whose errors fall like the squares of the steps."""
    if one_sided:
        forward = [(f - ray.start.loss) / t for t, f in zip(steps, ahead, strict=True)]
        return [2 * fine - coarse for coarse, fine in pairwise(forward)]
    return [(f - ray.evaluate(-t)[0]) / (2 * t) for t, f in zip(steps, ahead, strict=True)]


def _taylor(ray: Ray, extent: float, is_one_sided: bool = False) -> GradientCheck:
    start, eps = ray.start, ray.start.space.eps
    extent = min(extent, ray.max_step)
    steps = [extent * step for step in _STEPS if step > _SHORTEST_STEP * eps]
    ahead = [ray.evaluate(t)[0] for t in steps]
    errors = [abs(f - start.loss - t * ray.slope) for t, f in zip(steps, ahead, strict=True)]

    # Differences, extrapolated once, at the step where three in a row agree best.
    differences = _differences(ray, steps, ahead, is_one_sided)
    slopes = [(4 * fine - coarse) / 3 for coarse, fine in pairwise(differences)]
    rounding = ray.noise * eps ** (1 / 3)
    uncertainties = [
        abs(slopes[i] - slopes[i - 1]) + abs(slopes[i] - slopes[i + 1]) + rounding / steps[i + 1]
        for i in range(1, len(slopes) - 1)
    ]
    finite = [(each, i + 1) for i, each in enumerate(uncertainties) if math.isfinite(each)]
    uncertainty, best = min(finite, default=(math.nan, 1))
    ok = abs(slopes[best] - ray.slope) <= _ERROR_MARGIN * uncertainty + eps**0.5 * abs(ray.slope)

    # The order shows at the shortest steps whose error is well above rounding.
    least = _CLEAR_OF_ROUNDING * rounding
    clear = [i for i, error in enumerate(errors) if least < error < math.inf][-_ERRORS_FOR_ORDER:]
    order = math.inf if ok else math.nan
    if len(clear) > 1:
        first, last = clear[0], clear[-1]
        order = math.log(errors[first] / errors[last]) / math.log(steps[first] / steps[last])
    return GradientCheck(ok, steps, errors, order, ray.slope, slopes[best])
