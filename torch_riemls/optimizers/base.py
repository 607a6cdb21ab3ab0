"""The `torch.optim.Optimizer` contract for one fixed loss: `step` and `state_dict`."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..checkpoint import record as checkpoint
from ..checkpoint.migrations import Record
from ..directions.base import Direction
from ..evaluate import leftovers
from ..evaluate.autograd import refuse_dependence_on_basis
from ..evaluate.calls import NO_GRADIENT, Calls, Closure
from ..evaluate.projection import ProjectedObjective
from ..report import Ending, Report, Status
from ..solve import ending, preconditioning
from ..solve.loop import descend
from ..solve.memory import map_tensors
from ..solve.run import Settings
from ..space.blocks import has_bounds
from ..space.parameters import check_supported
from ..space.product import Space
from . import advice
from .carryover import Carryover
from .common import BaseOptimizer
from .groups import Groups


class LineSearchOptimizer(BaseOptimizer):
    """What the full-batch optimizers share. The parameters move as one point of a product manifold.

    Args:
        params: Any mix of `geoopt.ManifoldParameter`s and plain parameters, or groups of them.
            Groups may differ in `lr` and `weight_decay`.
        lr: Scales the first trial step, or the step of a rule that does not search. A group with
            0 stays put.
        max_iter: Iterations in one `step`.
        max_eval: A hard cap on closure calls in one `step`.
        tolerance_grad: Converged when the Riemannian gradient's 2-norm is at most this.
        tolerance_change: Converged when the loss or the point changes by less than this. With
            neither tolerance, a run goes on until the dtype's precision is used up.
        weight_decay: λ. The term ½·λ‖x‖², over the parameters that have no manifold or only bounds,
            is added to the objective, and so to `report.loss`.
        line_search: A `LineSearch`, or the snake-case name of a built-in one.
        preconditioner: `(points, vectors) -> vectors`, on lists with one tensor for each
            parameter. It should approximate the inverse Hessian: the first trial step is 1.
        retraction: `"auto"`, or the manifold's own `"retr"` or `"expmap"`.
        transport: `"auto"`, the `"manifold"`'s own, or `"projection"`.
        stop: A stopping rule, asked within each `step`.
        maximize: Climb instead of descending.
        model: Its buffers, such as BatchNorm's statistics, are kept from a search's trials. By
            default, those of the modules that the first closure call runs. Pass the wrapper of
            `DistributedDataParallel` here if a rank may fail before it calls that.
        process_group: The ranks over which loss and gradient are averaged. By default, those of
            the `DistributedDataParallel` model that the closure calls, if any.

    Attributes:
        report: Describes the last `step`.
    """

    def _forget(self) -> None:
        super()._forget()
        self._carryover = Carryover()
        self._has_leftovers = False  # whether `backward` has run since the last step
        self._is_stuck = False  # whether the last step could not move
        self._first_trainable: int | None = None  # in the first step

    # What a subclass supplies.

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        """A direction with no memory yet. It is made anew whenever the parameters in use change."""
        return Direction()

    def method_name(self) -> str:
        """Saved with the memory, so that no other method loads it."""
        raise NotImplementedError

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        check_supported(params, names)

    # Stepping.

    @torch.compiler.disable  # traced, a step can do nothing; a compiled closure stays compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Iterate up to `max_iter` times, and return the closure's first result.

        The closure computes the loss, calls `backward` and returns the loss. However the step
        ends, the parameters hold the last accepted point.
        """
        groups = self._begin_step(closure)
        if self._first_trainable is None:
            self._first_trainable = checkpoint.first_trainable(groups.params)
        was_stuck, self._is_stuck = self._is_stuck, False
        self._has_leftovers = closure is not None and self._leftovers.look_for_new(groups.params)
        if closure is not None and self._leftovers.keep_coming:
            closure = leftovers.refusing_accumulation(closure, groups.params)
        try:
            calls = self._run_with_closure(closure, groups, self._run)
        finally:
            self._add_to_counters(self.report, was_stuck)

        memory = self._carryover.memory
        changes_weights = memory is not None and memory.projection.is_found
        warnings = calls.warnings | advice.about_ending(self.report, calls, changes_weights)
        for kind, message in warnings.items():
            self.warn_once(kind, message)
        return calls.first_result

    def _run(self, calls: Calls, groups: Groups) -> Ending:
        used = self._evaluate_first(calls, groups)
        in_use = groups.movable(used) if used else []
        if not in_use:
            self.report.loss = float(calls.first_loss)
            return ending.without_parameters(calls, skipped_by_closure=used is None)

        memory = self._carryover.memory_for(groups, in_use, self._space, self.make_direction)
        if memory.direction.learns and not calls.has_closure:
            raise ValueError(
                f"{type(self).__name__} learns from the gradient where each step ends, and without "
                "that it is plain gradient descent. Call step(closure), or use RiemannianGD."
            )
        space, maximize = memory.space, groups.options["maximize"]
        decay, rates = groups.decay(space, in_use), [groups.rates[index] for index in in_use]
        objective = ProjectedObjective(calls, space, memory.projection, maximize, decay)
        end = descend(objective, memory, self._settings(groups, rates, space), self.report)
        self._is_stuck = ending.is_final(end) and not self.report.iterations
        if self.report.iterations > 1:
            is_fitted = end.status is Status.CONVERGED
            calls.replay.update_statistics(math.inf if is_fitted else calls.count)
        return end

    def _evaluate_first(self, calls: Calls, groups: Groups) -> list[bool] | None:
        """Which parameters get a gradient where they are; `None` if the closure skips the step."""
        if self._carryover.may_be_out_of_bounds():
            self._enter_bounds(groups)
        calls.replay.randomness.reseed_kernels()
        try:
            used = calls.first(self._has_leftovers, self.line_search.needs_loss, groups.must_agree)
        except Exception:
            calls.replay.restore_buffers()  # the batch may have left NaN in them
            self._refuse_invalid_start(groups)  # the likelier cause, with the better message
            raise
        if used and calls.lacks_backward(used):
            # Once training is under way, this may be a pass that only updates statistics.
            if not self._carryover.iteration:
                raise RuntimeError(f"The {NO_GRADIENT}")
            calls.warnings["no gradient"] = f"the step was skipped, because the {NO_GRADIENT}"
        if used and not self._carryover.iteration:
            gradients, loss = [param.grad for param in groups.params], calls.first_loss
            tolerance = groups.options["tolerance_grad"]
            refuse_dependence_on_basis(groups.params, gradients, groups.names(), loss, tolerance)
        return used

    def _refuse_invalid_start(self, groups: Groups) -> None:
        if movable := groups.movable():
            space = self._space(groups, movable)
            space.locate(space.read())

    def _enter_bounds(self, groups: Groups) -> None:
        """Refuse or mend a start outside its bounds, before the closure can see it."""
        if bounded := [i for i in groups.movable() if has_bounds(groups.params[i])]:
            space = self._space(groups, bounded)
            start = space.read()
            if (mended := space.locate(start).x) is not start:
                with torch.no_grad():
                    space.write(mended)

    def _settings(self, groups: Groups, rates: list[float], space: Space) -> Settings:
        options, user = groups.options, self._preconditioner
        return Settings(
            lr=max(rates),
            max_iter=options["max_iter"],
            tolerance_grad=options["tolerance_grad"] or 0.0,
            tolerance_change=options["tolerance_change"] or 0.0,
            search=self.line_search,
            stop=self._stop,
            precondition=preconditioning.combine(space, groups.params, rates, user),
            has_user_preconditioner=user is not None,
        )

    def _space(self, groups: Groups, indices: list[int]) -> Space:
        params, names = groups.select(indices)
        self.check_parameters(params, names)
        return Space(params, names, self._retraction, self._transport)

    def _add_to_counters(self, report: Report, was_stuck: bool) -> None:
        """As torch does, count an iteration that cannot move; but only once at the same point.

        Loops written for torch end when `n_iter` grows by one, or when it no longer grows.
        """
        counts = self._ensure_counters()
        counts["n_iter"] += report.iterations + (self._is_stuck and not was_stuck)
        counts["func_evals"] += report.evaluations

    # Saving. `load_state_dict`, `pickle` and `deepcopy` all end in `__setstate__`.

    def _record(self) -> Record:
        params = Groups(self.param_groups).params
        return {
            "format_version": checkpoint.FORMAT_VERSION,
            "method": self.method_name(),
            "search": type(self.line_search).__name__,
            "shapes": [list(param.shape) for param in params],
            "axes": list(map(checkpoint.constrained_axes, params)),
            "iteration": self._carryover.iteration,
            "counts": dict(self._ensure_counters()),
            "first_trainable": self._first_trainable,
            "memory": self._carryover.saved(params, self.report.status is Status.RUNNING),
        }

    def state_dict(self) -> dict[str, Any]:
        """Holds only tensors and plain values, so it loads with `weights_only=True`."""
        saved = checkpoint.as_state(self._record(), Groups(self.param_groups).params)
        live, self.state = self.state, defaultdict(dict, saved)
        try:
            return super().state_dict()
        finally:
            self.state = live

    def _sealed(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        return state_dict | {"state": {checkpoint.KEY: checkpoint.find_record(state_dict["state"])}}

    def __getstate__(self) -> dict[str, Any]:
        record = self._record()
        return super().__getstate__() | {"state": {checkpoint.KEY: record}, "_carryover": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore_options(state)
        groups = Groups(state["param_groups"])
        params, names = groups.select(range(len(groups.params)))
        record = checkpoint.checked(
            state["state"][checkpoint.KEY], self.method_name(), params, names
        )
        # On the host it takes none of the room that the next step needs to restore it.
        if saved := map_tensors(Tensor.cpu, record["memory"]):
            checkpoint.check_manifolds(saved, self._space(groups, saved["in_use"]))
            if record["search"] != type(self.line_search).__name__:
                saved["line"] = {}
        super().__setstate__({"state": defaultdict(dict), "param_groups": state["param_groups"]})
        self._forget()
        self._carryover = Carryover(saved, record["iteration"])
        self._first_trainable = record.get("first_trainable")
        self._ensure_counters().update(record["counts"])
