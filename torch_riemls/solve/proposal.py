"""Asks the direction for a vector, and makes sure that it leads downhill."""

from typing import NamedTuple

from ..linesearch import first_step
from .ray import Ray
from .run import Run

# A quadratic model predicts the decrease −slope/2. If the slope exceeds the loss by this factor,
# the model predicts a loss well below zero.
_IMPLAUSIBLE_SLOPE = 3


class Proposal(NamedTuple):
    ray: Ray
    is_gradient: bool
    """Whether it is the plain negative gradient, with no memory or preconditioner."""


def steepest_descent(run: Run) -> Proposal:
    return Proposal(Ray(run.objective, run.here, -run.here.gradient), is_gradient=True)


def propose(run: Run) -> Proposal:
    proposal = _ask_direction(run)
    if _is_implausible(run, proposal.ray):
        run.memory.restart()
        proposal = _ask_direction(run)
    if proposal.ray.descends or (proposal.is_gradient and not proposal.ray.is_finite):
        return proposal
    run.report.nondescent_directions += 1
    return _replace_nondescent(run, proposal)


def _ask_direction(run: Run) -> Proposal:
    direction, precondition = run.memory.direction, run.precondition
    is_gradient = direction.is_gradient and precondition is None
    vector = direction.propose(run.here, precondition)
    # The loss's noise matters only if the step is evaluated.
    sensitivity = run.memory.progress.searches.sensitivity if run.needs_evaluation else 0.0
    return Proposal(Ray(run.objective, run.here, vector, sensitivity), is_gradient)


def _is_implausible(run: Run, ray: Ray) -> bool:
    """Curvature learnt where another batch's loss was flat would throw the point far out."""
    direction = run.memory.direction
    is_old_model = run.is_new_objective and direction.has_memory and direction.is_scaled
    return is_old_model and 0 < _IMPLAUSIBLE_SLOPE * run.here.loss < -ray.slope


def _replace_nondescent(run: Run, proposal: Proposal) -> Proposal:
    """Follow the `nondescent` option. A direction that is not finite is never kept."""
    direction, is_finite = run.memory.direction, proposal.ray.is_finite
    if is_finite and direction.nondescent in ("warn", "ignore"):
        if direction.nondescent == "warn":
            run.objective.calls.warnings["nondescent"] = "a proposed direction does not descend."
        return proposal
    if direction.has_memory and (direction.nondescent == "reset" or not is_finite):
        run.memory.restart()
        proposal = _ask_direction(run)
        if proposal.ray.descends:
            return proposal
    first_step.forget(run.memory.line)
    return steepest_descent(run)
