"""Constrain a module's weight to a manifold."""

import difflib
from fnmatch import fnmatchcase

import geoopt
import torch
from torch import Tensor

from .constraints import KeepManifold
from .geometry.adapted.adapter import TOLERANCE
from .geometry.adapted.corrections import adapt, unscaled
from .geometry.rounding import is_half, is_rounded_point, working_dtype
from .interop.sharding import is_sharded, local, sharded_like, whole
from .manifolds.folded import Folded
from .manifolds.orthonormal import Orthonormal, Rotations
from .precision import FullPrecision

__all__ = ["constrain"]

_SQUARE = (geoopt.SymmetricPositiveDefinite, geoopt.UpperHalf, geoopt.BoundedDomain, Rotations)


def constrain(
    module: torch.nn.Module,
    name: str,
    manifold: geoopt.Manifold,
    *,
    dim: int | None = None,
    stacked: bool = False,
) -> torch.nn.Module:
    """Make a weight a `ManifoldParameter` at the nearest valid point; return the module.

    The weight remains the same object, so its ties, hooks and optimizers stay. It keeps its shape
    and dtype, and its values if they are valid. On a sharded model, call this on all ranks. If it
    raises, no weight has changed.

    On `Stiefel`, `ComplexStiefel` and `Grassmann` the weight is seen as the matrix
    `weight.flatten(1)`, whose columns are made orthonormal, or whose rows if it is wide. So it is
    on `Rotations` if that matrix is square, except that a shape (N, n, n) is always N rotations.

    Args:
        name: That of the parameter, as in `named_parameters`, or a glob pattern for several. `*`
            matches any characters, dots included.
        dim: On a manifold of vectors, such as `Sphere`, the axis along which each vector lies. The
            default is the last one, so that rows are constrained; 0 constrains columns.
        stacked: On a manifold of matrices, see the last two axes as the matrix, and the others as
            a stack of such matrices.

    Examples:
        >>> layer = constrain(torch.nn.Linear(5, 2), "weight", geoopt.Stiefel())
        >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(2), atol=1e-5)
        True
        >>> decoder = constrain(torch.nn.Linear(5, 2), "weight", geoopt.Sphere(), dim=0)
        >>> torch.allclose(decoder.weight.norm(dim=0), torch.ones(5))
        True
    """
    if not isinstance(manifold, geoopt.Manifold):
        raise ValueError(
            f"manifold must be an instance, such as geoopt.Stiefel(), not {manifold!r}"
        )
    weights = dict(module.named_parameters(remove_duplicate=False))
    matches = {weights[each]: each for each in _matching(name, list(weights), module)}
    constrained = {
        weight: _constrained(weight, each, manifold, dim, stacked)
        for weight, each in matches.items()
    }
    for each, weight in weights.items():
        if weight in constrained:
            path, _, attribute = each.rpartition(".")
            owner = module.get_submodule(path)
            _become(weight, constrained[weight])
            KeepManifold.install(owner, attribute, constrained[weight].manifold)
    return module


def _become(weight: Tensor, constrained: geoopt.ManifoldParameter) -> None:
    """In place, since optimizers, tied layers, hooks and FSDP hold on to this very parameter."""
    if is_sharded(weight):
        local(weight.detach()).copy_(local(sharded_like(constrained.detach(), weight)))
    else:
        weight.data = constrained.data
        if type(weight) is torch.nn.Parameter:
            weight.__class__ = geoopt.ManifoldParameter
    vars(weight)["manifold"] = constrained.manifold


def _matching(pattern: str, names: list[str], module: torch.nn.Module) -> list[str]:
    if pattern in names:
        return [pattern]
    if matches := [name for name in names if fnmatchcase(name, pattern)]:
        return matches
    nearest = difflib.get_close_matches(pattern.replace("*", ""), names, n=5, cutoff=0)
    raise ValueError(
        f"{type(module).__name__} has no parameter {pattern!r}. The nearest names are {nearest}."
    )


def _constrained(
    weight: Tensor, name: str, base: geoopt.Manifold, dim: int | None, stacked: bool
) -> geoopt.ManifoldParameter:
    if torch.nn.parameter.is_lazy(weight):
        raise ValueError(f"{name} has no shape yet. Run one forward pass first.")
    if weight.ndim < base.ndim:
        raise ValueError(
            f"{name} has the shape {tuple(weight.shape)}, but a point of "
            f"{type(base).__name__} needs {base.ndim} axes."
        )
    values = whole(weight.detach()).clone()
    folded = _folding(base, weight.shape, name, dim, stacked)
    points = folded.fold(values) if folded else values
    if isinstance(unscaled(base), _SQUARE) and points.shape[-1] != points.shape[-2]:
        raise ValueError(f"{name} has the shape {tuple(weight.shape)}, but must be square.")
    if not weight.is_meta:
        with FullPrecision(weight.device):
            nearest = _nearest(points, base, name)
        if nearest is not points:
            values.copy_(folded.unfold(nearest) if folded else nearest)
    return geoopt.ManifoldParameter(
        values, manifold=folded or base, requires_grad=weight.requires_grad
    )


def _folding(
    manifold: geoopt.Manifold, shape: torch.Size, name: str, dim: int | None, stacked: bool
) -> Folded | None:
    """How the weight's axes must be rearranged, if at all."""
    kind, what = unscaled(manifold), type(manifold).__name__
    if stacked and manifold.ndim != 2:
        raise ValueError(f"stacked=True needs a manifold of matrices, and {what} is none.")
    if dim is not None:
        if manifold.ndim != 1:
            raise ValueError(f"dim needs a manifold of vectors, and {what} is none. Leave it out.")
        if not (isinstance(dim, int) and -len(shape) <= dim < len(shape)):
            raise ValueError(f"dim={dim!r} is no axis of {name}, whose shape is {tuple(shape)}.")
        return None if dim in (-1, len(shape) - 1) else Folded(manifold, shape, dim)
    if isinstance(kind, Rotations):
        is_stack = stacked or (len(shape) == 3 and shape[1] == shape[2])
        is_square = len(shape) > 2 and shape[0] == shape[1:].numel()
        return Folded(manifold, shape) if is_square and not is_stack else None
    if not isinstance(kind, geoopt.Stiefel | Orthonormal):
        return None
    if stacked:
        return Folded(manifold, shape, -2) if shape[-2] < shape[-1] else None
    return None if len(shape) == 2 and shape[0] >= shape[1] else Folded(manifold, shape)


def _nearest(given: Tensor, manifold: geoopt.Manifold, name: str) -> Tensor:
    if not given.isfinite().all():
        raise ValueError(f"{name} has entries that are not finite. Initialize it first.")
    x = given.to(working_dtype(given.dtype))
    adapter = adapt(manifold, x)
    # Training leaves a few times the rounding of one projection, and more in a larger matrix.
    growth = x.shape[-2] ** 0.25 if manifold.ndim == 2 else 1
    if adapter.error(x) <= min(growth * adapter.rounding * torch.finfo(x.dtype).eps, TOLERANCE):
        return given
    nearest = adapter.nearest(x)
    if not adapter.error(nearest) <= TOLERANCE:
        raise ValueError(
            f"{name} has no nearest point on {type(manifold).__name__}; a row of zeros has none "
            "on a sphere. Initialize it with other values first."
        )
    return given if is_half(given.dtype) and is_rounded_point(given, nearest) else nearest
