"""Compares what the model predicts for a step with what the loss does."""

import dataclasses
import math

from torch import Tensor

from ..linear.hessian import NoHessian, OutOfEvaluations
from ..linesearch.line import Line, SearchEnded
from .outcome import Step
from .ray import Ray
from .run import Run
from .search import move_along

_AGREEMENT = 0.5


def _ray_along(run: Run, vector: Tensor) -> Ray:
    """A ray holds an entry on its bound unless the gradient frees it. Here the step decides."""
    return Ray(run.objective, dataclasses.replace(run.here, gradient=-vector), vector)


class Trial:
    """One step s, with ⟨s,Hs⟩.

    Attributes:
        size: The share of it that the retraction can take.
        predicted: The model's decrease.
    """

    def __init__(self, run: Run, vector: Tensor, curvature: float) -> None:
        self._run, self.ray = run, _ray_along(run, vector)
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
        """The true decrease over the predicted one.

        Within the loss's noise it comes from the slopes. Those may be noise too, so they count only
        if they agree with the model, and otherwise give 0.
        """
        ray = self.ray
        line = Line(ray.evaluate, (ray.start.loss, ray.slope), self.size, 1, ray.noise)
        try:
            ratio = -line.change(self.size) / self.predicted
        except SearchEnded:
            raise OutOfEvaluations from None
        return ratio if self.is_visible or abs(ratio - 1) < _AGREEMENT else 0.0

    def take(self) -> Step | None:
        move = move_along(self._run, self.ray, self.size)
        return None if move is None else Step(move, self.ray, evaluations=1)
