"""What a search sees: the loss along one direction, cached and on a budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ..criteria import MOST_FUTILE_TRIALS
from . import first_step
from .interpolation import Sample, is_near_pole

# Queries that the cache answers cost no evaluation, but a loop of them must end too.
_MOST_QUERIES = 100_000

InitialStep: TypeAlias = "float | str | Callable[[Line], float | None]"


class SearchEnded(RuntimeError):
    """Raised by a line that will evaluate no more. The optimizers catch it."""


@dataclass
class Context:
    """What the optimizer tells a search, beside the function. `Line` explains the other fields.

    Attributes:
        default_step: The first trial while `rule` has nothing to go by.
        rule: The optimizer's choice of first trial.
        curvature_pair: For an evaluated step, the products ⟨s,s⟩, ⟨s,y⟩ and ⟨y,y⟩.
    """

    default_step: float = 1.0
    rule: first_step.Rule = first_step.secant
    iteration: int = 0
    memory: dict[str, Any] = field(default_factory=dict)
    lr: float = 1.0
    quasi_newton: bool = False
    injectivity_radius: float = math.inf
    curvature_pair: Callable[[float], tuple[float, float, float]] | None = None


class Line:
    """The loss along a direction, φ(t) = f(retract(x, t·direction)), and its derivative.

    Each distinct step costs one call of the closure, and the line ends a search that exceeds its
    budget.

    Args:
        evaluate: Returns φ(t) and φ′(t).
        origin: φ(0) and φ′(0).
        budget: The most evaluations that may be made.
        noise: Changes of φ below this may be rounding.

    Attributes:
        iteration: How many iterations the optimizer has completed, over all its steps.
        memory: What the search keeps between lines; saved with the optimizer. Store only
            numbers, strings, tensors, and lists or dicts of them.
        lr: The optimizer's learning rate, which `initial_step` already includes.
        quasi_newton: Whether the direction is scaled so that the step 1 is the natural one.
        injectivity_radius: That of the manifold; `inf` where it is infinite or unknown.
        trials: `(value, slope)` of each step tried so far, in order.

    Examples:
        >>> line = Line.from_function(lambda t: ((t - 2) ** 2, 2 * (t - 2)))
        >>> line.value(1), line.slope(1), line.change(1)
        (1.0, -2.0, -3.0)
    """

    def __init__(
        self,
        evaluate: Callable[[float], tuple[float, float]],
        origin: tuple[float, float],
        max_step: float,
        budget: float,
        noise: float = 0.0,
        context: Context | None = None,
    ) -> None:
        self.evaluate, self.origin, self.budget, self._noise = evaluate, origin, budget, noise
        self.max_step = max_step
        """Longer steps are not evaluated; their value is `inf`."""
        self.min_step: float | None = None  # a `GuardedSearch` sets it while it runs
        self.context = context = context or Context()
        self.iteration, self.memory, self.lr = context.iteration, context.memory, context.lr
        self.quasi_newton = context.quasi_newton
        self.injectivity_radius = context.injectivity_radius
        self.trials: dict[float, tuple[float, float]] = {}
        self.reached_min_step = False
        self.queries = self._futile_trials = 0
        self._slopes_are_reliable = True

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
        memory = {} if memory is None else memory
        context = Context(initial_step, iteration=iteration, memory=memory)
        return cls(phi, (float(value), float(slope)), max_step, budget, context=context)

    def value(self, step: float) -> float:
        """φ(step), or `inf` if the loss or its gradient is not finite there."""
        step, change, _ = self.sample(step)
        return self.trials[step][0] if step in self.trials else self.origin[0] + change

    def slope(self, step: float) -> float:
        """φ′(step), or NaN where the value is `inf`."""
        return self.sample(step).slope

    def change(self, step: float) -> float:
        """φ(step) − φ(0), taken from the slopes if the difference is lost in rounding.

        With the trapezoid step·(φ′(0) + φ′(step))/2 in its place, Armijo's condition becomes
        Hager and Zhang's approximate one, and works until the gradient itself is noise.
        """
        return self.sample(step).change

    def sample(self, step: float) -> Sample:
        """The change and the slope at a step, which is evaluated if it is new."""
        self.queries += 1
        if self.queries > _MOST_QUERIES:
            raise SearchEnded("the search asks for the same steps again and again")
        step = float(step)
        if step == 0:
            return Sample(0.0, 0.0, self.origin[1])
        if step not in self.trials:
            if not (abs(step) <= self.max_step and math.isfinite(step)):
                return Sample(step, math.inf, math.nan)
            self._check_limits(step)
            self._record(step, *map(float, self.evaluate(step)))
        value, slope = self.trials[step]
        change, trapezoid = value - self.origin[0], step * (self.origin[1] + slope) / 2
        if abs(change) < self._noise and abs(trapezoid) < self._noise and self._slopes_are_reliable:
            change = trapezoid
        return Sample(step, change, slope)

    def is_unverifiable(self, step: float) -> bool:
        """Whether only the slopes could justify this step, and they have proved unreliable."""
        return not self._slopes_are_reliable and abs(step * self.origin[1]) < self._noise

    def _check_limits(self, step: float) -> None:
        if len(self.trials) >= self.budget:
            raise SearchEnded(f"the search has spent its {len(self.trials)} evaluations")
        if self.min_step is None:
            return
        self.reached_min_step = step < self.min_step
        is_futile = self.is_unverifiable(step) or self._futile_trials >= MOST_FUTILE_TRIALS
        if self.reached_min_step or is_futile:
            raise SearchEnded("the search has reached its smallest step")

    def _record(self, step: float, value: float, slope: float) -> None:
        if not (math.isfinite(value) and math.isfinite(slope)):
            value, slope = math.inf, math.nan
        rise = value - self.origin[0]
        # A loss that has risen while its slope says that it falls suggests a wrong gradient.
        if rise > self._noise and step > 0 > slope:
            self._slopes_are_reliable &= is_near_pole(self.sample(0), Sample(step, rise, slope))
        # Where the loss cannot tell, a shorter trial is futile unless it flattens the slope.
        if abs(rise) < self._noise and step < max(self.trials, default=0.0):
            self._futile_trials += any(abs(old) <= abs(slope) for _, old in self.trials.values())
        self.trials[step] = value, slope

    @property
    def initial_step(self) -> float:
        """The optimizer's proposal for the first trial."""
        return self._scaled(self.context.rule(self.memory, self.origin[1]))

    def first_trial(self, choice: InitialStep) -> float:
        """The step that a search's `initial_step` setting stands for on this line."""
        if isinstance(choice, str):
            return self._scaled(first_step.RULES[choice](self.memory, self.origin[1]))
        return self._scaled(choice(self) if callable(choice) else choice)

    def _scaled(self, step: float | None) -> float:
        return min(self.lr * (step or self.context.default_step), self.max_step)

    def remember(self, step: float) -> None:
        """Record an accepted trial, for the choice of the next line's first one."""
        _, change, slope = self.sample(step)
        rise = slope - self.origin[1]
        minimizer = step * -self.origin[1] / rise if rise > 0 > self.origin[1] else math.inf
        # `lr` is divided out, or it would compound from line to line.
        self.memory["previous_step"] = step / self.lr
        self.memory["previous_decrease"] = -change / self.lr
        self.memory["previous_minimizer"] = minimizer
