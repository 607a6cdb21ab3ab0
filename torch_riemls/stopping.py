"""Rules that end a run. They combine with `|` (either) and `&` (both)."""

import math
from abc import ABC, abstractmethod

from . import _arguments
from .report import Report, Status


class StoppingRule(_arguments.Settings, ABC):
    """Asked at the start of a step and after each iteration. A subclass defines `is_met`.

    Attributes:
        status: What the report says when this rule ends the run.

    >>> MaxIterations(100) | GradientNormBelow(1e-6)
    (MaxIterations(count=100) | GradientNormBelow(threshold=1e-06))
    """

    status: Status = Status.STOPPED

    @abstractmethod
    def is_met(self, report: Report) -> bool: ...

    def __or__(self, other: "StoppingRule") -> "StoppingRule":
        return _Either(self, other)

    def __and__(self, other: "StoppingRule") -> "StoppingRule":
        return _Both(self, other)

    def _met(self, report: Report) -> list["StoppingRule"]:
        """The simple rules that end the run now."""
        return [self] if self.is_met(report) else []

    def _cap(self, kind: "type[_Budget]") -> float:
        """The count at which this rule is sure to be met."""
        return self.count if isinstance(self, kind) else math.inf


def checked(rule: StoppingRule) -> StoppingRule:
    if not isinstance(rule, StoppingRule):
        raise ValueError(f"stop must be a stopping rule, such as MaxTime(60), not {rule!r}")
    return rule


class _Pair(StoppingRule):
    def __init__(self, first: StoppingRule, second: StoppingRule) -> None:
        self.first, self.second = checked(first), checked(second)

    def is_met(self, report: Report) -> bool:
        return bool(self._met(report))


class _Either(_Pair):
    def _met(self, report: Report) -> list[StoppingRule]:
        return self.first._met(report) + self.second._met(report)

    def _cap(self, kind: "type[_Budget]") -> float:
        return min(self.first._cap(kind), self.second._cap(kind))

    def __repr__(self) -> str:
        return f"({self.first!r} | {self.second!r})"


class _Both(_Pair):
    def _met(self, report: Report) -> list[StoppingRule]:
        first, second = self.first._met(report), self.second._met(report)
        return first + second if first and second else []

    def _cap(self, kind: "type[_Budget]") -> float:
        return max(self.first._cap(kind), self.second._cap(kind))

    def __repr__(self) -> str:
        return f"({self.first!r} & {self.second!r})"


class _Budget(StoppingRule):
    def __init__(self, count: int) -> None:
        self.count = _arguments.count("count", count, least=0)


class MaxIterations(_Budget):
    """Stop after `count` iterations."""

    status = Status.MAX_ITERATIONS

    def is_met(self, report: Report) -> bool:
        return report.iterations >= self.count


class MaxEvaluations(_Budget):
    """Stop after `count` calls of the closure, in the middle of a search if need be."""

    status = Status.MAX_EVALUATIONS

    def is_met(self, report: Report) -> bool:
        return report.evaluations >= self.count


class MaxTime(StoppingRule):
    """Stop at the end of the iteration in which `seconds` have passed."""

    status = Status.MAX_TIME

    def __init__(self, seconds: float) -> None:
        self.seconds = _arguments.number("seconds", seconds, ends="[]")

    def is_met(self, report: Report) -> bool:
        return report.seconds >= self.seconds


class _Goal(StoppingRule):
    status = Status.CONVERGED

    def __init__(self, threshold: float) -> None:
        self.threshold = _arguments.number("threshold", threshold, ends="[)")


class GradientNormBelow(_Goal):
    """Converged when the Riemannian gradient's norm is below `threshold`."""

    def is_met(self, report: Report) -> bool:
        return report.grad_norm < self.threshold


class StepSizeBelow(_Goal):
    """Converged when an accepted `step_size` is below `threshold`."""

    def is_met(self, report: Report) -> bool:
        return report.iterations > 0 and report.step_size < self.threshold


class LossChangeBelow(_Goal):
    """Converged when an iteration changes the loss by less than `threshold`."""

    def is_met(self, report: Report) -> bool:
        return abs(report.loss_change) < self.threshold


class LossBelow(_Goal):
    """Converged when the loss is below `threshold`."""

    def __init__(self, threshold: float) -> None:
        self.threshold = _arguments.number("threshold", threshold, low=-math.inf)

    def is_met(self, report: Report) -> bool:
        return report.loss < self.threshold
