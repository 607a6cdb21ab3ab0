"""Lets any `LineSearch` choose the step along the direction that the moments give."""

import math
from collections.abc import Callable
from itertools import chain

import torch
from torch import Tensor

from ..criteria import RELIABLE_DIGITS, SUFFICIENT_DECREASE
from ..geometry.base import CurvePoint
from ..linesearch.base import LineSearch, ask
from ..linesearch.line import Context, Line, SearchEnded
from .buckets import Bucket
from .engine import Batch, rates_and_decays
from .kinds import Kind
from .measure import scaled_norms
from .readings import Readings
from .stacks import dots, stack, unstack
from .state import moment_keys
from .update import Update
from .weight import State, Weight

Evaluate = Callable[[], float]
"""Calls the closure where the parameters are. Returns the loss to minimize, or NaN."""


class _Curve:
    """One stack's part of the line. Its tensors are arranged as its geometry expects."""

    def __init__(
        self,
        kind: Kind,
        members: list[Weight],
        states: list[State],
        weights: list[Tensor],
        gradients: list[Tensor],
        steps: list[Tensor],
    ) -> None:
        self.kind, self.members, self._states = kind, members, states
        self.geometry = kind.move.geometry
        self.start = kind.fold(torch.stack(weights))
        self.frame = self.geometry.frame(self.start)
        self.gradient = kind.fold(stack(gradients))
        self.u = self.geometry.feasible_direction(
            self.frame, kind.fold(stack(steps)), self.gradient
        )
        self.curve = self.geometry.curve(self.frame, self.u)

    def inner(self, frame: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return dots(u, self.geometry.lower(frame, v))

    def follow(self, point: CurvePoint, step: float) -> None:
        """Record the step, and transport the first moments to its end."""
        travelled = unstack(self.kind.unfold(step * self.u))
        torch._foreach_add_([state["travel"] for state in self._states], travelled)
        if not self.geometry.is_native:
            first_moments = [state[moment_keys(state)[0]] for state in self._states]
            momentum = self.kind.fold(stack(first_moments))
            self.kind.move.carry(momentum, self.frame, point.frame, step * self.u)
            self.kind.write_back(first_moments, momentum)


class BatchSearch:
    """One search, on one batch. It takes the gradient into the moments when it is made.

    Args:
        updates: One for each bucket of the batch.

    Attributes:
        norms: The gradient's norm at each trial.
    """

    def __init__(self, batch: Batch, updates: list[Update], must_descend: bool) -> None:
        self._updates, self._weights, self._sign = updates, batch.weights, batch.context.sign
        self._loss = self._sign * batch.loss
        self.norms: dict[float, float] = {}
        self.lost_momentum = False
        self._aim(Update.directions, decays=True)
        if must_descend and not self._slope < 0:
            self.lost_momentum = True
            self._aim(Update.directions_without_momentum, decays=False)

    def _aim(self, directions_of: Callable[[Update], list[Tensor]], decays: bool) -> None:
        self._curves: list[list[_Curve]] = []
        readings = Readings()
        for update in self._updates:
            bucket, steps = update.bucket, directions_of(update)
            rates, shrinkage = rates_and_decays(bucket, 1.0, uses_estimates=False)
            torch._foreach_mul_(steps, [-rate for rate in rates])
            update.add_weight_decay(steps, shrinkage if decays else [])
            lists = bucket.members, update.states, update.weights, update.gradients, steps
            self._curves.append([_Curve(*parts) for parts in bucket.by_stack(*lists)])
            for each in self._curves[-1]:
                slopes, squares = (
                    each.inner(each.frame, v, each.u) for v in (each.gradient, each.u)
                )
                readings.add(bucket, "line_slope", each.members, slopes * each.kind.scale**2)
                readings.add(bucket, "line_square", each.members, squares)
        rates_of_curves = (each.curve.rate for each in chain.from_iterable(self._curves))
        limits = [rate.amax() for rate in rates_of_curves if rate is not None]
        limit = readings.read(torch.stack(limits).amax() if limits else 0.0)
        self._slope, self._length = (
            self._total("line_slope"),
            abs(self._total("line_square")) ** 0.5,
        )
        finfos = (torch.finfo(update.bucket.dtype) for update in self._updates)
        self._finfo = max(finfos, key=lambda finfo: finfo.eps)
        # No step may overflow the dtype.
        self._max_step = 1 / max(limit, self._length * self._finfo.tiny**0.5, self._finfo.tiny)

    def _total(self, name: str) -> float:
        return sum(weight.readings[name] for weight in self._weights)

    def run(
        self, search: LineSearch, context: Context, evaluate: Evaluate, budget: float
    ) -> tuple[float, Line]:
        """Leave the parameters at the chosen step, or at the start if that is 0."""
        noise = self._finfo.eps**RELIABLE_DIGITS * abs(self._loss) if budget else 0.0
        line = Line(
            lambda step: self._trial(step, evaluate),
            origin=(self._loss, self._slope),
            max_step=self._max_step,
            budget=min(search.max_evaluations, budget),
            noise=noise,
            context=context,
        )
        context.default_step = 1 / self._length if self._length else 1.0
        step = 0.0
        try:
            step = _choose(search, line)
        finally:
            step = self._settle(step)
        if step in line.trials:
            line.remember(step)
        return step, line

    def _points(self, step: float) -> list[list[CurvePoint]] | None:
        """For each bucket, those of its stacks; `None` if rounding has left a manifold."""
        points, length = [], abs(step) * self._length
        for curves in self._curves:
            points.append([point for each in curves if (point := each.curve.at(step, length))])
            if len(points[-1]) < len(curves):
                return None
        flags = [each.valid.all() for each in chain.from_iterable(points) if each.valid is not None]
        return points if not flags or torch.stack(flags).all() else None

    def _trial(self, step: float, evaluate: Evaluate) -> tuple[float, float]:
        if (points := self._points(step)) is None:
            return math.inf, math.nan
        self._place([[point.x for point in own] for own in points])
        if not math.isfinite(loss := evaluate()):
            return math.inf, math.nan
        readings = Readings()
        for update, curves, own in zip(self._updates, self._curves, points, strict=True):
            self._measure_trial(update.bucket, curves, own, readings)
        readings.read()
        self.norms[step] = math.hypot(*(weight.readings["trial_norm"] for weight in self._weights))
        return loss, self._total("line_slope")

    def _measure_trial(
        self, bucket: Bucket, curves: list[_Curve], points: list[CurvePoint], readings: Readings
    ) -> None:
        stacks = bucket.by_stack(bucket.gradients())
        for each, point, (kind, gradients) in zip(curves, points, stacks, strict=True):
            g = each.geometry.gradient(point.frame, self._sign * kind.fold(stack(gradients)))
            norms = scaled_norms(kind, list(kind.unfold(point.x)), kind.unfold(g))
            readings.add(bucket, "trial_norm", each.members, norms)
            slopes = each.inner(point.frame, point.velocity, g)
            readings.add(bucket, "line_slope", each.members, slopes * each.kind.scale**2)

    def _place(self, points: list[list[Tensor]]) -> None:
        for update, curves, own in zip(self._updates, self._curves, points, strict=True):
            update.arrive([each.kind.unfold(x) for each, x in zip(curves, own, strict=True)])

    def _settle(self, step: float) -> float:
        points = self._points(step) if step else None
        if points is None:
            self._place([[each.start for each in curves] for curves in self._curves])
            step = 0.0
        else:
            self._place([[point.x for point in own] for own in points])
            for each, point in zip(chain(*self._curves), chain(*points), strict=True):
                each.follow(point, step)
        for weight in self._weights:
            weight.rate.last *= step
        return step


def _choose(search: LineSearch, line: Line) -> float:
    step = ask(search, line)
    if not search.needs_loss:
        return step
    try:  # a search may return a step that it has not tried; the budget bounds the halving
        while step and line.value(step) == math.inf:
            step /= 2
    except SearchEnded:
        step = 0.0
    slope = line.origin[1]
    needed = SUFFICIENT_DECREASE * slope
    good = [t for t in line.trials if t > 0 > slope and line.change(t) <= needed * t]
    return step or min(
        (t for t in good if not line.is_unverifiable(t)), key=line.change, default=0.0
    )
