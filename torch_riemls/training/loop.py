"""One call of `step`: measure the gradient, test, and move. With a closure it may repeat that."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..arguments import is_built_in
from ..evaluate.calls import Calls
from ..interop import exceptions
from ..linesearch.base import LineSearch, ask
from ..linesearch.fixed import EstimatedStep
from ..linesearch.line import Context, Line
from ..report import Ending, Report, Status
from ..stopping import StoppingRule
from . import previous
from .closure import evaluate_again
from .engine import Batch, Engine, refuse_overflow
from .search import BatchSearch
from .update import Update
from .weight import Hyperparameters

# After so many batches in a row that were not finite, the run has failed and not the batch.
MOST_FAILURES_IN_A_ROW = 100

NOTHING_TO_MOVE = Ending(Status.SKIPPED, "no parameter can move")
_OUTLIER = Ending(Status.SKIPPED, "the gradient is hundreds of times as large as usual")
_SEARCH_FAILED = Ending(Status.SEARCH_FAILED, "the search found no acceptable step")
_STEP_TOO_SMALL = Ending(Status.STEP_TOO_SMALL, "the search reached its smallest step")
_SPENT = Ending(Status.MAX_EVALUATIONS, "the step's evaluations are used up (max_eval)")
_TAKEN_BACK = "the loss failed where the last step had ended, so that step was taken back."


@dataclass
class Step:
    """What the functions below share.

    Attributes:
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
    line_memory: dict[str, Any]
    stop: StoppingRule | None
    report: Report
    calls: Calls | None = None

    @property
    def has_closure(self) -> bool:
        return self.calls is not None and self.calls.has_closure

    @property
    def remaining(self) -> float:
        """How many more evaluations this step may make."""
        return self.calls.cap - self.calls.count if self.calls and self.has_closure else 0


def train(step: Step, loss: Tensor | float, error: Exception | None = None) -> Ending:
    """The rest of a step whose gradients are in the parameters.

    Args:
        error: What the closure raised instead, if the last step may be to blame.
    """
    report, last_loss = step.report, math.nan
    for _ in range(max(step.options["max_iter"], 1) - 1):
        end = _iteration(step, loss, error, last_loss)
        if (end and end is not _OUTLIER) or not step.has_closure:
            return end or _last_iteration(step)
        if step.remaining < 1:
            return _agreed(step, _ask_rule(step)) or _SPENT
        last_loss = report.loss
        loss, error = _evaluate(step, is_new_batch=True)
    return _iteration(step, loss, error, last_loss) or _last_iteration(step)


def _iteration(
    step: Step, loss: Tensor | float, error: Exception | None, last_loss: float
) -> Ending | None:
    batch = _measure(step, loss)
    if fault := _fault(step, batch):
        if (earlier := _take_back(step, error)) is None:
            return _skip_failed_batch(step, fault)
        batch = earlier
    step.engine.schedule.failures_in_a_row = 0
    if not batch.buckets:
        return NOTHING_TO_MOVE
    if step.report.iterations and not step.search.needs_loss:
        step.report.loss_change = step.report.loss - last_loss
    return _test(step, batch) or _move(step, batch)


def _last_iteration(step: Step) -> Ending:
    last = Ending(Status.MAX_ITERATIONS, f"iteration {step.report.iterations} was the last")
    return _agreed(step, _ask_rule(step)) or last


def _measure(step: Step, loss: Tensor | float) -> Batch:
    batch = step.engine.measure(step.params, step.names, step.moving, loss)
    step.report.loss, step.report.grad_norm = batch.loss, batch.grad_norm
    return batch


def _fault(step: Step, batch: Batch) -> str | None:
    if step.has_closure and not math.isfinite(batch.loss):
        return "loss"
    return None if math.isfinite(batch.grad_norm) else "gradient"


def _skip_failed_batch(step: Step, fault: str) -> Ending:
    message, schedule = f"the {fault} is not finite (NaN or infinite)", step.engine.schedule
    schedule.failures_in_a_row += 1
    if schedule.failures_in_a_row >= MOST_FAILURES_IN_A_ROW:
        raise FloatingPointError(
            f"In {schedule.failures_in_a_row} steps in a row, {message}, so training has stopped. "
            "The weights are those of the last good step. Check the inputs, and look for the "
            "operation that fails with torch.autograd.detect_anomaly."
        )
    return Ending(Status.NON_FINITE, message)


def _evaluate(step: Step, is_new_batch: bool = False) -> tuple[Tensor | float, Exception | None]:
    assert step.calls is not None
    return evaluate_again(step.calls, is_new_batch)


def _take_back(step: Step, error: Exception | None) -> Batch | None:
    """The batch has failed where the last step ended. Try it where that step began.

    If it fails there too, the batch is to blame and not the step, and the weights stay.
    """
    calls, states = step.calls, step.engine.state
    if calls:
        calls.replay.restore_buffers()  # they may hold NaN too
    if calls and step.has_closure and previous.exist(states.values()):
        previous.swap(states)
        is_cured = step.remaining < 1  # it cannot be checked, and one step is little to lose
        try:
            batch = None if is_cured else _measure(step, _evaluate(step)[0])
            is_cured = batch is None or not _fault(step, batch)
        finally:
            if not is_cured:
                previous.swap(states)
        if is_cured:
            for state in (state for state in states.values() if "previous" in state):
                state["rate"].back_off()
            previous.forget(states.values())
            if batch and not step.report.iterations:
                calls.first_result = calls.last_result
            step.report.failed_trials += 1
            advice = exceptions.advice(error) if error else _TAKEN_BACK
            calls.warnings.setdefault("failed trial", advice)
            return batch
    if error:
        raise error
    return None


