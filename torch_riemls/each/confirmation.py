"""The restarts of `descent/confirmation.py`, for each member that seems to be done."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import criteria
from ..space import scales
from .objective import Iterates
from .space import BatchSpace


class Verdicts(NamedTuple):
    """Masks that exclude each other."""

    has_converged: Tensor
    has_failed: Tensor
    restarts_plainly: Tensor
    measures: Tensor
    """Who measures its scales next."""


class Restarts:
    """How far each member has come. `descent.progress.Restarts` explains the records.

    Attributes:
        is_measuring: Whose next trial is the perturbation that measures its scales.
    """

    def __init__(self, space: BatchSpace, start: Iterates) -> None:
        self._space = space
        self._loss, self._idle = start.loss, space.full(0)
        self._units = self._promise = space.full(1.0)
        self.is_measuring = self._is_apparent = self._is_rescaled = space.full(False)

    def review(self, which: Tensor, is_minimum: Tensor, here: Iterates) -> Verdicts:
        """These members can go no further, and some seem to be at a minimum."""
        promise = scales.promise(self._units, here.gradient).where(self._is_rescaled, 0)
        has_gained = criteria.has_gained(self._loss - here.loss, here.noise, promise, self._promise)
        is_apparent = is_minimum | (self._is_apparent & ~has_gained)
        idle = (self._idle + 1).masked_fill_(has_gained, 0)
        is_uneven = scales.are_uneven(here.points.x, self._space.is_plain)
        goes_on = which & (idle < criteria.IDLE_RESTARTS)
        goes_on &= is_apparent | self._is_rescaled | is_uneven
        is_plain = goes_on & self._is_rescaled & ~has_gained
        ends, measures = which & ~goes_on, goes_on & ~is_plain

        self._loss = torch.where(which, here.loss, self._loss)
        self._idle = torch.where(which, idle, self._idle)
        self._is_apparent = torch.where(which, is_apparent, self._is_apparent)
        self._is_rescaled = torch.where(which, measures, self._is_rescaled)
        self.is_measuring = self.is_measuring | measures
        return Verdicts(ends & is_apparent, ends & ~is_apparent, is_plain, measures)

    def measure(self, here: Iterates, trial: Iterates) -> scales.Scales:
        """From the trial that the members in `is_measuring` have just made."""
        space = self._space
        change = (trial.gradient - here.gradient).where(trial.is_finite, 0)
        found = scales.measure(here.points.x, here.gradient, change, space.is_plain, space.eps)
        self._is_apparent = self._is_apparent | (self.is_measuring & (found.gain <= here.noise))
        self._units = torch.where(self.is_measuring, found.units, self._units)
        promise = scales.promise(found.units, here.gradient)
        self._promise = torch.where(self.is_measuring, promise, self._promise)
        self.is_measuring = space.full(False)
        return found
