"""The parameters that a user passes to a function, and how messages name them and their entries."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .blocks import as_real, real_size
from .parameters import check_supported, refuse_foreign_manifolds

_MOST_NAMED = 6
_BAD_PARAMS = (
    "params must be a tensor, a list or a dict of tensors, or pairs of a name and a tensor, such "
    "as model.named_parameters()."
)


class NamedParameters:
    """Takes a tensor, tensors, a dict of names, pairs of a name and a tensor, or groups of these.

    Attributes:
        keys: Each parameter's name, or its position if it has none.
        trainable: Those that require a gradient and are not empty.
        labels: For each of those, how a message begins that is about it.
    """

    def __init__(self, params: Tensor | Iterable[Any]) -> None:
        pairs = _pairs(params)
        self.keys: list[Any] = [key for key, _ in pairs]
        self.tensors: list[Tensor] = [param for _, param in pairs]
        free = [(key, param) for key, param in pairs if param.requires_grad and param.numel()]
        if not free:
            raise ValueError("No parameter can move: each is empty, or has requires_grad=False.")
        self.trainable = [param for _, param in free]
        self.trainable_keys = [key for key, _ in free]
        self.labels = [f"Parameter {key!r}" for key, _ in free]
        for param, label in zip(self.trainable, self.labels, strict=True):
            if not param.is_leaf:
                raise ValueError(
                    f"{label} is computed from other tensors, as a slice is. Pass those, or make "
                    "it a parameter with detach().clone().requires_grad_()."
                )
        refuse_foreign_manifolds(self.trainable)
        check_supported(self.trainable, self.labels)

    def describe(self, mask: Tensor) -> str:
        """Names the entries in a mask over the real numbers of the trainable parameters."""
        pieces = mask.split([real_size(param) for param in self.trainable])
        names = []
        for label, param, piece in zip(self.labels, self.trainable, pieces, strict=True):
            entries = piece.view(*param.shape, -1).any(-1).nonzero().tolist()
            if entries and param.numel() > 1:
                names.append(f"{label} at {listed([str(entry) for entry in entries])}")
            elif entries:
                names.append(label)
        return listed(names, "; ")

    def like_given(self, rows: Tensor) -> list[Tensor] | dict[Any, Tensor]:
        """A tensor like each parameter, from the trainable ones' columns; zeros for the others."""
        pieces = rows.split_with_sizes([real_size(p) // len(rows) for p in self.trainable], -1)
        found = dict(zip(map(id, self.trainable), pieces, strict=True))
        tensors = [torch.zeros_like(param) for param in self.tensors]
        for param, tensor in zip(self.tensors, tensors, strict=True):
            if id(param) in found:
                as_real(tensor).copy_(found[id(param)].reshape(as_real(tensor).shape))
        is_named = self.keys != list(range(len(tensors)))
        return dict(zip(self.keys, tensors, strict=True)) if is_named else tensors

    def with_frozen(self, columns: Tensor) -> Tensor:
        """The trainable parameters' columns, with zeros put in for those of the others."""
        free = {id(param) for param in self.trainable}
        is_free = torch.cat(
            [
                columns.new_full((real_size(p),), id(p) in free, dtype=torch.bool)
                for p in self.tensors
            ]
        )
        whole = columns.new_zeros(*columns.shape[:-1], len(is_free))
        whole[..., is_free] = columns
        return whole


def listed(words: Sequence[str], separator: str = ", ") -> str:
    rest = len(words) - _MOST_NAMED
    return separator.join(words[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def _pairs(params: Tensor | Iterable[Any]) -> list[tuple[Any, Tensor]]:
    if isinstance(params, Mapping | torch.nn.ParameterDict):
        params = params.items()
    if not isinstance(params, Iterable):
        raise ValueError(_BAD_PARAMS)
    items: list[Any] = []
    for item in [params] if isinstance(params, Tensor) else params:
        if isinstance(item, dict) and (item.get("weight_decay") or item.get("maximize")):
            raise ValueError(
                "A group's weight_decay or maximize has no effect here. Write the penalty and the "
                "sign into your function, and pass the parameters alone."
            )
        group = item["params"] if isinstance(item, dict) else [item]
        items += [group] if isinstance(group, Tensor) else group
    pairs = [item if isinstance(item, tuple) else (i, item) for i, item in enumerate(items)]
    if not all(len(pair) == 2 and isinstance(pair[1], Tensor) for pair in pairs):
        raise ValueError(_BAD_PARAMS)
    return pairs
