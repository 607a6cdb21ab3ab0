"""Rules that set the step without looking at the loss."""

import math

from .. import arguments
from .base import LineSearch
from .line import Line


def _length(given: float | None, line: Line) -> float:
    if given is not None:
        return given
    return line.injectivity_radius / 2 if math.isfinite(line.injectivity_radius) else 1.0


class EstimatedStep(LineSearch):
    """The default of the training optimizers: the step that they estimate from the gradients."""

    needs_loss = False

    def search(self, line: Line) -> float | None:
        return line.initial_step


class Constant(LineSearch):
    """The same step every time, times `lr`.

    Args:
        step: By default half the injectivity radius, or 1 where that is infinite or unknown.
    """

    needs_loss = False

    def __init__(self, step: float | None = None) -> None:
        self.step = None if step is None else arguments.number("step", step)

    def search(self, line: Line) -> float | None:
        return min(line.lr * _length(self.step, line), line.max_step)


class Decreasing(LineSearch):
    """The step (length − i·subtrahend)·factor^i / (i + shift)^exponent, times `lr`.

    Iterations count from i = 1, and `length` defaults as `Constant`'s step does. The rule gives
    up once the step is no longer above `min_step`.

    Examples:
        >>> line = Line.from_function(lambda t: (-t, -1), iteration=3)
        >>> Decreasing(length=2).search(line)
        0.5
    """

    needs_loss = False

    def __init__(
        self,
        length: float | None = None,
        factor: float = 1.0,
        subtrahend: float = 0.0,
        exponent: float = 1.0,
        shift: float = 0.0,
        *,
        min_step: float = 0.0,
    ) -> None:
        self.length = None if length is None else arguments.number("length", length)
        self.factor = arguments.number("factor", factor, high=1, ends="(]")
        self.subtrahend = arguments.number("subtrahend", subtrahend, ends="[)")
        self.exponent = arguments.number("exponent", exponent, ends="[)")
        self.shift = arguments.number("shift", shift, low=-1)
        self.min_step = arguments.number("min_step", min_step, ends="[)")

    def search(self, line: Line) -> float | None:
        i = line.iteration + 1
        length = _length(self.length, line) - i * self.subtrahend
        step = line.lr * length * self.factor**i * (i + self.shift) ** -self.exponent
        if step <= self.min_step:
            line.reached_min_step = True
            return None
        return min(step, line.max_step)
