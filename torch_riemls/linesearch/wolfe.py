"""Two searches for the weak Wolfe conditions."""

import math
from collections.abc import Iterator

from typing_extensions import Unpack

from .base import Limits, wolfe_constants
from .bracketing import Bracket, BracketingSearch
from .conditions import decreases, flattens
from .interpolation import Sample, cubic, secant, within
from .line import Line

# An extrapolated step grows by a factor between these: enough to progress, too little to overflow.
_EXTRAPOLATION = 2, 10
# An interpolated step keeps this fraction of the interval away from its ends, so that it shrinks.
_MARGIN = 0.1


class Wolfe(BracketingSearch):
    """A step with φ(t) ≤ φ(0) + c1·t·φ′(0) and φ′(t) ≥ c2·φ′(0) (Wolfe, 1969; Powell, 1976).

    It extrapolates until the first condition fails, then narrows by cubic interpolation. See
    `GuardedSearch` for the remaining arguments.
    """

    def __init__(self, c1: float = 1e-4, c2: float = 0.9, **limits: Unpack[Limits]) -> None:
        self.c1, self.c2 = wolfe_constants(c1, c2)
        super().__init__(**limits)

    def accepts(self, line: Line, step: float, bracket: Bracket) -> bool:
        return decreases(line, step, self.c1) and flattens(line, step, self.c2)

    def is_short(self, line: Line, step: float) -> bool:
        return decreases(line, step, self.c1)

    def extrapolate(self, before: Sample, last: Sample) -> float:
        zero = secant(before, last) if last.slope > before.slope else math.inf
        return within(zero, *(factor * last.step for factor in _EXTRAPOLATION))

    def narrow(self, bracket: Bracket) -> Iterator[float]:
        while True:
            short, long, margin = bracket.short, bracket.long, _MARGIN * bracket.width
            yield within(cubic(short, long), short.step + margin, long.step - margin)


class BinaryWolfe(Wolfe):
    """`Wolfe`'s conditions by doubling and bisection (Huang's thesis, 2014, algorithm 7)."""

    def extrapolate(self, before: Sample, last: Sample) -> float:
        return 2 * last.step

    def narrow(self, bracket: Bracket) -> Iterator[float]:
        while True:
            yield bracket.middle
