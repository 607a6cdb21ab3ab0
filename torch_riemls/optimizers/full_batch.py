"""The `torch.optim.Optimizer` contract for one fixed loss: `step` and `state_dict`."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..checkpoint import record as records
from ..checkpoint import solver as checkpoint
from ..checkpoint.migrations import Record
from ..checkpoint.packing import map_tensors
from ..directions.base import Direction
from ..evaluate.calls import Calls, Closure
from ..evaluate.projection import ProjectedObjective
from ..interop import leftovers
from ..report import NOTHING_TO_MOVE, Ending, Status
from ..solve import preconditioning
from ..solve.outer_loop import Method, solve
from ..solve.reasons import FINAL, Reason
from ..solve.state import Settings, SolverState
from ..space.blocks import has_bounds
from ..space.parameters import check_supported, refuse_dependence_on_basis
from ..space.product import Space
from .base import SKIPPED_BY_CLOSURE, LineSearchOptimizer, advice_on_search
from .carryover import Carryover
from .groups import Groups

# With a closure that changes the weights, the start takes two calls and a trial up to three.
_CALLS_FOR_ONE_TRIAL = 5
_NO_ROOM = (
    "max_eval leaves no room for a trial, since the closure changes the weights. Raise it to at "
    f"least {_CALLS_FOR_ONE_TRIAL}."
)


class FullBatchOptimizer(LineSearchOptimizer):
    """Moves the parameters as one point of a product manifold, by the loops of `solve/`."""

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        """A direction with no memory yet. It is made anew whenever the parameters in use change."""
        raise NotImplementedError

    def make_method(self, state: SolverState, calls: Calls) -> Method:
        """By default an iteration is a line search along the direction's proposal."""
        return Method()

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        check_supported(params, names)

    def _forget(self) -> None:
        super()._forget()
        self._carryover = Carryover()
        self._is_stuck = False  # whether the last step could not move
        self._first_trainable: int | None = None  # in the first step

    @torch.compiler.disable  # traced, a step can do nothing; a compiled closure stays compiled
    def step(self, closure: Closure | None = None) -> Any:
        groups = self._begin_step(closure)
        if self._first_trainable is None:
            self._first_trainable = checkpoint.first_trainable(groups.params)
        if closure is not None:
            self._leftovers.look_for_new(groups.params)
            if self._leftovers.keep_coming:
                closure = leftovers.refusing_accumulation(closure, groups.params)
        was_stuck, self._is_stuck = self._is_stuck, False
        try:
            calls = self._run_with_closure(closure, groups, self._run)
        finally:
            # As torch does, count an iteration that cannot move; but only once at the same point.
            # Loops written for torch end when `n_iter` grows by one, or when it no longer grows.
            counts = self._ensure_counters()
            counts["n_iter"] += self.report.iterations + (self._is_stuck and not was_stuck)
            counts["func_evals"] += self.report.evaluations
        for kind, message in calls.warnings.items():
            self.warn_once(kind, message)
        return calls.first_result

    def _run(self, calls: Calls, groups: Groups) -> Ending:
        used = self._evaluate_first(calls, groups)
        in_use = groups.movable(used) if used else []
        if not in_use:
            self.report.loss = float(calls.first_loss)
            if used is None or calls.first_result is None or math.isfinite(self.report.loss):
                return SKIPPED_BY_CLOSURE if used is None else NOTHING_TO_MOVE
            calls.warnings |= _advice(Reason.LOSS_NOT_FINITE.ending)
            return Reason.LOSS_NOT_FINITE.ending

        state = self._state_for(groups, in_use)
        if state.direction.learns and not calls.has_closure:
            raise ValueError(
                f"{type(self).__name__} learns from the gradient where each step ends, and without "
                "that it is plain gradient descent. Call step(closure), or use RiemannianGD."
            )
        maximize, decay = groups.options["maximize"], groups.decay(state.space, in_use)
        objective = ProjectedObjective(calls, state.space, state.projection, maximize, decay)
        settings, report = self._settings(groups, in_use, state.space), self.report
        reason, ending = solve(objective, state, settings, report, self.make_method(state, calls))

        self._is_stuck = reason in FINAL and not report.iterations
        if report.iterations > 1:
            calls.replay.update_statistics(math.inf if reason.is_converged else calls.count)
        if advice := _advice(ending):
            calls.warnings |= advice
        elif not state.projection.is_found:  # a closure that projects has a warning of its own
            calls.warnings |= advice_on_search(ending, report, calls)
        elif reason is Reason.MAX_EVALUATIONS and calls.cap < _CALLS_FOR_ONE_TRIAL:
            calls.warnings |= {} if report.iterations else {"no trial": _NO_ROOM}
        return ending

    def _evaluate_first(self, calls: Calls, groups: Groups) -> list[bool] | None:
        """Which parameters get a gradient where they are; `None` if the closure skips the step."""
        if self._carryover.may_be_out_of_bounds():  # the closure must not see such a start
            self._enter_bounds(groups)
        calls.replay.randomness.reseed_kernels()
        is_first_step, has_leftovers = not self._carryover.iteration, self._leftovers.are_new
        try:
            used = calls.first(has_leftovers, self.line_search.needs_loss, groups.must_agree)
        except Exception:
            if movable := groups.movable():  # an invalid start is the likelier cause
                space = self._space(groups, movable)
                space.locate(space.read())
            raise
        if used:
            calls.check_backward(used, is_first_step)
        if used and is_first_step:
            gradients, loss = [param.grad for param in groups.params], calls.first_loss
            tolerance = groups.options["tolerance_grad"]
            refuse_dependence_on_basis(groups.params, gradients, groups.names(), loss, tolerance)
        return used

    def _enter_bounds(self, groups: Groups) -> None:
        """Refuse a start outside its bounds, or mend it if it is outside by mere rounding."""
        if bounded := [i for i in groups.movable() if has_bounds(groups.params[i])]:
            space = self._space(groups, bounded)
            start = space.read()
            if (mended := space.locate(start).x) is not start:
                space.write(mended)

    def _state_for(self, groups: Groups, in_use: list[int]) -> SolverState:
        history_size = groups.options["history_size"]

        def new_state(iteration: int) -> SolverState:
            space = self._space(groups, in_use)
            return SolverState(space, self.make_direction(space, history_size), iteration)

        return self._carryover.state_for(groups.params, in_use, history_size, new_state)

    def _space(self, groups: Groups, positions: list[int]) -> Space:
        params, names = groups.select(positions)
        self.check_parameters(params, names)
        return Space(params, names, self._arguments["retraction"], self._arguments["transport"])

    def _settings(self, groups: Groups, in_use: list[int], space: Space) -> Settings:
        options, user = groups.options, self._arguments["preconditioner"]
        rates = [groups.rates[position] for position in in_use]
        return Settings(
            lr=max(rates),
            max_iter=options["max_iter"],
            tolerance_grad=options["tolerance_grad"] or 0.0,
            tolerance_change=options["tolerance_change"] or 0.0,
            search=self.line_search,
            stop=self._arguments["stop"],
            precondition=preconditioning.combine(space, groups.params, rates, user),
            has_user_preconditioner=user is not None,
        )

    # Saving. `load_state_dict`, `pickle` and `deepcopy` all end in `__setstate__`.

    def _record(self) -> Record:
        params = Groups(self.param_groups).params
        return {
            "format_version": records.FORMAT_VERSION,
            "method": self.method_name(),
            "search": type(self.line_search).__name__,
            "shapes": [list(param.shape) for param in params],
            "axes": list(map(records.constrained_axes, params)),
            "iteration": self._carryover.iteration,
            "counts": dict(self._ensure_counters()),
            "first_trainable": self._first_trainable,
            "memory": self._carryover.saved(params, self.report.status is Status.RUNNING),
        }

    def state_dict(self) -> dict[str, Any]:
        """Holds only tensors and plain values, so it loads with `weights_only=True`."""
        saved = checkpoint.as_entries(self._record(), Groups(self.param_groups).params)
        live, self.state = self.state, defaultdict(dict, saved)
        try:
            return super().state_dict()
        finally:
            self.state = live

    def _sealed(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        return state_dict | {"state": {records.KEY: records.find_record(state_dict["state"])}}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"state": {records.KEY: self._record()}, "_carryover": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore_options(state)
        groups = Groups(state["param_groups"])
        given = state["state"][records.KEY]
        record = records.checked(given, self.method_name(), groups.params, groups.names())
        # On the host it takes none of the room that the next step needs to restore it.
        if saved := map_tensors(Tensor.cpu, record["memory"]):
            checkpoint.check_manifolds(saved, self._space(groups, saved["in_use"]))
            if record["search"] != type(self.line_search).__name__:
                saved["line"] = {}
        super().__setstate__({"state": defaultdict(dict), "param_groups": state["param_groups"]})
        self._forget()
        self._carryover = Carryover(saved, record["iteration"])
        self._first_trainable = record["first_trainable"]
        self._ensure_counters().update(record["counts"])


def _advice(ending: Ending) -> dict[str, str]:
    """The warning, by its kind, for an ending that has a mend of its own."""
    if ending.status is Status.NON_FINITE:
        mend = "so the weights are unchanged. Check the inputs and the starting weights."
        return {"not finite": f"{ending.message}, {mend}"}
    if ending == Reason.ON_WALL.ending:
        mend = "Use float64, or a penalty that keeps the points nearer."
        return {"wall": f"{ending.message}. {mend}"}
    return {}
