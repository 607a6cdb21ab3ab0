"""Newton's method, in a trust region or with a line search, and the escape from a saddle.

An iteration minimizes the model m(s) = ⟨g,s⟩ + ½⟨s,Hs⟩ within a radius, and compares the loss's
decrease with the model's. Their ratio decides whether the step is taken, and sets the next radius
(Nocedal and Wright, 2006, algorithm 4.1).
"""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .. import stopping
from ..directions.base import Direction
from ..evaluate.graph import GradientGraph
from ..linear.hessian import Hessian, NoHessian, OutOfEvaluations
from ..newton.dense import DenseModel
from ..newton.krylov import KrylovModel, equilibrate
from ..newton.model import Model
from ..report import Report
from ..space.iterate import Move, Preconditioner
from . import confirmation
from .inner_loop import line_search_iteration, move_and_learn, out_of_evaluations, steepest_descent
from .newton_trial import Trial, escape_saddle
from .progress import AcceptedStep
from .reasons import DEAD_ENDS, Reason
from .search import Proposal
from .state import Run

# As a share of the point's size. A long first step often lands in another basin, or on a plateau.
_FIRST_RADIUS = 0.03
# The customary thresholds of the ratio, and the factors on the radius.
_ACCEPTABLE, _POOR, _GOOD = 1e-4, 0.25, 0.75
_SHRINKING, _GROWTH = 0.25, 2.0
_MOST_TRIALS = 60
# The scale of a large problem is measured, and autograd is checked, once in so many iterations.
_INSPECTION_PERIOD = 16


