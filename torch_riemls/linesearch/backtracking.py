"""Backtracking: shorten the first trial until it is acceptable."""

import math
from typing import Any

from typing_extensions import Unpack

from .. import arguments
from .base import GuardedSearch, Limits
from .conditions import SufficientDecrease, Test
from .interpolation import cubic, quadratic, within
from .line import InitialStep, Line

_WIDEST_RANGE = 1e-18  # the default budget lets the first trial shrink by this factor
# An interpolated step stays between these fractions of the rejected one, so that the search neither
# collapses nor crawls (Dennis and Schnabel, 1983, section 6.3).
_SAFEGUARDS = 0.1, 0.5


class ShrinkingSearch(GuardedSearch):
    """Multiplies a rejected step by `contraction`, or interpolates if that is `None`."""

    def __init__(self, contraction: float | None, **limits: Unpack[Limits]) -> None:
        if contraction is not None:
            contraction = arguments.number("contraction", contraction, high=1)
        self.contraction = contraction
        if limits.get("max_evaluations") is None:
            limits["max_evaluations"] = math.ceil(math.log(_WIDEST_RANGE, contraction or 0.5))
        super().__init__(**limits)

    def backtrack(self, line: Line, step: float, is_acceptable: Test) -> float:
        while step > 0 and not (line.value(step) < math.inf and is_acceptable(line, step)):
            step = step * self.contraction if self.contraction else _interpolate(line, step)
        return step


def _interpolate(line: Line, step: float) -> float:
    start, end = line.sample(0), line.sample(step)
    minimizer = cubic(start, end)
    if not 0 < minimizer < step:
        minimizer = quadratic(start, end)
    return within(minimizer, *(fraction * step for fraction in _SAFEGUARDS))


class Backtracking(ShrinkingSearch):
    """The longest of the steps initial_step·contraction^k that meets `condition`.

    Shortening a step cannot mend a failed `Curvature` condition, so with one this search may
    give up where `Wolfe` would succeed. See `GuardedSearch` for the remaining arguments.

    Args:
        condition: A callable `(line, step) -> bool`; by default `SufficientDecrease()`.
    """

    def __init__(
        self,
        condition: Test | None = None,
        initial_step: "InitialStep | None" = None,
        contraction: float = 0.5,
        **limits: Any,
    ) -> None:
        condition = SufficientDecrease() if condition is None else condition
        self.condition = arguments.function("condition", condition, "(line, step) -> bool")
        super().__init__(contraction, initial_step=initial_step, **limits)

    def search_from(self, line: Line, step: float) -> float:
        return self.backtrack(line, step, self.condition)
