"""Hager and Zhang's search, for a loss with few good digits."""

from collections.abc import Iterator

from typing_extensions import Unpack

from .. import arguments
from .base import Limits, wolfe_constants
from .bracketing import Bracket, BracketingSearch
from .conditions import decreases, flattens
from .interpolation import Sample, secant
from .line import Line

_GROWTH = 5  # the paper's ρ, by which a step that is too short grows
_LEAST_PROGRESS = 0.66  # the paper's γ: a bracket that has not shrunk by this factor is bisected


class HagerZhang(BracketingSearch):
    """Wolfe's conditions or their approximate form, by double secant steps.

    The approximate conditions are (2·c1 − 1)·φ′(0) ≥ φ′(t) ≥ c2·φ′(0) and
    φ(t) ≤ φ(0) + epsilon·|φ(0)|. They stay decidable after differences of the loss have drowned
    in rounding (Hager and Zhang, SIAM J. Optim. 16, 2005). See `GuardedSearch` for the remaining
    arguments.
    """

    def __init__(
        self, c1: float = 0.1, c2: float = 0.9, epsilon: float = 1e-6, **limits: Unpack[Limits]
    ) -> None:
        self.c1, self.c2 = wolfe_constants(arguments.number("c1", c1, high=0.5), c2)
        self.epsilon = arguments.number("epsilon", epsilon, ends="[)")
        super().__init__(**limits)

    def _is_low(self, line: Line, step: float) -> bool:
        return line.change(step) <= self.epsilon * abs(line.value(0))

    def accepts(self, line: Line, step: float, bracket: Bracket) -> bool:
        approximate = line.slope(step) <= (2 * self.c1 - 1) * line.slope(0)
        decreased = decreases(line, step, self.c1) or (approximate and self._is_low(line, step))
        return decreased and flattens(line, step, self.c2)

    def is_short(self, line: Line, step: float) -> bool:
        return line.slope(step) < 0 and self._is_low(line, step)

    def extrapolate(self, before: Sample, last: Sample) -> float:
        return _GROWTH * last.step

    def narrow(self, bracket: Bracket) -> Iterator[float]:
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
