"""The `torch.optim.Optimizer` contract for mini-batches: `step` and `state_dict`."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import arguments
from ..checkpoint import training as training_checkpoint
from ..checkpoint.packing import pack
from ..evaluate.calls import Calls, Closure
from ..interop import callers, leftovers, sharding
from ..interop.assigned import restore_after_sharding
from ..interop.autograd import version
from ..linesearch.fixed import EstimatedStep
from ..precision import FullPrecision
from ..report import Ending, Report, Status
from ..space.blocks import has_bounds
from ..space.parameters import check_trainable, refuse_trained_manifolds
from ..training import previous
from ..training.closure import FirstCall
from ..training.engine import Engine
from ..training.kinds import enter_manifolds
from ..training.loop import Step
from ..training.schedule import LEAST_GROUP_SHARE, refuse_habitual_lr
from ..training.weight import Hyperparameters
from .base import SKIPPED_BY_CLOSURE, LineSearchOptimizer, Options, advice_on_search, loop_options
from .groups import Groups

if TYPE_CHECKING:
    from typing_extensions import Unpack


class TrainingOptimizer(LineSearchOptimizer):
    """What `LineSearchAdam` and `RiemannianSOAP` share. The first explains the arguments."""

    _max_side: int | None = 0  # Adam rotates no side

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1,
        *,
        betas: tuple[float, float] = (0.9, 0.98),
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        if options.get("preconditioner") is not None:
            raise ValueError(
                f"{type(self).__name__} takes no preconditioner: its second moment is one."
            )
        defaults = loop_options(lr, max_iter, max_eval, tolerance_grad, tolerance_change)
        own = {"max_side": self._max_side}
        super().__init__(params, defaults | {"betas": betas}, EstimatedStep(), own, **options)
        if self._lr_is_a_multiplier:
            refuse_habitual_lr(max(float(group["lr"]) for group in self.param_groups))

    @property
    def rates(self) -> dict[Tensor, float]:
        """The learning rate of each parameter's last step, with `lr` and every other factor."""
        return {param: state["rate"].last for param, state in self.state.items() if "rate" in state}

    @property
    def _lr_is_a_multiplier(self) -> bool:
        return self.line_search.needs_loss or isinstance(self.line_search, EstimatedStep)

    def _new_engine(self) -> Engine:
        own = self._arguments
        return Engine(defaultdict(dict), (own["retraction"], own["transport"]), own["max_side"])

    def _forget(self) -> None:
        super()._forget()
        self._engine = self._new_engine()
        self._versions: list[int] | None = None

    def check_parameters(self, params: list[Tensor], names: list[str]) -> None:
        restore_after_sharding(params)
        check_trainable(params, names)
        if self.line_search.needs_loss:
            refuse_trained_manifolds(params, names)

    def check_groups(self, groups: list[dict[str, Any]]) -> None:
        super().check_groups(groups)
        least_lr = LEAST_GROUP_SHARE * max(float(group["lr"]) for group in groups)
        for group in groups:
            _betas(group)
            if self._lr_is_a_multiplier:
                refuse_habitual_lr(float(group["lr"]), least_lr)

    # Stepping.

    @torch.compiler.disable
    def step(self, closure: Closure | None = None) -> Any:
        """Make a step from the parameters' gradients. Returns the closure's result, if any."""
        groups = self._begin_step(closure)
        self._engine.state = self.state
        self._engine.schedule.observe(self.param_groups)
        if self._lr_is_a_multiplier:
            refuse_habitual_lr(self._engine.schedule.final_peak(self.param_groups) or 0.0)
        calls = None
        try:
            if must_average := closure is None and self._must_average(groups):
                callers.refuse_loss_scaler()
            if closure is None and self._arguments["stop"] is None and not must_average:
                self._ordinary_step(groups)
            else:
                calls = self._step_with_calls(closure, groups)
        finally:
            counts = self._ensure_counters()
            counts["n_iter"] += self.report.iterations
            counts["func_evals"] += self.report.evaluations
        for each in _warnings(self.report, calls).items():
            self.warn_once(*each)
        return calls.first_result if calls else None

    def _must_average(self, groups: Groups) -> bool:
        """Whether `backward` has left gradients that differ between the ranks."""
        group, shares_plain = self._shared_group(groups)
        plain = (p for p in groups.params if p.requires_grad and not sharding.is_sharded(p))
        return group is not None and shares_plain and next(plain, None) is not None

    def _ordinary_step(self, groups: Groups) -> None:
        """It needs no copies of buffers or random states, and no word with other ranks."""
        report, precision, began = self.report, FullPrecision(groups.device), time.perf_counter()
        try:  # Ctrl-C can cut a context's exit short, so both modes are restored twice
            with torch.set_grad_enabled(torch.is_grad_enabled()), torch.no_grad(), precision:
                step = self._step(groups, [p.grad is not None for p in groups.params], precision)
                report.status, report.message = step.run(math.nan)
        except BaseException as error:
            report.status, report.message = Status.INTERRUPTED, type(error).__name__
            raise
        finally:
            precision.restore_user_mode()
            report.seconds = time.perf_counter() - began

    def _step_with_calls(self, closure: Closure | None, groups: Groups) -> Calls:
        params, first = groups.params, None
        if self._versions not in (None, versions := [version(p) for p in params]):
            previous.forget(self.state)  # going back would undo another's change
        self._versions = versions
        has_leftovers = closure is not None and self._leftovers.look_for_new(params)
        is_in_a_loop, keeps = self._leftovers.keep_coming, not self.line_search.needs_loss
        if closure is not None:
            refuses = is_in_a_loop and not (keeps and groups.options["max_iter"] == 1)
            keeps &= not refuses
            accumulated = [param.grad for param in params] if has_leftovers and keeps else []
            first = FirstCall(closure, params, accumulated, previous.exist(self.state))
            closure = leftovers.refusing_accumulation(first, params) if refuses else first

        def run(calls: Calls, groups: Groups) -> Ending:
            with calls.ranks.averaging_after_backward():
                return self._train_with_calls(calls, groups, first, has_leftovers and not keeps)

        try:
            calls = self._run_with_closure(closure, groups, run)
        finally:
            self._versions = [version(param) for param in params]
        if first and calls.first_result is not None:
            calls.warnings |= first.warnings(is_in_a_loop)
        return calls

    def _train_with_calls(
        self, calls: Calls, groups: Groups, first: FirstCall | None, drops_gradients: bool
    ) -> Ending:
        options = self._engine.options
        bounded = [index for index in groups.movable() if has_bounds(groups.params[index])]
        enter_manifolds(*groups.select(bounded), *options)  # before the closure can see them
        try:
            used = calls.first(drops_gradients, self.line_search.needs_loss, groups.must_agree)
        except Exception:
            if not self._engine.schedule.iteration:  # then an invalid start is the likelier cause
                enter_manifolds(*groups.select(groups.movable()), *options)
            raise
        if used is None:
            return SKIPPED_BY_CLOSURE
        if first and first.did_nothing:
            calls.has_closure, calls.first_result, calls.first_loss = False, None, math.nan
        if any(used):
            calls.ranks.average_gradients()
        calls.check_backward(used, is_first_step=not self._engine.schedule.iteration)
        # A closure that has failed before `backward` may still succeed one step back.
        step = self._step(groups, used if any(used) else None, calls.replay.precision, calls)
        return step.run(calls.first_loss, first.error if first else None)

    def _step(
        self,
        groups: Groups,
        used: list[bool] | None,
        precision: FullPrecision,
        calls: Calls | None = None,
    ) -> Step:
        moving = groups.movable(used)
        lr = max((groups.rates[index] for index in moving), default=1.0)
        sign, options = -1.0 if groups.options["maximize"] else 1.0, []
        for group in self.param_groups:
            shared = float(group["lr"]) / lr, float(group["weight_decay"]), _betas(group)
            options += [Hyperparameters(*shared, sign, precision)] * len(group["params"])
        return Step(
            self._engine,
            groups.params,
            groups.names,
            {index: options[index] for index in moving},
            lr,
            groups.options,
            self.line_search,
            self._arguments["stop"],
            self.report,
            calls,
        )

    # Saving. `load_state_dict`, `pickle` and `deepcopy` all end in `__setstate__`.

    def _record(self) -> dict[str, Any]:
        return training_checkpoint.describe(
            self._engine,
            self.state,
            self.method_name(),
            type(self.line_search).__name__,
            self._ensure_counters(),
            Groups(self.param_groups).params,
        )

    def state_dict(self) -> dict[str, Any]:
        """Holds only tensors and plain values. As in torch, the tensors are not copies."""
        if not self.state:
            self._forget()
        record, params = self._record(), Groups(self.param_groups).params
        entries = training_checkpoint.entries(self._engine, self.state, params)
        live, self.state = self.state, defaultdict(dict, entries)
        self.param_groups[0][training_checkpoint.KEY] = pack(record)
        try:
            return super().state_dict()
        finally:
            self.state = live
            del self.param_groups[0][training_checkpoint.KEY]

    def _sealed(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        return training_checkpoint.sealed(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        states = (self.state.get(param, {}) for param in Groups(self.param_groups).params)
        entries = list(map(training_checkpoint.entry, states))
        saved = {training_checkpoint.KEY: self._record() | {"entries": entries}}
        dropped = dict.fromkeys(("_engine", "_versions"))
        return super().__getstate__() | dropped | {"state": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore_options(state)
        groups = Groups(state["param_groups"])
        engine = self._new_engine()
        record = training_checkpoint.restore(
            state["state"][training_checkpoint.KEY],
            self.method_name(),
            groups.params,
            groups.names(),
            state["param_groups"][0],
            engine,
        )
        super().__setstate__({"state": engine.state, "param_groups": state["param_groups"]})
        self._forget()
        self._engine = engine
        if record["search"] == type(self.line_search).__name__:
            engine.line_memory = record["line"]
        self._ensure_counters().update(record["counts"])


def _warnings(report: Report, calls: Calls | None) -> dict[str, str]:
    """By their kind."""
    ending = Ending(report.status, report.message)
    warnings = calls.warnings | advice_on_search(ending, report, calls) if calls else {}
    if report.status is Status.NON_FINITE:
        warnings["not finite"] = f"{report.message}, so the batch was skipped."
    return warnings


def _betas(group: dict[str, Any]) -> tuple[float, float]:
    betas = group["betas"]
    if not (isinstance(betas, tuple | list) and len(betas) == 2):
        raise ValueError(f"betas must be a pair of numbers, not {betas!r}")
    first, second = (arguments.number("betas", beta, high=1, ends="[)") for beta in betas)
    return first, second