def _test(step: Step, batch: Batch) -> Ending | None:
    """Asked before each iteration."""
    end = _ask_rule(step) or _test_convergence(step, batch)
    if not end and not step.options["max_iter"]:
        end = Ending(Status.MAX_ITERATIONS, "max_iter=0 is reached")
    if not end and step.search.needs_loss and step.remaining < 1:
        end = _SPENT
    return _agreed(step, end)


def _test_convergence(step: Step, batch: Batch) -> Ending | None:
    """One batch without a gradient says nothing, unless the step is to iterate on it."""
    tolerance_grad, tolerance_change = (step.options[f"tolerance_{x}"] for x in ("grad", "change"))
    if not batch.grad_norm and step.options["max_iter"] > 1:
        return Ending(Status.CONVERGED, "the gradient is zero")
    if tolerance_grad and batch.grad_norm <= tolerance_grad:
        return Ending(Status.CONVERGED, "the gradient is within tolerance_grad")
    if tolerance_change and step.report.iterations:
        change = min(abs(step.report.loss_change), previous.distance(step.engine.state))
        if change < tolerance_change:
            return Ending(Status.CONVERGED, "the change is within tolerance_change")
    return None


def _ask_rule(step: Step) -> Ending | None:
    if step.stop is None or step.calls is None:
        return None
    return step.calls.ask_rule(step.stop, step.report)


def _agreed(step: Step, end: Ending | None) -> Ending | None:
    return step.calls.ranks.agree(end) if step.calls else end


def _move(step: Step, batch: Batch) -> Ending | None:
    engine = step.engine
    batch = engine.without_outliers(batch)
    if not batch.buckets:
        if step.calls:
            step.calls.replay.restore_buffers()
        return _OUTLIER
    previous.forget(engine.state.values())
    for bucket in batch.buckets if step.has_closure else ():
        previous.remember(bucket)
    is_fixed_rule = is_built_in(step.search) and not step.search.needs_loss
    if end := _move_by_rule(step, batch) if is_fixed_rule else _move_by_search(step, batch):
        return end
    step.report.iterations += 1
    return None


def _line_context(step: Step, batch: Batch) -> Context:
    adapters = (members[0].kind.move.adapter for b in batch.buckets for members in b.stacks)
    radius = min(each.injectivity_radius if each else math.inf for each in adapters)
    return Context(
        iteration=step.engine.schedule.iteration,
        memory=step.line_memory,
        lr=step.lr,
        injectivity_radius=radius or math.inf,
    )


def _move_by_rule(step: Step, batch: Batch) -> Ending | None:
    """The rule does not look at the line, so each bucket moves before the next has a direction."""
    uses_estimates, size = isinstance(step.search, EstimatedStep), step.lr
    if not uses_estimates:
        unknown = math.nan, math.nan
        line = Line(lambda _: unknown, unknown, math.inf, 0, context=_line_context(step, batch))
        if not (size := ask(step.search, line)):
            return _STEP_TOO_SMALL
    refuse_overflow(batch, size)
    step.engine.accept(batch)
    try:
        step.report.step_size = step.engine.move(batch, size, uses_estimates)
    except BaseException:
        previous.swap(step.engine.state)
        previous.forget(step.engine.state.values())
        raise
    step.engine.count_step(batch)
    return None


def _move_by_search(step: Step, batch: Batch) -> Ending | None:
    report, sign = step.report, batch.weights[0].options.sign
    errors: list[Exception] = []

    def evaluate() -> float:
        loss, error = _evaluate(step)
        if error:
            errors.append(error)
            report.failed_trials += 1
        return sign * float(loss)

    step.engine.accept(batch)
    with ExitStack() as opened:
        buckets = (type(bucket)([members]) for bucket in batch.buckets for members in bucket.stacks)
        updates = [Update(each, opened.enter_context(each.open_states())) for each in buckets]
        search = BatchSearch(updates, sign * batch.loss, step.search.needs_loss)
        size, line = search.run(step.search, _line_context(step, batch), evaluate, step.remaining)
    step.engine.count_step(batch)
    report.nondescent_directions += search.lost_momentum
    if errors and step.calls:
        if not any(math.isfinite(value) for value, _ in line.trials.values()):
            raise errors[0]  # no step was short enough, so the weights were not the cause
        step.calls.warnings.setdefault("failed trial", exceptions.advice(errors[0]))
    if not size:
        if not batch.grad_norm:
            return Ending(Status.SKIPPED, "the gradient is zero")
        if step.has_closure and step.remaining < 1:
            return _SPENT
        return _STEP_TOO_SMALL if line.reached_min_step else _SEARCH_FAILED
    report.step_size = size
    if size in line.trials:
        report.loss, report.grad_norm = sign * line.trials[size][0], search.norms[size]
        report.loss_change = report.loss - batch.loss
    return None
