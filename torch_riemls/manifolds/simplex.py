"""Probability vectors."""

import math

import torch
from torch import Tensor

from .embedded import Embedded, Verdict


class Simplex(Embedded):
    """Vectors along the last axis whose entries are non-negative and sum to 1.

    The metric is the Euclidean one, and a step ends at the nearest point of the simplex. So an
    entry can become exactly zero, and can grow again, which it cannot behind a softmax. The
    gradient is the projected one, which vanishes at a minimizer on an edge too.

    Examples:
        >>> Simplex().projx(torch.tensor([1.0, 0.5, -2.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    name = "Simplex"
    ndim = 1

    def projx(self, x: Tensor) -> Tensor:
        return nearest_on_simplex(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        u = torch.broadcast_tensors(u, x)[0]
        return u - u.mean(-1, keepdim=True)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The projected gradient."""
        return -nearest_direction(x, -u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(keeping_zeros(x, u) + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retr(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return torch.linalg.vector_norm(y - x, dim=-1, keepdim=keepdim)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float, rtol: float) -> Verdict:
        if not (x >= -atol).all():
            return False, "an entry is negative"
        ok = bool(((x.sum(-1) - 1).abs() <= atol + rtol).all())
        return ok, None if ok else "the entries along the last axis do not sum to 1"


def nearest_on_simplex(z: Tensor) -> Tensor:
    """max(z − τ, 0), with the τ that makes the sum 1. An entry of −inf becomes zero.

    τ is the largest of (the sum of the k largest entries − 1)/k. See Condat, "Fast projection onto
    the simplex and the l1 ball" (Math. Program. 158, 2016), algorithm 1.
    """
    # Only entries within 1 of the largest survive. The shift saves their digits if they are large.
    largest = z.amax(-1, keepdim=True)
    z = z - largest.where(largest.abs() > 2, 0)
    sums = z.sort(descending=True).values.cumsum(-1)
    x = (z - ((sums - 1) / _counts(z)).amax(-1, keepdim=True)).clamp_min(0)
    return x / x.sum(-1, keepdim=True)


def keeping_zeros(x: Tensor, u: Tensor) -> Tensor:
    """x with −inf for each zero that u leaves alone, so that rounding cannot make it positive."""
    return torch.where((x == 0) & (u == 0), -math.inf, x)


def nearest_direction(x: Tensor, v: Tensor) -> Tensor:
    """The nearest vector to v that sums to zero, and is not negative where x is zero.

    It is v − τ, cut off at zero in those entries. τ is the largest mean of v over the positive
    entries of x together with some of the others. Where x is zero, v may be −inf.
    """
    is_positive = x > 0
    # A common part can be far larger than the result, whose digits it would swamp.
    v = v - (x * v.where(is_positive, 0)).sum(-1, keepdim=True)
    total = v.where(is_positive, 0).sum(-1, keepdim=True)
    count = is_positive.sum(-1, keepdim=True)
    others = v.where(~is_positive, -math.inf).sort(descending=True).values
    means = (total + others.cumsum(-1)) / (count + _counts(v))
    v = v - means.amax(-1, keepdim=True).maximum(total / count)
    return v.where(is_positive, v.clamp_min(0))


def _counts(like: Tensor) -> Tensor:
    return torch.arange(1, like.shape[-1] + 1, dtype=like.dtype, device=like.device)
