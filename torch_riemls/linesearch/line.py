"""What a search sees."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from . import first_step
from .cached import CachedFunction, SearchEnded
from .interpolation import Sample

# Queries that the cache answers are free, but a loop of them must end too.
_MOST_QUERIES = 100_000

InitialStep: TypeAlias = "float | str | Callable[[Line], float | None]"


@dataclass
class Context:
    """What the optimizer tells a search, beside the function. `Line` explains the other fields.

    Attributes:
        rule: The optimizer's choice of first trial.
        default_step: The first trial while the rule has nothing to go by.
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

    def __init__(self, phi: CachedFunction, context: Context) -> None:
        self.phi, self.context = phi, context
        self.iteration = context.iteration
        self.memory = context.memory
        self.lr = context.lr
        self.quasi_newton = context.quasi_newton
        self.injectivity_radius = context.injectivity_radius
        self.trials = phi.trials
        self._queries = 0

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
        context = Context(
            initial_step, iteration=iteration, memory={} if memory is None else memory
        )
        return cls(CachedFunction(phi, (float(value), float(slope)), max_step, budget), context)

    @property
    def max_step(self) -> float:
        """Longer steps are not evaluated; their value is `inf`."""
        return self.phi.max_step

    @max_step.setter
    def max_step(self, step: float) -> None:
        self.phi.max_step = step

    @property
    def initial_step(self) -> float:
        """The optimizer's proposal for the first trial."""
        return self._scaled(self.context.rule(self.memory, self.phi.origin[1]))

    def value(self, step: float) -> float:
        """φ(step), or `inf` if the loss or its gradient is not finite there."""
        self._count_query()
        return self.phi(step)[0]

    def slope(self, step: float) -> float:
        """φ′(step), or NaN where the value is `inf`."""
        self._count_query()
        return self.phi(step)[1]

    def change(self, step: float) -> float:
        """φ(step) − φ(0), taken from the slopes if the difference is lost in rounding.

        With the trapezoid step·(φ′(0) + φ′(step))/2 in its place, Armijo's condition becomes
        Hager and Zhang's approximate one, and works until the gradient itself is noise.
        """
        self._count_query()
        return self.phi.change(step)

    def sample(self, step: float) -> Sample:
        """The change and the slope, as the interpolation formulas take them."""
        return Sample(step, self.change(step), self.slope(step))

    def first_trial(self, choice: InitialStep) -> float:
        """The step that a search's `initial_step` setting stands for on this line."""
        if isinstance(choice, str):
            return self._scaled(first_step.RULES[choice](self.memory, self.phi.origin[1]))
        return self._scaled(choice(self) if callable(choice) else choice)

    def _scaled(self, step: float | None) -> float:
        return min(self.lr * (step or self.context.default_step), self.max_step)

    def _count_query(self) -> None:
        self._queries += 1
        if self._queries > _MOST_QUERIES:
            raise SearchEnded("the search asks for the same steps again and again")
