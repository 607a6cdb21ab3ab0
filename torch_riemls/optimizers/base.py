"""The `torch.optim.Optimizer` contract: options, groups, `step` and `state_dict`."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from .. import arguments, linesearch, stopping
from ..descent import ending, preconditioning
from ..descent.loop import descend
from ..descent.memory import deep_copy
from ..descent.outcome import Ending
from ..descent.run import Settings
from ..directions.base import Direction
from ..linesearch.base import LineSearch
from ..objective import leftovers
from ..objective.calls import NO_GRADIENT, Calls, Closure
from ..objective.closure import Objective
from ..objective.ranks import GroupHandle, Ranks, is_distributed, refuse_zero_redundancy
from ..objective.replay import Replay
from ..report import OptimizationWarning, Report, Status
from ..space.blocks import has_bounds
from ..space.parameters import check_supported
from ..space.product import Space
from . import advice, checkpoint
from .carryover import Carryover
from .groups import Groups, ignored_options
from .migrations import Record

# From `step` out through torch's two wrappers of it, to the user's line.
_STACK_LEVEL = 5


class Options(TypedDict, total=False):
    """The keyword options of every optimizer."""

    weight_decay: float
    line_search: LineSearch | str | None
    preconditioner: preconditioning.UserPreconditioner | None
    retraction: str
    transport: str
    stop: stopping.StoppingRule | None
    maximize: bool
    model: nn.Module | None
    process_group: Any


def loop_options(
    lr: float | Tensor,
    max_iter: int,
    max_eval: int | None = None,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
) -> dict[str, Any]:
    """The entries that every optimizer's `defaults` must have."""
    return {
        "lr": lr,
        "max_iter": max_iter,
        "max_eval": max_eval,
        "tolerance_grad": tolerance_grad,
        "tolerance_change": tolerance_change,
    }


