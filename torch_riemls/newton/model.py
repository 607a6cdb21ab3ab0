"""The quadratic model m(s) = ⟨g,s⟩ + ½⟨s,Hs⟩ of the loss, and its minimum within bounds."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.hessian import Hessian
from ..space.face import Face
from ..space.iterate import Preconditioner

LONGEST_MOVE = 2.0  # in one step, as a multiple of the point's own size
_MOST_FACES = 5  # the most times that one step is solved for, with ever more entries held
# A step that the bounds have changed must lower the model by this fraction of its slope. Otherwise
# it is solved for again with a smaller radius, which costs no evaluation.
_LEAST_GAIN, _SHRINKING, _MOST_RADII = 0.25, 0.25, 20


class Solution(NamedTuple):
    """A step s.

    Attributes:
        curvature: ⟨s,Hs⟩.
        norm: In the region's scale.
        is_newton: Whether it is the model's own minimizer, which nothing has cut short.
    """

    vector: Tensor
    curvature: float
    norm: float
    is_newton: bool


class Model(ABC):
    """The region is ⟨s, (WPW)⁻¹s⟩ ≤ radius², for the diagonal `widths` W and a `precondition` P."""

    widths: Tensor
    largest_radius = LONGEST_MOVE
    precondition: Preconditioner | None = None

    def __init__(self, hessian: Hessian) -> None:
        self.hessian, self.here, self.face = hessian, hessian.here, hessian.face
        self.gradient = self.face.project(self.here.gradient)

    @abstractmethod
    def product(self, v: Tensor) -> Tensor: ...

    @abstractmethod
    def solve(self, face: Face, gradient: Tensor, radius: float) -> Solution:
        """Minimize on this face. An infinite radius gives a direction like Newton's, downhill."""

    @abstractmethod
    def negative_curvature(self, face: Face) -> tuple[Tensor, float] | None:
        """A vector v and ⟨v,Hv⟩, if that is negative by more than the products' error."""

    def step(self, radius: float) -> Solution:
        """Minimize within the bounds, if there are any."""
        for _ in range(_MOST_RADII):
            free = self.solve(self.face, self.gradient, radius)
            if not self.face.space.has_bounds:
                break
            if bounded := self._within_bounds(free, radius):
                return bounded
            radius = _SHRINKING * free.norm
        return free

    def _within_bounds(self, first: Solution, radius: float) -> Solution | None:
        """Put the entries that would cross a bound on it, and solve for the others again.

        This is much as in Lin and Moré, "Newton's method for large bound-constrained optimization
        problems" (SIAM J. Optim. 9, 1999).
        """
        face, latest = self.face, first
        step, best, least = torch.zeros_like(first.vector), None, 0.0
        for remaining in reversed(range(_MOST_FACES)):
            step, stopped = face.clip(step + latest.vector)
            is_last = not stopped.any()
            if is_last and latest is first:
                return first
            product = self.product(step)
            slope, curvature = face.inner(step, self.gradient), face.inner(step, product)
            value = slope + curvature / 2
            if slope < 0 and value < min(least, _LEAST_GAIN * slope):
                is_newton = is_last and first.is_newton and latest.is_newton
                best, least = Solution(step, curvature, first.norm, is_newton), value
            if is_last or not remaining:
                break
            face = face.holding(stopped)
            latest = self.solve(face, face.project(self.gradient + product), radius)
        return best
