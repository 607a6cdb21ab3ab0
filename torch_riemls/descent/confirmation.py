"""Restarts a run that seems to be over, until restarting gains nothing.

One badly scaled parameter can dominate the gradient, and hide that the others are far from done.
So a run that stops where the gradient is more than rounding goes on without its memory: with a
diagonal preconditioner that undoes the parameters' units, and then plainly, as a new call would.
It has converged when neither lowers the loss visibly.
"""

import torch

from .. import criteria
from ..space import scales
from . import ending, stationarity
from .outcome import Ending
from .progress import Restarts
from .ray import Ray
from .run import Run


def review(run: Run, end: Ending) -> Ending | None:
    """The ending if it stands, or `None` if the run goes on."""
    if not ending.is_dead_end(end):
        return end
    if end is ending.APPARENT_MINIMUM and run.memory.progress.seems_converged:
        found = stationarity.test(run.objective, run.here)
        end = found if found is ending.PRECISION_USED_UP else end
    if end in (ending.PRECISION_USED_UP, ending.DRIFTING):
        return _finish(run, end)

    last, here = run.memory.progress.restarts, run.here
    noise = run.objective.noise_at(here)
    promise = 0.0 if last.units is None else float(scales.promise(last.units, here.gradient))
    has_gained = criteria.has_gained(last.loss - here.loss, noise, promise, last.promise)
    is_apparent = end is ending.APPARENT_MINIMUM or (last.is_apparent and not has_gained)
    record = Restarts(here.loss, 0 if has_gained else last.idle + 1, is_apparent)
    if record.idle >= criteria.IDLE_RESTARTS:
        return _finish(run, ending.PRECISION_USED_UP if is_apparent else end)
    was_rescaled = last.units is not None
    if was_rescaled and not has_gained:
        _restart(run, record)
        return None

    if not (is_apparent or was_rescaled or scales.are_uneven(here.point.x, here.space.is_plain)):
        return end
    if run.objective.remaining < 1:
        return ending.out_of_evaluations(run)
    measured = _measure(run)
    if measured.leaves_no_doubt:
        return _finish(run, ending.PRECISION_USED_UP)
    record.units = measured.units
    record.promise = float(scales.promise(measured.units, here.gradient))
    record.is_apparent |= float(measured.gain) <= noise
    _restart(run, record)
    return None


def _measure(run: Run) -> scales.Scales:
    """It takes one evaluation."""
    here, space = run.here, run.here.space
    x, gradient, is_plain = here.point.x, here.gradient, space.is_plain
    ray = Ray(run.objective, here, scales.perturbation(x, gradient, is_plain), sensitivity=0.0)
    trial = ray.trial(scales.perturbation_share(space.eps))
    change = torch.zeros_like(gradient) if trial is None else trial.gradient - gradient
    return scales.measure(x, gradient, change, is_plain, space.eps)


def _restart(run: Run, record: Restarts) -> None:
    memory = run.memory
    memory.restart()
    memory.progress = memory.progress.starting_at(run.here)
    memory.progress.restarts = record
    if record.units is not None:
        memory.progress.searches.next_trial = 1.0  # the scales give the direction a natural length


def _finish(run: Run, end: Ending) -> Ending:
    run.memory.drop_scales()
    return end
