"""What the full-batch and the training optimizers share: options, groups, warnings and reports."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .. import arguments, linesearch, stopping
from ..checkpoint import pickles
from ..checkpoint.pickles import GroupHandle
from ..evaluate.calls import Calls, Closure
from ..evaluate.replay import Replay
from ..interop import callers, leftovers, sharding
from ..interop.ranks import Ranks, is_distributed
from ..linesearch.base import LineSearch
from ..report import Ending, OptimizationWarning, Report, Status
from ..solve import preconditioning
from ..space.parameters import refuse_foreign_manifolds
from .groups import Groups, refuse_ignored_options

# From `step` out through torch's two wrappers of it, to the user's line.
_STACK_LEVEL = 5

SKIPPED_BY_CLOSURE = Ending(Status.SKIPPED, "the closure returned None")
_SEARCH_FAILED = (
    "away from a stationary point; the weights are at the last accepted one. Run "
    "torch_riemls.check_gradient: the gradient may not match the loss, or the loss may be "
    "non-smooth, unbounded or too noisy here, as it is in bfloat16 and TF32. Return a float32 "
    "loss as it is: as a Python float or cast to float64, it seems to have more digits than it has."
)
_NO_TRIAL = (
    "one evaluation (max_eval=1) leaves none for a trial, so no step can ever move. Allow at least "
    "two, or use line_search=Constant(step), which makes no trials."
)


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


def advice_on_search(ending: Ending, report: Report, calls: Calls) -> dict[str, str]:
    """The warning, by its kind, for a search that had no room or has failed."""
    if ending.status is Status.MAX_EVALUATIONS and calls.cap == 1 and not report.iterations:
        return {"no trial": _NO_TRIAL}
    if ending.status in (Status.SEARCH_FAILED, Status.STEP_TOO_SMALL):
        return {"search failed": f"{ending.message}, {_SEARCH_FAILED}"}
    return {}


class LineSearchOptimizer(torch.optim.Optimizer):
    """What all optimizers share. The parameters move as one point of a product manifold.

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

    def __init__(
        self,
        params: Iterable[Any],
        defaults: dict[str, Any],
        default_search: LineSearch,
        own_arguments: dict[str, Any] | None = None,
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
        callers.refuse_zero_redundancy()
        self.line_search = (
            default_search if line_search is None else linesearch.resolve(line_search)
        )
        if preconditioner is not None:
            arguments.function("preconditioner", preconditioner, "(points, vectors) -> vectors")
        if not isinstance(model, nn.Module | None):
            raise ValueError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise ValueError(
                "process_group must be a ProcessGroup, such as torch.distributed.group.WORLD, not "
                f"{process_group!r}"
            )
        self.model = model
        self.process_group = process_group
        transports = ("auto", "manifold", "projection")
        # The checked arguments that `param_groups` does not hold, by their public names.
        self._arguments: dict[str, Any] = {
            "preconditioner": preconditioner,
            "retraction": arguments.choice("retraction", retraction, ("auto", "retr", "expmap")),
            "transport": arguments.choice("transport", transport, transports),
            "stop": None if stop is None else stopping.checked(stop),
            **(own_arguments or {}),
        }
        self._warned: set[str] = set()
        self.report = Report()
        self._forget()
        super().__init__(
            params, defaults | {"weight_decay": weight_decay, "maximize": bool(maximize)}
        )
        self.check_groups(self.param_groups)
        self._ensure_counters()

    def _forget(self) -> None:
        """Set all that steps leave behind to what it is before the first."""
        self._leftovers = leftovers.LeftoverGradients()
        self._stateful_modules: list[nn.Module] | None = None
        self._was_alone: bool | None = None
        self._sharding: tuple[int, Any] | None = None

    def step(self, closure: Closure | None = None) -> Any:
        """Iterate up to `max_iter` times, and return the closure's first result.

        The closure computes the loss, calls `backward` and returns the loss. However the step
        ends, the parameters hold the last accepted point.
        """
        raise NotImplementedError

    def method_name(self) -> str:
        """Saved with the state, so that no other method loads it."""
        raise NotImplementedError

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        """Raise a `ValueError` unless this optimizer can move these parameters."""
        raise NotImplementedError

    def check_groups(self, groups: list[dict[str, Any]]) -> None:
        """Likewise for these groups' options, and for their parameters."""
        read = Groups(groups)
        self.check_parameters(*read.select(read.movable()))
        for group in groups:
            refuse_ignored_options(group, self.defaults, Options.__annotations__)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict) and isinstance(param_group.get("params"), Iterable):
            if not isinstance(param_group["params"], Tensor | set):
                param_group["params"] = list(param_group["params"])
            refuse_foreign_manifolds(param_group["params"])
        super().add_param_group(param_group)
        if not self.state:  # the constructor checks all of its groups at once
            return
        try:
            self.check_groups([self.param_groups[0], param_group])
        except ValueError:
            self.param_groups.pop()
            raise

    def _begin_step(self, closure: Closure | None) -> Groups:
        if closure is None and self.line_search.needs_loss:
            raise ValueError(
                f"{type(self.line_search).__name__} must evaluate the loss at trial points: call "
                "step(closure), with a closure that computes the loss, calls backward() and "
                "returns it. Only Constant, Decreasing and the training optimizers' default can "
                "step without one. GradScaler passes none: use bfloat16, which needs no scaler."
            )
        if closure is not None:
            callers.refuse_accumulation_by_accelerate()
        if not self.state:  # the way to reset torch's optimizers
            self._forget()
        groups = Groups(self.param_groups)
        self.report = Report(Status.RUNNING)
        return groups

    def _shared_group(self, groups: Groups) -> sharding.DataParallelRanks:
        """The ranks that the user has named, or those over which the model is sharded."""
        if self.process_group == GroupHandle.LOST:
            raise ValueError(
                "This optimizer was pickled with a process_group, which a pickle cannot hold. Set "
                "optimizer.process_group to the ranks that share its steps, or to None."
            )
        if self.process_group is not None or not is_distributed():
            return sharding.DataParallelRanks(self.process_group, shares_plain=True)
        if self._sharding is None or self._sharding[0] != len(groups.params):
            found = sharding.data_parallel_ranks(groups.params, self.model)
            self._sharding = len(groups.params), found
        return self._sharding[1]

    def _run_with_closure(
        self, closure: Closure | None, groups: Groups, run: Callable[[Calls, Groups], Ending]
    ) -> Calls:
        """Run a step at full precision and in step with the other ranks, and report its end."""
        group, shares_plain = self._shared_group(groups)
        ranks = Ranks(
            groups.params, groups.device, group, self._was_alone, self.model, shares_plain
        )
        modules = self._stateful_modules if self.model is None else list(self.model.modules())
        replay = Replay(groups.device, modules)
        cap = stopping.count_limit(self._arguments["stop"], stopping.MaxEvaluations)
        cap = min(cap, groups.options["max_eval"] or math.inf)
        calls = Calls(closure, groups.params, replay, ranks, cap)
        try:
            # The first context restores the grad mode even if Ctrl-C cuts an inner exit short.
            with torch.set_grad_enabled(torch.is_grad_enabled()), ranks, replay:
                self.report.status, self.report.message = run(calls, groups)
        except BaseException as error:
            self.report.status, self.report.message = Status.INTERRUPTED, type(error).__name__
            raise
        finally:
            replay.precision.restore_user_mode()  # Ctrl-C can cut a context's exit short
            self.report.evaluations, self.report.seconds = calls.count, calls.seconds
            self._was_alone = ranks.group is None if is_distributed() else None
            self._stateful_modules = replay.modules if self.model is None else None
            self._leftovers.remember(groups.params)
        return calls

    def _ensure_counters(self) -> dict[str, int]:
        """`n_iter` and `func_evals`, in the first parameter's state as in `torch.optim.LBFGS`."""
        first = next((group["params"][0] for group in self.param_groups if group["params"]), None)
        counts = {} if first is None else self.state[first]
        for name in ("n_iter", "func_evals"):
            counts.setdefault(name, 0)
        return counts

    def warn_once(self, kind: str, message: str) -> None:
        """Each kind once, or a training loop would repeat it at every step."""
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"{type(self).__name__}: {message}", OptimizationWarning, _STACK_LEVEL)

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's wrapper of `step` stay behind, as they do in torch.
        state = {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}
        dropped = dict.fromkeys(("_leftovers", "_sharding", "_stateful_modules"))
        return state | dropped | {"process_group": GroupHandle(self.process_group)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take up a `state_dict` of this or any earlier release."""

        def checked(optimizer: object, given: Any) -> dict[str, Any]:
            if not {"state", "param_groups"} <= given.keys():
                raise ValueError(
                    f"This is no optimizer's state_dict: its first keys are {list(given)[:3]}. Is "
                    "it the model's, or a whole checkpoint that holds the optimizer's?"
                )
            return self._sealed(given)

        with self.register_load_state_dict_pre_hook(checked):  # it runs after the user's hooks
            super().load_state_dict(state_dict)

    def _sealed(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """The same, with all of ours in one record: torch casts what is under a parameter's key."""
        raise NotImplementedError

    def _restore_options(self, state: dict[str, Any]) -> None:
        """The first part of `__setstate__`, in which `load_state_dict` and copies all end."""
        if "defaults" in state:  # a copy, whose constructor never ran
            vars(self).update(pickles.attributes(state))
        for group in state["param_groups"]:  # release 0.1 had no weight decay
            group.setdefault("weight_decay", self.defaults["weight_decay"])
