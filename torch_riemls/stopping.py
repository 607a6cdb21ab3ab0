"""Rules that end a run. They combine with `|` (either) and `&` (both)."""

import math
from abc import ABC, abstractmethod

from . import arguments
from .report import Report, Status


class StoppingRule(arguments.PrintsAsCall, ABC):
    """Asked at the start of a step and after each iteration. A subclass defines `is_met`.

    Attributes:
        status: What the report says when this rule ends the run.

    Examples:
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


def checked(rule: StoppingRule) -> StoppingRule:
    if not isinstance(rule, StoppingRule):
        raise ValueError(f"stop must be a stopping rule, such as MaxTime(60), not {rule!r}")
    return rule


def rules_met(rule: StoppingRule, report: Report) -> list[StoppingRule]:
    """The simple rules within `rule` that end the run now. Each is asked exactly once."""
    if not isinstance(rule, _Pair):
        return [rule] if rule.is_met(report) else []
    first, second = rules_met(rule.first, report), rules_met(rule.second, report)
    return first + second if isinstance(rule, _Either) or (first and second) else []


def parts_of(rule: StoppingRule) -> tuple[StoppingRule, StoppingRule, bool] | None:
    """The two rules of `a | b` or `a & b`, and whether both must be met; else `None`."""
    return (rule.first, rule.second, isinstance(rule, _Both)) if isinstance(rule, _Pair) else None


def count_limit(rule: StoppingRule | None, kind: "type[_Budget]") -> float:
    """The number of iterations or evaluations at which the rule is sure to be met."""
    if not isinstance(rule, _Pair):
        return rule.count if isinstance(rule, kind) else math.inf
    limits = count_limit(rule.first, kind), count_limit(rule.second, kind)
    return min(limits) if isinstance(rule, _Either) else max(limits)


class _Pair(StoppingRule):
    def __init__(self, first: StoppingRule, second: StoppingRule) -> None:
        self.first, self.second = checked(first), checked(second)

    def is_met(self, report: Report) -> bool:
        return bool(rules_met(self, report))


class _Either(_Pair):
    def __repr__(self) -> str:
        return f"({self.first!r} | {self.second!r})"


class _Both(_Pair):
    def __repr__(self) -> str:
        return f"({self.first!r} & {self.second!r})"


class _Budget(StoppingRule):
    def __init__(self, count: int) -> None:
        self.count = arguments.count("count", count, least=0)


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
        self.seconds = arguments.number("seconds", seconds, ends="[]")

    def is_met(self, report: Report) -> bool:
        return report.seconds >= self.seconds


class _Goal(StoppingRule):
    status = Status.CONVERGED

    def __init__(self, threshold: float) -> None:
        self.threshold = arguments.number("threshold", threshold, ends="[)")


class GradientNormBelow(_Goal):
    """Converged when the Riemannian gradient's norm is below `threshold`."""

    def is_met(self, report: Report) -> bool:
        return report.grad_norm < self.threshold


class StepSizeBelow(_Goal):
    """Converged when an accepted `step_size` is below `threshold`."""

    def is_met(self, report: Report) -> bool:
        return (report.iterations > 0) & (report.step_size < self.threshold)


class LossChangeBelow(_Goal):
    """Converged when an iteration changes the loss by less than `threshold`."""

    def is_met(self, report: Report) -> bool:
        return abs(report.loss_change) < self.threshold


class LossBelow(_Goal):
    """Converged when the loss is below `threshold`."""

    def __init__(self, threshold: float) -> None:
        self.threshold = arguments.number("threshold", threshold, low=-math.inf)

    def is_met(self, report: Report) -> bool:
        return report.loss < self.threshold
