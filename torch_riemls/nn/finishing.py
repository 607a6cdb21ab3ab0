"""What a trained model needs: weights that are valid again after averaging, or plain ones."""

import torch
from torch import Tensor

from ..geometry.adapted.adapter import TOLERANCE
from ..interop import assigned, parametrized
from ..interop.kept import constraint_of, release
from ..interop.sharding import is_sharded, whole
from .constraining import Module
from .points import error, nearest, write
from .slots import Slot, find_weights


@torch.no_grad()
def project(module: Module) -> Module:
    """Move every constrained weight to its nearest valid point, in place; return the module.

    Call it after averaging weights, or after other code has set them. A weight that is valid keeps
    its values. If one has no nearest point, it raises a `ValueError`, and none has changed. On a
    sharded model, call this on all ranks.

    Examples:
        >>> import geoopt
        >>> from torch_riemls.nn import constrain
        >>> layer = constrain(torch.nn.Linear(2, 1), "weight", geoopt.Sphere())
        >>> layer.weight = torch.nn.Parameter(torch.tensor([[3.0, 4.0]]))
        >>> project(layer).weight.detach()
        tensor([[0.6000, 0.8000]])
    """
    changes = [change for slot, *_ in find_weights(module, "*") for change in _projected(slot)]
    for param, values in changes:
        write(param, values)
    return module


def _projected(slot: Slot) -> list[tuple[Tensor, Tensor]]:
    """The parameters of this weight that must change, with their new values."""
    if spectrum := slot.spectrum:
        factors = list(slot.content.parameters(recurse=False))
        values = [whole(factor) for factor in factors]
        pairs = zip(values, map(constraint_of, factors), strict=True)
        if values[0].is_meta or all(not m or error(x, m) <= TOLERANCE / 10 for x, m in pairs):
            return []
        # Projecting each factor on its own would move their product farther than is needed.
        return list(zip(factors, spectrum.right_inverse(spectrum(*values)), strict=True))
    if slot.is_computed or not (manifold := constraint_of(slot.content)):
        return []
    present = whole(slot.content.detach())
    valid = nearest(present, manifold, slot.name)
    return [] if valid is present else [(slot.content, valid)]


@torch.inference_mode(False)
def unconstrain(module: Module, name: str = "*") -> Module:
    """Make weights plain parameters again, with their values and names; return the module.

    A model that is freed of all constraints loads without this package or geoopt, from its
    `state_dict` or pickled. Weights that have no constraint are left alone.

    Args:
        name: That of the weight, or a glob pattern, as in `constrain`.

    Examples:
        >>> from torch_riemls.nn import constrain_spectrum
        >>> layer = constrain_spectrum(torch.nn.Linear(5, 4), "weight", rank=2)
        >>> list(unconstrain(layer).state_dict())
        ['weight', 'bias']
    """
    weights = find_weights(module, name)
    for slot, *_ in weights:
        if slot.spectrum and (len(slot.content) > 1 or is_sharded(slot.content.original0)):
            raise ValueError(
                f"{slot.name} is sharded, or has another parametrization on top. Load the model's "
                "state_dict into a copy that has only the constraints, and unconstrain that."
            )
    for slots in weights:
        if slots[0].spectrum:
            parametrized.remove([(slot.owner, slot.attribute) for slot in slots])
        elif not slots[0].is_computed:
            for slot in slots:
                release(slot.owner, slot.attribute)
                assigned.forget(slot.owner, slot.attribute)
    return module
