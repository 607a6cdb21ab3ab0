"""The scalar function that a search sees."""

import math
from collections.abc import Callable
from typing import Any

from . import first_step
from .interpolation import Sample

# Queries that the cache answers are free, but a loop of them must end too.
_MOST_QUERIES = 100_000
# Where values drown in rounding, a retreat should still flatten the slope. If this many do not,
# the slopes are noise as well.
_MOST_BLIND_RETREATS = 3


class SearchEnded(RuntimeError):
    """Raised by a `Line` that will evaluate no more. The optimizers catch it."""


class Line:
    """φ(t) = f(retract(x, t·direction)) and its derivative, cached and on a budget.

    Attributes:
        max_step: Longer steps are not evaluated; their value is `inf`.
        iteration: How many iterations the optimizer has completed, over all its steps.
        memory: What the search keeps between lines; saved with the optimizer. Store only
            numbers, strings, tensors, and lists or dicts of them.
        lr: The optimizer's learning rate, which `initial_step` already includes.
        quasi_newton: Whether the direction is scaled so that the step 1 is the natural one.
        injectivity_radius: That of the manifold; `inf` where it is infinite or unknown.
        trials: `(value, slope)` of each step tried so far, in order.

    >>> line = Line.from_function(lambda t: ((t - 2) ** 2, 2 * (t - 2)))
    >>> line.value(1), line.slope(1), line.change(1)
    (1.0, -2.0, -3.0)
    """

    def __init__(
        self,
        phi: Callable[[float], tuple[float, float]],
        origin: tuple[float, float],
        *,
        default_step: float,
        max_step: float,
        iteration: int,
        memory: dict[str, Any],
        budget: float,
        guess: first_step.Choice = "secant",
        lr: float = 1.0,
        quasi_newton: bool = False,
        injectivity_radius: float = math.inf,
        noise: float = 0.0,
        secant: Callable[[float], tuple[float, float, float]] | None = None,
    ) -> None:
        self.max_step = max_step
        self.iteration = iteration
        self.memory = memory
        self.lr = lr
        self.quasi_newton = quasi_newton
        self.injectivity_radius = injectivity_radius
        self.trials: dict[float, tuple[float, float]] = {}
        self._phi = phi
        self._origin = origin
        self._default_step = default_step
        self._guess = guess
        self._budget = budget
        self._noise = noise
        self._secant = secant
        self._min_step: float | None = None
        self._queries = 0
        self._blind_retreats = 0
        self._contradicted = False
        self._too_short = False

    @classmethod
    def from_function(
        cls,
        phi: Callable[[float], tuple[float, float]],
        initial_step: float = 1.0,
        *,
        max_step: float = math.inf,
        iteration: int = 0,
        memory: dict[str, Any] | None = None,
        budget: int = 1000,
    ) -> "Line":
        """A line for running a search alone. `phi(t)` returns the value and the slope."""
        value, slope = phi(0.0)
        return cls(
            phi,
            (float(value), float(slope)),
            default_step=initial_step,
            max_step=max_step,
            iteration=iteration,
            memory={} if memory is None else memory,
            budget=budget,
        )

    @property
    def initial_step(self) -> float:
        """The optimizer's proposal for the first trial."""
        return self._first_step(self._guess)

    def value(self, step: float) -> float:
        """φ(step), or `inf` if the loss or its gradient is not finite there."""
        return self._lookup(step)[0]

    def slope(self, step: float) -> float:
        """φ′(step), or NaN where the value is `inf`."""
        return self._lookup(step)[1]

    def change(self, step: float) -> float:
        """φ(step) − φ(0), from the slopes if the difference drowns in the loss's rounding.

        With the trapezoid step·(φ′(0) + φ′(step))/2 in its place, Armijo's condition becomes
        Hager and Zhang's approximate one, and works until the gradient itself is noise.
        """
        value, slope = self._lookup(step)
        measured = value - self._origin[0]
        if abs(measured) < self._noise and not self._contradicted:
            trapezoid = step * (self._origin[1] + slope) / 2
            if abs(trapezoid) < self._noise:
                return trapezoid
        return measured

    # What follows serves the built-in searches and the optimizers.

    def _sample(self, step: float) -> Sample:
        return Sample(step, self.change(step), self.slope(step))

    def _first_step(self, choice: first_step.Choice) -> float:
        step = first_step.choose(choice, self)
        return min(self.lr * (step or self._default_step), self.max_step)

    def _is_spurious(self, step: float) -> bool:
        """Whether only slopes could justify this step, and the values have belied them."""
        return self._contradicted and abs(step * self._origin[1]) < self._noise

    def _limited(
        self,
        search: Callable[["Line"], float | None],
        min_step: float,
        max_step: float,
        budget: int,
    ) -> float | None:
        """Run a search within these limits. It gives `None` if it reaches one."""
        before = self._min_step, self.max_step, self._budget
        self._min_step = min_step
        self.max_step = min(self.max_step, max_step)
        self._budget = min(self._budget, len(self.trials) + budget)
        try:
            return search(self)
        except SearchEnded:
            return None
        finally:
            self._min_step, self.max_step, self._budget = before

    def _lookup(self, step: float) -> tuple[float, float]:
        self._queries += 1
        if self._queries > _MOST_QUERIES:
            raise SearchEnded("the search asks for the same steps again and again")
        if step == 0:
            return self._origin
        step = float(step)
        if step not in self.trials:
            if not (abs(step) <= self.max_step and math.isfinite(step)):
                return math.inf, math.nan
            self._evaluate(step)
        return self.trials[step]

    def _evaluate(self, step: float) -> None:
        if len(self.trials) >= self._budget:
            raise SearchEnded(f"the search has spent its {len(self.trials)} evaluations")
        if self._min_step is not None and (
            step < self._min_step
            or self._is_spurious(step)
            or self._blind_retreats >= _MOST_BLIND_RETREATS
        ):
            self._too_short = True
            raise SearchEnded("the search has reached its smallest step")
        value, slope = map(float, self._phi(step))
        if not (math.isfinite(value) and math.isfinite(slope)):
            value, slope = math.inf, math.nan
        rise = value - self._origin[0]
        if rise > self._noise and step > 0 > slope:
            self._contradicted = True
        if abs(rise) < self._noise and step < max(self.trials, default=0.0):
            self._blind_retreats += any(abs(old) <= abs(slope) for _, old in self.trials.values())
        self.trials[step] = value, slope
