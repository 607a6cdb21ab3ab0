"""Restarts a run that is at a dead end, until a new call would gain nothing.

One badly scaled parameter can dominate the gradient, and hide that the others are far from done.
So a run that stops where the gradient is more than rounding goes on without its memory, and with a
diagonal preconditioner that undoes the parameters' units, for as long as that lowers the loss.

All of this is one *round*. If it has lowered the loss visibly, another round begins, in the state
of a new optimizer. If that one gains nothing, the run returns to its start and has converged. A
second call from there would repeat the same round, and so report convergence too. From the round's
end, that would not be certain.
"""

import torch

from .. import criteria
from ..space import scales
from . import stationarity
from .inner_loop import ask_rule_and_ranks, out_of_evaluations, out_of_iterations
from .ray import Ray
from .reasons import DEAD_ENDS, Reason
from .state import Rescaling, Run, SolverState


def confirm(run: Run, reason: Reason) -> Reason | None:
    """The reason with which the run ends, or `None` if it goes on."""
    standing = restart_if_in_doubt(run, reason)
    return standing and return_to_start_of_round(run, standing)


def restart_if_in_doubt(run: Run, reason: Reason) -> Reason | None:
    """Restart with scales, or begin a new round, unless the last such attempt gained nothing."""
    if reason not in DEAD_ENDS:
        return reason
    state, here = run.state, run.here
    is_untested = reason is Reason.APPARENT_MINIMUM and state.progress.seems_converged
    if is_untested and stationarity.test(run) is Reason.PRECISION_USED_UP:
        reason = Reason.PRECISION_USED_UP
    if reason is Reason.PRECISION_USED_UP or state.progress.has_converged:
        drop_restarts(state)
        return reason

    last, noise = state.phase.rescaling, run.objective.noise_at(here)
    has_round_gained = state.phase.round_loss - here.loss > noise
    if last is not None:
        predicted = float(scales.predicted_decrease(last.units, here.gradient))
        if criteria.has_gained(last.loss - here.loss, noise, predicted, last.predicted_decrease):
            return _restart_with_scales(run, reason, noise)
        if (reason.is_converged or last.is_apparent) and reason is not Reason.DRIFTING:
            reason = Reason.PRECISION_USED_UP
    elif reason.is_converged or scales.are_uneven(here.point.x, here.space.is_plain):
        return _restart_with_scales(run, reason, noise)
    elif has_round_gained:  # a plain failure, which no choice of scales explains
        drop_restarts(state)
        return reason

    if has_round_gained:
        _begin_round(run)
        state.phase.round_start = here.point if reason.is_converged else None
        return None
    began_at_minimum = state.phase.round_start is not None
    return Reason.PRECISION_USED_UP if began_at_minimum and not reason.is_converged else reason


def return_to_start_of_round(run: Run, reason: Reason) -> Reason | None:
    """Go back to the start of a round that has gained nothing. That counts as an iteration."""
    if reason not in DEAD_ENDS:
        return reason
    state, left, start, back = run.state, run.here, run.state.phase.round_start, None
    if start is not None and not torch.equal(start.x, left.point.x):
        if spent := out_of_iterations(run) or out_of_evaluations(run):
            return spent
        back = run.objective.evaluate_accepted(start)
    if back is None:
        drop_restarts(state)
        return reason
    run.go_to(back)
    run.count_iteration(run.report.step_size)
    run.report.loss_change = run.objective.sign * (back.loss - left.loss)
    drift = state.progress.drift  # it decides which reason is given
    _begin_round(run)
    state.progress.has_converged, state.progress.drift = True, drift
    return None


def drop_restarts(state: SolverState) -> None:
    """What was learnt with a restart's scales is of no use without them."""
    state.phase.round_start = None
    if state.phase.rescaling is not None:
        state.phase.rescaling = None
        state.forget_curvature()


def _begin_round(run: Run) -> None:
    """Take the state in which a new optimizer would start from here."""
    state, progress = run.state, run.state.progress.starting_at(run.here)
    state.jump_to(run.here.point)
    state.line, state.progress, state.phase.round_loss = {}, progress, run.here.loss


def _restart_with_scales(run: Run, reason: Reason, noise: float) -> Reason | None:
    if run.objective.remaining < 1:
        return ask_rule_and_ranks(run, Reason.MAX_EVALUATIONS)
    measured = _measure_scales(run)
    if measured.leaves_no_doubt or (reason is Reason.DRIFTING and measured.only_run_off):
        drop_restarts(run.state)
        return Reason.PRECISION_USED_UP if measured.leaves_no_doubt else reason
    predicted = float(scales.predicted_decrease(measured.units, run.here.gradient))
    is_apparent = reason.is_converged or float(measured.gain) <= noise
    run.restart(Rescaling(run.here.loss, is_apparent, measured.units, predicted))
    run.state.progress.next_trial = 1.0  # the scales give the direction a natural length
    return None


def _measure_scales(run: Run) -> scales.Scales:
    """It takes one evaluation."""
    here, space = run.here, run.here.space
    x, gradient, is_plain = here.point.x, here.gradient, space.is_plain
    ray = Ray(run.objective, here, scales.perturbation(x, gradient, is_plain), sensitivity=0.0)
    trial = ray.trial(scales.perturbation_share(space.eps))
    change = torch.zeros_like(gradient) if trial is None else trial.gradient - gradient
    return scales.measure(x, gradient, change, is_plain, space.eps)
