"""What a search is, and what the built-in ones have in common."""

import math
from abc import ABC, abstractmethod
from typing import Any

from .. import arguments
from . import first_step
from .cached import SearchEnded
from .line import InitialStep, Line


class LineSearch(arguments.PrintsAsCall, ABC):
    """Chooses a step along a `Line`. It holds settings only; state belongs in `line.memory`.

    Attributes:
        max_evaluations: The budget of one search, which the optimizer's `Line` enforces.
        needs_loss: False for a rule that never evaluates the line. It then runs with no closure.
    """

    max_evaluations: int = 100
    needs_loss: bool = True

    @abstractmethod
    def search(self, line: Line) -> float | None:
        """Return a positive step, or `None` if there is no acceptable one."""


class GuardedSearch(LineSearch):
    """A search that refuses an uphill line, and gives up at its limits.

    Args:
        initial_step: The first trial, before `lr` scales it: a number, `"unit"`, `"previous"`,
            `"interpolated"` (from the last decrease), `"secant"` (the last line's estimated
            minimizer) or a function of the line. `None` takes the optimizer's proposal.
        min_step: The search gives up below this step. It also does where rounding hides the
            effect of a step, so the default suits any scale.
        max_step: No trial is longer.
        max_evaluations: The budget of one search.
    """

    def __init__(
        self,
        initial_step: "InitialStep | None",
        min_step: float,
        max_step: float,
        max_evaluations: int,
    ) -> None:
        self.initial_step = _checked(initial_step)
        self.min_step = arguments.number("min_step", min_step, ends="[)")
        self.max_step = arguments.number("max_step", max_step, self.min_step, ends="(]")
        self.max_evaluations = arguments.count("max_evaluations", max_evaluations)

    def search(self, line: Line) -> float | None:
        if not (-math.inf < line.slope(0) < 0 and math.isfinite(line.value(0))):
            return None

        def run() -> float | None:
            first = min(max(self.choose_first_trial(line), self.min_step), line.max_step)
            return self.search_from(line, first)

        step = line.phi.within_limits(run, self.min_step, self.max_step, self.max_evaluations)
        if not step:
            return None
        first_step.remember(line.memory, line.phi, step, line.lr)
        return step

    def choose_first_trial(self, line: Line) -> float:
        if self.initial_step is None:
            return line.initial_step
        return line.first_trial(self.initial_step)

    @abstractmethod
    def search_from(self, line: Line, step: float) -> float | None:
        """Search from the first trial. The line ends the search at the limits."""


def _checked(choice: Any) -> "InitialStep | None":
    if choice is None or callable(choice):
        return choice
    if isinstance(choice, str):
        return arguments.choice("initial_step", choice, first_step.RULES)
    return arguments.number("initial_step", choice)


def wolfe_constants(c1: float, c2: float) -> tuple[float, float]:
    c1, c2 = arguments.number("c1", c1, high=1), arguments.number("c2", c2, high=1)
    if c2 < c1:
        raise ValueError(f"c2 must be at least c1, or no step may exist; got c1={c1}, c2={c2}")
    return c1, c2


def ask(search: LineSearch, line: Line) -> float:
    """The search's step; 0 stands for failure."""
    try:
        step = search.search(line)
    except SearchEnded:
        return 0.0
    if step is not None and not step >= 0:
        raise ValueError(f"A search must return a positive step or None, not {step!r}.")
    return min(float(step or 0), line.max_step)
