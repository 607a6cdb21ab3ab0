"""Newton's method in the loop of `descent`: in a trust region, or with a line search."""

import math

import torch

from .. import stopping
from ..evaluate.endings import agree
from ..evaluate.graph import GradientGraph
from ..linear.hessian import Hessian, NoHessian, OutOfEvaluations
from ..newton.dense import DenseModel
from ..newton.krylov import KrylovModel, equilibrate
from ..newton.model import Model
from ..report import Report, Status
from . import confirmation, ending, saddles
from .outcome import Ending, Outcome, Step
from .proposal import Proposal, steepest_descent
from .region import Region
from .run import Run
from .stepper import Stepper
from .trial import Trial

# As a share of the point's size. A long first step often lands in another basin, or on a plateau.
_FIRST_RADIUS = 0.03
# The customary rule (Nocedal and Wright, algorithm 4.1), by the ratio of true to predicted gain.
_ACCEPTABLE, _POOR, _GOOD = 1e-4, 0.25, 0.75
_SHRINKING, _GROWTH = 0.25, 2.0
_MOST_TRIALS = 60


class Newton(Stepper):
    """What both forms share: the model at each point, and the test for a saddle.

    Args:
        most_dense: The most entries for which the whole Hessian is formed.
    """

    def __init__(self, graph: GradientGraph, most_dense: float) -> None:
        self._graph, self._most_dense = graph, most_dense
        self._model: Model | None = None
        self._is_inspected = False

    def find_step(self, run: Run) -> Outcome:
        try:
            if outcome := self._newton_step(run):
                return outcome
            _region(run).reset()
        except OutOfEvaluations:
            pass
        except NoHessian:
            run.report.nondescent_directions += 1
        return ending.test_budget(run) or self.search_along(run, steepest_descent(run))

    def _newton_step(self, run: Run) -> Outcome | None:
        """`None` leaves it to a search along the gradient, and to that search's remedies."""
        raise NotImplementedError

    def review(self, run: Run, end: Ending) -> Step | Ending | None:
        if end.status is not Status.CONVERGED and ending.is_dead_end(end):
            end = ending.APPARENT_MINIMUM if self._promises_nothing(run) else end
        if (reviewed := confirmation.review(run, end)) is None:
            self._start_afresh(run)
            return None
        may_be_saddle = reviewed.status is Status.CONVERGED and not _region(run).is_confirmed
        outcome = self._leave_saddle(run, reviewed) if may_be_saddle else reviewed
        return confirmation.conclude(run, outcome) if isinstance(outcome, Ending) else outcome

    def _start_afresh(self, run: Run) -> None:
        """Differences that are spaced for a far larger loss or in wrong units mislead the model."""
        region, rescaling = _region(run), run.memory.progress.rescaling
        region.jump()
        region.stiffness = None if rescaling is None else rescaling.units.reciprocal()
        self._model = None

    def _promises_nothing(self, run: Run) -> bool:
        """Whether the model has a minimum, to which the loss would not visibly fall."""
        try:
            solution = self._model_at(run, inspected=True).step(math.inf)
            trial = Trial(run, solution.vector, solution.curvature)
        except NoHessian:
            return False
        return solution.is_newton and not trial.is_visible

    def _leave_saddle(self, run: Run, end: Ending) -> Step | Ending:
        ranks, rule = run.objective.calls.ranks, run.settings.stop
        if agree(ranks, end if _has_reached_loss(rule, run.report) else None):
            return end
        try:
            step = saddles.escape(run, self._model_at(run, inspected=True), _FIRST_RADIUS)
        except OutOfEvaluations:
            return Ending(Status.MAX_EVALUATIONS, "max_eval leaves too few to rule out a saddle")
        except NoHessian:  # nothing speaks against the ending
            step = None
        if step is None:
            _region(run).is_confirmed = True
            return end
        limit = min(run.settings.max_iter, stopping.count_limit(rule, stopping.MaxIterations))
        at_saddle = Ending(Status.MAX_ITERATIONS, "no iteration is left to leave a saddle")
        if spent := agree(ranks, at_saddle if run.report.iterations >= limit else None):
            return spent
        run.memory.restart()
        run.memory.progress = run.memory.progress.starting_at(run.here)
        return step

    def _model_at(self, run: Run, inspected: bool = False) -> Model:
        """If `inspected`, its scale is measured here, and its products are checked here."""
        if self._model and self._model.here is run.here and self._is_inspected >= inspected:
            return self._model
        region, here = _region(run), run.here
        self._model, self._is_inspected = None, inspected or region.needs_inspection
        region.peak_loss = max(region.peak_loss, abs(here.loss))
        region.peak_grad_norm = max(region.peak_grad_norm, here.grad_norm)
        hessian = Hessian(run.objective, here, self._graph, region.stiffness, region.peak_loss)
        hessian.is_exact &= region.trusts_autograd or self._is_inspected
        if not run.memory.iteration:
            hessian.refuse_zeroed_gradients()
        size = here.space.layout.size
        if size <= min(self._most_dense, hessian.products_left):
            model = self._dense_model(hessian, region)
        else:
            model = self._krylov_model(hessian, region)
        region.stiffness, region.trusts_autograd = hessian.scale, hessian.is_exact
        model.precondition = run.settings.precondition
        if run.settings.has_user_preconditioner:
            model.widths, model.largest_radius = torch.ones_like(model.widths), math.inf
        self._model = model
        return model

    def _dense_model(self, hessian: Hessian, region: Region) -> Model:
        model = DenseModel(hessian, self._is_inspected, region.peak_stiffness)
        region.peak_stiffness = model.peak_scale
        return model

    def _krylov_model(self, hessian: Hessian, region: Region) -> Model:
        hessian.is_central = False
        if self._is_inspected:
            equilibrate(hessian)
            was_exact, hessian.is_central = hessian.is_exact, True
            hessian.check_autograd()
            hessian.is_central = False
            if was_exact and not hessian.is_exact:
                equilibrate(hessian)
        return KrylovModel(hessian, hessian.here.grad_norm / (region.peak_grad_norm or 1.0))


class TrustRegion(Newton):
    def _newton_step(self, run: Run) -> Outcome | None:
        region = _region(run)
        is_fresh = region.radius is None
        outcome = self._shrink_until_accepted(run, region)
        if is_fresh or isinstance(outcome, Step):
            return outcome
        # The radius or the scale may be to blame. Try as a new call would.
        region.reset()
        self._model = None
        return self._shrink_until_accepted(run, region)

    def _shrink_until_accepted(self, run: Run, region: Region) -> Outcome | None:
        model = self._model_at(run)
        radius = region.radius or _first_radius(run)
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
            region.radius = radius
            if ratio > _ACCEPTABLE:
                return trial.take()
            has_visibly_failed |= trial.is_visible
        return ending.APPARENT_MINIMUM if is_at_minimum else None


class SearchedNewton(Newton):
    def _newton_step(self, run: Run) -> Outcome | None:
        solution = self._model_at(run).step(math.inf)
        trial = Trial(run, solution.vector, solution.curvature)
        if solution.is_newton and trial.is_negligible:  # a search would wander in the noise
            return trial.take() if trial.descends and trial.ratio() else ending.APPARENT_MINIMUM
        if not trial.ray.descends:
            return None
        return self.search_along(run, Proposal(trial.ray, is_gradient=False))


def _region(run: Run) -> Region:
    assert isinstance(run.memory.direction, Region)
    return run.memory.direction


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
