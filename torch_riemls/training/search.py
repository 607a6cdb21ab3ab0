"""Lets any `LineSearch` choose the step along the direction that the moments give."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..criteria import RELIABLE_DIGITS, SUFFICIENT_DECREASE
from ..geometry.base import CurvePoint
from ..linesearch import first_step
from ..linesearch.base import LineSearch, ask
from ..linesearch.cached import CachedFunction, SearchEnded
from ..linesearch.line import Context, Line
from .engine import Survey
from .moments import riemannian_squared_norm
from .update import Update

Evaluate = Callable[[], float]
"""Calls the closure where the parameters are. Returns the loss to minimize, or NaN."""


class _Leg:
    """One holder's part of the line."""

    def __init__(self, update: Update, direction: Tensor) -> None:
        self.update, self.geometry = update, update.kind.move.geometry
        self.start = update.kind.fold(update.x).clone()
        self.frame = self.geometry.frame(self.start)
        # The gradient's memory is the closure's to overwrite.
        self.gradient = update.gradient.clone()
        self.u = self.geometry.feasible_direction(
            self.frame, update.kind.fold(direction), self.gradient
        )
        self.curve = self.geometry.curve(self.frame, self.u)

    def inner(self, frame: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self.update.holder.total((u.conj() * self.geometry.lower(frame, v)).real.sum())

    def place(self, point: Tensor) -> None:
        self.update.holder.write(self.update.kind.unfold(point))


class BatchSearch:
    """One search, on one batch. It takes the gradient into the moments when it is made.

    Attributes:
        norms: The gradient's norm at each trial.
        last_trial: The step at which the closure was last called.
    """

    def __init__(self, survey: Survey, loss: float, must_descend: bool) -> None:
        self._updates, self._loss = survey.updates, loss
        self.norms: dict[float, float] = {}
        self.last_trial = 0.0
        self.lost_momentum = False
        self._aim(lambda each: each.downhill(each.direction(None), each.holder.entry("scale")))
        if must_descend and not self._slope < 0:
            self.lost_momentum = True
            self._aim(
                lambda each: each.downhill(
                    each.direction_without_momentum(), each.holder.entry("scale"), decays=False
                )
            )

    def _aim(self, direction_of: Callable[[Update], Tensor]) -> None:
        self._legs = legs = [_Leg(update, direction_of(update)) for update in self._updates]
        slope = torch.stack([leg.inner(leg.frame, leg.gradient, leg.u) for leg in legs]).sum()
        squares = torch.stack([leg.inner(leg.frame, leg.u, leg.u) for leg in legs]).sum()
        rates = [leg.curve.rate.amax() for leg in legs if leg.curve.rate is not None]
        self._slope, squared_length, *limits = torch.stack([slope, squares, *rates]).tolist()
        self._length = math.sqrt(abs(squared_length))
        self._finfo = torch.finfo(slope.dtype)
        # No step may overflow the dtype.
        self._max_step = 1 / max(*limits, self._length * self._finfo.tiny**0.5, self._finfo.tiny)

    def run(
        self, search: LineSearch, context: Context, evaluate: Evaluate, budget: float
    ) -> tuple[float, CachedFunction]:
        """Leave the parameters at the chosen step, or at the start if that is 0."""
        noise = self._finfo.eps**RELIABLE_DIGITS * abs(self._loss) if budget else 0.0
        phi = CachedFunction(
            lambda step: self._trial(step, evaluate),
            origin=(self._loss, self._slope),
            max_step=self._max_step,
            budget=min(search.max_evaluations, budget),
            noise=noise,
        )
        context.default_step = 1 / self._length if self._length else 1.0
        step = 0.0
        try:
            step = _choose(search, Line(phi, context))
        finally:
            step = self._settle(step)
        if step in phi.trials:
            first_step.remember(context.memory, phi, step, context.lr)
        return step, phi

    def _points(self, step: float) -> list[CurvePoint] | None:
        """`None` if rounding has left a manifold."""
        points = [leg.curve.at(step, abs(step) * self._length) for leg in self._legs]
        reached = [point for point in points if point is not None]
        flags = [point.valid.all() for point in reached if point.valid is not None]
        is_valid = len(reached) == len(points) and (not flags or bool(torch.stack(flags).all()))
        return reached if is_valid else None

    def _trial(self, step: float, evaluate: Evaluate) -> tuple[float, float]:
        if (points := self._points(step)) is None:
            return math.inf, math.nan
        for leg, point in zip(self._legs, points, strict=True):
            leg.place(point.x)
        self.last_trial = step
        if not math.isfinite(loss := evaluate()):
            return math.inf, math.nan
        readings = []
        for leg, point in zip(self._legs, points, strict=True):
            update = leg.update
            g = update.gradient_at(point.frame)
            squares = riemannian_squared_norm(update.kind, point.frame, g / update.unit)
            slope = leg.inner(point.frame, point.velocity, g)
            readings.append(torch.stack([slope, update.holder.total(squares)]))
        slope_there, squared_norm = torch.stack(readings).sum(0).tolist()
        self.norms[step] = math.sqrt(abs(squared_norm)) * self._updates[0].unit
        return loss, slope_there

    def _settle(self, step: float) -> float:
        points = self._points(step) if step else None
        for index, leg in enumerate(self._legs):
            if points and not leg.geometry.tuned:
                momentum = leg.update.kind.fold(leg.update.holder.entry("exp_avg"))
                leg.update.kind.move.carry(momentum, leg.frame, points[index].frame, step * leg.u)
            leg.update.arrive(points[index].x if points else leg.start)
        return step if points else 0.0


def _choose(search: LineSearch, line: Line) -> float:
    step, phi = ask(search, line), line.phi
    if not search.evaluates_step:
        return step
    try:  # a search may return a step that it has not tried; the budget bounds the halving
        while step and phi(step)[0] == math.inf:
            step /= 2
    except SearchEnded:
        step = 0.0
    slope = phi.origin[1]
    needed = SUFFICIENT_DECREASE * slope
    good = [t for t in phi.trials if t > 0 > slope and phi.change(t) <= needed * t]
    return step or min((t for t in good if not phi.is_unverifiable(t)), key=phi.change, default=0.0)
