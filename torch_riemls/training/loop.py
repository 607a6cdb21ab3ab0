"""One call of `step`: measure the gradient, test, and move. With a closure it may repeat that."""

import itertools
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..arguments import is_built_in
from ..evaluate.calls import Calls, Result
from ..interop import exceptions
from ..linesearch.base import LineSearch, ask
from ..linesearch.fixed import EstimatedStep
from ..linesearch.line import Context, Line
from ..report import NOTHING_TO_MOVE, Ending, Report, Status
from ..solve.reasons import Reason
from ..stopping import StoppingRule
from . import previous
from .engine import Batch, Engine, refuse_overflow
from .search import BatchSearch
from .update import Update
from .weight import Hyperparameters

# After so many batches in a row that were not finite, the run has failed and not the batch.
MOST_FAILURES_IN_A_ROW = 100

_OUTLIER = Ending(Status.SKIPPED, "the gradient is hundreds of times as large as usual")
_SPENT = Reason.MAX_EVALUATIONS.ending
_TAKEN_BACK = "the loss failed where the last step had ended, so that step was taken back."


@dataclass
class Step:
    """All that one call of `step` works with.

    Attributes:
        names: Gives those of the parameters, for messages.
        moving: The options of the parameters that have a gradient and a rate, by position.
        lr: The largest of their rates.
        options: Those that all parameter groups share.
        calls: `None` in the ordinary loop, which needs neither a closure nor other ranks.
    """

    engine: Engine
    params: list[Tensor]
    names: Callable[[], list[str]]
    moving: dict[int, Hyperparameters]
    lr: float
    options: dict[str, Any]
    search: LineSearch
    stop: StoppingRule | None
    report: Report
    calls: Calls | None

    def run(self, loss: Tensor | float, error: Exception | None = None) -> Ending:
        """The parameters hold their gradients.

        Args:
            error: What the closure raised instead, if the last step may be to blame.
        """
        for count in itertools.count(1):
            end = self._iterate(loss, error)
            is_last = count >= self.options["max_iter"] or not self._has_closure
            if end and (is_last or end is not _OUTLIER):
                return end
            if is_last or self._spare_evaluations < 1:
                break
            loss, error = self._evaluate(is_new_batch=True)
        last = Ending(Status.MAX_ITERATIONS, f"iteration {self.report.iterations} was the last")
        return self._ask_rule_and_ranks(None) or (last if is_last else _SPENT)

    def _iterate(self, loss: Tensor | float, error: Exception | None) -> Ending | None:
        last_loss, batch = self.report.loss, self._measure(loss)
        if fault := self._fault(batch):
            if (earlier := self._take_back(error)) is None:
                return self._skip_failed_batch(fault)
            batch = earlier
        self.engine.schedule.failures_in_a_row = 0
        if not batch.buckets:
            return NOTHING_TO_MOVE
        if self.report.iterations and not self.search.needs_loss:
            self.report.loss_change = batch.loss - last_loss
        return self._ask_rule_and_ranks(self._test(batch)) or self._move(batch)

    def _measure(self, loss: Tensor | float) -> Batch:
        batch = self.engine.measure(self.params, self.names, self.moving, loss)
        self.report.loss, self.report.grad_norm = batch.loss, batch.grad_norm
        return batch

    def _move(self, batch: Batch) -> Ending | None:
        if not (batch := self.engine.without_outliers(batch)).buckets:
            self._restore_buffers()
            return _OUTLIER
        previous.replace(self.engine.state, batch.buckets if self._has_closure else [])
        is_fixed_rule = is_built_in(self.search) and not self.search.needs_loss
        if end := self._move_by_rule(batch) if is_fixed_rule else self._move_by_search(batch):
            return end
        self.report.iterations += 1
        return None

    def _move_by_rule(self, batch: Batch) -> Ending | None:
        """The rule does not look at the line, so a bucket moves before the next has a direction."""
        uses_estimates, size = isinstance(self.search, EstimatedStep), self.lr
        if not uses_estimates:
            unknown = math.nan, math.nan
            line = Line(lambda _: unknown, unknown, math.inf, 0, context=self._line_context(batch))
            if not (size := ask(self.search, line)):
                return Reason.STEP_TOO_SMALL.ending
        refuse_overflow(batch, size)
        self.engine.accept(batch)
        try:
            self.report.step_size = self.engine.move(batch, size, uses_estimates)
        except BaseException:
            previous.swap(self.engine.state)
            previous.forget(self.engine.state)
            raise
        self.engine.count_step(batch)
        return None

    def _move_by_search(self, batch: Batch) -> Ending | None:
        report, sign = self.report, batch.weights[0].options.sign
        errors: list[Exception] = []

        def evaluate() -> float:
            loss, error = self._evaluate()
            if error:
                errors.append(error)
                report.failed_trials += 1
            return sign * float(loss)

        self.engine.accept(batch)
        with ExitStack() as opened:
            stacks = (type(each)([members]) for each in batch.buckets for members in each.stacks)
            updates = [Update(each, opened.enter_context(each.open_states())) for each in stacks]
            search = BatchSearch(updates, sign * batch.loss, self.search.needs_loss)
            context = self._line_context(batch)
            size, line = search.run(self.search, context, evaluate, self._spare_evaluations)
        self.engine.count_step(batch)
        report.nondescent_directions += search.lost_momentum
        if errors and self.calls:
            if not any(math.isfinite(value) for value, _ in line.trials.values()):
                raise errors[0]  # no step was short enough, so the weights were not the cause
            self.calls.warnings.setdefault("failed trial", exceptions.advice(errors[0]))
        if not size:
            if not batch.grad_norm:
                return Ending(Status.SKIPPED, "the gradient is zero")
            if self._has_closure and self._spare_evaluations < 1:
                return _SPENT
            return (Reason.STEP_TOO_SMALL if line.reached_min_step else Reason.SEARCH_FAILED).ending
        report.step_size = size
        if size in line.trials:
            report.loss, report.grad_norm = sign * line.trials[size][0], search.norms[size]
            report.loss_change = report.loss - batch.loss
        return None

    def _line_context(self, batch: Batch) -> Context:
        adapters = (weight.kind.retraction.adapter for weight in batch.weights)
        radius = min(each.injectivity_radius if each else math.inf for each in adapters)
        return Context(
            iteration=self.engine.schedule.iteration,
            memory=self.engine.line_memory,
            lr=self.lr,
            injectivity_radius=radius or math.inf,
        )

    # When to stop.

    def _test(self, batch: Batch) -> Ending | None:
        """One batch without a gradient says nothing, unless the step is to iterate on it."""
        options, report = self.options, self.report
        if not batch.grad_norm and options["max_iter"] > 1:
            return Reason.ZERO_GRADIENT.ending
        if options["tolerance_grad"] and batch.grad_norm <= options["tolerance_grad"]:
            return Reason.SMALL_GRADIENT.ending
        if options["tolerance_change"] and report.iterations:
            change = min(abs(report.loss_change), previous.distance(self.engine.state))
            if change < options["tolerance_change"]:
                return Reason.SMALL_CHANGE.ending
        if not options["max_iter"]:
            return Ending(Status.MAX_ITERATIONS, "max_iter=0 is reached")
        return _SPENT if self.search.needs_loss and self._spare_evaluations < 1 else None

    def _ask_rule_and_ranks(self, end: Ending | None) -> Ending | None:
        if self.calls is None:
            return end
        by_rule = None if self.stop is None else self.calls.ask_rule(self.stop, self.report)
        return self.calls.ranks.agree(by_rule or end)

    # Batches that fail.

    def _fault(self, batch: Batch) -> str | None:
        if self._has_closure and not math.isfinite(batch.loss):
            return "loss"
        return None if math.isfinite(batch.grad_norm) else "gradient"

    def _take_back(self, error: Exception | None) -> Batch | None:
        """The batch has failed where the last step ended. Try it where that step began.

        If it fails there too, the batch is to blame and not the step, and the weights stay.
        """
        calls, states = self.calls, self.engine.state
        self._restore_buffers()  # they may hold NaN too
        batch, is_cured = None, False
        if self._has_closure and previous.exist(states):
            previous.swap(states)
            try:  # if no evaluation is left to check it, one step is little to lose
                batch = self._measure(self._evaluate()[0]) if self._spare_evaluations >= 1 else None
                is_cured = batch is None or not self._fault(batch)
            finally:
                if not is_cured:
                    previous.swap(states)
        if not (is_cured and calls):
            if error:
                raise error
            return None
        for state in (state for state in states.values() if "previous" in state):
            state["rate"].back_off()
        previous.forget(states)
        if batch and not self.report.iterations:
            calls.first_result = calls.last_result
        self.report.failed_trials += 1
        advice = exceptions.advice(error) if error else _TAKEN_BACK
        calls.warnings.setdefault("failed trial", advice)
        return batch

    def _skip_failed_batch(self, fault: str) -> Ending:
        message, schedule = f"the {fault} is not finite (NaN or infinite)", self.engine.schedule
        schedule.failures_in_a_row += 1
        if schedule.failures_in_a_row >= MOST_FAILURES_IN_A_ROW:
            raise FloatingPointError(
                f"In {schedule.failures_in_a_row} steps in a row, {message}, so training has "
                "stopped. The weights are those of the last good step. Check the inputs, and look "
                "for the operation that fails with torch.autograd.detect_anomaly."
            )
        return Ending(Status.NON_FINITE, message)

    # The closure.

    @property
    def _has_closure(self) -> bool:
        return self.calls is not None and self.calls.has_closure

    @property
    def _spare_evaluations(self) -> float:
        return self.calls.cap - self.calls.count if self.calls and self._has_closure else 0

    def _evaluate(self, is_new_batch: bool = False) -> tuple[Tensor | float, Exception | None]:
        """The loss where the parameters are now, or NaN; and the closure's exception, if any."""
        assert self.calls is not None
        call = self.calls.again(lambda: torch.zeros(()), is_new_batch)
        if call.result is not Result.LOSS:
            return math.nan, None if call.result is Result.NO_LOSS else self.calls.error_of(call)
        self.calls.ranks.average_gradients()
        return call.loss, None

    def _restore_buffers(self) -> None:
        if self.calls:
            self.calls.replay.restore_buffers()
