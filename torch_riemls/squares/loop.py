"""Levenberg and Marquardt's method, as a trust region (Moré, 1978), on a manifold with bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..each.report import EachReport
from ..each.space import Points
from ..each.statuses import Limits, Statuses
from ..geometry.base import row_dot
from ..report import Status
from ..space.parameters import refuse_dependence_on_basis
from .face import Face, column_norms
from .loss import Loss
from .models import Model, Solution
from .region import TrustRegion
from .residuals import Residuals
from .rows import Array, column, norm, read

_MOST_BOUND_ROUNDS = 4
_STALE = 100  # a scale is stale if its column has shrunk by this factor
# Among so many entries some have weak columns, and their scale is raised by up to this factor.
_MANY, _MOST_RAISED = 32, 50
_LEAST_FLOOR = 1e-3  # of a robust loss's curvature; see `Loss.weighted`


class Step(NamedTuple):
    points: Points
    is_valid: Array
    length: Array
    """‖Dv‖."""
    predicted: Array
    """The share of the loss that the model expects it to gain."""


class LevenbergMarquardt:
    """Each step minimizes ‖r + Jv‖ over the tangent vectors with ‖Dv‖ ≤ Δ, and is then retracted.

    D holds the largest norm that each column of J has had, so the units do not matter.

    Attributes:
        points: The accepted ones. They are replaced in one assignment, so they are whole whenever
            an interrupt comes.
        is_solved: Who has converged by the solver's own tests, and not by a goal of the user's.
    """

    def __init__(self, residuals: Residuals, model: Model, loss: Loss, limits: Limits) -> None:
        self.residuals, self.function, self.model = residuals, residuals.function, model
        self._space, self._loss = residuals.space, loss
        self.statuses = Statuses(self.function, limits)
        self.points = residuals.start
        self.is_solved = np.zeros(self._space.count, bool)
        self._scale = torch.zeros_like(self.points.x)

        (size,) = read(loss.size(residuals.first.detach()))
        self.running = self._linearize(np.isfinite(size), self.points, residuals.first, 1.0)
        self._end(~self.running, Status.NON_FINITE)
        if not self._space.is_flat:
            params, names = zip(*((p.param, p.name) for p in self._space.parts), strict=True)
            loss_sum = np.nansum(size[self.running] ** 2) / 2
            refuse_dependence_on_basis(params, self._space.tensors(model.gradient), names, loss_sum)
        self.region = TrustRegion(size, self._measure(), residuals.eps, residuals.size)

    def solve(self, observe: Callable[[Array], None], report: Callable[[], Any]) -> None:
        """Run until every member has ended.

        Args:
            observe: Is told after each trial who has moved.
            report: Makes what the user's callback and stopping rule are shown.
        """
        region, moves = self.region, np.zeros_like(self.running)
        while self._apply_limits(moves, report).any():
            face = Face.of_descent(self._space, self.points, lambda: self.model.gradient)
            radius = np.where(self.running, region.radius, 0)
            solution = self.model.solve(face, self._scale, radius, region.size)
            done = self.running & region.is_done(solution.predicted, solution.remaining)
            moves = tries = self.running & ~done
            if done.any():
                self._review(done, solution, face)
            if tries.any():
                moves = self._try(tries, self._retract(tries, solution, face))
            observe(moves)

    def _try(self, tries: Array, step: Step) -> Array:
        """Evaluate the step, accept it or not, and revise the radius. Returns who has moved."""
        region, x = self.region, self.points.x
        values = self.residuals.at_trials(tries & step.is_valid, step.points.x, x)
        (size,) = read(self._loss.size(values.detach()))
        ratio = region.ratio(size, step.predicted, step.length)
        ratio[~(tries & step.is_valid)] = np.nan
        # Reweighting is safe far from the minimum, and the loss's own curvature is fast near it.
        floor = np.clip(step.predicted, _LEAST_FLOOR**2, 1) ** 0.5 if self._loss.is_robust else 1.0
        moves = self._linearize(region.accepts(ratio), step.points, values, floor)
        region.resize(tries, ratio * moves, step.length * tries)
        if moves.all():
            self.points = step.points
        else:
            self.points = self._space.choose(column(moves, x), step.points, self.points)
        region.move(moves, size, self._measure())
        return moves

    def _linearize(self, which: Array, points: Points, values: Tensor, floor: Any) -> Array:
        """Move these members' models to the last evaluation. Returns for whom that has worked."""
        if not which.any():
            return which
        r, weights = self._loss.weighted(values.detach(), floor)
        return self.model.update(which, points, values, r, weights)

    def _measure(self) -> Array:
        """Revise D. Returns the point's extent."""
        space, sketch = self._space, self.model.sketch
        self._norms = column_norms(Face(space, self.points), sketch)
        least = self._least_scale() if space.size > _MANY else self._norms
        self._scale = self._scale.maximum(least).mul_(self._norms.sign())
        return read(norm(self.points.x * (self._norms if space.is_flat else norm(sketch, 0))))[0]

    def _least_scale(self) -> Tensor:
        """An entry with a weak column would be sent far away, which saturates a network's units.

        So a change by the largest entry in its tensor counts at least as a typical entry's effect.
        """
        space, sizes = self._space, self.points.x.abs() * self._space.is_plain
        typical = norm(self._norms * sizes) / space.size**0.5
        pieces = sizes.split_with_sizes(space.sizes, -1)
        largest = torch.cat([each.amax(-1, keepdim=True).expand_as(each) for each in pieces], -1)
        return (typical / largest).nan_to_num_(0, 0).clamp_(self._norms, _MOST_RAISED * self._norms)

    def _retract(self, tries: Array, solution: Solution, face: Face) -> Step:
        """Entries that meet a bound stay on it, and the step of the others is solved again."""
        space, model, region, x = self._space, self.model, self.region, self.points.x
        if space.is_flat and space.is_uniform and not space.has_boundary:
            trials = Points(x + solution.v, self.points.frames)
            return Step(trials, np.isfinite(solution.length), solution.length, solution.predicted)
        whole, ones = Face(space, self.points), space.full(1.0)
        v = solution.v.where(column(tries, x), 0).nan_to_num_(0, 0, 0)
        arrival = space.move(self.points, v, ones)
        for _ in range(_MOST_BOUND_ROUNDS if space.has_boundary else 0):
            hits = space.held(arrival.points, torch.zeros_like(x)) & (v != 0)
            hits = hits if face.held is None else hits & ~face.held
            if not (again := read(hits.any(-1, keepdim=True))[0] > 0).any():
                break
            face, chord = face.holding(hits), arrival.points.x - x
            assert face.held is not None
            offset = whole.project(chord) - face.project(chord)
            radius = region.radius * again
            rest = model.solve(face, self._scale, radius, region.size, whole.embed(offset)).v
            v = torch.where(column(again, x), offset + rest.nan_to_num(0, 0, 0), v)
            # Aim beyond the bound, so that rounding cannot leave the entry short of it.
            beyond = (v + v.sign()).where(face.held, 0)
            arrival = space.move(self.points, v + beyond, ones)
        v = (arrival.points.x - x).where(space.is_straight, v * arrival.step)
        is_valid, length = read(arrival.is_valid, norm(self._scale * v))
        return Step(
            arrival.points, is_valid > 0, length, model.decrease(whole.embed(v), region.size)
        )

    def _review(self, done: Array, solution: Solution, face: Face) -> None:
        """End these members, or restart them."""
        slopes = (face.pull_back(self.model.gradient) / self._scale).nan_to_num_(0, 0, 0)
        is_stale = (self._scale > _STALE * self._norms).any(-1, keepdim=True)
        reach = norm(self._norms * self.points.x.abs().clamp_min(1))
        figures = read(norm(slopes), reach, is_stale)
        is_solved, restarts = self.region.review(done, solution.remaining, *figures)
        self.is_solved |= is_solved
        self._end(is_solved, Status.CONVERGED)
        self._end(done & ~(restarts | is_solved), Status.STEP_TOO_SMALL)
        if restarts.any():
            self._scale = torch.where(column(restarts, slopes), self._norms, self._scale)

    def _end(self, which: Array, status: Status) -> None:
        if which.any():
            self.statuses.end(column(which, self.points.x), status)
            self.running = self.running & ~which

    def _apply_limits(self, moves: Array, report: Callable[[], Any]) -> Array:
        """Returns who is still running."""
        if self.statuses.limits_may_apply:
            x = self.points.x
            self.statuses.apply_limits(
                x, column(self.region.iterations, x), column(moves, x), report
            )
            self.running = read(self.statuses.running)[0] > 0
        return self.running

    def figures(self) -> dict[str, Array]:
        """Those that every report has, by their names there."""
        space, region, gradient = self._space, self.region, self.model.gradient
        if space.is_flat and not space.has_boundary:
            grad_norm = norm(gradient)
        else:
            gradient = space.gradient(self.points, gradient)
            grad_norm = row_dot(gradient, space.apply("lower", self.points, gradient)).sqrt()
        loss, has_moved = region.size**2 / 2, region.iterations > 0
        return {
            "loss": loss,
            "grad_norm": np.where(np.isfinite(loss), read(grad_norm)[0], np.nan),
            "iterations": region.iterations,
            "step_size": 1.0 * has_moved,
            "loss_change": np.where(has_moved, loss - region.last_size**2 / 2, np.nan),
        }

    def report(self) -> EachReport:
        x, function = self.points.x, self.function
        return EachReport(
            **{name: column(values.copy(), x)[:, 0] for name, values in self.figures().items()},
            evaluations=function.evaluations,
            seconds=function.seconds,
            _codes=self.statuses.codes[:, 0],
        )
