"""Each member's record, by which a stall, a drift or a vanished loss is noticed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import criteria
from ..space import scales
from .objective import Iterates
from .space import BatchSpace

# Among thousands of members, rounding alone keeps setting some small new record. So progress is a
# gradient below this share of the last record, or a loss that is lower by this many roundings.
_FLATTER, _LOWER = 0.7, 4


class Step(NamedTuple):
    """One call's move of each member."""

    distance: Tensor
    size: Tensor
    """The distance as a multiple of the proposed direction."""
    gain: Tensor
    """The decrease that the slope predicts, which rounding does not hide."""


class Progress:
    """The records of `solve/progress.py`, for a batch.

    Attributes:
        distance: The length of the last step, and `step_size` its multiple of the direction.
        has_restarted: Whether the history was dropped since the loss last fell beyond its noise.
    """

    def __init__(self, space: BatchSpace, start: Iterates) -> None:
        self._space, self._eps = space, space.eps
        self.iterations = self._iterations_before = self._idle_calls = space.full(0)
        self.distance = self.loss_change = space.full(math.nan)
        self.step_size = space.full(0.0)
        self.has_restarted = self._has_vanished = space.full(False)
        self._first_loss = self._best_loss = self._loss_after_long_step = start.loss
        self._best_grad_norm = self._grad_norm_after_long_step = start.grad_norm
        self._drifting_steps = space.full(0)
        self._drift_distance = self._drift_gain = space.full(0.0)

    @property
    def is_stalled(self) -> Tensor:
        return criteria.is_stalled(self._idle_calls, self.iterations - self._iterations_before)

    @property
    def seems_converged(self) -> Tensor:
        """Whether a minimum at zero is reached, or a parameter that no longer matters drifts."""
        return self._has_vanished | (self._drifting_steps >= criteria.DRIFTING_STEPS)

    def leaves_no_doubt(self, start: Iterates, end: Iterates) -> Tensor:
        """Whether the loss is zero, or the gradient negligible and no parameter on a plateau."""
        is_zero = self.is_within_rounding(end) | criteria.is_zero(end.loss, end.noise)
        extent = self._space.extent(end.points)
        is_negligible = criteria.is_negligible(end.grad_norm, extent, end.noise)
        is_negligible &= scales.responds(end.gradient, start.gradient)
        return is_zero | (is_negligible & (self._drifting_steps < criteria.DRIFTING_STEPS))

    def has_drifted_to_rest(self, start: Iterates, end: Iterates) -> Tensor:
        is_at_rest = criteria.has_drifted_to_rest(
            end.grad_norm, start.sensitivity, end.loss, self._eps
        )
        return is_at_rest & (self._drifting_steps >= criteria.DRIFTING_STEPS)

    def record(self, moves: Tensor, start: Iterates, end: Iterates, step: Step) -> None:
        """One call, in which the members in `moves` have stepped from `start` to `end`."""
        self.iterations = self.iterations + moves
        self.distance = torch.where(moves, step.distance, self.distance)
        self.step_size = torch.where(moves, step.size, self.step_size)
        self.loss_change = torch.where(moves, end.loss - start.loss, self.loss_change)
        is_visible = moves & (self.loss_change.abs() > start.noise)
        self._record_stall(moves, is_visible, end)
        self._record_drift(moves, is_visible, end, step)
        self._record_vanishing(moves, start, end)

    def record_restart(self, which: Tensor) -> None:
        self.has_restarted = self.has_restarted | which
        self._idle_calls = self._idle_calls.masked_fill(which, 0)

    def start_afresh(self, which: Tensor, here: Iterates) -> None:
        """Give these members fresh records, within the same round."""

        def replaced(values: Tensor, fresh: Tensor) -> Tensor:
            return torch.where(which, fresh, values)

        self._iterations_before = replaced(self._iterations_before, self.iterations)
        self._best_loss = replaced(self._best_loss, here.loss)
        self._best_grad_norm = replaced(self._best_grad_norm, here.grad_norm)
        self._loss_after_long_step = replaced(self._loss_after_long_step, here.loss)
        self._grad_norm_after_long_step = replaced(self._grad_norm_after_long_step, here.grad_norm)
        self._drifting_steps = self._drifting_steps.masked_fill(which, 0)
        self._drift_gain = self._drift_gain.masked_fill(which, 0)
        self.record_restart(which)

    def begin_round(self, which: Tensor, here: Iterates) -> None:
        """Give these members the records with which a new call starts."""
        self.start_afresh(which, here)
        self.has_restarted = self.has_restarted & ~which
        self.distance = self.distance.masked_fill(which, math.nan)
        self._drift_distance = self._drift_distance.masked_fill(which, 0)

    def is_long(self, distance: Tensor, here: Iterates) -> Tensor:
        """Whether a step is longer than any that the gradient's rounding would cause."""
        return distance > self._eps**0.5 * self._space.extent(here.points)

    def is_within_rounding(self, here: Iterates) -> Tensor:
        first_loss = self._first_loss.abs()
        return criteria.is_within_rounding(here.loss, here.grad_norm, first_loss, self._eps)

    def _record_stall(self, moves: Tensor, is_visible: Tensor, end: Iterates) -> None:
        # A gradient can fall for ever. This far below the loss's rounding, that is no progress.
        matters = end.grad_norm * self._space.extent(end.points) > self._eps**2 * end.loss.abs()
        flattens = matters & (end.grad_norm < _FLATTER * self._best_grad_norm)
        falls = self._best_loss - end.loss > _LOWER * self._eps * (end.loss.abs() + end.sensitivity)
        # A large constant in the loss hides its changes, but the slopes still lead somewhere.
        falls |= is_visible | (moves & matters & self.is_long(self.distance, end))
        self._best_loss = torch.where(falls, end.loss, self._best_loss)
        self._best_grad_norm = torch.where(falls | flattens, end.grad_norm, self._best_grad_norm)
        self._idle_calls = (self._idle_calls + 1).masked_fill_(falls | flattens, 0)
        self.has_restarted = self.has_restarted & ~is_visible

    def _record_drift(self, moves: Tensor, is_visible: Tensor, end: Iterates, step: Step) -> None:
        """On the way to a true minimizer the steps would shrink, and along a valley gains vary."""
        begins = is_visible | (moves & (step.gain > self._drift_gain))
        drifts = moves & (step.gain < criteria.DWINDLING * self._drift_gain.minimum(end.noise))
        drifts &= step.distance > criteria.UNDIMINISHED * self._drift_distance
        drifts &= step.distance > criteria.LONG_SHARE * self._space.extent(end.points)
        self._drifting_steps = (self._drifting_steps + drifts).masked_fill_(begins, 0)
        self._drift_distance = torch.where(begins | drifts, step.distance, self._drift_distance)
        self._drift_gain = torch.where(begins | drifts, step.gain, self._drift_gain)

    def _record_vanishing(self, moves: Tensor, start: Iterates, end: Iterates) -> None:
        begins = moves & (self.distance > criteria.LONG_STEP)
        loss = torch.where(begins, end.loss, self._loss_after_long_step)
        grad_norm = torch.where(begins, end.grad_norm, self._grad_norm_after_long_step)
        self._loss_after_long_step, self._grad_norm_after_long_step = loss, grad_norm
        # As ratios, since the products could underflow.
        vanished = end.loss.abs().maximum(start.loss.abs()) / loss.abs() < criteria.VANISHED_LOSS
        vanished |= end.grad_norm / grad_norm < criteria.VANISHED_GRADIENT
        self._has_vanished = moves & vanished & (self.distance < criteria.SHORT_STEP)
