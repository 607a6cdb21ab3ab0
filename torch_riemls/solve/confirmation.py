"""Restarts a run that seems to be over, until a new call would gain nothing.

One badly scaled parameter can dominate the gradient, and hide that the others are far from done.
So a run that stops where the gradient is more than rounding goes on without its memory, and with a
diagonal preconditioner that undoes the parameters' units, for as long as that lowers the loss.

All of this is one *round*. If it has lowered the loss visibly, another begins, in the very state of
a new call. If that one gains nothing, the run goes back to where it began and has converged: a call
from there would repeat it. From the round's end, a call could still leap off a plateau by chance.
"""

import torch

from .. import criteria
from ..report import Status
from ..space import scales
from . import ending, stationarity
from .outcome import Ending
from .progress import Rescaling
from .ray import Ray
from .run import Run


def review(run: Run, end: Ending) -> Ending | None:
    """The ending if it stands, or `None` if the run goes on. `conclude` must follow."""
    if not ending.is_dead_end(end):
        return end
    progress = run.memory.progress
    if end is ending.APPARENT_MINIMUM and progress.seems_converged:
        found = stationarity.test(run.objective, run.here)
        end = found if found is ending.PRECISION_USED_UP else end
    if end is ending.PRECISION_USED_UP or progress.has_converged:
        return _end_here(run, end)

    last, here = progress.rescaling, run.here
    noise = run.objective.noise_at(here)
    is_apparent = end.status is Status.CONVERGED
    if last is not None:
        promise = float(scales.predicted_decrease(last.units, here.gradient))
        if not criteria.has_gained(last.loss - here.loss, noise, promise, last.promise):
            is_minimum = (is_apparent or last.is_apparent) and end is not ending.DRIFTING
            return _end_round(run, ending.PRECISION_USED_UP if is_minimum else end)
    elif not (is_apparent or scales.are_uneven(here.point.x, here.space.is_plain)):
        return _end_here(run, end) if _has_gained(run) else _end_round(run, end)
    return _restart_with_scales(run, end, noise)


def conclude(run: Run, end: Ending) -> Ending | None:
    """Go back to the start of a round that has gained nothing. That counts as an iteration."""
    memory, left = run.memory, run.here
    start = memory.progress.round.start
    if not ending.is_dead_end(end):
        return end
    if start is None or torch.equal(start["x"], left.point.x):
        return _end_here(run, end)
    if spent := ending.test_iterations(run) or ending.test_budget(run):
        return spent
    back = run.objective.evaluate_accepted(memory.restored_point(start))
    if back is None:
        return _end_here(run, end)
    run.restart_at(back)
    run.count_iteration(run.report.step_size)
    run.report.loss_change = run.objective.sign * (back.loss - left.loss)
    drift = memory.progress.drift  # which words the ending
    memory.begin_at(back)
    memory.progress.has_converged, memory.progress.drift = True, drift
    return None


def _restart_with_scales(run: Run, end: Ending, noise: float) -> Ending | None:
    memory, here = run.memory, run.here
    if run.objective.remaining < 1:
        return ending.out_of_evaluations(run)
    measured = _measure(run)
    if measured.leaves_no_doubt:
        return _end_here(run, ending.PRECISION_USED_UP)
    if end is ending.DRIFTING and measured.only_run_off:
        return _end_here(run, end)
    promise = float(scales.predicted_decrease(measured.units, here.gradient))
    is_apparent = end.status is Status.CONVERGED or float(measured.gain) <= noise
    memory.restart()
    memory.progress = progress = memory.progress.starting_at(here)
    progress.rescaling = Rescaling(here.loss, is_apparent, measured.units, promise)
    progress.searches.next_trial = 1.0  # the scales give the direction a natural length
    return None


def _measure(run: Run) -> scales.Scales:
    """It takes one evaluation."""
    here, space = run.here, run.here.space
    x, gradient, is_plain = here.point.x, here.gradient, space.is_plain
    ray = Ray(run.objective, here, scales.perturbation(x, gradient, is_plain), sensitivity=0.0)
    trial = ray.trial(scales.perturbation_share(space.eps))
    change = torch.zeros_like(gradient) if trial is None else trial.gradient - gradient
    return scales.measure(x, gradient, change, is_plain, space.eps)


def _has_gained(run: Run) -> bool:
    return run.memory.progress.round.loss - run.here.loss > run.objective.noise_at(run.here)


def _end_round(run: Run, end: Ending) -> Ending | None:
    memory, here = run.memory, run.here
    if _has_gained(run):
        memory.begin_at(here)
        if end.status is Status.CONVERGED:
            memory.progress.round.start = memory.saved_point(here.point)
        return None
    is_confirmed = memory.progress.round.start is not None and end.status is not Status.CONVERGED
    return ending.PRECISION_USED_UP if is_confirmed else end


def _end_here(run: Run, end: Ending) -> Ending:
    run.memory.drop_scales()
    run.memory.progress.round.start = None
    return end
