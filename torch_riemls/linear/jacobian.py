"""The Jacobian of ordinary torch code, for a batch of N problems with m outputs and n unknowns.

A dense Jacobian is held by its columns, in a tensor of the shape (N, n, m).
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..geometry.base import cast
from ..interop.exceptions import lacks_derivative
from ..space.blocks import as_real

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
    count: int
    size: int

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor: ...


def safe_norm(tensor: Tensor, dim: int) -> Tensor:
    """In float32, squares soon leave the range."""
    if tensor.dtype is torch.float64:
        return torch.linalg.vector_norm(tensor, dim=dim)
    largest = tensor.abs().amax(dim, keepdim=True).clamp_min_(torch.finfo(tensor.dtype).tiny)
    return (tensor / largest).square_().sum(dim).sqrt_().mul_(largest.squeeze(dim))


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


class Broadcasts(TorchFunctionMode):
    """The whole Jacobian of a curve from one backward pass.

    A curve's coefficients are broadcast over its m outputs, and a backward pass sums over those.
    Inside this mode each broadcast is made explicit, and so has a gradient before that sum. If
    every later operation is entrywise, that gradient is a column. If not, the result is wrong, so
    the caller must check it.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self._recorded: list[tuple[Tensor, Tensor]] = []
        self._rows = rows

    @cached_property
    def _unknown_at(self) -> dict[int, int]:
        """The number of the unknown at each address."""
        params, count = map(as_real, self._rows.params), self._rows.count
        addresses = (address for param in params for address in _addresses(param, count))
        return {address: j for j, address in enumerate(addresses)}

    def __enter__(self) -> "Broadcasts":
        self._recorded = []
        return super().__enter__()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _ARITHMETIC and not torch.compiler.is_compiling() and _may_broadcast(*args):
            a, b = args
            if a.numel() == 1 and a.ndim <= b.ndim:  # the usual cases take one call less
                args = self._record(a, a.expand_as(b)), b
            elif b.numel() == 1 and b.ndim <= a.ndim:
                args = a, self._record(b, b.expand_as(a))
            else:
                args = tuple(map(self._record, args, torch.broadcast_tensors(a, b)))
        return func(*args, **kwargs) if kwargs else func(*args)

    def _record(self, operand: Tensor, copy: Tensor) -> Tensor:
        if not copy.requires_grad or copy.numel() == operand.numel():
            return operand
        self._recorded.append((operand, copy))
        return copy

    def columns(self, outputs: Tensor, ones: Tensor) -> Sequence[Tensor] | None:
        """Those of the last call, each like `outputs.squeeze(0)`; `None` if this way fails.

        Args:
            ones: In the shape of the outputs.
        """
        return _unless_refused(lambda: self._differentiate(outputs, ones))

    def _differentiate(self, outputs: Tensor, ones: Tensor) -> Sequence[Tensor] | None:
        count, size = outputs.shape
        pairs = [(a, b) for a, b in self._recorded if a.numel() * size == b.numel()]
        unknowns = [self._unknown_at.get(at, -1) for a, _ in pairs for at in _addresses(a, count)]
        if not 0 < len(unknowns) <= _MOST_COEFFICIENTS * self._rows.size:
            return None
        copies = [b for _, b in pairs]
        slopes = torch.autograd.grad(outputs, copies, ones, True, materialize_grads=True)
        shape = (count, size) if count > 1 else (size,)
        outer = [
            column
            for slope, copy in zip(slopes, copies, strict=True)
            for column in _columns(cast(slope, outputs.dtype), copy, shape)
        ]
        # Often the coefficients are views of the unknowns, and each is used once.
        if sorted(unknowns) == list(range(self._rows.size)):
            return [outer[k] for k in sorted(range(len(outer)), key=unknowns.__getitem__)]
        with torch.enable_grad():
            joined = torch.cat([a.reshape(count, -1) for a, _ in pairs], -1).to(outputs.dtype)
        inner = Products(joined, self._rows, torch.zeros_like(joined)).columns()
        return (inner.squeeze(0) @ torch.stack(outer, -2)).unbind(-2)


def _addresses(tensor: Tensor, count: int) -> list[int]:
    """Where the first problem's entries are in memory."""
    addresses = [tensor.data_ptr()]
    if tensor.numel() > count:
        axes = list(zip(tensor.shape, tensor.stride(), strict=True))
        for size, stride in axes[1:] if count > 1 else axes:
            step = stride * tensor.element_size()
            addresses = [address + i * step for address in addresses for i in range(size)]
    return addresses


def _may_broadcast(a: Any = None, b: Any = None, *others: Any) -> bool:
    """Only between like tensors, since a scalar may have any dtype and device, and its copy not."""
    if others or not (isinstance(a, Tensor) and isinstance(b, Tensor)) or a.shape == b.shape:
        return False
    are_alike = a.dtype is b.dtype and a.is_cpu is b.is_cpu
    return are_alike and a.is_floating_point() and a.layout is b.layout is torch.strided


def _columns(slopes: Tensor, copy: Tensor, shape: tuple[int, ...]) -> Sequence[Tensor]:
    """One of this shape for each of a problem's coefficients in the copy."""
    if slopes.shape == shape:
        return [slopes]
    broadcast_last = sorted(range(copy.ndim), key=lambda axis: copy.stride(axis) == 0)
    return slopes.permute(broadcast_last).reshape(*shape[:-1], -1, shape[-1]).unbind(-2)
