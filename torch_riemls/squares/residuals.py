"""The user's residuals, and their Jacobian by the fastest way that passes a check."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..each.function import BatchFunction, calling
from ..each.isolation import IndependenceCheck, Refusal
from ..each.space import BatchSpace
from ..geometry.base import cast, safe_row_norm
from ..linear.host import Array, beside, every, on_host
from ..linear.jacobian import Broadcasts, Products, safe_norm, transposed_product
from ..linear.random import RandomVectors
from ..precision import FullPrecision
from ..space.blocks import as_real
from .loss import Loss

# Checking `Broadcasts` costs a second backward pass, so the checks grow rarer by a factor. An entry
# of zero can hide a mistake, and then the next comes sooner. What else hides one makes the fit
# converge slowly or stall, so a later check finds it, or that of a restart.
_CHECK_SPACING, _SPACING_AT_ZERO = 6, 2


@contextmanager
def evaluating(
    residual_fn: Callable[[], Tensor], loss: Loss, is_batch: bool, space: BatchSpace, budget: float
) -> Iterator["Residuals"]:
    """The context of a fit. A Jacobian needs all its digits, so TF32 and autocast are off."""
    with (
        FullPrecision(space.device),
        np.errstate(all="ignore"),  # a member that has ended can hold NaN
        calling(residual_fn, space, budget) as function,
    ):
        yield Residuals(function, loss, is_batch)


class Residuals:
    """Evaluates the residuals, as a real matrix of the shape (N, m).

    Attributes:
        first: Those at the start, with their graph.
        eps: The rounding of the parameters or of the residuals, whichever is coarser.
    """

    def __init__(self, function: BatchFunction, loss: Loss, is_batch: bool) -> None:
        self.function, self.loss, self._is_batch = function, loss, is_batch
        self._shape: torch.Size | None = None
        self._jacobians, self._next_check = 0, 1
        self._norms: Tensor | None = None  # of the last Jacobian's columns, if it took differences
        function.recorder = Broadcasts(function.space)

        space, self.start = function.space, function.space.start()
        result = self._checked(function(self.start.x))
        if result.dtype.to_real() is torch.float64 and space.dtype is not torch.float64:
            function.space = space = BatchSpace(space.parts, torch.float64)
            self.start = space.start()
        self.space, self.eps = space, max(space.eps, torch.finfo(result.dtype).eps)
        self.first = self._as_rows(result)
        self.size = self.first.shape[-1]
        self.random = RandomVectors()
        self._probe, self._ones = self.random(self.first), torch.ones_like(self.first)
        self._independence = IndependenceCheck(space.count, self.eps)

    @cached_property
    def _columns(self) -> Tensor:
        """Memory for all Jacobians. Fresh pages would cost more than the factorization."""
        return self._probe.new_empty(self.space.count, self.space.size + 1, self.size)

    @property
    def uses_broadcasts(self) -> bool:
        return isinstance(self.function.recorder, Broadcasts)

    def stop_broadcasts(self, x: Tensor) -> Tensor:
        """Returns the residuals at x, with the graph of an ordinary call."""
        self.function.recorder = nullcontext()
        return self.at(x)

    def check_next_jacobian(self) -> None:
        self._next_check = self._jacobians + 1

    def at(self, x: Tensor) -> Tensor:
        return self._as_rows(self._checked(self.function(x)))

    def at_trials(self, which: Array, trials: Tensor, x: Tensor) -> Tensor:
        """The other members stay at x. One whose trial raises an exception gets NaN."""
        mask = self.function.everyone if every(which) else beside(x, which[:, None])
        result, cleared = self.function.at_trials(mask, trials, x)
        if result is None:
            return torch.full_like(self._probe, math.nan)
        values = self._as_rows(self._checked(result))
        if cleared is mask:
            return values
        with torch.enable_grad():
            return values.masked_fill(mask & ~cleared, math.nan)

    def _checked(self, result: Any) -> Tensor:
        is_tensor = isinstance(result, Tensor)
        if is_tensor and result.shape == self._shape:
            return result
        got = type(result).__name__
        if is_tensor:
            got = f"a {result.dtype} tensor of the shape {tuple(result.shape)}"
        count = self.function.space.count
        if not (is_tensor and result.dtype.to_real() in (torch.float32, torch.float64)):
            wanted = "one tensor in float32 or float64, real or complex; join several with cat"
        elif self._is_batch and result.shape[:1] != (count,):
            wanted = f"a tensor whose first axis counts the {count} problems"
        elif not result.numel():
            wanted = "at least one residual"
        elif self._shape is not None:
            wanted = f"the same shape in every call, {tuple(self._shape)}; mask with where"
        elif not result.requires_grad:
            wanted = "a result that depends on a trainable parameter, through torch's operations"
        else:
            self._shape = result.shape
            return result
        raise Refusal(f"residual_fn returned {got}. It must return {wanted}.")

    def _as_rows(self, result: Tensor) -> Tensor:
        with torch.enable_grad():
            return cast(as_real(result).reshape(self.space.count, -1), self.space.dtype)

    def jacobian(
        self, x: Tensor, values: Tensor, floor: Array | float, members: Array
    ) -> tuple[Tensor, Array | float]:
        """The weighted columns of [J r] at the last evaluation, and J's relative error.

        The ways are `Broadcasts`, then `Products`, then differences for the columns that fail.

        Args:
            members: The indices of those that are wanted.
        """
        rows = None if len(members) == self.space.count else beside(x, members)
        r, weights = self.loss.weighted(values.detach(), floor)

        def joined(vectors: Sequence[Tensor]) -> Tensor:
            if rows is None:
                torch.stack([*vectors, r.squeeze(0)], -2, out=self._columns.squeeze(0))
                return self._columns
            wanted = [each.index_select(0, rows) for each in (*vectors, r)]
            return torch.stack(wanted, 1, out=self._columns[: len(members)])

        recorder = self.function.recorder
        accuracy: Array | float = self.eps
        vectors = recorder.columns(values, self._ones) if isinstance(recorder, Broadcasts) else None
        if not (vectors and self._passes_check(x, columns := joined(vectors), values, rows)):
            values = self.stop_broadcasts(x) if self.uses_broadcasts else values
            whole, accuracy = self._by_products(x, values, members)
            columns = joined(whole.squeeze(0).unbind(-2))
        if weights is not None:
            columns[:, :-1] *= _selected(weights, rows).unsqueeze(1)
        return columns, accuracy

    def _by_products(self, x: Tensor, values: Tensor, members: Array) -> tuple[Tensor, Array]:
        rows = beside(x, members)
        products = Products(values, self.space, self._probe)
        columns, expected = products.columns(), products.probe_product
        errors = _errors(columns, self._probe, expected)
        fails = torch.zeros_like(errors, dtype=torch.bool)
        fails[rows] = ~(errors[rows] <= self.eps**0.25)
        if fails.any():
            self.check_independence(values)
            columns = columns.masked_fill(fails.unsqueeze(-1), 0)
            self._fill_by_differences(columns, fails & (expected != 0), x, values, expected)
            errors = _errors(columns, self._probe, expected).nan_to_num_(self.eps**0.5)
            errors.masked_fill_(~columns.any(-1), 0)
        return columns, np.maximum(on_host(errors)[members].max(-1), self.eps)

    def _passes_check(
        self, x: Tensor, columns: Tensor, values: Tensor, rows: Tensor | None
    ) -> bool:
        self._jacobians += 1
        if self._jacobians < self._next_check:
            return True
        self._next_check *= _CHECK_SPACING if x.all() else _SPACING_AT_ZERO
        expected = _selected(transposed_product(values, self.space, self._probe), rows)
        errors = _errors(columns[:, :-1], _selected(self._probe, rows), expected)
        return errors.amax().item() <= self.eps**0.5

    def check_independence(self, values: Tensor) -> None:
        def gradient_of(weights: Tensor) -> Tensor:
            return transposed_product(values, self.space, weights.unsqueeze(-1) * self._probe)

        self._independence.run(self.function.evaluations, values, gradient_of)

    def _fill_by_differences(
        self, columns: Tensor, wanted: Tensor, x: Tensor, values: Tensor, expected: Tensor
    ) -> None:
        """A step changes the residuals by ∛(noise·signal²), which balances both kinds of error."""
        space, values = self.space, values.detach()
        norms = expected.abs() if self._norms is None else self._norms
        effects = (x * norms).abs_().nan_to_num_(0.0, 0.0)
        size = safe_row_norm(values)
        noise = self.eps * (size + safe_row_norm(effects))
        signal = size + effects.median(-1, True).values
        steps = noise ** (1 / 3) * signal ** (2 / 3) / norms
        share = self.eps ** (1 / 3)
        steps = steps.where(steps > 0, share * x.abs().masked_fill(x == 0, 1))
        steps = steps.clamp(self.eps * x.abs(), share * x.abs().clamp_min(1))

        def evaluate(step: Tensor) -> tuple[Tensor, Tensor]:
            trial = x + step
            if space.has_bounds:
                inside = space.move(space.at(x), step * space.is_plain, space.full(1.0)).points.x
                trial = inside.where(space.is_plain, trial)
            trial = space.gather(space.tensors(trial))  # rounded as the parameters will be
            found = self.at_trials(on_host(step.any(-1)) > 0, trial, x).detach()
            is_finite = found.isfinite().all(-1, keepdim=True)  # or the difference is one-sided
            return found.where(is_finite, values), trial.where(is_finite, x)

        for j in wanted.any(0).nonzero().flatten().tolist():
            step = torch.zeros_like(x)
            step[:, j] = steps[:, j].where(wanted[:, j], 0)
            change, span = map(torch.sub, evaluate(step), evaluate(-step))
            # A parameter without effect, such as a bias before BatchNorm, leaves only rounding.
            slopes = (change / span[:, j, None]).where(safe_row_norm(change) > 10 * noise, 0)
            columns[:, j] = slopes.where(wanted[:, j, None], columns[:, j])
        self._norms = safe_norm(columns, 2)


def _selected(tensor: Tensor, rows: Tensor | None) -> Tensor:
    """`None` stands for all rows."""
    return tensor if rows is None else tensor.index_select(0, rows)


def _errors(columns: Tensor, probe: Tensor, expected: Tensor) -> Tensor:
    """Each column's relative error, estimated by its product with the random probe."""
    found = torch.bmm(probe.unsqueeze(1), columns.mT).squeeze(1)
    return found.sub_(expected).abs_() / safe_norm(columns, 2).add_(torch.finfo(probe.dtype).tiny)
