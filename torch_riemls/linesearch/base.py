"""What a search is, and what the built-in ones have in common."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import TypedDict

from .. import arguments
from ..criteria import SUFFICIENT_DECREASE
from . import first_step
from .line import InitialStep, Line, SearchEnded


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


def ask(search: LineSearch, line: Line) -> float:
    """Run a search for an optimizer. The step 0 stands for failure."""
    try:
        step = search.search(line)
    except SearchEnded:
        step = None
    line.queries = 0  # the optimizer may look at the trials, however often the search did
    if step is not None and not step >= 0:
        raise ValueError(f"A search must return a positive step or None, not {step!r}.")
    return min(float(step or 0), line.max_step)


def step_or_fallback(line: Line, step: float) -> float:
    """The step that an optimizer takes for a search's answer; 0 if there is none.

    An answer that was never tried is halved until the loss is finite there. If the search has
    failed, its lowest trial with sufficient decrease takes its place.
    """
    with suppress(SearchEnded):  # the budget bounds the halving
        while step and line.value(step) == math.inf:
            step /= 2
        if step and not line.is_unverifiable(step):
            return step
    slope = line.origin[1]
    trials = [t for t in line.trials if t > 0 > slope and not line.is_unverifiable(t)]
    sufficient = [t for t in trials if line.change(t) <= SUFFICIENT_DECREASE * t * slope]
    return min(sufficient, key=line.change, default=0.0)


class Limits(TypedDict, total=False):
    """The keywords of `GuardedSearch`, which each built-in search passes on."""

    initial_step: "InitialStep | None"
    min_step: float
    max_step: float
    max_evaluations: int | None


class GuardedSearch(LineSearch):
    """A search that refuses an uphill line, and gives up at its limits.

    If it gives up, the optimizer takes its lowest trial with sufficient decrease, if there is one.

    Args:
        initial_step: The first trial, before `lr` scales it: a number, `"unit"`, `"previous"`,
            `"interpolated"` (from the last decrease), `"secant"` (the last line's estimated
            minimizer) or a function of the line. `None` takes the optimizer's proposal.
        min_step: The search gives up below this step. It also does where rounding hides the
            effect of a step, so the default suits any scale.
        max_step: No trial is longer.
        max_evaluations: The budget of one search. By default it is 60, or 40 for `StrongWolfe`. A
            search that only backtracks gets enough to shrink its first trial by 10¹⁸.
    """

    max_evaluations = 60

    def __init__(
        self,
        initial_step: "InitialStep | None" = None,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int | None = None,
    ) -> None:
        if isinstance(initial_step, str):
            arguments.choice("initial_step", initial_step, first_step.RULES)
        elif not (initial_step is None or callable(initial_step)):
            initial_step = arguments.number("initial_step", initial_step)
        self.initial_step = initial_step
        self.min_step = arguments.number("min_step", min_step, ends="[)")
        self.max_step = arguments.number("max_step", max_step, self.min_step, ends="(]")
        budget = self.max_evaluations if max_evaluations is None else max_evaluations
        self.max_evaluations = arguments.count("max_evaluations", budget)

    def search(self, line: Line) -> float | None:
        value, slope = line.origin
        if not (-math.inf < slope < 0 and math.isfinite(value)):
            return None
        outer_limits = line.min_step, line.max_step, line.budget
        line.min_step, line.max_step = self.min_step, min(line.max_step, self.max_step)
        line.budget = min(line.budget, len(line.trials) + self.max_evaluations)
        try:
            first = min(max(self.choose_first_trial(line), self.min_step), line.max_step)
            step = self.search_from(line, first)
        except SearchEnded:
            return None
        finally:
            line.min_step, line.max_step, line.budget = outer_limits
        if step:
            line.remember(step)
        return step or None

    def choose_first_trial(self, line: Line) -> float:
        if self.initial_step is None:
            return line.initial_step
        return line.first_trial(self.initial_step)

    @abstractmethod
    def search_from(self, line: Line, step: float) -> float | None:
        """Search from the first trial. At the limits, the line raises `SearchEnded`."""


def wolfe_constants(c1: float, c2: float) -> tuple[float, float]:
    c1, c2 = arguments.number("c1", c1, high=1), arguments.number("c2", c2, high=1)
    if c2 < c1:
        raise ValueError(f"c2 must be at least c1, or no step may exist; got c1={c1}, c2={c2}")
    return c1, c2
