"""Small linear algebra is done on the host, in float64, where an operation costs least."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]


def on_host(tensor: Tensor) -> Array:
    """A copy in float64."""
    return tensor.numpy(force=True).astype(np.float64)


def beside(like: Tensor, array: Array) -> Tensor:
    """The inverse of `on_host`. Masks and indices keep their type."""
    dtype = like.dtype if array.dtype == np.float64 else None
    return torch.as_tensor(np.ascontiguousarray(array), dtype=dtype, device=like.device)


def norm(array: Array, axis: int = -1) -> Array:
    return np.sqrt(np.add.reduce(array * array, axis))


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]
