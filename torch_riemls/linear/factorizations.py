"""Factorizations of a batch of matrices, in which a singular one raises no error."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .host import Array

# Each has a twin that reports which matrices failed, and does not raise.
_TWINS: dict[Callable[..., Any], Callable[..., Any]] = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
}


class FailuresAsNaN(TorchFunctionMode):
    """Inside, `cholesky`, `inv` and `solve` return NaN for each matrix on which they fail."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func not in _TWINS or "out" in kwargs:
            return func(*args, **kwargs)
        result, info = _TWINS[func](*args, **kwargs)
        matrix = args[0] if args else kwargs.get("A", kwargs.get("input"))
        # `solve` also takes one vector for each matrix, and then returns one.
        axes = 1 if result.ndim < matrix.ndim else 2
        failed = (info != 0).view((*info.shape, *[1] * axes))
        return result.masked_fill(failed, math.nan)


def triangular_factor(columns: Tensor) -> Array:
    """The square R of A = QR, from the rows of Aᵀ, which it overwrites."""
    size, length = columns.shape[-2:]
    if length < size:
        columns = torch.nn.functional.pad(columns, (0, size - length))
    matrix = columns.mT
    reflectors = torch.geqrf(matrix, out=(matrix, columns.new_empty(0)))[0]
    return reflectors.narrow(1, 0, size).numpy(force=True) * _upper_triangle(size)


@lru_cache(1)
def _upper_triangle(size: int) -> Array:
    return np.tri(size).T
