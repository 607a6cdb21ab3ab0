"""Each member's record, by which a stall, a drift or a vanished loss is noticed."""

import math

import torch
from torch import Tensor

from .. import criteria
from ..geometry.base import row_dot
from .objective import Iterates
from .space import BatchSpace

# Among thousands of members, rounding alone keeps setting some small new record. So progress is a
# gradient below this share of the last record, or a loss that is lower by this many roundings.
_FLATTER, _LOWER = 0.7, 4


class Progress:
    """The records of `solve/progress.py`, for a batch.

    Attributes:
        distance: The length of the last step, and `step_size` its multiple of the direction.
        has_vanished: Who has just reached a minimizer at zero; see `criteria.SHORT_STEP`.
    """

    def __init__(self, space: BatchSpace, start: Iterates) -> None:
        self._space, self._eps = space, space.eps
        self.iterations = self._iterations_before = self._idle_calls = space.full(0)
        self.distance = self.loss_change = space.full(math.nan)
        self.step_size, self.has_vanished = space.full(0.0), space.full(False)
        self._first_loss = self._best_loss = self._loss_after_long_step = start.loss
        self._best_grad_norm = self._grad_norm_after_long_step = start.grad_norm
        self._drifting_steps, self._drift_slope = space.full(0), space.full(0.0)

    @property
    def is_stalled(self) -> Tensor:
        return criteria.is_stalled(self._idle_calls, self.iterations - self._iterations_before)

    @property
    def has_moved(self) -> Tensor:
        """Since the last restart."""
        return self.iterations > self._iterations_before

    @property
    def seems_converged(self) -> Tensor:
        """Whether the loss has vanished, or a parameter that no longer matters is running off."""
        return self.has_vanished | (self._drifting_steps >= criteria.DRIFTING_STEPS)

    def record(
        self, moves: Tensor, start: Iterates, end: Iterates, distance: Tensor, step_size: Tensor
    ) -> None:
        """One call, in which the members in `moves` have stepped from `start` to `end`."""
        self.iterations = self.iterations + moves
        last_distance, self.distance = self.distance, torch.where(moves, distance, self.distance)
        self.step_size = torch.where(moves, step_size, self.step_size)
        self.loss_change = torch.where(moves, end.loss - start.loss, self.loss_change)
        self._record_stall(moves, end)
        self._record_drift(moves, start, end, last_distance)
        self._record_vanishing(moves, start, end)

    def restart(self, which: Tensor, here: Iterates) -> None:
        self._idle_calls = self._idle_calls.masked_fill(which, 0)
        self._drifting_steps = self._drifting_steps.masked_fill(which, 0)
        self._iterations_before = self.iterations.where(which, self._iterations_before)
        self._best_loss = here.loss.where(which, self._best_loss)
        self._best_grad_norm = here.grad_norm.where(which, self._best_grad_norm)
        self._set_landmark(which, here)

    def is_long(self, distance: Tensor, here: Iterates) -> Tensor:
        """Whether a step is longer than any that the gradient's rounding would cause."""
        return distance > self._eps**0.5 * self._space.extent(here.points)

    def is_at_zero(self, here: Iterates) -> Tensor:
        """Whether the loss is only the rounding of zero."""
        figures = here.loss, here.grad_norm, self._first_loss.abs(), self._eps
        return criteria.is_within_rounding(*figures) | criteria.is_zero(here.loss, here.noise)

    def _record_stall(self, moves: Tensor, end: Iterates) -> None:
        # As a parameter runs off, the gradient can fall for ever. That is no progress.
        matters = end.grad_norm * self._space.extent(end.points) > self._eps * end.loss.abs()
        flattens = matters & (end.grad_norm < _FLATTER * self._best_grad_norm)
        falls = self._best_loss - end.loss > _LOWER * self._eps * (end.loss.abs() + end.sensitivity)
        # A large constant in the loss hides its changes, but the slopes still lead somewhere.
        falls |= moves & matters & self.is_long(self.distance, end)
        self._best_loss = torch.where(falls, end.loss, self._best_loss)
        self._best_grad_norm = torch.where(falls | flattens, end.grad_norm, self._best_grad_norm)
        self._idle_calls = (self._idle_calls + 1).masked_fill_(falls | flattens, 0)

    def _record_drift(
        self, moves: Tensor, start: Iterates, end: Iterates, last_distance: Tensor
    ) -> None:
        """On the way to a true minimizer the steps would shrink, and along a valley slopes vary."""
        slope = row_dot(start.gradient, start.points.x - end.points.x)
        drifts = slope < criteria.DWINDLING * self._drift_slope.minimum(end.noise)
        drifts &= self.distance > criteria.UNDIMINISHED * last_distance
        drifts &= self.distance > criteria.LONG_SHARE * self._space.extent(end.points)
        steps = (self._drifting_steps + drifts).masked_fill(slope > self._drift_slope, 0)
        self._drifting_steps = steps.where(moves, self._drifting_steps)
        self._drift_slope = slope.where(moves, self._drift_slope)

    def _record_vanishing(self, moves: Tensor, start: Iterates, end: Iterates) -> None:
        self._set_landmark(moves & (self.distance > criteria.LONG_STEP), end)
        # As ratios, since the products could underflow.
        share = end.loss.abs().maximum(start.loss.abs()) / self._loss_after_long_step.abs()
        vanished = share < criteria.VANISHED_LOSS
        vanished |= end.grad_norm / self._grad_norm_after_long_step < criteria.VANISHED_GRADIENT
        self.has_vanished = moves & vanished & (self.distance < criteria.SHORT_STEP)

    def _set_landmark(self, which: Tensor, at: Iterates) -> None:
        self._loss_after_long_step = at.loss.where(which, self._loss_after_long_step)
        self._grad_norm_after_long_step = at.grad_norm.where(which, self._grad_norm_after_long_step)
