"""The loop. In each call every unfinished member tries its own next point."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import criteria
from ..evaluate.replay import Replay
from ..geometry.base import row_dot, safe_row_norm
from ..report import Status
from ..space import scales
from . import endings
from .confirmation import Confirmation
from .endings import RUNNING, Settings
from .model import Model
from .objective import Iterates, Objective
from .progress import Progress, Step
from .report import EachReport
from .search import GROWTH, Sample, Search
from .space import Arrival, normalized
from .stationarity import Probes

# On a compact manifold old pairs no longer fit once the point has turned far. There a search that
# keeps less than this share of the step already shows that the model is wrong.
_DEEP_CUT_IF_COMPACT = 0.1
# A pair from an almost straight line puts the minimizer too far away to be believed. A first trial
# goes at most this many times the point's size, and the search can go on from there.
_FARTHEST_TRIAL = 10


class Run:
    """The state of all members.

    Each is on a line from its accepted point, which it either searches or, if it can go no
    further, probes for stationarity or measures the scales with which to restart.

    Attributes:
        here: The accepted points. They are replaced in one assignment, so they are whole whenever
            an interrupt comes.
    """

    def __init__(
        self, objective: Objective, start: Iterates, settings: Settings, replay: Replay
    ) -> None:
        self._space = space = objective.space
        self._objective, self._settings, self._replay = objective, settings, replay
        self.here = start
        self._codes = space.full(RUNNING)
        size = settings.history_size  # no member can have more pairs than iterations
        self._model = Model(space, size and min(size, settings.max_iter))
        self._deep_cut = _DEEP_CUT_IF_COMPACT if space.has_compact_part else criteria.DEEP_CUT
        self._search, self._probes = Search(space), Probes(space, objective.product_eps)
        self._progress, self._confirmation = Progress(space, start), Confirmation(objective, start)
        # Who has just been rescaled, and whose last step suggested that it has converged.
        self._has_new_scales = self._seems_converged = space.full(False)
        # Each line's unit direction, the length that it was proposed with, and the next trial.
        self._direction = torch.zeros_like(start.gradient)
        self._length = self._step = space.full(1.0)

    def solve(self, show_progress: Callable[[int], None]) -> EachReport:
        """Every member ends: its iterations are limited, and so are the calls in each of them."""
        self._end(~self.here.is_finite, Status.NON_FINITE)
        needs_line, moves = self._running, self._space.full(False)
        while True:
            self._test(moves)
            needs_line = needs_line & self._running
            running = int(self._running.sum())
            show_progress(self._space.count - running)
            if not running:
                return self._report()
            self._begin_searches(needs_line)
            needs_line, moves = self._advance()

    @property
    def _running(self) -> Tensor:
        return self._codes == RUNNING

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
        guess = (GROWTH * progress.distance).nan_to_num_(1.0).where(~progress.has_restarted, 1.0)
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
        running, start = self._running, self.here
        probing = running & self._probes.under_way
        measuring = running & self._confirmation.is_measuring
        searching = running & ~(probing | measuring)
        arrival, trial, sample = self._try_steps(running)
        slope = self._promised_slope(arrival)

        accepts, fails, self._step = self._search.judge(sample, slope, arrival.is_longest)
        moves, fails = searching & accepts, searching & fails
        step = Step(sample.step, sample.step / self._length, sample.step * -slope / 2)
        self._move(moves, trial, arrival.displacement, step)

        # A stall cuts a search short only where its trials are lost in rounding.
        is_lost = sample.change.abs() < self.here.noise
        is_lost &= ~self._progress.is_long(sample.step, self.here)
        stalls = searching & (accepts | is_lost) & self._progress.is_stalled
        seems_converged = moves & self._progress.seems_converged
        is_stuck = fails | stalls | seems_converged
        needs_line = moves & ~is_stuck
        if not (is_stuck | probing | measuring).any():
            return needs_line, moves
        if measuring.any():
            needs_line |= self._judge_scales(measuring, trial)
        if probing.any():
            needs_line |= self._judge_probes(probing, trial, sample)
        if is_stuck.any():
            is_sure = seems_converged & self._progress.leaves_no_doubt(start, self.here)
            self._end(is_sure, Status.CONVERGED)
            has_drifted = seems_converged & self._progress.has_drifted_to_rest(start, self.here)
            if (has_drifted := has_drifted & ~is_sure).any():
                needs_line |= self._review(has_drifted, has_drifted, has_drifted)
            self._begin_probes(is_stuck & ~has_drifted, is_stuck & ~moves, seems_converged)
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

    def _promised_slope(self, arrival: Arrival) -> Tensor:
        """The slope at the line's start, or along the move itself if a bound has bent it."""
        slope = row_dot(self.here.gradient, self._direction)
        if not self._space.has_boundary:
            return slope
        along_move = row_dot(self.here.gradient, arrival.displacement / arrival.step)
        return along_move.where(self._space.is_bent(self._direction, arrival.velocity), slope)

    def _move(self, moves: Tensor, trial: Iterates, s: Tensor, step: Step) -> None:
        start = self.here
        self.here = end = self._objective.choose(moves, trial, start)
        self._model.forget(moves & (step.size < self._deep_cut))
        old_gradient = start.gradient
        if self._space.has_boundary:  # the model is then one of the free entries alone
            vectors = s, start.euclidean, start.gradient, end.gradient
            s, old_gradient = self._space.free_part(start.points, end.points, *vectors)
        self._model.learn(moves, s, end.gradient - old_gradient)
        self._progress.record(moves, start, end, step)
        is_unbounded = criteria.is_unbounded(step.distance, self._space.tiny)
        self._end(moves & is_unbounded, Status.SEARCH_FAILED)

    def _begin_probes(self, which: Tensor, has_failed: Tensor, seems_converged: Tensor) -> None:
        here = self.here
        self._seems_converged = torch.where(which, seems_converged, self._seems_converged)
        is_along_gradient = has_failed & (self._model.pairs == 0)
        failure = self._search.shortest_failure.where(is_along_gradient, math.inf)
        self._aim(which, here.gradient / -here.grad_norm, self._probes.begin(which, here, failure))

    def _judge_probes(self, probing: Tensor, trial: Iterates, sample: Sample) -> Tensor:
        """Returns who starts again without a history."""
        here, progress = self.here, self._progress
        findings = self._probes.judge(here, trial, sample)
        self._step = torch.where(probing, findings.step, self._step)
        is_done = probing & findings.is_done
        is_minimum = is_done & (findings.is_minimum | self._seems_converged)
        is_dead_end = is_minimum | (is_done & progress.has_restarted)
        is_zero = is_dead_end & ~is_minimum & progress.is_within_rounding(here)
        self._end((is_done & findings.leaves_no_doubt) | is_zero, Status.CONVERGED)
        restarts = is_done & ~is_dead_end
        progress.record_restart(restarts)
        self._model.forget(restarts)
        if (unsettled := is_dead_end & self._running).any():
            restarts |= self._review(unsettled, is_minimum, self._space.full(False))
        return restarts

    def _review(self, which: Tensor, is_minimum: Tensor, has_drifted: Tensor) -> Tensor:
        """End these members, or restart them. Returns who does so at once."""
        verdicts, self.here = self._confirmation.review(which, is_minimum, has_drifted, self.here)
        here, space = self.here, self._space
        self._end(verdicts.has_converged, Status.CONVERGED)
        self._end(verdicts.has_failed & self._probes.is_blocked, Status.STEP_TOO_SMALL)
        self._end(verdicts.has_failed, Status.SEARCH_FAILED)
        v = scales.perturbation(here.points.x, here.gradient, space.is_plain)
        direction, length = normalized(space.feasible_direction(here.points, v, here.gradient))
        step = (scales.perturbation_share(space.eps) * length).clamp_min_(space.tiny)
        self._aim(verdicts.measures, direction, step)
        self._model.rescale(verdicts.begins_round, torch.ones_like(v))
        self._progress.begin_round(verdicts.begins_round, here)
        return verdicts.begins_round

    def _judge_scales(self, measuring: Tensor, trial: Iterates) -> Tensor:
        """Returns who restarts with them."""
        units, has_converged = self._confirmation.measure(self.here, trial)
        self._end(measuring & has_converged, Status.CONVERGED)
        restarts = measuring & self._running
        if restarts.any():
            self._model.rescale(restarts, units)
            self._progress.start_afresh(restarts, self.here)
            self._has_new_scales = self._has_new_scales | restarts
        return restarts

    def _test(self, moves: Tensor) -> None:
        """End the members that have met a tolerance, a rule or a budget."""
        settings, progress, grad_norm = self._settings, self._progress, self.here.grad_norm
        is_flat = grad_norm <= max(settings.tolerance_grad, self._space.tiny)
        if self._space.has_compact_part:
            here = self.here
            downhill = self._space.feasible_direction(here.points, -here.gradient, here.gradient)
            is_flat |= criteria.is_off_manifold(grad_norm, safe_row_norm(downhill))
        change = progress.distance.minimum(progress.loss_change.abs())
        converged = is_flat | (change < settings.tolerance_change)
        self._end(converged, Status.CONVERGED)
        if (rule := settings.stop) is not None:
            codes = self._ask(lambda report: endings.codes_from_rule(rule, report))
            self._codes = torch.where(self._running, codes, self._codes)
        self._end(progress.iterations >= settings.max_iter, Status.MAX_ITERATIONS)
        if (callback := settings.callback) is not None and moves.any():
            stops = self._ask(lambda report: endings.as_mask(callback(report), report))
            self._end(stops, Status.STOPPED)
        if self._objective.function.remaining < 1:
            self._end(self._running, Status.MAX_EVALUATIONS)

    def _ask(self, question: Callable[[EachReport], Any]) -> Any:
        """Run the user's code, with the accepted points in the parameters."""
        self._space.write(self.here.points.x)
        report = self._report()
        return self._replay.call_without_grad(lambda: question(report))

    def _end(self, which: Tensor, status: Status) -> None:
        if status is Status.CONVERGED and self._space.has_boundary:
            is_held = which & self._space.is_on_wall(self.here.points)
            self._codes = endings.ended(self._codes, is_held, Status.STEP_TOO_SMALL)
        self._codes = endings.ended(self._codes, which, status)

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
            _codes=self._codes[:, 0],
        )
