"""Levenberg and Marquardt's method, as a trust region (Moré, 1978), on a manifold with bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from ..each.report import EachReport
from ..each.space import Points
from ..each.statuses import Limits, Statuses
from ..geometry.base import row_dot
from ..linear.host import Array, beside, every, norm, on_host, some
from ..report import Status
from ..space.parameters import refuse_dependence_on_basis
from .face import Face
from .model import Model, Solution, reciprocal
from .region import TrustRegion
from .residuals import Residuals

_MOST_BOUND_ROUNDS = 4
_STALE = 100  # a scale is stale if its column has shrunk by this factor
# Among so many entries some have weak columns, and their scale is raised by up to this factor.
_MANY, _MOST_RAISED = 32, 50
_LEAST_FLOOR = 1e-3  # of a robust loss's curvature; see `Loss.weighted`


class Step(NamedTuple):
    """A `Solution`, as the retraction has taken it."""

    points: Points
    is_valid: Array
    length: Array
    predicted: Array


class LevenbergMarquardt:
    """Each step minimizes ‖r + Jv‖ over the tangent vectors with ‖Dv‖ ≤ Δ, and is then retracted.

    D holds the largest norm that each column of J has had, so the units do not matter.

    Attributes:
        tangent: The tangent space at the accepted points. It is replaced in one assignment, so
            they are whole whenever an interrupt comes.
        is_solved: Who has converged by the solver's own tests, and not by a goal of the user's.
    """

    def __init__(self, residuals: Residuals, model: Model, limits: Limits) -> None:
        self.residuals, self.function, self.model = residuals, residuals.function, model
        self._space = space = residuals.space
        self.statuses = Statuses(self.function, limits)
        self.tangent, x = Face(space, residuals.start), residuals.start.x
        self.is_solved, self._scale = np.zeros(space.count, bool), np.zeros(x.shape)

        size = residuals.loss.size(residuals.first)
        self.running = np.isfinite(size)
        if some(self.running):
            self.running = model.update(self.running, x, residuals.first, 1.0)
        self._end(~self.running, Status.NON_FINITE)
        if not space.is_flat:
            gradients, names = space.tensors(beside(x, model.gradient)), space.names
            loss = (size[self.running] ** 2).sum() / 2
            refuse_dependence_on_basis(space.params, gradients, names, loss)
        self.region = TrustRegion(size, self._measure(), residuals.eps, residuals.size)

    def solve(self, observe: Callable[[Array], None], report: Callable[[], Any]) -> None:
        """Run until every member has ended.

        Args:
            observe: Is told after each trial who has moved.
            report: Makes what the user's callback and stopping rule are shown.
        """
        region, moves = self.region, np.zeros_like(self.running)
        while some(self._apply_limits(moves, report)):
            face = self.tangent.of_descent(self.model.gradient)
            solution = self.model.solve(
                face, self._scale, region.radius * self.running, region.size
            )
            done = self.running & region.is_done(solution, self._sizes)
            moves = tries = self.running & ~done
            if some(done):
                self._review(done, solution, face)
            if some(tries):
                moves = self._try(tries, self._retract(tries, solution, face))
            observe(moves)

    def _try(self, tries: Array, step: Step) -> Array:
        """Evaluate the step, accept it or not, and revise the radius. Returns who has moved."""
        region, loss, here = self.region, self.residuals.loss, self.tangent.points
        is_tried = tries & step.is_valid
        values = self.residuals.at_trials(is_tried, step.points.x, here.x)
        size = loss.size(values)
        ratio = region.ratio(size, step.predicted, step.length)
        moves = is_tried & region.accepts(ratio)
        if some(moves):
            # Reweighting is safe far from the minimum, and the loss's own curvature is fast there.
            floor = np.clip(step.predicted, _LEAST_FLOOR**2, 1) ** 0.5 if loss.is_robust else 1.0
            moves = self.model.update(moves, step.points.x, values, floor)
        points = step.points
        if not every(moves):
            points = self._space.choose(beside(here.x, moves[:, None]), points, here)
        self.tangent = Face(self._space, points)
        region.revise(tries, moves, ratio, step.length, size, self._measure())
        return moves

    def _measure(self) -> Array:
        """Revise D. Returns the point's extent."""
        space, face, model = self._space, self.tangent, self.model
        self._sizes = abs(on_host(face.points.x))
        self._norms = model.norms if space.is_flat else face.pooled(model.norms_on(face))
        least = self._least_scale() if space.size > _MANY else self._norms
        self._scale = np.maximum(self._scale, least) * (self._norms > 0)
        return norm(self._sizes * model.norms)

    def _least_scale(self) -> Array:
        """An entry with a weak column would be sent far away, which saturates a network's units.

        So a change by the largest entry in its tensor counts at least as a typical entry's effect.
        """
        space, sizes = self._space, self._sizes * on_host(self._space.is_plain)
        typical = norm(self._norms * sizes)[:, None] / space.size**0.5
        largest = np.maximum.reduceat(sizes, np.cumsum([0, *space.sizes[:-1]]), 1)
        least = typical * reciprocal(largest.repeat(space.sizes, 1))
        return least.clip(self._norms, _MOST_RAISED * self._norms)

    def _retract(self, tries: Array, solution: Solution, face: Face) -> Step:
        """Entries that meet a bound stay on it, and the step of the others is solved again."""
        space, model, region, tangent = self._space, self.model, self.region, self.tangent
        here, x = tangent.points, tangent.points.x
        if space.is_flat and space.is_uniform and not space.has_boundary:
            trials = Points(x + beside(x, solution.v), here.frames)
            return Step(trials, np.isfinite(solution.length), solution.length, solution.predicted)
        v = beside(x, np.where(tries[:, None], solution.v, 0)).nan_to_num_(0, 0, 0)
        arrival = space.move(here, v, ones := space.full(1.0))
        for _ in range(_MOST_BOUND_ROUNDS if space.has_boundary else 0):
            hits = space.held(arrival.points, torch.zeros_like(x)) & (v != 0)
            hits = hits if face.held is None else hits & ~face.held
            if not (again := hits.any(-1, keepdim=True)).any():
                break
            face, chord = face.holding(hits), arrival.points.x - x
            assert face.held is not None
            offset = tangent.project(chord) - face.project(chord)
            radius = region.radius * on_host(again)[:, 0]
            rest = model.solve(face, self._scale, radius, region.size, tangent.embed(offset)).v
            v = torch.where(again, offset + beside(x, rest).nan_to_num(0, 0, 0), v)
            # Aim beyond the bound, so that rounding cannot leave the entry short of it.
            arrival = space.move(here, v + (v + v.sign()).where(face.held, 0), ones)
        v = (arrival.points.x - x).where(space.is_straight, v * arrival.step)
        predicted = model.decrease(tangent.embed(v), region.size)
        is_valid = on_host(arrival.is_valid)[:, 0] > 0
        return Step(arrival.points, is_valid, norm(self._scale * on_host(v)), predicted)

    def _review(self, done: Array, solution: Solution, face: Face) -> None:
        """End these members, or restart them."""
        gradient = self.model.gradient / self.region.size[:, None]
        if not face.is_whole:
            gradient = on_host(face.pull_back(beside(face.points.x, gradient)))
        is_solved, restarts = self.region.review(
            done,
            solution.remaining,
            slope=norm(gradient * reciprocal(self._scale)),
            reach=norm(self._norms * np.maximum(self._sizes, 1)),
            is_stale=(self._scale - _STALE * self._norms).max(-1) > 0,
        )
        self.is_solved |= is_solved
        self._end(is_solved, Status.CONVERGED)
        self._end(done & ~(restarts | is_solved), Status.STEP_TOO_SMALL)
        if some(restarts):
            self._scale[restarts], residuals = self._norms[restarts], self.residuals
            if residuals.uses_broadcasts and self.function.remaining > 1:
                residuals.check_next_jacobian()
                self.model.update(restarts, face.points.x, residuals.at(face.points.x), 1.0)
                self._measure()

    def _end(self, which: Array, status: Status) -> None:
        if some(which):
            self.statuses.end(beside(self.statuses.codes, which[:, None]), status)
            self.running = self.running & ~which

    def _apply_limits(self, moves: Array, report: Callable[[], Any]) -> Array:
        """Returns who is still running."""
        if self.statuses.limits_may_apply:
            x, columns = self.tangent.points.x, (self.region.iterations[:, None], moves[:, None])
            self.statuses.apply_limits(x, beside(x, columns[0]), beside(x, columns[1]), report)
            self.running = on_host(self.statuses.running)[:, 0] > 0
        return self.running

    def grad_norm(self) -> Array:
        space, points, gradient = self._space, self.tangent.points, self.model.gradient
        if space.is_flat and not space.has_boundary:
            return norm(gradient)
        v = space.gradient(points, beside(points.x, gradient))
        return on_host(row_dot(v, space.apply("lower", points, v)))[:, 0] ** 0.5

    def report(self) -> EachReport:
        x, region = self.tangent.points.x, self.region
        return EachReport(
            loss=beside(x, region.size**2 / 2),
            grad_norm=beside(x, np.where(np.isfinite(region.size), self.grad_norm(), np.nan)),
            iterations=beside(x, region.iterations.copy()),
            step_size=beside(x, np.minimum(region.iterations, 1.0)),
            loss_change=beside(x, (region.size**2 - region.last_size**2) / 2),
            evaluations=self.function.evaluations,
            seconds=self.function.seconds,
            _codes=self.statuses.codes[:, 0],
        )
