"""Calls the closure, and agrees with the other ranks on how each call went."""

import math
import time
from collections.abc import Callable, Sequence
from enum import IntEnum
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..interop import exceptions
from ..interop.autograd import refuse_inference_mode
from ..interop.cuda_graphs import FixedGradients, shares_memory
from ..interop.ranks import Ranks, Topic
from ..report import PRECEDENCE, Ending, Report, Status
from ..stopping import StoppingRule, rules_met
from .replay import Replay

Closure = Callable[[], Any]

_NO_GRADIENT = (
    "closure left no gradient on any parameter. It must compute the loss from the optimizer's "
    "parameters and call loss.backward() before it returns."
)
_RETURNS_NO_LOSS = (
    "There are gradients, but the closure returned None. It must compute the loss, call backward() "
    "and return the loss. Under Lightning's manual optimization, pass it as "
    "optimizer.step(closure=closure)."
)


class Result(IntEnum):
    """Of one call. The worst on any rank counts for all."""

    LOSS = 0
    NO_LOSS = 1
    NOT_DEFINITE = 2
    """A `LinAlgError`, which needs no proof that the weights were its cause."""
    SUSPECT = 3
    """Another exception that the weights may have caused."""


class Call(NamedTuple):
    result: Result
    loss: Tensor | float = math.nan
    error: Exception | None = None
    """Only on the rank where it arose."""


