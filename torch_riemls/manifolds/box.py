"""Entries between bounds."""

import math
from ctypes import c_float
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .embedded import Embedded, Verdict

Bound = float | Tensor


class Box(Embedded):
    """Real tensors with lower ≤ x ≤ upper in each entry.

    The optimizers evaluate the loss only within the bounds, and put an entry exactly on a bound
    that stops it. The gradient is the projected one: it is zero in each entry that the loss
    presses against a bound.

    The bounds serve points of any dtype and device. One that the points' dtype cannot hold, as
    float32 cannot hold 0.1, is rounded towards the inside of the box.

    Args:
        lower: A number, or a tensor that broadcasts to the point's shape. It may be −inf.
        upper: Likewise, and it may be inf. Where it equals `lower`, the entry is fixed.

    Examples:
        >>> Box(0, torch.tensor([1.0, 2.0, math.inf])).projx(torch.tensor([-3.0, 3.0, 3.0]))
        tensor([0., 2., 3.])
    """

    name = "Box"
    ndim = 0
    lower: Bound
    upper: Bound

    def __init__(self, lower: Bound = -math.inf, upper: Bound = math.inf) -> None:
        super().__init__()
        lower, upper = _as_bound("lower", lower), _as_bound("upper", upper)
        _check_order(lower, upper)
        for name, bound in (("lower", lower), ("upper", upper)):
            if isinstance(bound, Tensor):
                self.register_buffer(name, bound, persistent=False)
            else:
                setattr(self, name, bound)

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the upper bound, in the dtype and on the device of a point."""
        nearest, lower = _rounded(self.lower, like, math.inf)
        upper = _rounded(self.upper, like, -math.inf)[1]
        # Between equal bounds such as 0.1 there may be no number of this dtype.
        is_empty = lower > upper
        return nearest.where(is_empty, lower), nearest.where(is_empty, upper)

    def projx(self, x: Tensor) -> Tensor:
        return x.clamp(*self.bounds(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Zeroes the fixed entries."""
        lower, upper = self.bounds(x)
        return torch.broadcast_tensors(u, x)[0].masked_fill(lower == upper, 0)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The projected gradient."""
        lower, upper = self.bounds(x)
        return torch.where((x <= lower) & (u > 0) | (x >= upper) & (u < 0), 0, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retr(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return (y - x).abs()

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        own = np.broadcast_shapes(_shape(self.lower), _shape(self.upper))
        pairs = zip(reversed(own), reversed(shape), strict=False)
        if len(own) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
            return False, f"bounds of the shape {own} do not broadcast to `{name}`, {tuple(shape)}"
        return True, None

    def _check_point_on_manifold(self, x: Tensor, *, atol: float, rtol: float) -> Verdict:
        nearest = self.projx(x)
        outside = ~torch.isclose(x, nearest, atol=atol, rtol=rtol)
        if not outside.any():
            return True, None
        index = tuple(outside.nonzero()[0].tolist())
        value, bound = x[index].item(), nearest[index].item()
        side = "below its lower" if value < bound else "above its upper"
        return False, f"the entry {list(index)} is {value:.8g}, {side} bound {bound:.8g}"

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}=tensor of the shape {_shape(bound)}" if _shape(bound) else f"{name}={bound}"
            for name, bound in (("lower", self.lower), ("upper", self.upper))
        )


def _shape(bound: Bound) -> tuple[int, ...]:
    return tuple(bound.shape) if isinstance(bound, Tensor) else ()


def _as_bound(name: str, value: Any) -> Bound:
    """Numbers stay Python's, so that no dtype rounds them before a point's is known."""
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, list | tuple | np.ndarray) and np.asarray(value).dtype.kind in "iuf":
        return torch.from_numpy(np.array(value, dtype=np.float64))
    if isinstance(value, Tensor) and not value.is_complex():
        if value.requires_grad:
            raise ValueError(f"{name} requires a gradient, but bounds are constant. Detach it.")
        return value.as_subclass(Tensor).clone()
    raise ValueError(
        f"{name} must be a real number or tensor, not {value!r}. Write -math.inf or math.inf "
        "where there is no bound."
    )


def _check_order(lower: Bound, upper: Bound) -> None:
    low, high = (np.array(b.tolist() if isinstance(b, Tensor) else b) for b in (lower, upper))
    try:
        low, high = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(
            f"lower and upper must broadcast, but have the shapes {low.shape} and {high.shape}."
        ) from None
    wrong = np.argwhere(~((low <= high) & (low < math.inf) & (high > -math.inf)))
    if len(wrong):
        index = tuple(wrong[0].tolist())
        raise ValueError(
            f"No number lies between lower={low[index]} and upper={high[index]}"
            f"{f' in the entry {list(index)}' if index else ''}. Give Box(lower, upper) with "
            "lower <= upper; equal bounds fix an entry, and -math.inf or math.inf leave it free."
        )


def _rounded(bound: Bound, like: Tensor, inward: float) -> tuple[Tensor, Tensor]:
    """The nearest values of the point's dtype, and the nearest that do not overstep the bound."""
    if isinstance(bound, Tensor):
        nearest = bound.to(like.dtype)
        oversteps = nearest < bound if inward > 0 else nearest > bound
    else:
        nearest = torch.tensor(bound, dtype=like.dtype, device="cpu")
        value = c_float(bound).value if like.dtype is torch.float32 else bound
        oversteps = torch.tensor(value < bound if inward > 0 else value > bound, device="cpu")
    inside = nearest.nextafter(torch.full_like(nearest, inward)).where(oversteps, nearest)
    return nearest.to(like.device), inside.to(like.device)
