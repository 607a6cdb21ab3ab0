"""Set the point, call the closure, read the gradient."""

import math
import time
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..space.iterate import Iterate
from ..space.product import Point, Space
from .ranks import Outcome, Ranks
from .replay import Replay

Closure = Callable[[], Any]


class Objective:
    """The loss during one `step`: the same function at every call, and on every rank.

    Attributes:
        first_result: What the closure returned the first time.
    """

    def __init__(
        self,
        closure: Closure | None,
        params: Sequence[Tensor],
        maximize: bool,
        cap: float,
        replay: Replay,
        ranks: Ranks,
    ) -> None:
        self.sign = -1.0 if maximize else 1.0
        self.has_closure = closure is not None
        self.replay, self.ranks = replay, ranks
        self.evaluations = 0
        self.first_result: Any = None
        self._began = time.perf_counter()
        self._cap = cap
        self._eps = 0.0
        self._closure = closure
        self._params = params
        self._first_loss: Tensor | float = math.nan
        self._written: Tensor | None = None
        self._gradient_in_params: Tensor | None = None

    @property
    def remaining(self) -> float:
        """How many more evaluations this step may make."""
        return self._cap - self.evaluations

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def resolution(self, space: Space) -> float:
        """The relative error to expect of the loss: a third of its digits may have cancelled."""
        return max(self._eps, space.eps) ** (2 / 3)

    def begin(self) -> list[bool] | None:
        """Evaluate where the parameters are. Returns which are in use, or `None` to skip."""
        if self._closure is None:
            return [param.grad is not None for param in self._params]
        try:
            with self.ranks.watching():
                self.first_result = self._call()
            if self.first_result is not None:
                self._first_loss = self._as_loss(self.first_result)
        except BaseException:
            self.ranks.agree(Outcome.ERROR, 0.0, [False] * len(self._params))
            raise
        outcome = Outcome.SKIPPED if self.first_result is None else Outcome.FINE
        used = [param.grad is not None for param in self._params]
        outcome, self._first_loss, used = self.ranks.agree(outcome, self._first_loss, used)
        if outcome is Outcome.SKIPPED:
            return None
        if self._params and not any(used) and math.isfinite(self._first_loss):
            raise RuntimeError(
                "The closure left no gradient on any parameter. It must compute the loss from "
                "the optimizer's parameters and call loss.backward() before it returns."
            )
        return used

    @property
    def first_loss(self) -> float:
        return float(self._first_loss)

    def first_iterate(self, space: Space, held: Tensor, point: Point) -> Iterate:
        """The result of `begin`, which saw the values `held`, unless the point is not those."""
        self._written, mended = held, held is not point.x
        iterate = self._read(space, point, self._first_loss, None)[0]
        if mended and iterate.is_finite and self.has_closure and self.remaining >= 1:
            iterate = (self.at(space, point, None) or (iterate,))[0]
        return iterate

    def at(
        self, space: Space, point: Point, velocity: Tensor | None
    ) -> tuple[Iterate, float] | None:
        """The iterate and the slope along `velocity`; `None` if the loss is not defined there."""
        self.place(space, point.x)
        self.replay.rewind()
        outcome = Outcome.FINE
        loss: Tensor | float = math.nan
        try:
            with self.ranks.unsynchronized():
                result = self._call()
            if result is None:
                outcome = Outcome.UNDEFINED
            else:
                loss = self._as_loss(result)
        except torch.linalg.LinAlgError:
            outcome = Outcome.UNDEFINED
        except BaseException:
            self.ranks.agree(Outcome.ERROR, 0.0, [])
            raise
        outcome, loss, _ = self.ranks.agree(outcome, loss, [])
        return self._read(space, point, loss, velocity) if outcome is Outcome.FINE else None

    def place(self, space: Space, x: Tensor) -> None:
        if x is not self._written:
            self._written = None  # an interrupt may leave the parameters half written
            space.write(x)
            self._written = x

    def leave_gradient(self, iterate: Iterate) -> None:
        """Make `grad` that of the accepted point, and not of the last trial."""
        if self.has_closure and iterate.euclidean is not self._gradient_in_params:
            gradients = iterate.space.layout.tensors(self.sign * iterate.euclidean)
            for param, gradient in zip(iterate.space.params, gradients, strict=True):
                param.grad = gradient.to(getattr(param, "grad_dtype", None) or param.dtype)

    def _call(self) -> Any:
        assert self._closure is not None
        self.evaluations += 1
        self._gradient_in_params = None
        for param in self._params:  # a closure may never zero them
            param.grad = None
        return self.replay.call(self._closure)

    def _as_loss(self, result: Any) -> Tensor | float:
        if isinstance(result, Tensor) and result.numel() == 1 and result.is_floating_point():
            self._eps = torch.finfo(result.dtype).eps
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

    def _read(
        self, space: Space, point: Point, loss: Tensor | float, velocity: Tensor | None
    ) -> tuple[Iterate, float]:
        euclidean = space.layout.gather(_dense_gradients(space.params))
        if not self.ranks.average(euclidean):
            self._gradient_in_params = euclidean
        if self.sign < 0:
            loss, euclidean = -loss, euclidean.neg_()
        return Iterate.at(space, point, loss, euclidean, velocity)[:2]


def _dense_gradients(params: Sequence[Tensor]) -> list[Tensor]:
    return [
        torch.zeros_like(param)
        if (gradient := param.grad) is None
        else (gradient if gradient.layout is torch.strided else gradient.to_dense())
        for param in params
    ]
