"""Tries the steps of Newton's method: compares the model's decrease with the loss's."""

import dataclasses
import math

from torch import Tensor

from ..linear.hessian import NoHessian, OutOfEvaluations
from ..linesearch.line import Line, SearchEnded
from ..newton.model import Model
from .progress import AcceptedStep
from .ray import Ray
from .state import Run

# Within the loss's noise, the slopes count only if their ratio to the model is this near to 1.
_AGREEMENT = 0.5

# The first trial away from a saddle predicts at least this many times the loss's noise.
_VISIBLE = 100
# A trial must achieve this share of its prediction. Each is shorter than the last by a factor.
_LEAST_RATIO, _SHRINKING, _MOST_TRIALS = 0.25, 0.25, 30
# If all fail, the loss may be noisier than it looks, as when its terms cancel. Longer ones follow.
_GROWTH, _MOST_LONGER_TRIALS = 16.0, 10


class Trial:
    """One step s, with ⟨s,Hs⟩.

    Attributes:
        size: The share of it that the retraction can take.
        predicted: The model's decrease.
    """

    def __init__(self, run: Run, vector: Tensor, curvature: float) -> None:
        # A ray holds an entry on its bound unless the gradient frees it. Here the step decides.
        self.ray = Ray(run.objective, dataclasses.replace(run.here, gradient=-vector), vector)
        if not (math.isfinite(self.ray.length) and math.isfinite(self.ray.slope + curvature)):
            raise NoHessian
        self.size = t = min(1.0, self.ray.max_step)
        self.predicted = -t * (self.ray.slope + t * curvature / 2)

    @property
    def descends(self) -> bool:
        return self.predicted > 0 and self.ray.is_finite

    @property
    def is_negligible(self) -> bool:
        """Whether the predicted change is less than what rounding the point or the loss does."""
        start = self.ray.start
        return abs(self.predicted) <= start.space.eps * (abs(start.loss) + self.ray.sensitivity)

    @property
    def is_visible(self) -> bool:
        """Whether the predicted decrease is surely above the loss's noise."""
        return self.predicted > self.ray.noise

    def ratio(self) -> float:
        """The true decrease over the predicted one; 0 if only slopes show it, and they disagree."""
        ray = self.ray
        line = Line(ray.evaluate, (ray.start.loss, ray.slope), self.size, 1, ray.noise)
        try:
            ratio = -line.change(self.size) / self.predicted
        except SearchEnded:
            raise OutOfEvaluations from None
        return ratio if self.is_visible or abs(ratio - 1) < _AGREEMENT else 0.0

    def take(self) -> AcceptedStep | None:
        move = self.ray.move(self.size, locking=False)
        return self.ray.accept(move, evaluations=1) if move else None


def escape_saddle(run: Run, model: Model, length: float) -> AcceptedStep | None:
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


def _search(
    run: Run, model: Model, v: Tensor, curvature: float, length: float
) -> AcceptedStep | None:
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
