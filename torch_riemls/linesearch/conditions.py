"""Tests of a step. Each tests for acceptance, so that a NaN never passes."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from .. import arguments
from .line import Line

Test = Callable[[Line, float], bool]


class Condition(arguments.PrintsAsCall, ABC):
    """A callable `(line, step) -> bool` that combines with any other through `&`."""

    @abstractmethod
    def __call__(self, line: Line, step: float) -> bool: ...

    def __and__(self, other: Test) -> "Condition":
        return _Both(self, other)

    def __rand__(self, other: Test) -> "Condition":
        return _Both(other, self)


class _Both(Condition):
    def __init__(self, first: Test, second: Test) -> None:
        self.first = arguments.function("a condition", first, "(line, step) -> bool")
        self.second = arguments.function("a condition", second, "(line, step) -> bool")

    def __call__(self, line: Line, step: float) -> bool:
        return bool(self.first(line, step) and self.second(line, step))

    def __repr__(self) -> str:
        return f"{self.first!r} & {self.second!r}"


def decreases(line: Line, step: float, c1: float) -> bool:
    return line.change(step) <= c1 * step * line.origin[1]


def flattens(line: Line, step: float, c2: float, strong: bool = False) -> bool:
    if strong:
        return abs(line.slope(step)) <= c2 * abs(line.origin[1])
    return line.slope(step) >= c2 * line.origin[1]


class SufficientDecrease(Condition):
    """Armijo's condition: φ(t) ≤ φ(0) + c1·t·φ′(0)."""

    def __init__(self, c1: float = 1e-4) -> None:
        self.c1 = arguments.number("c1", c1, high=1)

    def __call__(self, line: Line, step: float) -> bool:
        return decreases(line, step, self.c1)


class Curvature(Condition):
    """Wolfe's condition: φ′(t) ≥ c2·φ′(0), or, if `strong`, |φ′(t)| ≤ c2·|φ′(0)|."""

    def __init__(self, c2: float = 0.9, strong: bool = False) -> None:
        self.c2 = arguments.number("c2", c2, high=1)
        self.strong = bool(strong)

    def __call__(self, line: Line, step: float) -> bool:
        return flattens(line, step, self.c2, self.strong)
