"""The restarts and rounds of `solve/confirmation.py`, for each member that seems to be done."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import criteria
from ..space import scales
from .objective import Iterates, Objective


class Verdicts(NamedTuple):
    """Masks that exclude each other."""

    has_converged: Tensor
    has_failed: Tensor
    begins_round: Tensor
    measures: Tensor
    """Who measures its scales next."""


class Confirmation:
    """A badly scaled parameter can hide that others are far from done, so a member is restarted
    with its units undone. A run and its restarts are one *round*. A round that has lowered the loss
    is followed by another; one that has not is taken back.

    Attributes:
        is_measuring: Whose next trial is the perturbation that measures its scales.
    """

    def __init__(self, objective: Objective, start: Iterates) -> None:
        self._objective, self._space = objective, (space := objective.space)
        self._loss, self._round_start = start.loss, start
        self._units = self._predicted = space.full(1.0)
        self.is_measuring = self._is_apparent = self._is_rescaled = space.full(False)
        self._began_at_minimum = self._has_drifted = space.full(False)

    def review(
        self, which: Tensor, is_minimum: Tensor, has_drifted: Tensor, here: Iterates
    ) -> tuple[Verdicts, Iterates]:
        """These members can go no further. Some seem to be at a minimum, or have drifted to rest.

        Returns also where each member is then: some go back to the start of their round.
        """
        predicted = scales.predicted_decrease(self._units, here.gradient)
        has_gained = criteria.has_gained(
            self._loss - here.loss, here.noise, predicted, self._predicted
        )
        is_idle = self._is_rescaled & ~has_gained
        is_apparent = is_minimum | (is_idle & self._is_apparent)
        may_go_on = is_apparent | self._is_rescaled
        may_go_on |= scales.are_uneven(here.points.x, self._space.is_plain)
        measures = which & may_go_on & ~is_idle

        round_has_gained = self._round_start.loss - here.loss > here.noise
        begins_round = which & may_go_on & round_has_gained & ~measures
        ends = which & ~(measures | begins_round)
        goes_back = ends & self._began_at_minimum & ~round_has_gained
        has_converged = goes_back | (ends & is_apparent)

        self._loss = torch.where(which, here.loss, self._loss)
        self._is_apparent = torch.where(which, is_apparent, self._is_apparent)
        self._has_drifted = torch.where(which, has_drifted, self._has_drifted)
        self._is_rescaled = torch.where(which, measures, self._is_rescaled)
        self.is_measuring = self.is_measuring | measures
        self._began_at_minimum = torch.where(begins_round, is_apparent, self._began_at_minimum)
        self._round_start = self._objective.choose(begins_round, here, self._round_start)
        verdicts = Verdicts(has_converged, ends & ~has_converged, begins_round, measures)
        return verdicts, self._objective.choose(goes_back, self._round_start, here)

    def measure(self, here: Iterates, trial: Iterates) -> tuple[Tensor, Tensor]:
        """From the trial that those in `is_measuring` have just made: units, and who is done."""
        space = self._space
        change = (trial.gradient - here.gradient).where(trial.is_finite, 0)
        found = scales.measure(here.points.x, here.gradient, change, space.is_plain, space.eps)
        self._is_apparent = self._is_apparent | (self.is_measuring & (found.gain <= here.noise))
        self._units = torch.where(self.is_measuring, found.units, self._units)
        predicted = scales.predicted_decrease(found.units, here.gradient)
        self._predicted = torch.where(self.is_measuring, predicted, self._predicted)
        self.is_measuring = space.full(False)
        return found.units, found.leaves_no_doubt | (self._has_drifted & found.only_run_off)
