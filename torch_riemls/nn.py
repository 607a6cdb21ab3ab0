"""Constrain a module's weight to a manifold."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from .geometry.adapted.adapter import TOLERANCE
from .geometry.adapted.corrections import adapt, unscaled
from .manifolds.folded import Folded
from .manifolds.orthonormal import Orthonormal, Rotations
from .precision import FullPrecision

__all__ = ["constrain"]

_SQUARE = (geoopt.SymmetricPositiveDefinite, geoopt.UpperHalf, geoopt.BoundedDomain, Rotations)


def constrain(module: torch.nn.Module, name: str, manifold: geoopt.Manifold) -> torch.nn.Module:
    """Replace a weight by a `ManifoldParameter` at the nearest valid point; return the module.

    The weight keeps its name and shape, and its values if they are valid. Call this before making
    the optimizer, and before tying weights.

    On `Stiefel`, `ComplexStiefel` and `Grassmann` the weight is seen as the matrix
    `weight.flatten(1)`, whose columns are made orthonormal, or whose rows if it is wide. So it is
    on `Rotations` if that matrix is square, except that a shape (N, n, n) is always N rotations.

    Args:
        name: That of the parameter; it may be dotted, as in `named_parameters`.

    Examples:
        >>> layer = constrain(torch.nn.Linear(5, 2), "weight", geoopt.Stiefel())
        >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(2), atol=1e-5)
        True
    """
    if not isinstance(manifold, geoopt.Manifold):
        raise ValueError(
            f"manifold must be an instance, such as geoopt.Stiefel(), not {manifold!r}"
        )
    weights = dict(module.named_parameters(remove_duplicate=False))
    if name not in weights:
        raise ValueError(f"{type(module).__name__} has no parameter {name!r}, only {list(weights)}")
    weight = weights[name]
    if torch.nn.parameter.is_lazy(weight):
        raise ValueError(f"{name} has no shape yet. Run one forward pass first.")
    if weight.ndim < manifold.ndim:
        raise ValueError(
            f"{name} has the shape {tuple(weight.shape)}, but a point of "
            f"{type(manifold).__name__} needs {manifold.ndim} axes."
        )

    values = weight.detach().clone()
    matrix, base = values, manifold
    if _needs_folding(unscaled(manifold), weight.shape):
        manifold = Folded(base, weight.shape)
        matrix = manifold.fold(values)
    if isinstance(unscaled(base), _SQUARE) and matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} has the shape {tuple(weight.shape)}, but must be square.")
    parameter = geoopt.ManifoldParameter(
        values, manifold=manifold, requires_grad=weight.requires_grad
    )
    with FullPrecision(weight.device):
        nearest = _nearest(matrix, base, name)
    if nearest is not matrix:
        values.copy_(nearest if manifold is base else manifold.unfold(nearest))

    path, _, attribute = name.rpartition(".")
    owner = module.get_submodule(path)
    setattr(owner, attribute, parameter)
    _KeepManifold.install(owner, attribute, manifold)
    return module


def _needs_folding(manifold: geoopt.Manifold, shape: torch.Size) -> bool:
    """Whether the weight is to be seen as one matrix, and is not already a tall one."""
    if isinstance(manifold, Rotations):
        is_batch = len(shape) == 3 and shape[1] == shape[2]
        return len(shape) > 2 and shape[0] == shape[1:].numel() and not is_batch
    is_tall_matrix = len(shape) == 2 and shape[0] >= shape[1]
    return isinstance(manifold, geoopt.Stiefel | Orthonormal) and not is_tall_matrix


def _nearest(x: Tensor, manifold: geoopt.Manifold, name: str) -> Tensor:
    if not x.isfinite().all():
        raise ValueError(f"{name} has entries that are not finite. Initialize it first.")
    adapter = adapt(manifold, x)
    if adapter.error(x) <= adapter.rounding * torch.finfo(x.dtype).eps:
        return x
    nearest = adapter.nearest(x)
    if not adapter.error(nearest) <= TOLERANCE:
        raise ValueError(
            f"{name} has no nearest point on {type(manifold).__name__}; a row of zeros has none "
            "on a sphere. Initialize it with other values first."
        )
    return nearest


class _KeepManifold:
    """Loading by assignment or by swapping leaves a plain parameter. This constrains it again."""

    def __init__(self) -> None:
        self.manifolds: dict[str, geoopt.Manifold] = {}

    @classmethod
    def install(cls, module: torch.nn.Module, name: str, manifold: geoopt.Manifold) -> None:
        if "_keep_manifold" not in vars(module):
            vars(module)["_keep_manifold"] = hook = cls()
            module.register_load_state_dict_post_hook(hook)
        vars(module)["_keep_manifold"].manifolds[name] = manifold

    def __call__(self, module: torch.nn.Module, incompatible_keys: Any) -> None:
        for name, manifold in self.manifolds.items():
            weight = getattr(module, name)
            if type(weight) is torch.nn.Parameter:
                constrained = geoopt.ManifoldParameter(
                    weight.detach(), manifold=manifold, requires_grad=weight.requires_grad
                )
                if torch.__future__.get_swap_module_params_on_conversion():
                    torch.utils.swap_tensors(weight, constrained)  # an optimizer may hold it
                else:
                    setattr(module, name, constrained)
