"""Why each member has ended: its status, the user's rules and budgets, the bar, the warning."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import arguments, stopping
from ..report import OptimizationWarning, Status
from ..whole_runs import iteration_limit, progress_bar
from .function import BatchFunction
from .report import EachReport, code_of

_RUNNING, _CONVERGED = code_of(Status.RUNNING), code_of(Status.CONVERGED)
_BUDGET_ADVICE = "pass a larger budget, or a goal"
_ADVICE = {
    Status.NON_FINITE: "the loss or the gradient is NaN or infinite at the start",
    Status.SEARCH_FAILED: "the gradient may be wrong, or the loss non-smooth, unbounded or noisy",
    Status.STEP_TOO_SMALL: "the loss may have a kink here, be noisy or flat, or end at a wall",
    Status.MAX_ITERATIONS: _BUDGET_ADVICE,
    Status.MAX_EVALUATIONS: _BUDGET_ADVICE,
    Status.MAX_TIME: _BUDGET_ADVICE,
}


class Limits:
    """The user's ways to end a member, checked."""

    def __init__(
        self,
        stop: stopping.StoppingRule | None,
        callback: Callable[[Any], Any] | None,
        max_iter: int | None = None,
    ) -> None:
        self.stop = None if stop is None else stopping.checked(stop)
        self.callback = callback
        if callback is not None:
            arguments.function("callback", callback, "(report) -> None or bool")
        self.max_eval = stopping.count_limit(stop, stopping.MaxEvaluations)
        self.max_iter = iteration_limit(stop)
        if max_iter is not None:
            self.max_iter = arguments.count("max_iter", max_iter, least=0)


class Statuses:
    """The status of each member, as a column of `codes`. The first one that it is given stays."""

    def __init__(self, function: BatchFunction, limits: Limits) -> None:
        self._function, self._limits = function, limits
        self.codes = function.space.full(_RUNNING)

    @property
    def running(self) -> Tensor:
        return self.codes == _RUNNING

    @property
    def limits_may_apply(self) -> bool:
        """Known on the host, since no member has made more iterations than there were calls."""
        limits, calls = self._limits, self._function.evaluations
        return bool(limits.stop or limits.callback) or calls >= min(
            limits.max_iter, limits.max_eval
        )

    def end(self, which: Tensor, status: Status) -> None:
        self.codes = self.codes.masked_fill(which & self.running, code_of(status))

    def apply_limits(
        self, x: Tensor, iterations: Tensor, moves: Tensor, report: Callable[[], Any]
    ) -> None:
        """Ask the stopping rule, the budgets and, if a member has moved, the callback.

        Args:
            x: The accepted points, which the parameters hold while the user's code runs.
            report: Makes what that code is shown.
        """
        function, limits = self._function, self._limits

        def ask(question: Callable[[Any], Tensor]) -> Tensor:
            function.space.write(x)
            state = report()
            return function.replay.call_without_grad(lambda: question(state))

        if (rule := limits.stop) is not None:
            codes = ask(lambda state: self._codes_from(rule, state))
            self.codes = torch.where(self.running, codes, self.codes)
        self.end(iterations >= limits.max_iter, Status.MAX_ITERATIONS)
        if (callback := limits.callback) is not None and moves.any():
            self.end(ask(lambda state: self._as_mask(callback(state))), Status.STOPPED)
        if function.remaining < 1:
            self.end(self.running, Status.MAX_EVALUATIONS)

    def _codes_from(self, rule: stopping.StoppingRule, report: Any) -> Tensor:
        """The status that the rule gives each member: `running` where it is not met."""
        if not (parts := stopping.parts_of(rule)):
            return torch.where(self._as_mask(rule.is_met(report)), code_of(rule.status), _RUNNING)
        first, second = (self._codes_from(each, report) for each in parts[:2])
        either = torch.where((first == _RUNNING) | (second == _CONVERGED), second, first)
        if parts[2]:  # both must be met
            return either.masked_fill((first == _RUNNING) | (second == _RUNNING), _RUNNING)
        return either

    def _as_mask(self, answer: Any) -> Tensor:
        """Whom a callback or a rule ends. It gives one answer for all members, or one for each."""
        mask = torch.zeros_like(self.codes, dtype=torch.bool)
        if not isinstance(answer, Tensor) or answer.numel() == 1:
            return mask.fill_(bool(answer))
        if answer.shape != (len(mask),) or answer.dtype != torch.bool:
            raise ValueError(
                "A callback or a stopping rule must return None, a bool, or a mask of the shape "
                f"({len(mask)},), not a {answer.dtype} tensor of the shape {tuple(answer.shape)}."
            )
        return mask.copy_(answer.unsqueeze(-1))


def members_bar(solver: str, count: int, progress: bool | None) -> "tqdm[Any]":
    # With `miniters=0` it is redrawn even while no member finishes.
    return progress_bar(progress, desc=solver, total=count, unit=" problems", miniters=0)


def show_finished(bar: "tqdm[Any]", finished: int, evaluations: int) -> None:
    if not bar.disable:
        bar.set_postfix_str(f"{evaluations} evaluations", refresh=False)
        bar.update(finished - bar.n)


def warn_of_failures(solver: str, report: EachReport) -> None:
    """A member that the user's own callback or rule has stopped is no failure."""
    if (report.converged | report.has_status(Status.STOPPED)).all():
        return
    counts = Counter(status for status in report.status if status in _ADVICE)
    reasons = "; ".join(f"{n} {status} ({_ADVICE[status]})" for status, n in counts.most_common())
    warnings.warn(
        f"{solver}: {counts.total()} of {len(report.loss)} problems did not converge: {reasons}. "
        "Each is at its last accepted point. report.status says which they are.",
        OptimizationWarning,
        stacklevel=3,
    )
