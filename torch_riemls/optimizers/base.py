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
from ..descent.memory import Memory
from ..descent.run import Settings
from ..directions.base import Direction
from ..linesearch.base import LineSearch
from ..objective.closure import Closure, Objective
from ..objective.leftovers import LeftoverGradients
from ..objective.ranks import GroupHandle, Ranks
from ..objective.replay import Replay
from ..report import OptimizationWarning, Report, Status
from ..space.parameters import check_supported
from ..space.product import Space
from . import checkpoint
from .groups import Groups

_FAILURE_ADVICE = (
    "away from a stationary point; the weights are at the last accepted one. Run "
    "torch_riemls.check_gradient: the gradient may not match the loss, or the loss may be "
    "non-smooth, unbounded or too noisy here, as it is in bfloat16."
)
_ADVICE = {
    Status.SEARCH_FAILED: _FAILURE_ADVICE,
    Status.STEP_TOO_SMALL: _FAILURE_ADVICE,
    Status.NON_FINITE: "so the weights are unchanged. Check the inputs and the starting weights.",
}


class Options(TypedDict, total=False):
    """The keyword options of every optimizer."""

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
    """What the four optimizers share. All parameters move as one point of a product manifold.

    Args:
        params: Any mix of `geoopt.ManifoldParameter`s and plain parameters, or groups of them.
        lr: Scales the first trial step, or the step of a rule that does not search. It is the
            only option in which groups may differ; a group with 0 stays put.
        max_iter: Iterations in one `step`.
        max_eval: A hard cap on closure calls in one `step`.
        tolerance_grad: Converged when the Riemannian gradient's 2-norm is at most this.
        tolerance_change: Converged when the loss or the point changes by less than this. With
            neither tolerance, a run goes on until the dtype's precision is used up.
        line_search: A `LineSearch`, or the snake-case name of a built-in one.
        preconditioner: `(points, vectors) -> vectors`, on lists with one tensor for each
            parameter. It should approximate the inverse Hessian: the first trial step is 1.
        retraction: `"auto"`, or the manifold's own `"retr"` or `"expmap"`.
        transport: `"auto"`, the `"manifold"`'s own, or `"projection"`.
        stop: A stopping rule, asked within each `step`.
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
        line_search: LineSearch | str | None = None,
        preconditioner: preconditioning.UserPreconditioner | None = None,
        retraction: str = "auto",
        transport: str = "auto",
        stop: stopping.StoppingRule | None = None,
        maximize: bool = False,
        model: nn.Module | None = None,
        process_group: Any = None,
    ) -> None:
        self.line_search = default_search
        if line_search is not None:
            self.line_search = linesearch.resolve(line_search)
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
        self._memory: Memory | None = None
        self._past_iterations = 0
        self._leftovers = LeftoverGradients()
        self._last_group: Any = None
        super().__init__(params, {**defaults, "maximize": bool(maximize)})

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

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            groups = Groups(self.param_groups)
            self.check_parameters(*groups.select(groups.movable()))
        except ValueError:
            self.param_groups.pop()
            raise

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
        groups = Groups(self.param_groups)
        params = groups.params
        device = next((p for p in params if p.requires_grad), params[0]).device
        if closure is not None and self._leftovers.keep_coming(params):
            self._warn("leftovers", self._leftovers.ADVICE)

        ranks = Ranks(params, device, self.process_group, self._last_group)
        self.report = report = Report(Status.RUNNING)
        # The outer context turns autograd back on even if Ctrl-C cuts the inner one's exit short.
        with torch.set_grad_enabled(torch.is_grad_enabled()), Replay(device, self.model) as replay:
            cap = stopping.count_limit(self._stop, stopping.MaxEvaluations)
            cap = min(cap, groups.options["max_eval"] or math.inf)
            objective = Objective(closure, params, groups.options["maximize"], cap, replay, ranks)
            try:
                self._run(objective, groups)
            except BaseException as error:
                report.status, report.message = Status.INTERRUPTED, type(error).__name__
                raise
            finally:
                report.evaluations, report.seconds = objective.evaluations, objective.seconds
                self._leftovers.remember(params)
                self._last_group = ranks.group
                ranks.release()
        if report.status in _ADVICE:
            advice = _ADVICE[report.status]
            self._warn(advice, f"{report.message}, {advice}")
        return objective.first_result

    def _run(self, objective: Objective, groups: Groups) -> None:
        try:
            used = objective.begin()
        except Exception:
            # An invalid start is the likelier cause, and has the better message.
            if movable := groups.movable():
                space = self._space(groups, movable)
                space.locate(space.read())
            raise
        in_use = groups.movable(used) if used else []
        if not in_use:
            report = self.report
            report.status, report.loss = Status.SKIPPED, objective.first_loss
            report.message = "no parameter can move" if used else "the closure returned None"
            if objective.first_result is not None and not math.isfinite(report.loss):
                report.status, report.message = ending.not_finite("loss")
            return

        memory, options = self._memory, groups.options
        if not (
            memory and memory.serves([groups.params[i] for i in in_use], options["history_size"])
        ):
            memory = self._memory = self._new_memory(self._space(groups, in_use), groups)
        rates, user = [groups.rates[i] for i in in_use], self._preconditioner
        settings = Settings(
            lr=max(rates),
            max_iter=options["max_iter"],
            tolerance_grad=options["tolerance_grad"] or 0.0,
            tolerance_change=options["tolerance_change"] or 0.0,
            search=self.line_search,
            stop=self._stop,
            precondition=preconditioning.combine(memory.space, groups.params, rates, user),
            has_user_preconditioner=user is not None,
            warn=self._warn,
        )
        self.report.status, self.report.message = descend(objective, memory, settings, self.report)

    def _space(self, groups: Groups, indices: list[int]) -> Space:
        params, names = groups.select(indices)
        self.check_parameters(params, names)
        return Space(params, names, self._retraction, self._transport)

    def _new_memory(self, space: Space, groups: Groups) -> Memory:
        history_size = groups.options["history_size"]
        return Memory(
            space, self.make_direction(space, history_size), history_size, self._iteration()
        )

    def _iteration(self) -> int:
        return self._memory.iteration if self._memory else self._past_iterations

    def _warn(self, kind: str, message: str) -> None:
        """Each kind once, or a training loop would repeat it at every step."""
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"{type(self).__name__}: {message}", OptimizationWarning, stacklevel=5)

    # Saving. `load_state_dict`, `pickle` and `deepcopy` all end in `__setstate__`.

    def _record(self) -> dict[str, Any]:
        params, search = Groups(self.param_groups).params, type(self.line_search).__name__
        return checkpoint.save(self.method_name(), search, params, self._memory, self._iteration())

    def state_dict(self) -> dict[str, Any]:
        """Holds only tensors and plain values, so it loads with `weights_only=True`."""
        state: dict[Any, Any] = self.state
        state[checkpoint.KEY] = self._record()
        try:
            return super().state_dict()
        finally:
            del state[checkpoint.KEY]

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's wrapper of `step` stay behind, as they do in torch.
        state = {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}
        return state | {
            "state": {checkpoint.KEY: self._record()},
            "process_group": GroupHandle(self.process_group),
            "_memory": None,
            "_leftovers": LeftoverGradients(),
            "_last_group": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state:  # a copy, whose constructor never ran
            vars(self).update(state, process_group=state["process_group"].group)
        record, groups = state["state"].get(checkpoint.KEY), Groups(state["param_groups"])
        record = checkpoint.migrated(record, self.method_name())
        checkpoint.check(record, self.method_name(), *groups.select(range(len(groups.params))))
        memory, saved = None, record["memory"]
        # A conversion to another dtype drops the memory, as it does between two steps.
        if saved and saved["dtypes"] == [str(groups.params[i].dtype) for i in saved["in_use"]]:
            space = self._space(groups, saved["in_use"])
            checkpoint.check_geometry(saved, space)
            memory = self._new_memory(space, groups)
            memory.restore(saved, record["iteration"])
            if record["search"] != type(self.line_search).__name__:
                memory.line = {}
        super().__setstate__({"state": defaultdict(dict), "param_groups": state["param_groups"]})
        self._memory, self._past_iterations = memory, record["iteration"]
