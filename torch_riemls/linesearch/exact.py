"""The exact line search."""

import math
from collections.abc import Iterator

from typing_extensions import Unpack

from .. import arguments
from .base import Limits
from .bracketing import Bracket, BracketingSearch
from .conditions import flattens
from .interpolation import Sample, secant
from .line import Line

_GROWTH = 4  # of a step, where the slopes suggest no minimizer


class Exact(BracketingSearch):
    """A local minimizer of φ, below φ(0). On a quadratic the second trial finds it.

    See `GuardedSearch` for the remaining arguments.

    Args:
        tolerance: It ends when |φ′(t)| ≤ tolerance·|φ′(0)|, or when the minimizer is enclosed
            to that fraction of t.
    """

    def __init__(self, tolerance: float = 1e-8, **limits: Unpack[Limits]) -> None:
        self.tolerance = arguments.number("tolerance", tolerance, high=1)
        super().__init__(**limits)

    def accepts(self, line: Line, step: float, bracket: Bracket) -> bool:
        enclosed = bracket.long.slope >= 0 and bracket.width <= self.tolerance * step
        flat = flattens(line, step, self.tolerance, strong=True)
        return line.change(step) < 0 and (flat or enclosed)

    def is_short(self, line: Line, step: float) -> bool:
        return line.change(step) < 0 and line.slope(step) < 0

    def extrapolate(self, before: Sample, last: Sample) -> float:
        zero = secant(before, last)
        return zero if zero > last.step else _GROWTH * last.step

    def narrow(self, bracket: Bracket) -> Iterator[float]:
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
