"""Runs the line search along one proposal, and turns its answer into a step."""

import math
from typing import NamedTuple

from ..criteria import DEEP_CUT
from ..linesearch import first_step
from ..linesearch.base import ask, step_or_fallback
from ..linesearch.line import Context, Line
from ..space.product import Point
from .progress import AcceptedStep
from .ray import Ray
from .state import FailedSearch, Run

_MOST_HALVINGS = 20  # to a millionth
# A search that `max_eval` cuts short resumes in the next step at this share of its shortest trial.
_RESUMED_SHARE = 0.25


class Proposal(NamedTuple):
    ray: Ray
    is_gradient: bool
    """Whether it is the plain negative gradient, with no memory or preconditioner."""


class UnevaluatedStep(NamedTuple):
    """The last step of a rule that does not search. Nobody needs the loss at its end yet."""

    point: Point
    size: float


def search(run: Run, proposal: Proposal) -> AcceptedStep | UnevaluatedStep | None:
    """The step that the search chooses. If there is none, `run.failed_search` says more."""
    state, objective, ray = run.state, run.objective, proposal.ray
    line = Line(
        ray.evaluate,
        origin=(run.here.loss, ray.slope),
        max_step=ray.max_step if ray.is_finite else 0.0,
        budget=min(run.settings.search.max_evaluations, objective.remaining),
        noise=ray.noise,
        context=_context(run, proposal),
    )
    relies_on_memory = first_step.has_previous(state.line) or not proposal.is_gradient
    calls_before = objective.calls.count

    size = ask(run.settings.search, line)
    if size and size not in line.trials and not run.needs_evaluation:
        if unevaluated := _halved_until_on_manifold(ray, size):
            return unevaluated
        size = 0.0
    size = step_or_fallback(line, size)

    if move := ray.move(size, state.direction.locking) if size else None:
        line.remember(size)
        was_cut_deeply = line.quasi_newton and size < DEEP_CUT * next(iter(line.trials))
        return ray.accept(move, objective.calls.count - calls_before, was_cut_deeply)

    if objective.remaining < 1 and line.trials:
        state.progress.next_trial = _RESUMED_SHARE * min(line.trials) / run.settings.lr
    finite = [size for size, (value, _) in line.trials.items() if value < math.inf]
    run.failed_search = FailedSearch(
        relies_on_memory,
        is_within_noise=abs(line.initial_step * ray.slope) < ray.noise,
        shortest_trial=min(finite, default=math.inf) * ray.length,
        reached_min_step=line.reached_min_step,
    )
    return None


def _halved_until_on_manifold(ray: Ray, size: float) -> UnevaluatedStep | None:
    for _ in range(_MOST_HALVINGS):
        if arrival := ray.point(size):
            return UnevaluatedStep(arrival[0], size)
        size /= 2
    return None


def _context(run: Run, proposal: Proposal) -> Context:
    """What the search may know beside φ, and above all its first trial."""
    state, ray = run.state, proposal.ray
    quasi_newton = state.direction.is_scaled and not proposal.is_gradient
    natural_step, default_step = None, 1.0
    if quasi_newton:
        natural_step = ray.model_step
    elif run.settings.has_user_preconditioner and not proposal.is_gradient:
        natural_step = 1.0
    elif ray.is_finite:  # after the first search the rules go by the last, so no bounds are read
        default_step = 1 / ray.length if first_step.has_previous(state.line) else ray.first_trial()
    fixed = state.progress.next_trial
    return Context(
        default_step=default_step,
        rule=first_step.fixed(fixed) if fixed else state.direction.first_trial(natural_step),
        iteration=state.iteration,
        memory=state.line,
        lr=run.settings.lr,
        quasi_newton=quasi_newton,
        injectivity_radius=state.space.injectivity_radius,
        curvature_pair=lambda size: _curvature_pair(run, ray, size),
    )


def _curvature_pair(run: Run, ray: Ray, size: float) -> tuple[float, float, float]:
    """⟨s,s⟩, ⟨s,y⟩ and ⟨y,y⟩ for a step of this size, in the preconditioner's metric."""
    move = ray.move(size, run.state.direction.locking)
    if move is None:
        return math.nan, math.nan, math.nan
    dd, dy, yy = move.end.products(move.mean_velocity, move.y)
    if run.precondition:  # the direction is −Pg, so ⟨d,P⁻¹d⟩ is minus the slope
        dd, yy = -ray.slope, move.ypy(run.precondition)
    return size * size * dd, size * dy, yy
