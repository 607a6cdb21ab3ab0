"""Moré and Thuente's search for the strong Wolfe conditions."""

import math

from typing_extensions import Unpack

from .base import GuardedSearch, Limits, wolfe_constants
from .interpolation import Sample, cubic, is_near_pole, quadratic, secant, within
from .line import Line

_LEAST_PROGRESS = 0.66  # the paper's δ
_EXTRAPOLATION = 1.1, 4.0  # the paper's δ_min and δ_max
# If no trial has had a finite loss yet, the step may be far too long, so it is divided by this.
_FIRST_SHRINKING = 10


class StrongWolfe(GuardedSearch):
    """A step with φ(t) ≤ φ(0) + c1·t·φ′(0) and |φ′(t)| ≤ c2·|φ′(0)|.

    Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease" (ACM TOMS 20,
    1994). See `GuardedSearch` for the remaining arguments.

    Examples:
        >>> line = Line.from_function(lambda t: ((t - 3) ** 2, 2 * (t - 3)), initial_step=10)
        >>> round(StrongWolfe().search(line), 6)
        3.0
    """

    max_evaluations = 40

    def __init__(self, c1: float = 1e-4, c2: float = 0.9, **limits: Unpack[Limits]) -> None:
        self.c1, self.c2 = wolfe_constants(c1, c2)
        super().__init__(**limits)

    def search_from(self, line: Line, step: float) -> float | None:
        origin = best = line.sample(0)  # `best` is the lowest trial so far
        other: Sample | None = None  # the far end, once a minimizer is enclosed
        not_finite = math.inf  # the shortest step at which the loss was not finite
        widths = [math.inf, math.inf]
        first_stage = True
        for _ in range(self.max_evaluations):
            trial = line.sample(step)
            decreased = trial.change <= self.c1 * step * origin.slope
            if decreased and abs(trial.slope) <= self.c2 * -origin.slope:
                return step
            if trial.change == math.inf:
                if step < best.step:
                    return None
                not_finite = step
                step = best.step + (not_finite - best.step) / (2 if best.step else _FIRST_SHRINKING)
                continue

            # Until a trial has both decreased enough and turned upward, a low trial that has
            # not decreased enough is judged on ψ(t) = φ(t) − c1·t·φ′(0).
            first_stage = first_stage and not (decreased and trial.slope >= 0)
            on_psi = first_stage and not decreased and trial.change <= best.change
            tilt = self.c1 * origin.slope if on_psi else 0.0
            low, new = _tilted(best, tilt), _tilted(trial, tilt)
            step = _next_step(low, new, other and _tilted(other, tilt))
            if new.change > low.change:
                other = trial
            else:
                best, other = trial, best if _opposed(new.slope, low.slope) else other

            if other:  # bisect where interpolation cannot be trusted
                left, right = sorted((best.step, other.step))
                is_slow = right - left >= _LEAST_PROGRESS * widths[-2]
                ends_at_pole = is_near_pole(origin, best) or is_near_pole(origin, other)
                if is_slow or ends_at_pole or not left < step < right:
                    step = (left + right) / 2
                widths.append(right - left)
            if step >= not_finite:
                step = (best.step + not_finite) / 2
            step = min(step, line.max_step)
            if step in line.trials:  # at `max_step`, or no float is left between the ends
                return None
        return None


def _tilted(sample: Sample, tilt: float) -> Sample:
    return Sample(sample.step, sample.change - tilt * sample.step, sample.slope - tilt)


def _opposed(a: float, b: float) -> bool:
    return a < 0 < b or b < 0 < a


def _next_step(best: Sample, trial: Sample, other: Sample | None) -> float:
    """The four cases of the paper's section 4. `other` is the far end, if there is one yet."""
    by_cubic = cubic(best, trial)

    def from_trial(step: float) -> float:
        return abs(step - trial.step)

    if trial.change > best.change:  # overshot: stay near the best step
        by_parabola = quadratic(best, trial)
        if abs(by_cubic - best.step) <= abs(by_parabola - best.step):
            return by_cubic
        return (by_cubic + by_parabola) / 2
    if _opposed(trial.slope, best.slope):  # passed a minimizer
        return max(secant(best, trial), by_cubic, key=from_trial)

    stride = trial.step - best.step
    nearest, farthest = (trial.step + factor * stride for factor in _EXTRAPOLATION)
    if abs(trial.slope) >= abs(best.slope):  # falling ever faster
        return cubic(trial, other) if other else farthest
    if not (by_cubic - trial.step) * stride > 0:  # flattening, but the cubic falls for ever
        by_cubic = other.step if other else farthest
    if other is None:
        return within(max(secant(best, trial), by_cubic, key=from_trial), nearest, farthest)
    step = min(secant(best, trial), by_cubic, key=from_trial)
    limit = trial.step + _LEAST_PROGRESS * (other.step - trial.step)
    return min(step, limit, key=from_trial)
