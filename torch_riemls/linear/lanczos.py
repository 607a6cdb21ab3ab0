"""Looks for a negative eigenvalue of a symmetric operator, in the memory of a few vectors."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from .hessian import NoHessian

Operator = Callable[[Tensor], Tensor]
Inner = Callable[[Tensor, Tensor], float]

_CHANCE_OF_A_MISS = 1e-4
_FEWEST_EXTRA_STEPS = 5


def negative_direction(
    operator: Operator, inner: Inner, start: Tensor, resolution: float, most_steps: int
) -> Tensor | None:
    """An approximate lowest eigenvector, if an eigenvalue is below −resolution·‖operator‖.

    Lanczos's tridiagonal matrix is shifted by that much, and factorized as it grows. A pivot that
    is not positive shows such an eigenvalue. The pivots also give the residual that conjugate
    gradients would have, and that cannot fall below the part of the random `start` along such an
    eigenvector. So once it is far below 1/√n, there is almost surely none.

    See Royer, O'Neill and Wright, "A Newton-CG algorithm with complexity guarantees" (Math.
    Program. 180, 2020).
    """
    steps = _lanczos(operator, inner, start)
    rows: list[tuple[float, float]] = []
    shift, pivot, last_beta, residual = 0.0, 1.0, 0.0, 1.0
    for _, alpha, beta in islice(steps, most_steps):
        shift = shift or resolution * math.hypot(alpha, beta)
        rows.append((alpha, beta))
        pivot = alpha + shift - last_beta * last_beta / pivot
        if pivot <= 0:
            break
        residual, last_beta = residual * beta / pivot, beta
        if residual < _CHANCE_OF_A_MISS / math.sqrt(len(start)):
            return None
    if pivot > 0 or not shift:
        return None
    # The eigenvalue has only just passed zero. As many steps again bring it near the lowest.
    extra = max(len(rows), _FEWEST_EXTRA_STEPS)
    rows += [(alpha, beta) for _, alpha, beta in islice(steps, extra)]
    alphas, betas = np.array(rows).T
    weights = np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))[1][:, 0]
    vector = torch.zeros_like(start)  # the Lanczos vectors were not kept, so they are made again
    for weight, (q, _, _) in zip(weights.tolist(), _lanczos(operator, inner, start), strict=False):
        vector.add_(q, alpha=weight)
    return vector


def _lanczos(operator: Operator, inner: Inner, q: Tensor) -> Iterator[tuple[Tensor, float, float]]:
    """Each unit vector, with the diagonal entry and the next one beside it."""
    previous, beta = torch.zeros_like(q), math.sqrt(abs(inner(q, q)))
    least = 0.0
    while beta > least:
        q = q / beta
        image = operator(q).sub_(previous, alpha=beta)
        alpha = inner(q, image)
        if not math.isfinite(alpha):
            raise NoHessian
        image.sub_(q, alpha=alpha)
        beta = math.sqrt(abs(inner(image, image)))
        least = torch.finfo(q.dtype).eps ** 0.75 * abs(alpha)  # the space is exhausted
        yield q, alpha, beta
        previous, q = q, image