class Calls:
    """All calls of the closure in one step.

    Args:
        cap: The most calls that may be made.

    Attributes:
        first_result: What the closure returned the first time.
        loss_eps: The precision of the loss's dtype.
        warnings: By their kind, for the optimizer to give when the step has ended.
    """

    def __init__(
        self,
        closure: Closure | None,
        params: Sequence[Tensor],
        replay: Replay,
        ranks: Ranks,
        cap: float = math.inf,
    ) -> None:
        self.replay, self.ranks, self.cap = replay, ranks, cap
        self.has_closure = closure is not None
        self.count = 0
        self.first_result: Any = None
        self.last_result: Any = None
        self.first_loss: Tensor | float = math.nan
        self.loss_eps = 0.0
        self.warnings: dict[str, str] = {}
        self.closure, self._params = closure, params
        self._fixed = FixedGradients(params if self.has_closure else ())
        self._copy_of_first: Any = None
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def first(
        self,
        has_outside_gradients: bool = False,
        needs_loss: bool = True,
        settings: object = None,
    ) -> list[bool] | None:
        """Evaluate where the parameters are. Returns which have a gradient, or `None` to skip.

        Args:
            has_outside_gradients: Whether `backward` has run since the last step.
            settings: Whatever must be equal on all ranks.
        """
        try:
            skips = self.has_closure and not self._call_first(has_outside_gradients, needs_loss)
            used = [param.grad is not None for param in self._params]
            self.ranks.join(has_gradient=any(used) or self.closure is None)
            if self.ranks.group is not None:
                skips, used = self._agree_on_first(skips, used, settings)
        except Exception:
            self.replay.restore_buffers()  # the batch may have left NaN in them
            raise
        return None if skips else used

    def _call_first(self, has_outside_gradients: bool, needs_loss: bool) -> bool:
        """Whether the step can go on."""
        outside = [param.grad for param in self._params] if has_outside_gradients else []
        self.replay.callback(self._fixed.put_back)
        try:
            undo = self.replay.restore_buffers
            self.first_result = self._fixed.first_call(self._call, undo, can_retry=self.cap > 1)
        except Exception as error:
            refuse_inference_mode()
            if self._is_frozen() and exceptions.is_about_a_constant_loss(error):
                return True
            raise
        if self.first_result is not None:
            self.first_loss = self._as_loss(self.first_result)
            if isinstance(self.first_result, Tensor):  # a graph's replay would overwrite it
                self._copy_of_first = self.first_result.detach().clone()
                self.first_loss = self._as_loss(self._copy_of_first)
            return True
        made_gradients = any(param.grad is not None for param in self._params)
        if not (outside or made_gradients):
            return False
        if needs_loss:
            raise ValueError(_RETURNS_NO_LOSS)
        if not made_gradients:  # Lightning turns a plain `step()` into one with an empty closure
            for param, gradient in zip(self._params, outside, strict=True):
                param.grad = gradient
        self.has_closure = False
        return True

    def check_backward(self, used: list[bool], is_first_step: bool) -> None:
        """Object if the first call gave a loss, and no gradient although there could be one."""
        if any(used) or self._is_frozen() or not math.isfinite(self.first_loss):
            return
        if is_first_step:
            raise RuntimeError(f"The {_NO_GRADIENT}")
        # Once training is under way, this may be a pass that only updates statistics.
        self.warnings["no gradient"] = f"the step was skipped, because the {_NO_GRADIENT}"

    def _is_frozen(self) -> bool:
        return not any(param.requires_grad for param in self._params)

    def _agree_on_first(
        self, skips: bool, used: list[bool], settings: object
    ) -> tuple[bool, list[bool]]:
        ranks, loss = self.ranks, float(self.first_loss)
        signatures, skipping, losses, caps, eps = ranks.exchange(
            Topic.FIRST_CALL, ranks.signature(settings), skips, loss, self.cap, self.loss_eps
        )
        if len(set(signatures)) > 1:
            raise ranks.disband(
                "The ranks' optimizers hold different parameters or options. Each rank must hold "
                "all parameters, in one order and with equal groups: sharding them, as FSDP and "
                "ZeroRedundancyOptimizer do, is not supported."
            )
        self.first_loss, self.cap, self.loss_eps = _mean(losses), min(caps), max(eps)
        return any(skipping), ranks.any_of(used)

    def again(self, weights_changed_by: Callable[[], Tensor], is_new_batch: bool = False) -> Call:
        """Evaluate at a trial, with the random numbers and buffers of the batch's first call."""
        if is_new_batch:
            self.replay.begin_batch()
        else:
            self.replay.rewind()
        try:
            returned = self._call()
        except torch.linalg.LinAlgError as error:
            call = Call(Result.NOT_DEFINITE, error=error)
        except Exception as error:
            if not exceptions.may_be_caused_by_weights(error):
                raise
            call = Call(Result.SUSPECT, error=error)
        else:
            is_none = returned is None
            call = Call(Result.NO_LOSS) if is_none else Call(Result.LOSS, self._as_loss(returned))
        if self.ranks.group is None:
            return call
        results, losses, changes = self.ranks.exchange(
            Topic.TRIAL, call.result, float(call.loss), weights_changed_by().nan_to_num().item()
        )
        worst = Result(int(max(results)))
        if worst is Result.LOSS and len(set(changes)) > 1:
            raise ValueError(
                "The closure changes the weights differently on different ranks, so the replicas "
                "would drift apart. Make the same change on all ranks, or none."
            )
        return Call(worst, _mean(losses), call.error)

    def ask_rule(self, rule: StoppingRule, report: Report) -> Ending | None:
        """Whether the user's rule ends the step. The parameters must hold an accepted point."""
        report.evaluations, report.seconds = self.count, self.seconds
        met = self.replay.call_without_grad(lambda: rules_met(rule, report))
        status = max((each.status for each in met), key=PRECEDENCE.index, default=Status.RUNNING)
        if status is Status.RUNNING:
            return None
        return Ending(status, f"ended by {' and '.join(map(repr, met))}")

    def error_of(self, call: Call) -> Exception:
        """The exception for this rank to raise for a call that has failed on some rank."""
        return call.error or self.ranks.error_elsewhere(Topic.TRIAL)

    def _call(self) -> Any:
        assert self.closure is not None
        self.count += 1
        self.ranks.has_averaged = False
        for param in self._params:  # a closure may never zero them
            param.grad = None
        self.last_result = None  # frees its graph
        self._fixed.attach()
        call = self.replay.call if self.count > 1 else self.replay.call_first
        self.last_result = call(self.closure)
        self._fixed.detach()
        if shares_memory(self.first_result, self.last_result):
            self.first_result = self._copy_of_first
        return self.last_result

    def _as_loss(self, result: Any) -> Tensor | float:
        if isinstance(result, Tensor) and result.numel() == 1 and result.is_floating_point():
            self.loss_eps = max(self.loss_eps, torch.finfo(result.dtype).eps)
            result = result.detach() if result.requires_grad else result
            return result.reshape(()) if result.ndim else result
        if isinstance(result, np.ndarray) and result.size == 1:
            result = result.item()
        if isinstance(result, Real):
            return float(result)
        got = type(result).__name__
        if isinstance(result, Tensor):
            got = f"a {result.dtype} tensor of shape {tuple(result.shape)}"
        raise ValueError(
            f"The closure must return the loss as one real scalar, but returned {got}. Reduce "
            "it with sum() or mean()."
        )


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)
