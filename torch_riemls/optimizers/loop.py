"""The one iteration loop: propose a direction, search along it, learn from the move."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._arguments import is_built_in
from ..iterate import Iterate, Move, Preconditioner
from ..linesearch import first_step
from ..linesearch.base import LineSearch
from ..linesearch.conditions import decreases
from ..linesearch.line import Line, SearchEnded
from ..objective.closure import Objective
from ..report import Report, Status
from ..stopping import StoppingRule
from .convergence import is_stationary, way_out
from .memory import Memory
from .ray import Ray

NOT_FINITE = "the {} is not finite (NaN or infinite) at the start"
_FALLBACK_C1 = 1e-4
_DEEP_CUT = 1e-4
_PRECISION = "the precision of the dtype is used up"
# When ranks or rules disagree on the status, the later one here stands.
_PRECEDENCE = [
    Status.RUNNING,
    *(status for status in Status if status not in (Status.RUNNING, Status.CONVERGED)),
    Status.CONVERGED,
]


@dataclass
class Settings:
    """The optimizer's options, as they stand for one step."""

    lr: float
    max_iter: int
    tolerance_grad: float
    tolerance_change: float
    search: LineSearch
    stop: StoppingRule | None
    precondition: Preconditioner | None
    has_user_preconditioner: bool
    """If so, it gives directions their length."""
    warn: Callable[[str, str], None]


