"""Lets a search measure along the batch's own −Pg, while the step goes along Adam's direction."""

import math

from ..directions.adam import Adam
from .ray import Ray
from .run import Run


class AdamProbe:
    """A `linesearch.line.Probe`. It makes a ray of its own only if the search evaluates."""

    def __init__(self, run: Run, adam: Adam, slope: float, move_length: float) -> None:
        self.iteration, self.momentum, self.slope = adam.count, adam.betas[0], slope
        self.size, self.move_length = run.memory.space.layout.size, move_length
        self._run, self._adam = run, adam

    def is_possible(self) -> bool:
        has_budget = self._run.objective.remaining >= 1
        return has_budget and self.slope < 0 and not self._adam.is_outlier

    def cosine(self) -> float:
        return self._adam.cosine(self._run.here)

    def persistence(self) -> float:
        return self._adam.persistence(self._run.here)

    def slow_down(self, share: float) -> None:
        self._adam.slow_down(share)

    def gradient_change(self, step: float) -> float:
        here = self._run.here
        ray = Ray(self._run.objective, here, self._adam.probe(), sensitivity=0.0)
        there = ray.trial(step) if ray.is_finite else None
        return math.nan if there is None else self._adam.relative_change(here, there)
