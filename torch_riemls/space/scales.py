"""The scale of each entry, measured by changing every entry by a small share of itself.

The functions work along the last axis, on one flat vector or on a row for each problem. Entries
that are not *plain* belong to points on curved manifolds, and together count as one of the size 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..criteria import UNEVEN_SIZES
from ..geometry.base import row_dot, safe_row_norm

# The relative change of the point that counts as rounding is δ = eps to this power.
_ROUNDING_POWER = 5 / 6
# Entries have like units if the cosine between their sizes and their gradients' changes exceeds
# this. That cosine is about the ratio of the least unit to the largest.
_LEAST_COSINE = 1e-2
# A move by more than this share of an entry's size is no longer local.
_LONG_MOVE = 0.1


def perturbation_share(eps: float) -> float:
    return eps ** (1 / 3)


def perturbation(x: Tensor, gradient: Tensor, is_plain: Tensor) -> Tensor:
    """Downhill in every entry, by that entry's own size."""
    curved = gradient / _magnitudes(gradient, is_plain).clamp_min(torch.finfo(x.dtype).tiny)
    return torch.where(is_plain, x.abs().copysign(gradient), curved).neg_()


class Scales(NamedTuple):
    """What the perturbation has shown.

    Attributes:
        units: The root of the diagonal preconditioner D, which itself may underflow.
        gain: The sum of the decreases that each entry could still make by itself. It is `inf` if
            an entry's slope has not changed, since the loss may then fall much further.
        leaves_no_doubt: Whether rounding the point would explain every entry of the gradient, and
            the entries' units are alike. With unlike units, a restart can still go far.
        only_run_off: Whether all entries with unchanged slopes lead away from zero. One that leads
            towards it is on a plateau, at whose edge the loss may fall again.
    """

    units: Tensor
    gain: Tensor
    leaves_no_doubt: Tensor
    only_run_off: Tensor


def measure(x: Tensor, gradient: Tensor, change: Tensor, is_plain: Tensor, eps: float) -> Scales:
    """From the perturbation's `change` of the gradient, Δg, over the share h.

    D = |x|/(|Δg|/h + |g|) is about the inverse Hessian if the loss is a sum of quadratics in one
    entry each. The last term keeps the step Dg within each entry's size.

    An entry of g is rounding if |g| ≤ δ·|Δg|/h. That is the componentwise backward error of Oettli
    and Prager (Numer. Math. 6, 1964), which no choice of units affects.
    """
    tiny = torch.finfo(x.dtype).tiny
    slopes, response = _magnitudes(gradient, is_plain), _magnitudes(change, is_plain)
    response /= perturbation_share(eps)
    sizes = x.abs().where(is_plain, 1.0)
    units = _completed(sizes.sqrt() / (response + slopes).sqrt_())
    is_rounding = slopes <= eps**_ROUNDING_POWER * response
    decreases = (units * gradient).square_()
    of_rounding = decreases.where(is_rounding, 0).sum(-1, keepdim=True)
    of_others = decreases.where(~is_rounding, 0).sum(-1, keepdim=True)
    # On a plateau, a true slope can be smaller than the rounding of the other entries' slopes.
    # Their units are then reduced, so that the step follows the true slope.
    is_hidden = is_rounding & (of_others < eps * of_rounding)
    damped = units * (of_others.sqrt() / of_rounding.sqrt() * eps**0.5)
    units = torch.where(is_hidden & (of_others > 0), damped.clamp_min_(tiny), units)
    all_respond = responds(gradient, gradient + change)
    # Cancellation can make one entry's response small. If all respond, their mean stands in.
    is_rounding |= all_respond & (slopes <= eps**_ROUNDING_POWER * response.mean(-1, keepdim=True))
    leaves_no_doubt = is_rounding.all(-1, keepdim=True) & _are_alike(sizes, response)
    gain = (of_rounding + of_others).where(all_respond, math.inf)
    inward = gradient.where(~is_plain | (gradient.sign() != -x.sign()), 0)
    return Scales(units, gain, leaves_no_doubt, responds(inward, inward + change))


def _are_alike(sizes: Tensor, response: Tensor) -> Tensor:
    """Whether the units are alike. An entry in small units is small and has a large slope."""
    cosine = row_dot(sizes / safe_row_norm(sizes), response / safe_row_norm(response))
    return cosine > _LEAST_COSINE


def predicted_decrease(units: Tensor, gradient: Tensor) -> Tensor:
    """⟨g,Dg⟩, the decrease that the slope predicts for the step −Dg."""
    return (units * gradient).square_().sum(-1, keepdim=True)


def _completed(units: Tensor) -> Tensor:
    """An entry of which the perturbation shows nothing gets the least of the others' values."""
    is_known = (units >= torch.finfo(units.dtype).tiny) & (units < math.inf)
    least = units.where(is_known, math.inf).amin(-1, keepdim=True).nan_to_num_(posinf=1.0)
    return torch.where(is_known, units, least)


def are_uneven(x: Tensor, is_plain: Tensor) -> Tensor:
    """Whether the entries that are not zero differ greatly in size."""
    sizes = x.abs().where(is_plain, 1.0)
    least = sizes.where(sizes > 0, math.inf).amin(-1, keepdim=True)
    return sizes.amax(-1, keepdim=True) > UNEVEN_SIZES * least


def responds(gradient: Tensor, nearby: Tensor) -> Tensor:
    """Whether a small move has changed each entry of the gradient by more than its own size.

    At a minimum any small move does that. On a plateau a parameter keeps its slope, or loses it.
    """
    return (((nearby - gradient).abs() > gradient.abs()) | (gradient == 0)).all(-1, keepdim=True)


def responds_alike(
    x: Tensor, gradient: Tensor, nearby_x: Tensor, nearby: Tensor, is_plain: Tensor
) -> Tensor:
    """`responds`, after a move by a share of the whole point's size.

    With unlike units such a move is long for some entries, and proves nothing about their plateau.
    """
    sizes = x.abs().clamp_min_(1).where(is_plain, 1.0)
    is_short = ((nearby_x - x).abs_() < _LONG_MOVE * sizes).all(-1, keepdim=True)
    return is_short & responds(gradient, nearby) & _are_alike(sizes, (nearby - gradient).abs_())


def _magnitudes(v: Tensor, is_plain: Tensor) -> Tensor:
    return torch.where(is_plain, v.abs(), safe_row_norm(v.masked_fill(is_plain, 0)))
