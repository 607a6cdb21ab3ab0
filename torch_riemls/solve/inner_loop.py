"""The inner loop of every line-search method (Nocedal and Wright, 2006, chapter 3).

d = the direction's proposal, such as −H·grad f for L-BFGS
t = the line search's step along φ(t) = f(retract(x, t·d))
x ← retract(x, t·d)
the direction learns from s = t·d and y = the change of the gradient
"""

from collections.abc import Callable

from .. import criteria
from ..linesearch import first_step
from ..report import Status
from .progress import AcceptedStep
from .ray import Ray
from .reasons import Reason
from .search import Proposal, UnevaluatedStep, search
from .state import Run

# A part of the loop. It returns a reason to leave the loop, or `None`.
Stage = Callable[[Run], Reason | None]

# A quadratic model predicts the decrease −slope/2. If the slope exceeds a positive loss by this
# factor, the model predicts a loss well below zero.
_IMPLAUSIBLE_SLOPE = 3


def descend(run: Run, iterate: Stage, end_of_phase: Stage) -> Reason:
    """Iterate until there is a reason not to. `max_iter` bounds the loop."""
    while True:
        # This needs much memory, so it waits until the last iteration has freed its vectors.
        run.state.direction.finish_learning(run.here)
        if reason := reason_to_stop(run) or end_of_phase(run) or iterate(run):
            return reason


def line_search_iteration(run: Run, proposal: Proposal | None = None) -> Reason | None:
    """One iteration, along the direction's own proposal unless another is given."""
    proposal = proposal or propose(run)
    if proposal is None:
        return Reason.WRONG_MODEL
    step = search(run, proposal)
    if step is None:
        return Reason.NO_STEP
    if isinstance(step, UnevaluatedStep):
        run.move_unevaluated(step.point, step.size)
        return ask_rule_and_ranks(run, Reason.LAST_ITERATION)
    return move_and_learn(run, step)


def propose(run: Run) -> Proposal | None:
    """The line to search along; `None` if the direction must first drop its memory."""
    direction, precondition = run.state.direction, run.precondition
    run.restore_parameters()  # a user's preconditioner may read them
    is_gradient = direction.is_gradient and precondition is None
    vector = direction.propose(run.here, precondition)
    # The loss's noise matters only if the step is evaluated.
    sensitivity = run.state.progress.sensitivity if run.needs_evaluation else 0.0
    ray = Ray(run.objective, run.here, vector, sensitivity)

    # Curvature that was learnt where another batch's loss was flat would throw the point far out.
    is_old_model = run.is_new_objective and direction.has_memory and direction.is_scaled
    if is_old_model and 0 < _IMPLAUSIBLE_SLOPE * run.here.loss < -ray.slope:
        return None
    if ray.descends or (is_gradient and not ray.is_finite):
        return Proposal(ray, is_gradient)

    run.report.nondescent_directions += 1
    policy = direction.nondescent if ray.is_finite else "reset"
    if policy == "warn":
        run.objective.calls.warnings["nondescent"] = "a proposed direction does not descend."
    if policy in ("warn", "ignore"):
        return Proposal(ray, is_gradient)
    if policy == "reset" and direction.has_memory:
        return None
    first_step.forget(run.state.line)
    return steepest_descent(run)


def steepest_descent(run: Run) -> Proposal:
    return Proposal(Ray(run.objective, run.here, -run.here.gradient), is_gradient=True)


def move_and_learn(run: Run, step: AcceptedStep) -> Reason | None:
    state = run.state
    state.point = None  # if an interrupt comes before the learning is done, the memory is dropped
    run.move(step.move)
    if not state.direction.learn(step.move, run.precondition):
        run.report.skipped_updates += 1
    state.progress.record(step, run.objective.noise_at)
    state.point = run.here.point
    return Reason.WRONG_MODEL if state.progress.is_model_spoilt else None


def reason_to_stop(run: Run) -> Reason | None:
    """The tests before each iteration, in the order of their precedence."""
    dead_end = _dead_end(run)  # the same on all ranks, unlike the user's limits
    limit = _tolerance_met(run) or (None if dead_end else out_of_iterations(run))
    reason = ask_rule_and_ranks(run, limit) or dead_end or out_of_evaluations(run)
    return reason or (Reason.NO_PROGRESS if run.state.progress.stall.is_stalled else None)


def _tolerance_met(run: Run) -> Reason | None:
    here, settings = run.here, run.settings
    if here.grad_norm < here.space.tiny:
        return Reason.ZERO_GRADIENT
    if here.grad_norm <= settings.tolerance_grad:
        return Reason.SMALL_GRADIENT
    if min(run.last_distance, abs(run.report.loss_change)) < settings.tolerance_change:
        return Reason.SMALL_CHANGE
    return None


def _dead_end(run: Run) -> Reason | None:
    progress = run.state.progress
    if run.report.iterations and criteria.is_unbounded(run.last_distance, run.here.space.tiny):
        return Reason.UNBOUNDED
    if progress.has_converged:
        return Reason.DRIFTING if progress.drift.is_drifting else Reason.PRECISION_USED_UP
    if progress.drift.is_at_rest:
        return Reason.DRIFTING
    return Reason.APPARENT_MINIMUM if progress.seems_converged else None


def out_of_iterations(run: Run) -> Reason | None:
    return Reason.MAX_ITERATIONS if run.report.iterations >= run.settings.max_iter else None


def out_of_evaluations(run: Run) -> Reason | None:
    is_spent = run.objective.remaining < 1 and run.needs_evaluation
    return ask_rule_and_ranks(run, Reason.MAX_EVALUATIONS) if is_spent else None


def ask_rule_and_ranks(run: Run, reason: Reason | None) -> Reason | None:
    """This reason, unless the user's stopping rule or another rank has one of its own."""
    calls, by_rule = run.objective.calls, None
    if run.settings.stop is not None:
        run.report.failed_trials = run.objective.failed_trials
        run.restore_parameters()
        by_rule = calls.ask_rule(run.settings.stop, run.report)
    own = reason and reason.ending
    ending = calls.ranks.agree(by_rule or own)
    if ending is None or ending is own:
        return reason
    run.rule_ending = ending
    return Reason.GOAL_REACHED if ending.status is Status.CONVERGED else Reason.STOPPED
