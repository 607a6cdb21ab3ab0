"""The loop. In each call every unfinished member tries its own next point."""

import math
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import criteria
from ..geometry.base import row_dot, safe_row_norm
from ..report import Status
from ..space import scales
from .ending import Restarts
from .model import Model
from .objective import Iterates, Objective
from .progress import Progress
from .report import EachReport
from .search import GROWTH, Sample, Search
from .space import Arrival, normalized
from .statuses import Limits, Statuses, show_finished

# On a compact manifold old pairs no longer fit once the point has turned far. There a search that
# keeps less than this share of the step already shows that the model is wrong.
_DEEP_CUT_IF_COMPACT = 0.1
# A pair from an almost straight line puts the minimizer too far away to be believed. A first trial
# goes at most this many times the point's size, and the search can go on from there.
_FARTHEST_TRIAL = 10


class BatchLBFGS:
    """The state of all members.

    Each searches a line from its accepted point, or measures the scales with which to restart.

    Attributes:
        here: The accepted points. They are replaced in one assignment, so they are whole whenever
            an interrupt comes.
    """

    def __init__(
        self,
        objective: Objective,
        limits: Limits,
        history_size: int | None,
        tolerance_grad: float,
        tolerance_change: float,
    ) -> None:
        self._objective, self._space = objective, (space := objective.space)
        self._tolerance_grad, self._tolerance_change = tolerance_grad, tolerance_change
        self.here = start = objective.start
        self._statuses = Statuses(objective.function, limits)
        self._model = Model(space, history_size)
        self._deep_cut = _DEEP_CUT_IF_COMPACT if space.has_compact_part else criteria.DEEP_CUT
        self._search, self._progress = Search(space), Progress(space, start)
        self._restarts = Restarts(objective, start)
        self._has_new_scales = space.full(False)
        # Each line's unit direction, the length that it was proposed with, and the next trial.
        self._direction = torch.zeros_like(start.gradient)
        self._length = self._step = space.full(1.0)

    def solve(self, bar: "tqdm[Any]") -> EachReport:
        """Every member ends: its iterations are limited, and so are the calls in each of them."""
        statuses, progress = self._statuses, self._progress
        self._end(~self.here.is_finite, Status.NON_FINITE)
        needs_line, moves = statuses.running, self._space.full(False)
        while True:
            self._end(self._meets_tolerance(), Status.CONVERGED)
            statuses.apply_limits(self.here.points.x, progress.iterations, moves, self._report)
            running = int(statuses.running.sum())
            show_finished(bar, self._space.count - running, self._objective.function.evaluations)
            if not running:
                return self._report()
            self._begin_searches(needs_line & statuses.running)
            needs_line, moves = self._advance()

    def _begin_searches(self, which: Tensor) -> None:
        """Along the quasi-Newton direction if that leads downhill, or else along −g."""
        here, progress = self.here, self._progress
        proposal = self._model.direction(here.gradient)
        proposal = self._space.feasible_direction(here.points, proposal, here.gradient)
        direction, length = normalized(proposal)
        descends = row_dot(here.gradient, direction) < 0
        self._model.forget(which & ~descends)
        direction = torch.where(descends, direction, here.gradient / -here.grad_norm)
        # Without pairs there is no natural step. If the last line gave none, it curved downward.
        guess = (GROWTH * progress.distance).where(progress.has_moved, 1.0)
        guess = self._restarts.probe_distance(here).where(self._restarts.is_probing, guess)
        length = length.minimum(_FARTHEST_TRIAL * self._space.extent(here.points))
        has_natural_length = (self._model.pairs > 0) | (self._has_new_scales & descends)
        self._has_new_scales = self._has_new_scales & ~which
        self._aim(which, direction, torch.where(has_natural_length, length, guess))
        self._length = torch.where(which, length.where(descends, here.grad_norm), self._length)
        self._search.begin(which, row_dot(here.gradient, direction), here.noise)

    def _aim(self, which: Tensor, direction: Tensor, step: Tensor) -> None:
        self._direction = torch.where(which, direction, self._direction)
        self._step = torch.where(which, step, self._step)

    def _advance(self) -> tuple[Tensor, Tensor]:
        """Make one trial for each member. Returns who needs a new line, and who has moved."""
        running, start = self._statuses.running, self.here
        progress, restarts = self._progress, self._restarts
        searching = running & ~restarts.is_measuring
        arrival, trial, sample = self._try_steps(running)
        s = self._space.displacement(start.points, self._direction, arrival)
        slope = self._initial_slope(arrival, s)
        accepts, fails, self._step = self._search.judge(sample, slope, arrival.is_longest)
        moves = searching & accepts
        self._move(moves, trial, s, sample.step)

        # A stall cuts a search short only where its trials are lost in rounding.
        is_lost = (sample.change.abs() < start.noise) & ~progress.is_long(sample.step, start)
        stalls = (accepts | is_lost) & progress.is_stalled
        is_stuck = searching & (fails | stalls | progress.seems_converged)
        is_minimum, needs_line = progress.seems_converged, moves
        phases = torch.cat([restarts.is_measuring, restarts.is_probing, is_stuck], -1) & running
        any_measures, any_probes, any_is_stuck = phases.any(0).tolist()
        if any_measures:
            needs_line = needs_line | self._rescale(running & ~searching, trial)
        if any_probes:
            has_found, has_converged = restarts.see_probe(start, trial, sample)
            self._end(has_converged, Status.CONVERGED)
            is_minimum, is_stuck = is_minimum | has_found, is_stuck | (running & has_found)
            restarts.is_probing = restarts.is_probing & ~(moves | is_stuck)
        if any_is_stuck or (any_probes and is_stuck.any()):
            needs_line = (needs_line & ~is_stuck) | self._review(is_stuck, is_minimum)
        return needs_line, moves

    def _try_steps(self, running: Tensor) -> tuple[Arrival, Iterates, Sample]:
        here = self.here
        step = self._step.where(running, 1.0)
        arrival = self._space.move(here.points, self._direction.where(running, 0.0), step)
        trial = self._objective.at(running & arrival.is_valid, arrival.points, here)
        slope = row_dot(trial.gradient, arrival.velocity)
        is_finite = trial.is_finite & (slope.abs() < math.inf)
        change = (trial.loss - here.loss).where(is_finite, math.inf)
        sample = Sample(arrival.step, change, slope.where(is_finite, math.nan))
        return arrival, trial, sample

    def _initial_slope(self, arrival: Arrival, displacement: Tensor) -> Tensor:
        """The slope at the line's start, or along the move itself if a bound has bent it."""
        slope = row_dot(self.here.gradient, self._direction)
        if not self._space.has_boundary:
            return slope
        along_move = row_dot(self.here.gradient, displacement / arrival.step)
        return along_move.where(self._space.is_bent(self._direction, arrival.velocity), slope)

    def _move(self, moves: Tensor, trial: Iterates, s: Tensor, distance: Tensor) -> None:
        start, step_size = self.here, distance / self._length
        self.here = end = self._objective.choose(moves, trial, start)
        self._model.forget(moves & (step_size < self._deep_cut))
        old_gradient = start.gradient
        if self._space.has_boundary:  # the model is then one of the free entries alone
            vectors = s, start.euclidean, start.gradient, end.gradient
            s, old_gradient = self._space.free_part(start.points, end.points, *vectors)
        self._model.learn(moves, s, end.gradient - old_gradient)
        self._progress.record(moves, start, end, distance, step_size)
        is_unbounded = criteria.is_unbounded(distance, self._space.tiny)
        self._end(moves & is_unbounded, Status.SEARCH_FAILED)

    def _review(self, which: Tensor, is_minimum: Tensor) -> Tensor:
        """These members can go no further. End or restart them; returns who needs a line."""
        progress, space = self._progress, self._space
        is_at_zero = progress.is_at_zero(self.here)
        self._end(which & is_at_zero & progress.has_vanished, Status.CONVERGED)
        verdicts, here = self._restarts.review(which, is_minimum | is_at_zero, self.here)
        self.here = here
        self._end(verdicts.has_converged, Status.CONVERGED)
        self._end(verdicts.has_failed & self._restarts.is_blocked, Status.STEP_TOO_SMALL)
        self._end(verdicts.has_failed, Status.SEARCH_FAILED)
        v = scales.perturbation(here.points.x, here.gradient, space.is_plain)
        direction, length = normalized(space.feasible_direction(here.points, v, here.gradient))
        step = (scales.perturbation_share(space.eps) * length).clamp_min_(space.tiny)
        self._aim(verdicts.measures, direction, step)
        self._model.rescale(verdicts.probes | verdicts.begins_round, torch.ones_like(v))
        progress.restart(which, here)
        return verdicts.probes | verdicts.begins_round

    def _rescale(self, which: Tensor, trial: Iterates) -> Tensor:
        """Restart these members in the units that their trials have measured."""
        units, has_converged = self._restarts.see_measurement(self.here, trial)
        self._end(has_converged, Status.CONVERGED)
        self._model.rescale(which, units)
        self._has_new_scales = self._has_new_scales | which
        return which

    def _meets_tolerance(self) -> Tensor:
        here, progress, space = self.here, self._progress, self._space
        is_flat = here.grad_norm <= max(self._tolerance_grad, space.tiny)
        if space.has_compact_part:
            downhill = space.feasible_direction(here.points, -here.gradient, here.gradient)
            is_flat |= criteria.is_off_manifold(here.grad_norm, safe_row_norm(downhill))
        change = progress.distance.minimum(progress.loss_change.abs())
        return is_flat | (change < self._tolerance_change)

    def _end(self, which: Tensor, status: Status) -> None:
        if status is Status.CONVERGED and self._space.has_boundary:
            is_held = which & self._space.is_on_wall(self.here.points)
            self._statuses.end(is_held, Status.STEP_TOO_SMALL)
        self._statuses.end(which, status)

    def _report(self) -> EachReport:
        """Its tensors are copies, which the user may keep or change."""
        here, progress = self.here, self._progress
        sign, function = self._objective.sign, self._objective.function
        return EachReport(
            loss=sign * here.loss[:, 0],
            grad_norm=here.grad_norm[:, 0].clone(),
            iterations=progress.iterations[:, 0].clone(),
            step_size=progress.step_size[:, 0].clone(),
            loss_change=sign * progress.loss_change[:, 0],
            evaluations=function.evaluations,
            seconds=function.seconds,
            _codes=self._statuses.codes[:, 0],
        )