class Descent:
    """The rest of a step whose first evaluation is made. It ends on an accepted point."""

    _here: Iterate
    """The last point that was accepted and evaluated."""

    def __init__(
        self, objective: Objective, memory: Memory, settings: Settings, report: Report
    ) -> None:
        self._objective, self._memory, self._settings = objective, memory, settings
        self._report = report
        self._accepted = memory.space.read()
        self._last_length = math.inf
        self._new_objective = False

    def run(self) -> None:
        """Iterate until the report has a status."""
        begun = False
        try:
            begun = self._begin()
            if begun and self._is_self_contained():
                self._objective.replay.untracked(self._descend)
            elif begun:
                self._descend()
        finally:
            self._objective.place(self._memory.space, self._accepted)
            if begun:
                self._objective.leave_gradient(self._here)

    def _descend(self) -> None:
        while not self._ends():
            self._iterate()
            self._memory.direction.digest(self._here)

    def _is_self_contained(self) -> bool:
        """Whether only our own code meets our tensors: not a user's, geoopt's or a backend's."""
        memory, settings = self._memory, self._settings
        if settings.has_user_preconditioner or memory.direction.calls_user_code:
            return False
        return (
            memory.space.tuned and is_built_in(settings.search) and not self._objective.ranks.group
        )

    def _begin(self) -> bool:
        """Whether the start is finite."""
        objective, memory, report = self._objective, self._memory, self._report
        point, mended = memory.locate(self._accepted)
        self._accepted = self._accepted if mended else point.x
        self._here = here = objective.first_iterate(memory.space, self._accepted, point)
        report.loss, report.grad_norm = objective.sign * here.loss, here.grad_norm
        bad_loss = objective.has_closure and not math.isfinite(here.loss)
        if bad_loss or not math.isfinite(here.grad_norm):
            self._end(Status.NON_FINITE, NOT_FINITE.format("loss" if bad_loss else "gradient"))
            return False
        if not memory.progress.continues_at(here, objective.resolution(here.space)):
            self._new_objective = not math.isnan(memory.progress.loss)
            memory.progress = memory.progress.starting_at(here)
            memory.direction.on_new_objective()
        return True

    def _end(self, status: Status, message: str) -> bool:
        self._report.status, self._report.message = status, message
        return True

    def _ends(self) -> bool:
        report, settings, here = self._report, self._settings, self._here
        report.loss, report.grad_norm = self._objective.sign * here.loss, here.grad_norm
        if report.status is not Status.RUNNING:
            return True
        if self._stop_rule_is_met():
            return True
        if here.grad_norm < here.space.tiny:
            return self._end(Status.CONVERGED, "the gradient is zero")
        if here.grad_norm <= settings.tolerance_grad:
            return self._end(Status.CONVERGED, "the gradient is within tolerance_grad")
        if min(self._last_length, abs(report.loss_change)) < settings.tolerance_change:
            return self._end(Status.CONVERGED, "the change is within tolerance_change")
        if self._memory.progress.settled:
            return self._end(Status.CONVERGED, _PRECISION)
        if report.iterations >= settings.max_iter:
            return self._end(Status.MAX_ITERATIONS, f"max_iter={settings.max_iter} is reached")
        return self._is_starved()

    def _is_starved(self) -> bool:
        if self._objective.remaining >= 1 or not self._needs_evaluation():
            return False
        return self._stop_rule_is_met() or self._end(Status.MAX_EVALUATIONS, "max_eval is reached")

    def _needs_evaluation(self) -> bool:
        """False if a rule that does not search can end the step on an unevaluated point."""
        settings = self._settings
        goes_on = self._report.iterations + 1 < settings.max_iter
        wanted = settings.search.needs_loss or self._memory.direction.learns or goes_on
        return wanted and self._objective.has_closure

    def _stop_rule_is_met(self) -> bool:
        stop, report = self._settings.stop, self._report
        if stop is None:
            return False
        report.evaluations, report.seconds = self._objective.evaluations, self._objective.seconds
        self._objective.place(self._here.space, self._accepted)
        met = self._objective.replay.aside(lambda: stop._met(report))
        code = max((_PRECEDENCE.index(rule.status) for rule in met), default=0)
        # Clocks and callbacks differ between ranks.
        code = self._objective.ranks.highest(code)
        message = " and ".join(map(repr, met)) or "a rule on another rank"
        return code > 0 and self._end(_PRECEDENCE[code], f"ended by {message}")

    def _iterate(self) -> None:
        memory, objective = self._memory, self._objective
        if memory.progress.stalled:
            if self._settles() or self._is_starved():
                return
            if memory.progress.restarted:
                self._give_up(Status.STEP_TOO_SMALL, "the steps no longer lower the loss")
                return
            memory.restart()
            memory.progress.restarted, memory.progress.idle = True, 0

        objective.place(self._here.space, self._accepted)
        ray, plain = self._propose()
        guessed = "previous_step" in memory.line
        line = self._line(ray, plain)
        if self._advance(ray, line) or self._is_starved():
            return
        if guessed or not plain:
            if abs(line.initial_step * ray.slope) < ray.noise and self._settles():
                return
            memory.restart()
            ray = self._along_gradient()
            line = self._line(ray, plain=True)
            if self._advance(ray, line) or self._is_starved():
                return
        tried = [step for step, (value, _) in line.trials.items() if value < math.inf]
        if self._settles(min(tried, default=math.inf) * ray.length) or self._is_starved():
            return
        if line._too_short:
            self._give_up(Status.STEP_TOO_SMALL, "the search reached its smallest step")
        else:
            self._give_up(Status.SEARCH_FAILED, "the search found no acceptable step")

    def _give_up(self, status: Status, message: str) -> None:
        if self._memory.progress.has_fitted(self._here):
            self._converge()
        else:
            self._end(status, message)

    def _settles(self, shortest_failure: float = math.inf) -> bool:
        """Ends the run at a stationary point, or makes this iteration's move by a way out."""
        objective = self._objective
        if not (objective.has_closure and is_stationary(objective, self._here, shortest_failure)):
            return False
        found = way_out(objective, self._here)
        if found and (move := self._move(*found)):
            self._accept(move, found[0], 0)
            return True
        return self._is_starved() or self._converge()

    def _converge(self) -> bool:
        self._memory.progress.settled = True
        return self._end(Status.CONVERGED, _PRECISION)

    def _along_gradient(self) -> Ray:
        return Ray(self._objective, self._here, -self._here.gradient)

    def _propose(self) -> tuple[Ray, bool]:
        """The ray to search, and whether it is the plain gradient's."""
        direction, settings = self._memory.direction, self._settings

        def proposal() -> tuple[Ray, bool]:
            plain = not (direction.has_memory or direction.is_scaled or settings.precondition)
            vector = direction.propose(self._here, settings.precondition)
            return Ray(self._objective, self._here, vector, self._memory.progress.leverage), plain

        ray, plain = proposal()
        # A quadratic model promises the decrease −slope/2. If that is well over the whole loss,
        # the memory stems from where another batch's loss was flat, and would throw us far out.
        overconfident = self._new_objective and 0 < 3 * self._here.loss < -ray.slope
        if overconfident and direction.has_memory and direction.is_scaled:
            self._memory.restart()
            ray, plain = proposal()
        if plain or (ray.is_finite and ray.slope < 0):
            return ray, plain
        self._report.nondescent_directions += 1
        if ray.is_finite and direction.nondescent in ("warn", "ignore"):
            if direction.nondescent == "warn":
                settings.warn("nondescent", "a proposed direction does not descend.")
            return ray, plain
        if direction.has_memory and (direction.nondescent == "reset" or not ray.is_finite):
            self._memory.restart()
            ray, plain = proposal()
            if ray.is_finite and ray.slope < 0:
                return ray, plain
        first_step.forget(self._memory.line)
        return self._along_gradient(), True

    def _line(self, ray: Ray, plain: bool) -> Line:
        memory, settings = self._memory, self._settings
        direction = memory.direction
        scaled = direction.is_scaled and not plain
        natural = scaled or (settings.has_user_preconditioner and not plain)
        guess = direction.first_step
        # Where the loss curves downward nothing is learnt, and the steps must be free to grow.
        if natural and guess == "secant" and first_step.saw_curvature(memory.line):
            guess = "unit"

        def secant(step: float) -> tuple[float, float, float]:
            move = self._move(ray, step)
            if move is None:
                return math.nan, math.nan, math.nan
            dd, dy, yy = move.end.products(move.stride, move.y)
            if settings.precondition:  # in its metric, as the direction is −Pg
                dd, yy = -ray.slope, move.ypy(settings.precondition)
            return step * step * dd, step * dy, yy

        return Line(
            ray.evaluate,
            (self._here.loss, ray.slope),
            default_step=1.0 if natural or not ray.is_finite else 1 / ray.length,
            max_step=ray.max_step if ray.is_finite else 0.0,
            iteration=memory.iteration,
            memory=memory.line,
            budget=min(settings.search.max_evaluations, self._objective.remaining),
            guess=memory.progress.next_trial or guess,
            lr=settings.lr,
            quasi_newton=scaled,
            injectivity_radius=self._here.space.injectivity_radius,
            noise=ray.noise,
            secant=secant,
        )

    def _advance(self, ray: Ray, line: Line) -> bool:
        """Search, and move to the step that is found or else to the best trial, if any."""
        evaluations = self._objective.evaluations
        try:
            step = self._settings.search.search(line)
        except SearchEnded:
            step = None
        line._queries = 0
        if step is not None and not step >= 0:
            raise ValueError(f"A search must return a positive step or None, not {step!r}.")
        step = min(float(step or 0), line.max_step)
        if step and step not in line.trials and not self._needs_evaluation():
            return self._leap(ray, step)
        step = _usable(line, step) or _best_trial(line)
        move = self._move(ray, step) if step else None
        if move is None:
            if self._objective.remaining < 1 and line.trials:
                self._memory.progress.next_trial = min(line.trials) / 4 / line.lr
            return False
        first_step.remember(line, step)
        self._accept(move, ray, self._objective.evaluations - evaluations)
        # Pairs from a wild move can make every direction far too long until they leave the memory.
        progress = self._memory.progress
        was_cut = line.quasi_newton and step < _DEEP_CUT * next(iter(line.trials))
        progress.deep_cuts = progress.deep_cuts + 1 if was_cut else 0
        if progress.deep_cuts >= 2:
            self._memory.restart()
        return True

    def _move(self, ray: Ray, step: float) -> Move | None:
        trial = ray.trial(step)
        if trial is None:
            return None
        # Working the velocity out again spares each trial a vector that only locking needs.
        arrival = ray.point(step) if self._memory.direction.locking else None
        return Move(self._here, trial, ray.direction, ray.length, step, arrival and arrival[1])

    def _count(self, x: Tensor, step: float) -> None:
        self._accepted = x
        self._report.iterations += 1
        self._report.step_size = step
        self._memory.iteration += 1

    def _accept(self, move: Move, ray: Ray, evaluations: int) -> None:
        memory, end = self._memory, move.end
        ray.release()
        memory.point = None  # if an interrupt comes now, the next step starts afresh
        self._here = end
        self._count(end.point.x, move.step)
        self._report.loss_change = self._objective.sign * (end.loss - move.start.loss)
        self._last_length = move.step * ray.length
        self._objective.place(end.space, self._accepted)
        learnt = memory.direction.learn(move, self._settings.precondition)
        self._report.skipped_updates += not learnt
        memory.progress.record(end, ray, move.step, evaluations)
        memory.point = end.point

    def _leap(self, ray: Ray, step: float) -> bool:
        """End the step on a point that is not evaluated."""
        arrival = ray.point(step)
        if arrival is None:
            return False
        self._count(arrival[0].x, step)
        self._memory.jump_to(arrival[0])
        if not self._stop_rule_is_met():
            self._end(Status.MAX_ITERATIONS, f"iteration {self._report.iterations} was the last")
        return True


def _usable(line: Line, step: float) -> float:
    """The step, halved until the loss is finite there; 0 if that fails."""
    try:
        while step and line.value(step) == math.inf:
            step /= 2
    except SearchEnded:
        return 0.0
    return 0.0 if line._is_spurious(step) else step


def _best_trial(line: Line) -> float:
    sufficient = [
        step
        for step in line.trials
        if step > 0 > line.slope(0)
        and decreases(line, step, _FALLBACK_C1)
        and not line._is_spurious(step)
    ]
    return min(sufficient, key=line.change, default=0.0)