@dataclasses.dataclass
class NewtonMemory(Direction):
    """What Newton's method keeps between iterations. It is saved and reset as a direction's is.

    Attributes:
        radius: `None` before the first step.
        age: Iterations since the last reset.
        scale: As last measured; see `linear/scaling.py`.
        peak_scale: The largest since the last reset.
        peak_loss: The largest in absolute value; likewise `peak_grad_norm`.
        trusts_autograd: Whether its products passed their last check.
        is_confirmed: Whether this point has been searched for negative curvature in vain.
    """

    radius: float | None = None
    age: int = 0
    scale: Tensor | None = None
    peak_scale: Tensor | None = None
    peak_loss: float = 0.0
    peak_grad_norm: float = 0.0
    trusts_autograd: bool = True
    is_confirmed: bool = False

    learns = True
    calls_user_code = True  # autograd cannot run in inference mode

    @property
    def is_scaled(self) -> bool:
        return True

    def learn(self, move: Move, precondition: Preconditioner | None) -> bool:
        self.age, self.is_confirmed = self.age + 1, False
        return True

    def reset(self) -> None:
        self.radius, self.age, self.peak_scale = None, 0, None

    def jump(self) -> None:
        self.restore(NewtonMemory().state())

    def on_new_objective(self) -> None:
        self.peak_loss, self.peak_grad_norm, self.is_confirmed = 0.0, 0.0, False

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class Newton:
    """The iteration and the confirmation for `solve`. It lasts for one call of `step`.

    Args:
        most_dense: The most entries for which the whole Hessian is formed.
        searches: Whether a line search takes the place of the trust region.
    """

    def __init__(
        self, memory: NewtonMemory, graph: GradientGraph, most_dense: float, searches: bool
    ) -> None:
        self._memory, self._graph, self._most_dense = memory, graph, most_dense
        self._newton_step = self._newton_direction if searches else self._trust_region_step
        self._model: Model | None = None
        self._is_inspected = False

    def iterate(self, run: Run) -> Reason | None:
        """Where the model gives no step, search along the gradient."""
        found = None
        try:
            if (found := self._newton_step(run)) is None:
                self._memory.reset()
        except OutOfEvaluations:
            pass
        except NoHessian:
            run.report.nondescent_directions += 1
        if isinstance(found, AcceptedStep):
            return move_and_learn(run, found)
        if isinstance(found, Proposal):
            return line_search_iteration(run, found)
        return found or out_of_evaluations(run) or line_search_iteration(run, steepest_descent(run))

    def _trust_region_step(self, run: Run) -> AcceptedStep | Proposal | Reason | None:
        is_fresh = self._memory.radius is None
        found = self._shrink_until_accepted(run)
        if is_fresh or isinstance(found, AcceptedStep):
            return found
        # The radius or the scale may be to blame. Try as a new call would.
        self._memory.reset()
        self._model = None
        return self._shrink_until_accepted(run)

    def _shrink_until_accepted(self, run: Run) -> AcceptedStep | Reason | None:
        model = self._model_at(run)
        radius = self._memory.radius or _first_radius(run)
        is_at_minimum = has_visibly_failed = False
        for attempt in range(_MOST_TRIALS):
            solution = model.step(radius)
            trial = Trial(run, solution.vector, solution.curvature)
            is_at_minimum |= solution.is_newton and not trial.is_visible
            # Slopes alone must not justify a step where the loss has just contradicted them.
            is_futile = trial.is_negligible or (has_visibly_failed and not trial.is_visible)
            if not trial.descends or (is_futile and (attempt or not solution.is_newton)):
                break
            ratio, norm = trial.ratio(), trial.size * solution.norm
            if not ratio > _POOR:
                radius = _SHRINKING * norm
            elif ratio > _GOOD:
                radius = max(radius, min(_GROWTH * norm, model.largest_radius))
            self._memory.radius = radius
            if ratio > _ACCEPTABLE:
                return trial.take()
            has_visibly_failed |= trial.is_visible
        return Reason.APPARENT_MINIMUM if is_at_minimum else None

    def _newton_direction(self, run: Run) -> AcceptedStep | Proposal | Reason | None:
        solution = self._model_at(run).step(math.inf)
        trial = Trial(run, solution.vector, solution.curvature)
        if solution.is_newton and trial.is_negligible:  # a search would wander in the noise
            return trial.take() if trial.descends and trial.ratio() else Reason.APPARENT_MINIMUM
        return Proposal(trial.ray, is_gradient=False) if trial.ray.descends else None

    def confirm(self, run: Run, reason: Reason) -> Reason | None:
        """As for the line-search methods, but a minimum must also have no negative curvature."""
        if reason in DEAD_ENDS and not reason.is_converged and self._predicts_no_decrease(run):
            reason = Reason.APPARENT_MINIMUM
        standing = confirmation.restart_if_in_doubt(run, reason)
        if standing is None:
            # Differences that are spaced for a far larger loss or in wrong units mislead the model.
            self._memory.jump()
            self._model, rescaling = None, run.state.phase.rescaling
            self._memory.scale = rescaling.units.reciprocal() if rescaling else None
        elif standing.is_converged and not self._memory.is_confirmed:
            standing = self._leave_saddle(run, standing)
        return standing and confirmation.return_to_start_of_round(run, standing)

    def _predicts_no_decrease(self, run: Run) -> bool:
        """Whether the model has a minimum, to which the loss would not visibly fall."""
        try:
            solution = self._model_at(run, inspected=True).step(math.inf)
            trial = Trial(run, solution.vector, solution.curvature)
        except NoHessian:
            return False
        return solution.is_newton and not trial.is_visible

    def _leave_saddle(self, run: Run, reason: Reason) -> Reason | None:
        ranks, rule = run.objective.calls.ranks, run.settings.stop
        if ranks.agree(reason.ending if _has_reached_loss(rule, run.report) else None):
            return reason
        try:
            step = escape_saddle(run, self._model_at(run, inspected=True), _FIRST_RADIUS)
        except OutOfEvaluations:
            return Reason.MAY_BE_SADDLE
        except NoHessian:  # nothing speaks against the minimum
            step = None
        if step is None:
            self._memory.is_confirmed = True
            return reason
        limit = min(run.settings.max_iter, stopping.count_limit(rule, stopping.MaxIterations))
        if ranks.agree(reason.ending if run.report.iterations >= limit else None):
            return Reason.STOPPED_AT_SADDLE
        run.restart()
        return move_and_learn(run, step)

    def _model_at(self, run: Run, inspected: bool = False) -> Model:
        """If `inspected`, its scale is measured here, and its products are checked here."""
        if self._model and self._model.here is run.here and self._is_inspected >= inspected:
            return self._model
        memory, here = self._memory, run.here
        self._model, self._is_inspected = None, inspected or memory.age % _INSPECTION_PERIOD == 0
        memory.peak_loss = max(memory.peak_loss, abs(here.loss))
        memory.peak_grad_norm = max(memory.peak_grad_norm, here.grad_norm)
        hessian = Hessian(run.objective, here, self._graph, memory.scale, memory.peak_loss)
        hessian.is_exact &= memory.trusts_autograd or self._is_inspected
        if not run.state.iteration:
            hessian.refuse_zeroed_gradients()
        if here.space.layout.size <= min(self._most_dense, hessian.products_left):
            model = self._dense_model(hessian)
        else:
            model = self._krylov_model(hessian)
        memory.scale, memory.trusts_autograd = hessian.scale, hessian.is_exact
        model.precondition = run.settings.precondition
        if run.settings.has_user_preconditioner:
            model.widths, model.largest_radius = torch.ones_like(model.widths), math.inf
        self._model = model
        return model

    def _dense_model(self, hessian: Hessian) -> Model:
        model = DenseModel(hessian, self._is_inspected, self._memory.peak_scale)
        self._memory.peak_scale = model.peak_scale
        return model

    def _krylov_model(self, hessian: Hessian) -> Model:
        hessian.is_central = False
        if self._is_inspected:
            equilibrate(hessian)
            was_exact, hessian.is_central = hessian.is_exact, True
            hessian.check_autograd()
            hessian.is_central = False
            if was_exact and not hessian.is_exact:
                equilibrate(hessian)
        return KrylovModel(hessian, hessian.here.grad_norm / (self._memory.peak_grad_norm or 1.0))


def _first_radius(run: Run) -> float:
    """With a user's preconditioner P, the norm of the step −Pg."""
    here, settings = run.here, run.settings
    if settings.has_user_preconditioner and settings.precondition:
        square = here.covector @ settings.precondition(here.point, here.gradient)
        return settings.lr * (square.abs().sqrt().item() or 1.0)
    return settings.lr * _FIRST_RADIUS


def _has_reached_loss(rule: stopping.StoppingRule | None, report: Report) -> bool:
    """`LossBelow` is a goal that claims no minimum."""
    if parts := rule and stopping.parts_of(rule):
        return _has_reached_loss(parts[0], report) or _has_reached_loss(parts[1], report)
    return isinstance(rule, stopping.LossBelow) and rule.is_met(report)
