"""The loss along a line, cached and on a budget. A search sees it through a `Line`."""

import math
from collections.abc import Callable

from ..criteria import MOST_FUTILE_TRIALS
from .interpolation import Sample, is_near_pole


class SearchEnded(RuntimeError):
    """Raised by a line that will evaluate no more. The optimizers catch it."""


class CachedFunction:
    """φ and φ′, evaluated once for each step, with what the trials have shown about rounding.

    Args:
        evaluate: Returns φ(t) and φ′(t).
        origin: φ(0) and φ′(0).
        budget: The most evaluations that may be made.
        noise: Changes of φ below this may be rounding.

    Attributes:
        trials: `(value, slope)` of each step tried so far, in order.
        reached_min_step: Whether the search ended at its own `min_step`.
        remembered: The step that `first_step.remember` has last recorded of this line.
    """

    def __init__(
        self,
        evaluate: Callable[[float], tuple[float, float]],
        origin: tuple[float, float],
        max_step: float,
        budget: float,
        noise: float = 0.0,
    ) -> None:
        self.evaluate = evaluate
        self.origin = origin
        self.max_step = max_step
        self.trials: dict[float, tuple[float, float]] = {}
        self.reached_min_step = False
        self.remembered: float | None = None
        self._budget = budget
        self._noise = noise
        self._min_step: float | None = None
        self._futile_trials = 0
        self._slopes_are_reliable = True

    def __call__(self, step: float) -> tuple[float, float]:
        """The value and the slope; `inf` and NaN if either is not finite."""
        if step == 0:
            return self.origin
        step = float(step)
        if step not in self.trials:
            if not (abs(step) <= self.max_step and math.isfinite(step)):
                return math.inf, math.nan
            self._check_limits(step)
            self._record(step, *map(float, self.evaluate(step)))
        return self.trials[step]

    def change(self, step: float) -> float:
        """φ(step) − φ(0), by the trapezoidal rule if the difference is lost in rounding."""
        value, slope = self(step)
        measured = value - self.origin[0]
        if abs(measured) < self._noise and self._slopes_are_reliable:
            trapezoid = step * (self.origin[1] + slope) / 2
            if abs(trapezoid) < self._noise:
                return trapezoid
        return measured

    def is_unverifiable(self, step: float) -> bool:
        """Whether only the slopes could justify this step, and they have proved unreliable."""
        return not self._slopes_are_reliable and abs(step * self.origin[1]) < self._noise

    def within_limits(
        self, search: Callable[[], float | None], min_step: float, max_step: float, budget: int
    ) -> float | None:
        """Run a search. It gives `None` if it asks for too short a step, or one trial too many."""
        before = self._min_step, self.max_step, self._budget
        self._min_step = min_step
        self.max_step = min(self.max_step, max_step)
        self._budget = min(self._budget, len(self.trials) + budget)
        try:
            return search()
        except SearchEnded:
            return None
        finally:
            self._min_step, self.max_step, self._budget = before

    def _check_limits(self, step: float) -> None:
        if len(self.trials) >= self._budget:
            raise SearchEnded(f"the search has spent its {len(self.trials)} evaluations")
        if self._min_step is None:
            return
        self.reached_min_step = step < self._min_step
        is_futile = self.is_unverifiable(step) or self._futile_trials >= MOST_FUTILE_TRIALS
        if self.reached_min_step or is_futile:
            raise SearchEnded("the search has reached its smallest step")

    def _record(self, step: float, value: float, slope: float) -> None:
        if not (math.isfinite(value) and math.isfinite(slope)):
            value, slope = math.inf, math.nan
        rise = value - self.origin[0]
        # A loss that has risen while its slope says that it falls suggests a wrong gradient.
        is_smooth = not is_near_pole(Sample(0, *self.origin), Sample(step, value, slope))
        if rise > self._noise and step > 0 > slope and is_smooth:
            self._slopes_are_reliable = False
        if abs(rise) < self._noise and step < max(self.trials, default=0.0):
            self._futile_trials += any(abs(old) <= abs(slope) for _, old in self.trials.values())
        self.trials[step] = value, slope