class LineSearchOptimizer(torch.optim.Optimizer):
    """What all the optimizers share. The parameters move as one point of a product manifold.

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
        weight_decay: λ. The term ½·λ‖x‖², over the parameters that have no manifold, is added to
            the objective, and so to `report.loss`.
        line_search: A `LineSearch`, or the snake-case name of a built-in one.
        preconditioner: `(points, vectors) -> vectors`, on lists with one tensor for each
            parameter. It should approximate the inverse Hessian: the first trial step is 1.
        retraction: `"auto"`, or the manifold's own `"retr"` or `"expmap"`.
        transport: `"auto"`, the `"manifold"`'s own, or `"projection"`.
        stop: A stopping rule, asked within each `step`.
        maximize: Climb instead of descending.
        model: Its buffers, such as BatchNorm's statistics, are updated once for each `step`.
        process_group: The ranks over which loss and gradient are averaged. By default, those of
            the `DistributedDataParallel` model that the closure calls, if any.

    Attributes:
        report: Describes the last `step`.
    """

    def __init__(
        self,
        params: Iterable[Any],
        defaults: dict[str, Any],
        default_search: LineSearch,
        *,
        weight_decay: float = 0.0,
        line_search: LineSearch | str | None = None,
        preconditioner: preconditioning.UserPreconditioner | None = None,
        retraction: str = "auto",
        transport: str = "auto",
        stop: stopping.StoppingRule | None = None,
        maximize: bool = False,
        model: nn.Module | None = None,
        process_group: Any = None,
        **unknown: Any,
    ) -> None:
        arguments.refuse_unknown(type(self), unknown, Options.__annotations__)
        refuse_zero_redundancy()
        self.line_search = (
            default_search if line_search is None else linesearch.resolve(line_search)
        )
        if preconditioner is not None:
            arguments.function("preconditioner", preconditioner, "(points, vectors) -> vectors")
        if not isinstance(model, nn.Module | None):
            raise ValueError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        self.model = model
        self.process_group = process_group
        self._preconditioner = preconditioner
        self._retraction = arguments.choice("retraction", retraction, ("auto", "retr", "expmap"))
        transports = ("auto", "manifold", "projection")
        self._transport = arguments.choice("transport", transport, transports)
        self._stop = None if stop is None else stopping.checked(stop)
        self._warned: set[str] = set()
        self.report = Report()
        self._forget()
        super().__init__(
            params, defaults | {"weight_decay": weight_decay, "maximize": bool(maximize)}
        )
        self._ensure_counters()

    def _forget(self) -> None:
        """Set all that steps leave behind to what it is before the first."""
        self._carryover = Carryover()
        self._leftovers = leftovers.LeftoverGradients()
        self._was_alone: bool | None = None
        self._was_stuck = False

    # What a subclass supplies.

    def make_direction(self, space: Space, history_size: int | None) -> Direction:
        """A direction with no memory yet. It is made anew whenever the parameters in use change."""
        return Direction()

    def prepare_direction(self, direction: Direction, decay: Tensor | None) -> Tensor | None:
        """Before each step. Returns the weight decay that the objective is to include."""
        return decay

    def method_name(self) -> str:
        """Saved with the memory, so that no other method loads it."""
        raise NotImplementedError

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        check_supported(params, names)

    # Stepping.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            groups = Groups(self.param_groups)
            self.check_parameters(*groups.select(groups.movable()))
        except ValueError:
            self.param_groups.pop()
            raise
        for name in ignored_options(param_group, self.defaults, Options.__annotations__):
            self.warn_once(name, f"{name} in a parameter group has no effect here. Remove it.")

    @torch.compiler.disable  # traced, a step can do nothing; a compiled closure stays compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Iterate up to `max_iter` times, and return the closure's first result.

        The closure computes the loss, calls `backward` and returns the loss. However the step
        ends, the parameters hold the last accepted point.
        """
        if closure is None and self.line_search.needs_loss:
            raise ValueError(
                f"{type(self.line_search).__name__} must evaluate the loss at trial points: call "
                "step(closure), with a closure that computes the loss, calls backward() and "
                "returns it. Only Constant and Decreasing can step without one. GradScaler "
                "passes none: use bfloat16, which needs no scaler."
            )
        if not self.state:  # the way to reset torch's optimizers
            self._forget()
        groups = Groups(self.param_groups)
        ranks = Ranks(groups.params, groups.device, self.process_group, self._was_alone)
        replay = Replay(groups.device, self.model)
        cap = stopping.count_limit(self._stop, stopping.MaxEvaluations)
        cap = min(cap, groups.options["max_eval"] or math.inf)
        calls = Calls(closure, groups.params, replay, ranks, cap)
        self.report = report = Report(Status.RUNNING)
        try:
            # The first context turns autograd back on even if Ctrl-C cuts another's exit short.
            with torch.set_grad_enabled(torch.is_grad_enabled()), ranks, replay:
                report.status, report.message = self._run(calls, groups)
        except BaseException as error:
            report.status, report.message = Status.INTERRUPTED, type(error).__name__
            raise
        finally:
            replay.precision.restore_user_mode()  # likewise
            report.evaluations, report.seconds = calls.count, calls.seconds
            self._was_alone = ranks.group is None if is_distributed() else None
            self._leftovers.remember(groups.params)
            self._add_to_counters(report)

        memory = self._carryover.memory
        changes_weights = memory is not None and memory.projection.is_found
        for warning in (
            calls.warnings | advice.about_ending(report, calls, changes_weights)
        ).items():
            self.warn_once(*warning)
        return calls.first_result

    def _run(self, calls: Calls, groups: Groups) -> Ending:
        if self._carryover.may_be_out_of_bounds():
            self._enter_bounds(groups)
        has_leftovers = calls.has_closure and self._leftovers.look_for_new(groups.params)
        can_retreat = self._carryover.can_retreat
        try:
            used = calls.first(
                has_leftovers, self.line_search.needs_loss, can_retreat, groups.must_agree
            )
        except Exception:
            calls.replay.restore_buffers()  # the batch may have left NaN in them
            # An invalid start is the likelier cause, and has the better message.
            if movable := groups.movable():
                space = self._space(groups, movable)
                space.locate(space.read())
            raise
        if used and calls.lacks_backward(used):
            # Once training is under way, this may be a pass that only updates statistics.
            if not self._carryover.iteration:
                raise RuntimeError(f"The {NO_GRADIENT}")
            calls.warnings["no gradient"] = f"the step was skipped, because the {NO_GRADIENT}"
        if calls.first_result is not None and self._leftovers.keep_coming:
            calls.warnings["leftovers"] = leftovers.ADVICE
        in_use, rates = self._choose_parameters(groups, used, calls) if used else ([], [])
        if not in_use:
            if calls.first_failure:
                calls.replay.restore_buffers()
                raise calls.error_of(calls.first_failure)
            self.report.loss = float(calls.first_loss)
            return ending.without_parameters(calls, skipped_by_closure=used is None)

        memory = self._carryover.memory_for(groups, in_use, self._space, self.make_direction)
        decay = self.prepare_direction(memory.direction, groups.decay(memory.space, in_use))
        objective = Objective(
            calls, memory.space, groups.options["maximize"], decay, memory.projection
        )
        # Even a retraction by zero rounds, and a frozen weight must stay exactly as it is.
        idle = [(p, p.clone()) for p, lr in zip(memory.space.params, rates, strict=True) if not lr]
        try:
            return descend(
                objective, memory, self._settings(groups, rates, memory.space), self.report
            )
        finally:
            for param, values in idle:
                param.copy_(values)

    def _choose_parameters(
        self, groups: Groups, used: list[bool], calls: Calls
    ) -> tuple[list[int], list[float]]:
        """The positions of those that form the point, and the rate of each in this step.

        A stochastic direction keeps those that are frozen or unused for now, at the rate 0.
        """
        moving, kept = set(groups.movable(used)), self._carryover.kept(groups.params)
        if not (moving or math.isfinite(calls.first_loss)):
            moving = kept.intersection(groups.movable())  # the closure has failed before `backward`
        in_use = sorted(moving | kept) if moving else []
        return in_use, [groups.rates[i] if i in moving else 0.0 for i in in_use]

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

    def _ensure_counters(self) -> dict[str, int]:
        """`n_iter` and `func_evals`, in the first parameter's state as in `torch.optim.LBFGS`."""
        first = next((group["params"][0] for group in self.param_groups if group["params"]), None)
        counts = {} if first is None else self.state[first]
        for name in ("n_iter", "func_evals"):
            counts.setdefault(name, 0)
        return counts

    def _add_to_counters(self, report: Report) -> None:
        """As torch does, count an iteration that cannot move; but only once at the same point.

        Loops written for torch end when `n_iter` grows by one, or when it no longer grows.
        """
        is_stuck = not report.iterations and ending.is_dead_end(
            Ending(report.status, report.message)
        )
        counts = self._ensure_counters()
        counts["n_iter"] += report.iterations + (is_stuck and not self._was_stuck)
        counts["func_evals"] += report.evaluations
        self._was_stuck = is_stuck

    def warn_once(self, kind: str, message: str) -> None:
        """Each kind once, or a training loop would repeat it at every step."""
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"{type(self).__name__}: {message}", OptimizationWarning, _STACK_LEVEL)

    # Saving. `load_state_dict`, `pickle` and `deepcopy` all end in `__setstate__`.

    def _record(self) -> Record:
        params = Groups(self.param_groups).params
        return {
            "format_version": checkpoint.FORMAT_VERSION,
            "method": self.method_name(),
            "search": type(self.line_search).__name__,
            "shapes": [list(param.shape) for param in params],
            "iteration": self._carryover.iteration,
            "counts": dict(self._ensure_counters()),
            "memory": self._carryover.saved(params),
        }

    def state_dict(self) -> dict[str, Any]:
        """Holds only tensors and plain values, so it loads with `weights_only=True`."""
        saved = checkpoint.as_state(self._record(), Groups(self.param_groups).params)
        live, self.state = self.state, defaultdict(dict, saved)
        try:
            return super().state_dict()
        finally:
            self.state = live

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take up a `state_dict` of this or any earlier release."""
        # torch would cast all that it finds under a parameter's key to that parameter's dtype.
        state = {checkpoint.KEY: checkpoint.find_record(state_dict["state"])}
        super().load_state_dict(state_dict | {"state": state})

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's wrapper of `step` stay behind, as they do in torch.
        state = {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}
        return state | {
            "state": {checkpoint.KEY: self._record()},
            "process_group": GroupHandle(self.process_group),
            **dict.fromkeys(("_carryover", "_leftovers")),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state:  # a copy, whose constructor never ran
            vars(self).update(state, process_group=state["process_group"].group)
            self.defaults.setdefault("weight_decay", 0.0)
        for group in state["param_groups"]:  # release 0.1 had no weight decay
            group.setdefault("weight_decay", self.defaults["weight_decay"])
        groups = Groups(state["param_groups"])
        params, names = groups.select(range(len(groups.params)))
        record = checkpoint.checked(
            state["state"][checkpoint.KEY], self.method_name(), params, names
        )
        if saved := deep_copy(record["memory"]):
            checkpoint.check_manifolds(saved, self._space(groups, saved["in_use"]))
            if record["search"] != type(self.line_search).__name__:
                saved["line"] = {}
        super().__setstate__({"state": defaultdict(dict), "param_groups": state["param_groups"]})
        self._forget()
        self._carryover = Carryover(saved, record["iteration"])
        self._ensure_counters().update(record["counts"])
