"""Searches that lengthen the step until it is too long, then narrow the interval."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from .. import arguments
from .base import GuardedSearch, wolfe_constants
from .conditions import decreases, flattens
from .interpolation import Sample, cubic, secant, within
from .line import InitialStep, Line

# An interval that two trials have not cut to this share is bisected.
_LEAST_PROGRESS = 0.66
# An extrapolated step grows by a factor between these: enough to progress, too little to overflow.
_EXTRAPOLATION = 2, 10
# An interpolated step keeps this share of the interval away from its ends, so that it shrinks.
_MARGIN = 0.1
# The growth of a step where the slopes suggest no minimizer. The second is Hager and Zhang's ρ.
_EXACT_GROWTH, _HAGER_ZHANG_GROWTH = 4, 5


@dataclass
class _Bracket:
    """An acceptable step lies between a step that is too short and one that is too long."""

    short: Sample
    long: Sample = Sample(math.inf, math.inf, math.nan)

    @property
    def width(self) -> float:
        return self.long.step - self.short.step

    @property
    def middle(self) -> float:
        return (self.short.step + self.long.step) / 2

    def holds(self, step: float) -> bool:
        return self.short.step < step < self.long.step


class _Bracketing(GuardedSearch):
    def search_from(self, line: Line, step: float) -> float | None:
        bracket = _Bracket(line.sample(0))
        steps = itertools.chain(self._lengthen(line, bracket, step), self._narrow(bracket))
        for step in steps:
            if not bracket.holds(step):  # at `max_step`, or no float is left between the ends
                break
            if self._accepts(line, step, bracket):
                return step
            if self._is_short(line, step):
                bracket.short = line.sample(step)
            else:
                bracket.long = line.sample(step)
        return None

    def _lengthen(self, line: Line, bracket: _Bracket, step: float) -> Iterator[float]:
        while bracket.long.step == math.inf:
            before = bracket.short
            yield step
            step = min(self._extrapolate(before, bracket.short), line.max_step)

    @abstractmethod
    def _extrapolate(self, before: Sample, last: Sample) -> float: ...

    @abstractmethod
    def _accepts(self, line: Line, step: float, bracket: _Bracket) -> bool: ...

    @abstractmethod
    def _is_short(self, line: Line, step: float) -> bool: ...

    @abstractmethod
    def _narrow(self, bracket: _Bracket) -> Iterator[float]:
        """Steps inside the bracket, which the caller updates after each."""


class Wolfe(_Bracketing):
    """A step with φ(t) ≤ φ(0) + c1·t·φ′(0) and φ′(t) ≥ c2·φ′(0) (Wolfe, 1969; Powell, 1976).

    It extrapolates until the first condition fails, then narrows by cubic interpolation. See
    `GuardedSearch` for the remaining arguments.
    """

    def __init__(
        self,
        c1: float = 1e-4,
        c2: float = 0.9,
        *,
        initial_step: "InitialStep | None" = None,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int = 60,
    ) -> None:
        self.c1, self.c2 = wolfe_constants(c1, c2)
        super().__init__(initial_step, min_step, max_step, max_evaluations)

    def _accepts(self, line: Line, step: float, bracket: _Bracket) -> bool:
        return decreases(line, step, self.c1) and flattens(line, step, self.c2)

    def _is_short(self, line: Line, step: float) -> bool:
        return decreases(line, step, self.c1)

    def _extrapolate(self, before: Sample, last: Sample) -> float:
        zero = secant(before, last) if last.slope > before.slope else math.inf
        return within(zero, *(factor * last.step for factor in _EXTRAPOLATION))

    def _narrow(self, bracket: _Bracket) -> Iterator[float]:
        while True:
            short, long, margin = bracket.short, bracket.long, _MARGIN * bracket.width
            yield within(cubic(short, long), short.step + margin, long.step - margin)


class BinaryWolfe(Wolfe):
    """`Wolfe`'s conditions by doubling and bisection (Huang's thesis, 2014, algorithm 7)."""

    def _extrapolate(self, before: Sample, last: Sample) -> float:
        return 2 * last.step

    def _narrow(self, bracket: _Bracket) -> Iterator[float]:
        while True:
            yield bracket.middle


class Exact(_Bracketing):
    """A local minimizer of φ, below φ(0). On a quadratic the second trial finds it.

    See `GuardedSearch` for the remaining arguments.

    Args:
        tolerance: It ends when |φ′(t)| ≤ tolerance·|φ′(0)|, or when the minimizer is enclosed
            to that share of t.
    """

    def __init__(
        self,
        tolerance: float = 1e-8,
        *,
        initial_step: "InitialStep | None" = None,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int = 60,
    ) -> None:
        self.tolerance = arguments.number("tolerance", tolerance, high=1)
        super().__init__(initial_step, min_step, max_step, max_evaluations)

    def _accepts(self, line: Line, step: float, bracket: _Bracket) -> bool:
        enclosed = bracket.long.slope >= 0 and bracket.width <= self.tolerance * step
        flat = flattens(line, step, self.tolerance, strong=True)
        return line.change(step) < 0 and (flat or enclosed)

    def _is_short(self, line: Line, step: float) -> bool:
        return line.change(step) < 0 and line.slope(step) < 0

    def _extrapolate(self, before: Sample, last: Sample) -> float:
        zero = secant(before, last)
        return zero if zero > last.step else _EXACT_GROWTH * last.step

    def _narrow(self, bracket: _Bracket) -> Iterator[float]:
        # Secants through the two newest samples converge superlinearly, and need no values,
        # which rounding blurs near a minimizer.
        older, newer = bracket.short, bracket.long
        moves = [math.inf, math.inf]
        while True:
            step = secant(older, newer)
            if not (bracket.holds(step) and abs(step - newer.step) < moves[-2] / 2):
                step = bracket.middle
            moves.append(abs(step - newer.step))
            yield step
            older, newer = newer, bracket.short if bracket.short.step == step else bracket.long


class HagerZhang(_Bracketing):
    """Wolfe's conditions or their approximate form, by double secant steps.

    The approximate conditions are (2·c1 − 1)·φ′(0) ≥ φ′(t) ≥ c2·φ′(0) and
    φ(t) ≤ φ(0) + epsilon·|φ(0)|. They stay decidable after differences of the loss have drowned
    in rounding (Hager and Zhang, SIAM J. Optim. 16, 2005). See `GuardedSearch` for the remaining
    arguments.
    """

    def __init__(
        self,
        c1: float = 0.1,
        c2: float = 0.9,
        epsilon: float = 1e-6,
        *,
        initial_step: "InitialStep | None" = None,
        min_step: float = 0.0,
        max_step: float = math.inf,
        max_evaluations: int = 60,
    ) -> None:
        self.c1, self.c2 = wolfe_constants(arguments.number("c1", c1, high=0.5), c2)
        self.epsilon = arguments.number("epsilon", epsilon, ends="[)")
        super().__init__(initial_step, min_step, max_step, max_evaluations)

    def _is_low(self, line: Line, step: float) -> bool:
        return line.change(step) <= self.epsilon * abs(line.value(0))

    def _accepts(self, line: Line, step: float, bracket: _Bracket) -> bool:
        approximate = line.slope(step) <= (2 * self.c1 - 1) * line.slope(0)
        decreased = decreases(line, step, self.c1) or (approximate and self._is_low(line, step))
        return decreased and flattens(line, step, self.c2)

    def _is_short(self, line: Line, step: float) -> bool:
        return line.slope(step) < 0 and self._is_low(line, step)

    def _extrapolate(self, before: Sample, last: Sample) -> float:
        return _HAGER_ZHANG_GROWTH * last.step

    def _narrow(self, bracket: _Bracket) -> Iterator[float]:
        while True:
            short, long, width = bracket.short, bracket.long, bracket.width
            if long.slope >= 0 and bracket.holds(step := secant(short, long)):
                yield step
                # The second secant runs through the end that has just moved, and its old place.
                moved = (short, bracket.short) if bracket.long is long else (long, bracket.long)
                if bracket.long.slope >= 0 and bracket.holds(step := secant(*moved)):
                    yield step
            if bracket.width > _LEAST_PROGRESS * width:
                yield bracket.middle
