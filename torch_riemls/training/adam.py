"""Adam's moments and direction (Kingma and Ba, ICLR 2015), for lists of tensors.

    m ← β₁m + (1 − β₁)g,    v ← β₂v + (1 − β₂)(|g|² + ε²),    direction = (β₁m + (1 − β₁)g)/√v

The blend of m with g is Nesterov's momentum. m and v are held with their bias already corrected.
Where v is complex, the two parts of an entry count as two numbers, as in torch's Adam.
"""

import torch
from torch import Tensor

from ..space.blocks import as_real


def newest_weight(beta: float, count: float) -> float:
    """With this weight for the count-th term, a running mean has no bias towards its start."""
    return (1 - beta) / (1 - beta ** max(count, 1))


def update_first_moments(m: list[Tensor], g: list[Tensor], weights: list[float]) -> None:
    torch._foreach_lerp_(m, g, weights)


def update_second_moments(
    v: list[Tensor], magnitudes: list[Tensor], weights: list[float], epsilons: list[float]
) -> None:
    """`magnitudes` stand for |g|, of which only the square is used."""
    if v[0].is_complex():
        v, magnitudes = list(map(as_real, v)), list(map(as_real, magnitudes))
    torch._foreach_mul_(v, [1 - weight for weight in weights])
    torch._foreach_addcmul_(v, magnitudes, magnitudes, weights)
    torch._foreach_add_(v, [w * epsilon**2 for w, epsilon in zip(weights, epsilons, strict=True)])


def directions(
    m: list[Tensor], v: list[Tensor], g: list[Tensor], first_betas: list[float]
) -> list[Tensor]:
    """They lead uphill, and are new tensors."""
    blends = parts = list(torch._foreach_lerp(g, m, first_betas))
    if v[0].is_complex():
        parts, v = list(map(as_real, blends)), list(map(as_real, v))
    torch._foreach_div_(parts, torch._foreach_sqrt(v))
    return blends
