"""Puts constraints on a module's weights."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import geoopt
import torch
from torch import nn

from .. import arguments
from ..interop import parametrized
from ..interop.kept import constraint_of, is_same_manifold, keep
from ..interop.sharding import is_sharded, whole
from .folding import weight_manifold
from .points import check_finite, nearest, write
from .slots import Slot, find_weights
from .spectrum import Spectrum

Module = TypeVar("Module", bound=nn.Module)


@torch.inference_mode(False)
def constrain(
    module: Module,
    name: str,
    manifold: geoopt.Manifold,
    *,
    dim: int | Sequence[int] | None = None,
    stacked: bool | None = None,
    blocks: int = 1,
    scale: float = 1.0,
) -> Module:
    """Make a weight a `ManifoldParameter` at the nearest valid point; return the module.

    The weight remains the same object, so its ties, hooks and optimizers stay. It keeps its shape
    and dtype, and its values if they are valid. A matrix that is to be positive definite and is
    not starts well inside that set. On a sharded model, call this on all ranks.

    On `Stiefel`, `ComplexStiefel` and `Grassmann` the weight is seen as the matrix
    `weight.flatten(1)`, whose columns are made orthonormal, or whose rows if it is wide. So it is
    on `Rotations` if that matrix is square, except that a shape (N, n, n) is N rotations.

    Args:
        name: That of the parameter, as in `named_parameters`, or a glob pattern for several. `*`
            matches any characters, dots included.
        dim: On a manifold of vectors, such as `Sphere`, the axis or axes that make one vector. The
            default is the last, so that rows are constrained. 0 gives columns, and (1, 2, 3) the
            filters of a convolution.
        stacked: On a manifold of matrices, see the last two axes as the matrix, and the others as
            a stack of such matrices.
        blocks: Cut the rows into this many equal blocks, and constrain each as a weight of its own:
            the gates of an LSTM, or the heads of attention.
        scale: `weight / scale` lies on the manifold. On a sphere this is the norm.

    Raises:
        ValueError: If the options do not fit a weight, or it has another constraint already. No
            weight has changed then.

    Examples:
        >>> layer = constrain(torch.nn.Linear(5, 2), "weight", geoopt.Stiefel())
        >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(2), atol=1e-5)
        True
        >>> decoder = constrain(torch.nn.Linear(5, 2), "weight", geoopt.Sphere(), dim=0, scale=3)
        >>> torch.allclose(decoder.weight.norm(dim=0), torch.tensor(3.0))
        True
    """
    if not isinstance(manifold, geoopt.Manifold):
        raise ValueError(
            f"manifold must be an instance, such as geoopt.Stiefel(), not {manifold!r}"
        )
    blocks = arguments.count("blocks", blocks)
    scale = arguments.number("scale", arguments.plain(scale))
    changes = []
    for slots in find_weights(module, name):
        slot = slots[0]
        _check_is_parameter(slot)
        values = whole(slot.content.detach())
        wanted = weight_manifold(manifold, values, slot.name, dim, stacked, blocks, scale)
        if (present := constraint_of(slot.content)) and not is_same_manifold(present, wanted):
            raise _second_constraint(slot, present)
        fits, reason = wanted.check_point(values, explain=True)
        if not fits:
            raise ValueError(f"{slot.name} does not fit {type(manifold).__name__}: {reason}.")
        start = nearest(values, wanted, slot.name, is_start=True)
        changes.append((slots, wanted, None if start is values else start))
    for slots, wanted, new_values in changes:
        if new_values is not None:
            write(slots[0].content, new_values)
        for slot in slots:
            keep(slot.owner, slot.attribute, wanted)
    return module


@torch.inference_mode(False)
def constrain_spectrum(
    module: Module,
    name: str,
    *,
    rank: int | None = None,
    lower: float | None = None,
    upper: float | None = None,
    symmetric: bool = False,
) -> Module:
    """Limit a weight's rank, singular values or eigenvalues; return the module.

    The weight is seen as the matrix `weight.flatten(1)`, and starts at the nearest valid one. It
    becomes a torch parametrization, computed from factors that take its place among the
    parameters. So call this before you shard the model or make its optimizer, and set the weight
    by assignment, as in `layer.weight = values`, and not in place.

    Args:
        name: That of the parameter, or a glob pattern, as in `constrain`.
        rank: The most values that may be nonzero. The limits apply to these alone. If they may
            have either sign, a fit can end with too many or too few negative ones.
        lower: The least singular value. Above 0, a square weight keeps its determinant's sign.
        upper: The largest singular value, which is a linear layer's Lipschitz constant.
        symmetric: Keep the weight symmetric, or Hermitian. The limits are then on its eigenvalues.

    Raises:
        ValueError: If the limits do not fit a weight, or it has another constraint already. No
            weight has changed then.

    Examples:
        >>> layer = constrain_spectrum(torch.nn.Linear(5, 4), "weight", rank=2, upper=0.1)
        >>> torch.linalg.svdvals(layer.weight.detach()).round(decimals=4)
        tensor([0.1000, 0.1000, 0.0000, 0.0000])
    """
    if rank is None and lower is None and upper is None and not symmetric:
        raise ValueError("constrain_spectrum needs a limit: rank, lower, upper or symmetric=True.")
    rank = None if rank is None else arguments.count("rank", rank)
    limits = _limits(arguments.plain(lower), arguments.plain(upper), symmetric)
    changes = []
    for slots in find_weights(module, name):
        slot = slots[0]
        if not slot.spectrum:
            _check_is_parameter(slot)
        spectrum = _spectrum(slot, rank, *limits, bool(symmetric))
        if slot.spectrum and slot.spectrum.limits == spectrum.limits:
            continue
        if present := slot.spectrum or constraint_of(slot.content):
            raise _second_constraint(slot, present)
        check_finite(slot.content, slot.name)
        changes.append((slots, spectrum))
    for slots, spectrum in changes:
        factors = parametrized.register([(s.owner, s.attribute) for s in slots], spectrum)
        for i, manifold in enumerate(spectrum.manifolds(slots[0].content.is_complex())):
            keep(factors, f"original{i}", manifold)
    return module


def _limits(lower: Any, upper: Any, symmetric: bool) -> tuple[float, float]:
    least = -math.inf if symmetric else 0.0
    lower = least if lower is None else arguments.number("lower", lower, least, ends="[)")
    upper = math.inf if upper is None else arguments.number("upper", upper, least, ends="(]")
    if lower > upper:
        raise ValueError(f"lower={lower:g} is above upper={upper:g}, so no weight is valid.")
    return lower, upper


def _spectrum(
    slot: Slot, rank: int | None, lower: float, upper: float, symmetric: bool
) -> Spectrum:
    shape = slot.spectrum.shape if slot.spectrum else tuple(slot.content.shape)
    if is_sharded(slot.content):
        raise ValueError(f"{slot.name} is sharded. Call constrain_spectrum before sharding.")
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"{slot.name} has the shape {shape}, but only a matrix has a spectrum.")
    rows, columns = shape[0], math.prod(shape[1:])
    if symmetric and rows != columns:
        raise ValueError(f"{slot.name} has the shape {shape}, but must be square to be symmetric.")
    if rank is not None and rank > min(rows, columns):
        raise ValueError(
            f"rank={rank} is too large for {slot.name}: a {rows}×{columns} matrix has a rank of "
            f"at most {min(rows, columns)}."
        )
    return Spectrum(shape, rank or min(rows, columns), lower, upper, symmetric)


def _check_is_parameter(slot: Slot) -> None:
    if slot.spectrum:
        raise _second_constraint(slot, slot.spectrum)
    if slot.is_computed:
        raise ValueError(
            f"{slot.name} is computed by a parametrization, {type(slot.content[0]).__name__}. "
            "Remove that first, which keeps the values: torch.nn.utils.parametrize."
            f"remove_parametrizations(layer, {slot.attribute!r})."
        )
    if nn.parameter.is_lazy(slot.content):
        raise ValueError(f"{slot.name} has no shape yet. Run one forward pass first.")
    if not (slot.content.is_floating_point() or slot.content.is_complex()):
        raise ValueError(f"{slot.name} is {slot.content.dtype}, which cannot be constrained.")


def _second_constraint(slot: Slot, present: nn.Module) -> ValueError:
    return ValueError(
        f"{slot.name} has another constraint already, {present!r}, and a weight can have only one. "
        f"To replace it, call unconstrain(module, {slot.name!r}) first."
    )
