"""One call of `step`: survey the batch, test, and move. With a closure it may repeat that."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..arguments import is_built_in
from ..geometry.adapted.product import least_radius
from ..linesearch.base import LineSearch, ask
from ..linesearch.cached import CachedFunction
from ..linesearch.fixed import Automatic
from ..linesearch.line import Context, Line
from ..objective import endings, exceptions
from ..objective.calls import Calls
from ..report import Ending, Report, Status
from ..stopping import StoppingRule
from . import previous
from .batch import evaluate_again
from .engine import Engine, Survey, Weights
from .search import BatchSearch

WILD = Ending(Status.SKIPPED, "the gradient is hundreds of times as large as usual")
NOTHING_TO_MOVE = Ending(Status.SKIPPED, "no parameter can move")
_SEARCH_FAILED = Ending(Status.SEARCH_FAILED, "the search found no acceptable step")
_STEP_TOO_SMALL = Ending(Status.STEP_TOO_SMALL, "the search reached its smallest step")
_SPENT = Ending(Status.MAX_EVALUATIONS, "the step's evaluations are used up (max_eval)")
_TAKEN_BACK = "the loss failed where the last step had ended, so that step was taken back."


@dataclass
class Run:
    """What the functions below share.

    Attributes:
        moving: The positions of the parameters that have a gradient and a rate.
        lr: The largest of their rates.
        options: Those that all parameter groups share.
        calls: `None` in the ordinary loop, which needs neither a closure nor other ranks.
    """

    engine: Engine
    weights: Weights
    moving: list[int]
    lr: float
    options: dict[str, Any]
    search: LineSearch
    line_memory: dict[str, Any]
    stop: StoppingRule | None
    report: Report
    calls: Calls | None = None
    params: list[Tensor] = field(init=False)

    def __post_init__(self) -> None:
        self.params = [self.weights.params[index] for index in self.moving]
        self.sign = -1.0 if self.options["maximize"] else 1.0

    @property
    def has_closure(self) -> bool:
        return self.calls is not None and self.calls.has_closure

    @property
    def remaining(self) -> float:
        """How many more evaluations this step may make."""
        return self.calls.cap - self.calls.count if self.calls and self.has_closure else 0


def train(run: Run, loss: Tensor | float, error: Exception | None = None) -> Ending:
    """The rest of a step whose gradients are in the parameters.

    Args:
        error: What the closure raised instead, if the last step may be to blame.
    """
    report, last_loss = run.report, math.nan
    while True:
        survey = _survey(run, loss)
        if fault := _fault(run, survey):
            earlier = _retreat(run, error)
            if earlier is None:
                return Ending(Status.NON_FINITE, f"the {fault} is not finite (NaN or infinite)")
            survey, error = earlier, None
        if not survey.updates:
            return NOTHING_TO_MOVE
        if report.iterations and not run.search.evaluates_step:
            report.loss_change = report.loss - last_loss
        last_loss = report.loss
        if end := _test(run, survey) or _iterate(run, survey):
            return end
        if report.iterations >= run.options["max_iter"] or not run.has_closure:
            last = Ending(Status.MAX_ITERATIONS, f"iteration {report.iterations} was the last")
            return _agreed(run, _ask_rule(run)) or last
        if run.remaining < 1:
            return _agreed(run, _ask_rule(run)) or _SPENT
        loss, error = _evaluate(run)


def _survey(run: Run, loss: Tensor | float) -> Survey:
    moving = [index for index in run.moving if run.weights.params[index].grad is not None]
    survey = run.engine.survey(run.weights, moving, loss)
    run.report.loss, run.report.grad_norm = survey.loss, survey.grad_norm
    return survey


def _fault(run: Run, survey: Survey) -> str | None:
    if run.has_closure and not math.isfinite(survey.loss):
        return "loss"
    return None if math.isfinite(survey.grad_norm) else "gradient"


def _evaluate(run: Run) -> tuple[Tensor | float, Exception | None]:
    assert run.calls is not None
    loss, failure = evaluate_again(run.calls, run.params)
    return loss, failure and run.calls.error_of(failure)


def _retreat(run: Run, error: Exception | None) -> Survey | None:
    """The batch has failed where the last step ended. Try it where that step began.

    If it fails there too, the batch is to blame and not the step, and the weights stay.
    """
    calls, states = run.calls, run.engine.state
    if calls and calls.count == 1:
        calls.replay.restore_buffers()  # they may hold NaN too
    if calls and run.has_closure and previous.exist(states.values()):
        previous.swap(states)
        is_cured = run.remaining < 1  # it cannot be checked, and one step is little to lose
        try:
            survey = None if is_cured else _survey(run, _evaluate(run)[0])
            is_cured = survey is None or not _fault(run, survey)
        finally:
            if not is_cured:
                previous.swap(states)
        if is_cured:
            previous.forget(states.values())
            run.engine.schedule.retreat()
            if survey and not run.report.iterations:
                calls.first_result = calls.last_result
            run.report.failed_trials += 1
            advice = exceptions.advice(error) if error else _TAKEN_BACK
            calls.warnings.setdefault("failed trial", advice)
            return survey
    if error:
        raise error
    return None


def _test(run: Run, survey: Survey) -> Ending | None:
    """Asked before each iteration."""
    end = _ask_rule(run) or _test_convergence(run, survey)
    if not end and not run.options["max_iter"]:
        end = Ending(Status.MAX_ITERATIONS, "max_iter=0 is reached")
    if not end and run.search.evaluates_step and run.remaining < 1:
        end = _SPENT
    return _agreed(run, end)


def _test_convergence(run: Run, survey: Survey) -> Ending | None:
    """One batch without a gradient says nothing, unless the step is to iterate on it."""
    tolerance_grad, tolerance_change = (run.options[f"tolerance_{x}"] for x in ("grad", "change"))
    if not survey.grad_norm and run.options["max_iter"] > 1:
        return Ending(Status.CONVERGED, "the gradient is zero")
    if tolerance_grad and survey.grad_norm <= tolerance_grad:
        return Ending(Status.CONVERGED, "the gradient is within tolerance_grad")
    if tolerance_change and run.report.iterations:
        change = min(abs(run.report.loss_change), previous.distance(run.engine.state))
        if change < tolerance_change:
            return Ending(Status.CONVERGED, "the change is within tolerance_change")
    return None


def _ask_rule(run: Run) -> Ending | None:
    return endings.ask_rule(run.stop, run.report, run.calls) if run.stop and run.calls else None


def _agreed(run: Run, end: Ending | None) -> Ending | None:
    return endings.agree(run.calls.ranks, end) if run.calls else end


def _iterate(run: Run, survey: Survey) -> Ending | None:
    engine = run.engine
    # Later iterations are on the same batch, where a large gradient is no accident.
    if not run.report.iterations and engine.scale.is_wild(survey.grad_norm):
        if run.calls:
            run.calls.replay.restore_buffers()
        return WILD
    engine.accept(survey)
    previous.forget(engine.state.values())
    if run.has_closure:
        for update in survey.updates:
            previous.remember(update.holder)
    is_blind = is_built_in(run.search) and not run.search.needs_loss
    if end := _step_blindly(run, survey) if is_blind else _search(run, survey):
        return end
    run.report.iterations += 1
    engine.finish(survey)
    return None


def _context(run: Run, survey: Survey) -> Context:
    adapters = (update.kind.move.adapter for update in survey.updates)
    radius = least_radius(each.injectivity_radius if each else math.inf for each in adapters)
    return Context(
        iteration=run.engine.schedule.iteration,
        memory=run.line_memory,
        lr=run.lr,
        injectivity_radius=radius or math.inf,
    )


def _step_blindly(run: Run, survey: Survey) -> Ending | None:
    """The rule does not look at the line, so each tensor moves before the next has a direction."""
    if isinstance(run.search, Automatic):
        schedule = run.engine.schedule
        size = run.lr * schedule.caution * run.engine.scale.damping(schedule.is_external)
        run.report.step_size = size * survey.mean_rate
    else:
        nowhere = CachedFunction(lambda _: (math.nan, math.nan), (math.nan, math.nan), math.inf, 0)
        schedule, size = None, ask(run.search, Line(nowhere, _context(run, survey)))
        if not size:
            return _STEP_TOO_SMALL
        run.report.step_size = size
    try:
        for update in survey.updates:
            update.take_step(size, schedule)
    except BaseException:
        previous.swap(run.engine.state)
        previous.forget(run.engine.state.values())
        raise
    return None


def _search(run: Run, survey: Survey) -> Ending | None:
    report = run.report

    def evaluate() -> float:
        loss, error = _evaluate(run)
        if error and run.calls:
            errors.append(error)
            report.failed_trials += 1
        return run.sign * float(loss)

    errors: list[Exception] = []
    search = BatchSearch(survey, run.sign * survey.loss, run.search.evaluates_step)
    report.nondescent_directions += search.lost_momentum
    step, phi = search.run(run.search, _context(run, survey), evaluate, run.remaining)
    if errors and run.calls:
        if not any(math.isfinite(value) for value, _ in phi.trials.values()):
            raise errors[0]  # no step was short enough, so the weights were not the cause
        run.calls.warnings.setdefault("failed trial", exceptions.advice(errors[0]))
    if not step:
        if not survey.grad_norm:
            return Ending(Status.SKIPPED, "the gradient is zero")
        if run.has_closure and run.remaining < 1:
            return _SPENT
        return _STEP_TOO_SMALL if phi.reached_min_step else _SEARCH_FAILED
    report.step_size = step
    if step in phi.trials:
        report.loss, report.grad_norm = run.sign * phi.trials[step][0], search.norms[step]
        report.loss_change = report.loss - survey.loss
    return None
