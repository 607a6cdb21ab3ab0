"""Lets any `LineSearch` choose the step along the direction that the moments give."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..criteria import RELIABLE_DIGITS
from ..geometry.base import CurvePoint
from ..linesearch.base import LineSearch, ask, step_or_fallback
from ..linesearch.line import Context, Line
from .measure import Readings, scaled_norms
from .stacks import dots, stack, unstack
from .update import Update

Evaluate = Callable[[], float]
"""Calls the closure where the parameters are. Returns the loss to minimize, or NaN."""


class _Curve:
    """One stack's part of the line. Its tensors are arranged as its geometry expects.

    Args:
        update: That of a bucket which holds only this stack.
    """

    def __init__(self, update: Update) -> None:
        self.update, self._kind = update, update.members[0].kind
        self._geometry = self._kind.geometry
        self.start = self._kind.fold(torch.stack(update.weights))
        self._frame = self._geometry.frame(self.start)

    def aim(self, has_momentum: bool, readings: Readings) -> None:
        """Without momentum there is no weight decay either, so that the curve descends."""
        update, fold = self.update, self._kind.fold
        rates = update.set_rates(1.0, uses_estimates=False)
        if has_momentum:
            update.add_weight_decay(steps := update.steps(update.directions()), rates)
        else:
            steps = update.steps(update.directions_without_momentum())
        gradient = fold(stack(update.gradients))
        self._u = self._geometry.feasible_direction(self._frame, fold(stack(steps)), gradient)
        self.curve = self._geometry.curve(self._frame, self._u)
        self._add_product(readings, "line_slope", self._frame, gradient, self._u)
        self._add_product(readings, "line_square", self._frame, self._u, self._u)

    def place(self, x: Tensor) -> None:
        self.update.arrive([self._kind.unfold(x)])

    def measure(self, point: CurvePoint, readings: Readings) -> None:
        """The parameters are at this point, and have their gradients."""
        kind, bucket = self._kind, self.update.bucket
        g = self._geometry.gradient(point.frame, kind.fold(stack(bucket.gradients())))
        norms = scaled_norms(kind, list(kind.unfold(point.x)), kind.unfold(g))
        readings.add(bucket, "trial_norm", bucket.members, norms)
        self._add_product(readings, "line_slope", point.frame, point.velocity, g)

    def follow(self, point: CurvePoint, step: float) -> None:
        """Make the step, record it, and transport the first moments to its end."""
        kind, update = self._kind, self.update
        self.place(point.x)
        travelled = unstack(kind.unfold(step * self._u))
        torch._foreach_add_([state["travel"] for state in update.states], travelled)
        if not self._geometry.is_native:
            momentum = kind.fold(stack(update.m))
            kind.retraction.carry(momentum, self._frame, point.frame, step * self._u)
            kind.write_back(update.m, momentum)

    def _add_product(self, to: Readings, name: str, frame: Tensor, u: Tensor, v: Tensor) -> None:
        products = dots(u, self._geometry.lower(frame, v)) * self._kind.scale**2
        to.add(self.update.bucket, name, self.update.members, products)


class BatchSearch:
    """One search, on one batch. It takes the gradient into the moments when it is made.

    Args:
        updates: One for each stack.
        loss: To minimize.

    Attributes:
        norms: The gradient's norm at each trial.
    """

    def __init__(self, updates: list[Update], loss: float, must_descend: bool) -> None:
        self._curves, self._loss = list(map(_Curve, updates)), loss
        self._weights = [weight for update in updates for weight in update.members]
        finfos = (torch.finfo(update.bucket.dtype) for update in updates)
        self._finfo = max(finfos, key=lambda finfo: finfo.eps)
        self.norms: dict[float, float] = {}
        self._aim(has_momentum=True)
        self.lost_momentum = must_descend and not self._slope < 0
        if self.lost_momentum:
            self._aim(has_momentum=False)

    def _aim(self, has_momentum: bool) -> None:
        readings, tiny = Readings(), self._finfo.tiny
        for each in self._curves:
            each.aim(has_momentum, readings)
        inverses = (each.curve.inverse_max_step for each in self._curves)
        limits = [each.amax() for each in inverses if each is not None]
        limit = readings.read(torch.stack(limits).amax() if limits else 0.0)
        self._slope = self._total("line_slope")
        self._length = abs(self._total("line_square")) ** 0.5
        self._max_step = 1 / max(limit, self._length * tiny**0.5, tiny)  # no step may overflow

    def _total(self, name: str) -> float:
        return sum(weight.readings[name] for weight in self._weights)

    def run(
        self, search: LineSearch, context: Context, evaluate: Evaluate, budget: float
    ) -> tuple[float, Line]:
        """Leave the parameters at the chosen step, or at the start if that is 0."""
        context.default_step = 1 / self._length if self._length else 1.0
        line = Line(
            lambda step: self._trial(step, evaluate),
            origin=(self._loss, self._slope),
            max_step=self._max_step,
            budget=min(search.max_evaluations, budget),
            noise=self._finfo.eps**RELIABLE_DIGITS * abs(self._loss) if budget else 0.0,
            context=context,
        )
        step = 0.0
        try:
            step = _choose(search, line)
        finally:
            step = self._settle(step)
        if step in line.trials:
            line.remember(step)
        return step, line

    def _points(self, step: float) -> dict[_Curve, CurvePoint]:
        """Empty if rounding has left a manifold."""
        length = abs(step) * self._length
        points = {each: point for each in self._curves if (point := each.curve.at(step, length))}
        flags = [point.valid.all() for point in points.values() if point.valid is not None]
        is_valid = len(points) == len(self._curves) and (not flags or torch.stack(flags).all())
        return points if is_valid else {}

    def _trial(self, step: float, evaluate: Evaluate) -> tuple[float, float]:
        points, readings = self._points(step), Readings()
        for each, point in points.items():
            each.place(point.x)
        if not points or not math.isfinite(loss := evaluate()):
            return math.inf, math.nan
        for each, point in points.items():
            each.measure(point, readings)
        readings.read()
        self.norms[step] = math.hypot(*(weight.readings["trial_norm"] for weight in self._weights))
        return loss, self._total("line_slope")

    def _settle(self, step: float) -> float:
        points = self._points(step) if step else {}
        step = step if points else 0.0
        for each in self._curves:
            if points:
                each.follow(points[each], step)
            else:
                each.place(each.start)
        for weight in self._weights:
            weight.rate.last *= step
        return step


def _choose(search: LineSearch, line: Line) -> float:
    step = ask(search, line)
    return step_or_fallback(line, step) if search.needs_loss else step
