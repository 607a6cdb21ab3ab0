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
    """The inverse of `on_host`. It makes no float64 tensor for a float32 problem."""
    is_narrowed = like.dtype is torch.float32 and array.dtype == np.float64
    tensor = torch.from_numpy(np.ascontiguousarray(array, np.float32 if is_narrowed else None))
    return tensor if like.is_cpu else tensor.to(like.device)


def norm(array: Array, axis: int = -1) -> Array:
    return np.sqrt(np.add.reduce(array * array, axis))


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def some(mask: Array) -> bool:
    """`mask.any()`, in a tenth of its time."""
    return True in mask.tobytes()


def every(mask: Array) -> bool:
    return False not in mask.tobytes()
