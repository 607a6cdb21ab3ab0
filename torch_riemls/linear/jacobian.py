"""The Jacobian of ordinary torch code, for a batch of N problems with m outputs and n unknowns.

A dense Jacobian is held by its columns, in a tensor of the shape (N, n, m).
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..geometry.base import cast
from ..interop.exceptions import lacks_derivative
from .factorizations import triangular_factor

# `vmap` takes this many products at once, or fewer if their results would have more entries.
_MOST_BATCHED, _MOST_BATCHED_ENTRIES = 32, 2**17
_ARITHMETIC = {
    getattr(owner, name)
    for owner in (torch, Tensor)
    for name in ("add", "sub", "mul", "div", "pow", "add_", "sub_", "mul_", "div_", "__pow__")
    if hasattr(owner, name)
}
_MOST_COEFFICIENTS = 4  # for each unknown; with more, products cost less

Result = TypeVar("Result")


class Rows(Protocol):
    """Converts between tensors like the parameters and a matrix with a row for each problem."""

    params: list[Tensor]
    size: int

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor: ...


def transposed_product(outputs: Tensor, rows: Rows, y: Tensor) -> Tensor:
    """Jᵀy, by a backward pass. It has a graph of its own if y requires a gradient."""
    gradients = torch.autograd.grad(
        outputs, rows.params, y, retain_graph=True, create_graph=y.requires_grad, allow_unused=True
    )
    return rows.gather(gradients)


class Products:
    """v ↦ Jv, by differentiating the linear map y ↦ Jᵀy.

    An operation that has no second derivative gives NaN. One whose `backward` leaves torch is left
    out in silence, so compare the result with `probe_product`.

    Attributes:
        probe_product: Jᵀ·probe, from the ordinary backward pass.
    """

    def __init__(self, outputs: Tensor, rows: Rows, probe: Tensor) -> None:
        self._y = probe.detach().requires_grad_()
        with torch.enable_grad():
            self._image = _unless_refused(lambda: transposed_product(outputs, rows, self._y))
        if self._image is not None:
            self.probe_product = self._image.detach()
            return
        self.probe_product = probe.new_full((len(probe), rows.size), math.nan)
        with suppress(RuntimeError):  # compiled code may allow only a last backward pass
            gradients = torch.autograd.grad(outputs, rows.params, probe, allow_unused=True)
            self.probe_product = rows.gather(gradients)

    def __call__(self, v: Tensor) -> Tensor:
        product = self._multiply(v)
        return torch.full_like(self._y, math.nan) if product is None else product

    def _multiply(self, v: Tensor) -> Tensor | None:
        """A stack of vectors goes through `vmap`."""
        image, is_stack = self._image, v.ndim == 3
        if image is None:
            return None
        return _unless_refused(
            lambda: torch.autograd.grad(image, self._y, v, True, is_grads_batched=is_stack)[0]
        )

    def columns(self) -> Tensor:
        """Each product gives one column of every problem's Jacobian."""
        count, size = self.probe_product.shape
        units = torch.eye(size, dtype=self._y.dtype, device=self._y.device)
        units = units.unsqueeze(1).expand(size, count, size)
        batched = min(_MOST_BATCHED, _MOST_BATCHED_ENTRIES // self._y.numel())
        if batched >= size and (stack := self._multiply(units)) is not None:
            return stack.transpose(0, 1)
        columns = self._y.new_empty(size, *self._y.shape)
        for target, vectors in zip(
            *(a.split(max(batched, 1)) for a in (columns, units)), strict=True
        ):
            stack = self._multiply(vectors) if len(vectors) > 1 else None
            target.copy_(torch.stack(list(map(self, vectors))) if stack is None else stack)
        return columns.transpose(0, 1)


def _unless_refused(differentiate: Callable[[], Result]) -> Result | None:
    try:
        return differentiate()
    except RuntimeError as error:
        if lacks_derivative(error):
            return None
        raise


class Jacobian(NamedTuple):
    """J = outerᵀ·innerᵀ, which need not be multiplied out."""

    outer: list[Tensor]
    """Blocks of columns: the derivatives by some k intermediate values, (N, k, m) in all."""
    inner: Tensor | None = None
    """Their own derivatives, of the shape (N, n, k); `None` if they are the unknowns."""

    def factor(self, r: Tensor, weights: Tensor | None, rows: Tensor | None) -> Tensor:
        """The triangular factor of [weights∘J r], for the problems in `rows` or for all."""

        def chosen(tensor: Tensor) -> Tensor:
            return tensor if rows is None else tensor.index_select(0, rows)

        columns = torch.cat([chosen(each) for each in (*self.outer, r.unsqueeze(1))], 1)
        if weights is not None:
            columns[:, :-1] *= chosen(weights).unsqueeze(1)
        factor = triangular_factor(columns)
        if self.inner is None:
            return factor
        outer, last = factor.mT.split_with_sizes([self.inner.shape[-1], 1], 1)
        return triangular_factor(torch.cat([chosen(self.inner) @ outer, last], 1))


class Broadcasts(TorchFunctionMode):
    """The whole Jacobian of a curve from one backward pass.

    A curve's coefficients are broadcast over its m outputs, and a backward pass sums over those.
    Inside this mode each broadcast is made explicit, and so has a gradient before that sum. If
    every later operation is entrywise, that gradient is a column. If not, the result is wrong, so
    the caller must check it.
    """

    def __init__(self) -> None:
        super().__init__()
        self._recorded: list[tuple[Tensor, Tensor]] = []
        self._inner: Tensor | None = None

    def __enter__(self) -> "Broadcasts":
        self._recorded = []
        return super().__enter__()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not torch.compiler.is_compiling() and func in _ARITHMETIC and _may_broadcast(*args):
            operands, args = args, list(args)
            for index, copy in enumerate(torch.broadcast_tensors(*operands)):
                if copy.requires_grad and copy.numel() > operands[index].numel():
                    self._recorded.append((operands[index], copy))
                    args[index] = copy
        return func(*args, **(kwargs or {}))

    def jacobian(self, outputs: Tensor, rows: Rows, x: Tensor) -> Jacobian | None:
        """Of the last call, at the point x. `None` if that has too few or too many coefficients."""
        count, size = outputs.shape
        pairs = [(a, b) for a, b in self._recorded if a.numel() * size == b.numel()]
        if not 0 < sum(a.numel() for a, _ in pairs) <= _MOST_COEFFICIENTS * x.numel():
            return None

        def differentiate() -> Jacobian:
            with torch.enable_grad():
                coefficients = torch.cat([a.reshape(count, -1) for a, _ in pairs], -1).to(x.dtype)
            copies, ones = [b for _, b in pairs], outputs.new_ones(()).expand_as(outputs)
            slopes = torch.autograd.grad(outputs, copies, ones, True, materialize_grads=True)
            outer = [_as_columns(*each, outputs) for each in zip(slopes, copies, strict=True)]
            # Most coefficients are just entries of x, and then their derivatives stay the same.
            # A factor of zero would make a product look like that too.
            inner = self._inner if x.all() else None
            if inner is None or not torch.equal(x.unsqueeze(1) @ inner, coefficients.unsqueeze(1)):
                self._inner = Products(coefficients, rows, torch.zeros_like(coefficients)).columns()
            return Jacobian(outer, self._inner)

        return _unless_refused(differentiate)


def _may_broadcast(a: Any = None, b: Any = None, *others: Any) -> bool:
    """Only between like tensors, since a scalar may have any dtype and device, and its copy not."""
    if others or not (isinstance(a, Tensor) and isinstance(b, Tensor)) or a.shape == b.shape:
        return False
    are_alike = a.dtype is b.dtype and a.device == b.device
    return are_alike and a.is_floating_point() and a.layout is b.layout is torch.strided


def _as_columns(slopes: Tensor, copy: Tensor, outputs: Tensor) -> Tensor:
    """With the axes of the broadcast last."""
    if slopes.numel() > outputs.numel():
        slopes = slopes.permute(sorted(range(copy.ndim), key=lambda axis: copy.stride(axis) == 0))
    return cast(slopes.reshape(len(outputs), -1, outputs.shape[1]), outputs.dtype)


def central_difference(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, outputs: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """The changes of the outputs and of the point, from x − step to x + step.

    Args:
        evaluate: Takes a step, and returns the outputs and the point that it has led to. Where
            those outputs are not finite, the difference is one-sided.
    """
    ends = []
    for values, point in map(evaluate, (step, -step)):
        is_finite = values.isfinite().all(-1, keepdim=True)
        ends.append((values.where(is_finite, outputs), point.where(is_finite, x)))
    return ends[0][0] - ends[1][0], ends[0][1] - ends[1][1]
