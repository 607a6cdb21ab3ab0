"""Weights in half precision, which can only be the rounding of a point on a manifold."""

import torch
from torch import Tensor

from .adapted.adapter import Adapter

HALF_DTYPES = torch.bfloat16, torch.float16


def is_half(dtype: torch.dtype) -> bool:
    return dtype in HALF_DTYPES


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which the geometry is computed."""
    return torch.float32 if is_half(dtype) else dtype


def is_rounded_point(x: Tensor, nearest: Tensor) -> bool:
    """Whether no more than the rounding of x's dtype parts it from its nearest valid point."""
    return bool((nearest - x).abs().amax() <= torch.finfo(x.dtype).eps * nearest.abs().amax())


def rounded_from(adapter: Adapter, x: Tensor, dtype: torch.dtype) -> Tensor | None:
    """The point of which x is the rounding to this half precision; `None` if there is none."""
    if not (is_half(dtype) and x.isfinite().all()):
        return None
    nearest = adapter.nearest(x)
    return nearest if is_rounded_point(x.to(dtype), nearest) else None
