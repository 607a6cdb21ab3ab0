"""Leaves a stationary point along a direction of negative curvature."""

import math

from torch import Tensor

from ..newton.model import Model
from .outcome import Step
from .run import Run
from .trial import Trial

# The first trial promises at least this many times the loss's noise.
_VISIBLE = 100
# A trial must gain this share of its promise. Each is shorter than the last by the given factor.
_LEAST_RATIO, _SHRINKING, _MOST_TRIALS = 0.25, 0.25, 30
# If all fail, the loss may be noisier than it looks, as when its terms cancel. Longer ones follow.
_GROWTH, _MOST_LONGER_TRIALS = 16.0, 10


def escape(run: Run, model: Model, length: float) -> Step | None:
    """A step that lowers the loss as the curvature predicts, or `None` at a minimizer.

    Args:
        length: That of the first trial, in the model's `widths`.
    """
    faces = [model.face]
    if model.face.space.has_bounds:  # the bounds may block one direction, and leave another open
        faces.append(model.face.holding(model.face.on_boundary()))
    for face in faces:
        found = model.negative_curvature(face)
        if found is None or not found[1] < 0:
            return None
        if step := _search(run, model, *found, length):
            return step
    return None


def _search(run: Run, model: Model, v: Tensor, curvature: float, length: float) -> Step | None:
    face, noise = model.face, run.objective.noise_at(run.here)
    norm = math.sqrt(abs(face.inner(v / model.widths, v / model.widths)))
    first = max(length / norm, math.sqrt(2 * _VISIBLE * noise / -curvature))
    first = -first if face.inner(v, model.gradient) > 0 else first
    least_gain = face.space.eps * abs(run.here.loss) + face.space.tiny
    shorter = [first * _SHRINKING**k for k in range(_MOST_TRIALS)]
    longer = [first * _GROWTH ** (k + 1) for k in range(_MOST_LONGER_TRIALS)]
    for t in shorter + longer:
        if not -curvature * t * t / 2 > least_gain:
            continue
        for side in (t, -t) if face.space.has_bounds else (t,):
            step, stopped = face.clip(side * v)
            bend = face.inner(step, model.product(step)) if stopped.any() else curvature * t * t
            trial = Trial(run, step, bend)
            if bend < 0 and trial.descends and trial.ratio() > _LEAST_RATIO:
                return trial.take()
    return None
