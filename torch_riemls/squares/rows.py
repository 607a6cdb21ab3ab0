"""Norms of the members' rows, and the way of their numbers to the host and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]


def norm(rows: Tensor, dim: int = -1) -> Tensor:
    """The last axis is kept. In float32, squares soon leave the range, and need a careful sum."""
    if rows.dtype is torch.float64:
        return torch.linalg.vector_norm(rows, dim=dim, keepdim=dim == -1)
    largest = rows.abs().amax(dim, keepdim=True).clamp_min_(torch.finfo(rows.dtype).tiny)
    result = (rows / largest).square_().sum(dim, keepdim=True).sqrt_().mul_(largest)
    return result if dim == -1 else result.squeeze(dim)


def read(*columns: Tensor) -> Array:
    """An array in float64 for each column, by one transfer."""
    joined = columns[0] if len(columns) == 1 else torch.cat(columns, -1)
    return joined.numpy(force=True).T.astype(np.float64)


def column(values: Array, like: Tensor) -> Tensor:
    dtype = like.dtype if values.dtype == np.float64 else None
    return torch.as_tensor(values[:, None], dtype=dtype, device=like.device)
