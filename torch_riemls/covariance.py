"""Error bars for a fit: the inverse of the Riemannian Hessian."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import arguments
from .evaluate.graph import GradientGraph
from .evaluate.inspection import inspecting
from .evaluate.objective import Objective
from .linear import scaling
from .linear.hessian import Hessian, NoHessian
from .linear.host import Array, beside, on_host
from .newton.dense import HessianMatrix, Spectrum, at_rows, spectrum
from .space.blocks import as_real, real_size
from .space.face import check_bounds_are_supported
from .space.iterate import Iterate
from .space.names import NamedParameters, listed
from .space.product import Space

_LOSS_SCALE = 1.0  # a negative log-likelihood changes by about this over a standard error
_MOST_LENGTHENINGS = 3
_FARTHEST = 0.1  # from the minimum, in standard errors
# A curvature that changes by this share over the last step to the minimum is not that of the fit.
_MOST_CHANGE = 0.25
_NOTABLE_SHARE = 0.01  # a message names the entries that have this share of the largest one's part
# A variance must be known to this share, and so its root to half of it. A Hessian that is a long
# sum has many times the dtype's rounding.
_ACCURACY, _ROUNDING_MARGIN = 0.02, 10
_FIT_FIRST = (
    "Fit first, with minimize(loss_fn, params, method=RiemannianTrustRegion). If you have, the "
    "loss may have a kink here, or its minimum may be at infinity, as with separable classes."
)


@torch.inference_mode(False)
def covariance(
    loss_fn: Callable[[], Tensor],
    params: Tensor | Iterable[Any],
    *,
    max_size: int = 5000,
    model: torch.nn.Module | None = None,
) -> Tensor:
    """The covariance of fitted parameters: the inverse of the Riemannian Hessian where they are.

    With an orthonormal basis B of the tangent space, in which the Hessian is H, it is B·H⁻¹·Bᵀ.
    The parameters and their `grad` are left as they were.

    Args:
        loss_fn: Returns a negative log-likelihood, summed over the data, and does not call
            `backward`. For least squares, that is Σ(residual/σ)²/2.
        params: Tensors, or groups of them. Messages use the names of `named_parameters()` or of
            a dict, if given one.
        max_size: The most entries that the parameters may have in all.
        model: Its buffers, such as BatchNorm's statistics, are left as they were too.

    Returns:
        An n×n matrix, for the entries in the order of `parameters_to_vector`. A complex entry
        counts as two, its real and its imaginary part. Those that are frozen have rows of zeros.

    Raises:
        ValueError: If the point is no minimum or lies on a bound, or the Hessian is singular.

    Examples:
        >>> data = torch.tensor([1.0, 2.0, 3.0, 6.0])
        >>> mean = torch.nn.Parameter(data.mean())
        >>> covariance(lambda: ((data - mean) / 2).square().sum() / 2, [mean])  # σ²/n
        tensor([[1.]])
    """
    arguments.function("loss_fn", loss_fn, "that computes the loss")
    parameters = NamedParameters(params)
    _check_size(parameters, arguments.count("max_size", max_size))
    free = parameters.trainable
    space = Space(free, parameters.labels)
    check_bounds_are_supported(space)

    def closure() -> Tensor:
        loss = loss_fn()
        if not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise ValueError(f"loss_fn must return the loss as one scalar tensor, not {loss!r}")
        if not loss.requires_grad and loss.isfinite():
            raise ValueError("The result of loss_fn does not depend on a trainable parameter.")
        return loss

    positions = _positions(space)

    def name(shares: Tensor) -> str:
        """The entries that have a notable share in a flat vector."""
        return parameters.describe((shares >= _NOTABLE_SHARE * shares.amax())[positions])

    graph = GradientGraph(closure, free)
    with inspecting(graph, space, model) as (objective, here):
        try:
            factor = _factor(objective, here, graph, name)
        except NoHessian:
            raise ValueError(
                f"The Hessian in {listed(space.names)} is not finite. The loss must be twice "
                "differentiable at this point, and defined around it."
            ) from None
        columns = parameters.with_frozen(factor[:, positions])
        result = columns.T @ columns
        return (result + result.T) / 2


def _factor(
    objective: Objective, here: Iterate, graph: GradientGraph, name: Callable[[Tensor], str]
) -> Tensor:
    """F such that FᵀF is the covariance of the flat vector."""
    space = here.space
    if not here.is_finite:
        what = (
            f"gradient in {name(~here.euclidean.isfinite())}"
            if math.isfinite(here.loss)
            else "loss"
        )
        raise ValueError(f"The {what} is not finite at this point. Check the data and the weights.")
    hessian = Hessian(objective, here, graph, None, _LOSS_SCALE)
    # An entry whose two bounds are equal is a constant, and no obstacle.
    if (is_active := hessian.face.on_boundary() & ~hessian.face.fixed()).any():
        raise ValueError(
            f"A bound is active at {name(is_active)}, where errors are not Gaussian. Widen the "
            "bound, or fix those entries and leave them out."
        )
    hessian.refuse_zeroed_gradients()
    whole = _measure(hessian)
    if not len(whole.basis):
        return whole.basis
    scale = at_rows(whole.basis, scaling.positive(hessian.scale))
    eigen = spectrum(on_host(whole.matrix), 1 / scale, scale, hessian.accuracy)

    def concerned(directions: Array) -> str:
        parts = np.square(directions * scale[:, None]).sum(1)
        return name(beside(whole.basis, parts / parts.max()) @ whole.basis.square())

    _refuse_indefinite(eigen, space.eps, concerned)
    axes = eigen.axes / np.sqrt(eigen.values)  # each is one standard error long
    rows = beside(whole.basis, axes.T) @ whole.basis
    slopes = axes.T @ on_host(whole.dual @ here.gradient)
    distance = float(np.linalg.norm(slopes))
    if distance > _FARTHEST and distance**2 / 2 > space.eps * abs(here.loss):
        raise ValueError(
            f"This point is no minimum: {concerned((axes @ slopes)[:, None])} must still move, by "
            f"{distance:.2g} standard errors. {_FIT_FIRST}"
        )
    step = hessian.face.clip(beside(rows, -slopes) @ rows)[0]
    if (is_unsteady := _unsteady(objective, graph, hessian, step, rows)).any():
        raise _singular(concerned(axes[:, is_unsteady]))
    rounding = _ROUNDING_MARGIN * space.eps * eigen.levels
    if (is_rough := rounding > _ACCURACY * eigen.values).any():
        raise ValueError(
            f"The errors of {concerned(eigen.axes[:, is_rough])} are so strongly correlated that "
            f"the precision of {space.layout.dtype} cannot give them to 1%. Fit in float64, or "
            "centre and scale the data."
        )
    return space.decode(here.point, rows)


def _measure(hessian: Hessian) -> HessianMatrix:
    """An entry near zero hides its units. Where a difference is lost in rounding, try a longer."""
    whole = HessianMatrix(hessian, checks_autograd=True)
    reach = hessian.spacing.reach
    for _ in range(_MOST_LENGTHENINGS):
        is_lost = (hessian.scale == 0) & whole.basis.any(0)
        if not is_lost.any():
            break
        hessian.is_exact = False  # too short a difference has not checked it either
        reach = (reach / math.sqrt(hessian.space.eps)).clamp_min(1)
        hessian.scale = hessian.scale.where(~is_lost, math.sqrt(_LOSS_SCALE) / reach)
        whole = HessianMatrix(hessian, checks_autograd=False)
    return whole


def _refuse_indefinite(eigen: Spectrum, eps: float, concerned: Callable[[Array], str]) -> None:
    if (is_negative := eigen.values < -np.maximum(eigen.errors, math.sqrt(eps))).any():
        raise ValueError(
            "This point is no minimum: the Hessian is indefinite, and the loss curves downward in "
            f"{concerned(eigen.axes[:, is_negative])}. {_FIT_FIRST}"
        )
    if (is_flat := eigen.values <= eigen.errors).any():
        raise _singular(concerned(eigen.axes[:, is_flat]))


def _unsteady(
    objective: Objective, graph: GradientGraph, hessian: Hessian, step: Tensor, rows: Tensor
) -> Array:
    """Which rows no longer have the curvature 1 after the Newton step.

    Beside a valley of minima, the Hessian is regular only because the fit has stopped short of it.
    """
    start = hessian.here.point
    arrival = hessian.space.path(start, step).at(1.0, 1.0)
    result = arrival and objective.at(start, arrival[0], None)
    if not (result and result[0].is_finite):
        raise NoHessian
    there = Hessian(objective, result[0], graph, hessian.scale, _LOSS_SCALE)
    there.is_exact &= hessian.is_exact
    curvatures = [there.face.inner(v, there(v)) for v in map(there.face.project, rows)]
    return ~(np.abs(np.array(curvatures) - 1) < _MOST_CHANGE)


def _singular(names: str) -> ValueError:
    return ValueError(
        f"The Hessian is singular: the data do not determine {names}, alone or in combination. "
        "Remove the redundancy, freeze an entry, or add a prior. If the model has none, fit to "
        "full precision, and in float64. The loss may also have a kink here, or its minimum at "
        "infinity."
    )


def _check_size(parameters: NamedParameters, max_size: int) -> None:
    sizes = dict(zip(parameters.keys, map(real_size, parameters.tensors), strict=True))
    if (size := sum(sizes.values())) > max_size:
        keys = sorted(sizes, key=sizes.__getitem__, reverse=True)
        largest = listed([f"Parameter {key!r} ({sizes[key]:,})" for key in keys])
        raise ValueError(
            f"{size:,} entries are too large a problem for a dense matrix, which takes "
            f"{8e-9 * size**2:.3g} GB; max_size is {max_size:,}. Most are in {largest}. Pass only "
            "the parameters of interest, which holds the others fixed, or raise max_size."
        )


def _positions(space: Space) -> Tensor:
    """Where the parameters' real numbers, in their own order, are in a flat vector."""
    layout = space.layout
    numbers = layout.tensors(torch.arange(layout.size, dtype=layout.dtype, device=layout.device))
    return torch.cat([as_real(each).flatten() for each in numbers]).long()
