"""Finds a module's weights by name, whether they are parameters or are computed from factors."""

import difflib
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from torch import nn

from .spectrum import Spectrum


class Slot(NamedTuple):
    """An attribute of a submodule that holds a weight.

    Attributes:
        name: The whole dotted path.
        content: The parameter, or torch's `ParametrizationList` if the weight is computed.
    """

    name: str
    owner: Any
    attribute: str
    content: Any

    @property
    def is_computed(self) -> bool:
        return isinstance(self.content, nn.Module)

    @property
    def spectrum(self) -> Spectrum | None:
        first = self.content[0] if self.is_computed else None
        return first if isinstance(first, Spectrum) else None


def find_weights(module: nn.Module, pattern: str) -> list[list[Slot]]:
    """For each weight with a matching name, all slots that hold it. A matching one comes first."""
    if not isinstance(module, nn.Module) or not isinstance(pattern, str):
        raise ValueError(
            'Pass a module and the name of its weight, as in (layer, "weight"), not a '
            f"{type(module).__name__} and a {type(pattern).__name__}."
        )
    slots = _slots(module)
    matches = [slot for slot in slots if slot.name == pattern]
    matches = matches or [slot for slot in slots if fnmatchcase(slot.name, pattern)]
    if not matches and pattern != "*":
        names = [slot.name for slot in slots]
        nearest = difflib.get_close_matches(pattern.replace("*", ""), names, n=5, cutoff=0)
        raise ValueError(
            f"{type(module).__name__} has no parameter {pattern!r}. The nearest names are "
            f"{nearest}."
        )
    holders: dict[int, dict[tuple[int, str], Slot]] = {id(slot.content): {} for slot in matches}
    for slot in (*matches, *slots):
        if id(slot.content) in holders:
            holders[id(slot.content)].setdefault((id(slot.owner), slot.attribute), slot)
    return [list(each.values()) for each in holders.values()]


def _slots(module: nn.Module) -> list[Slot]:
    slots, factor_lists = [], set()
    for path, owner in module.named_modules(remove_duplicate=False):
        if id(owner) in factor_lists:  # a spectrum's factors are no weights of the user's
            continue
        contents: dict[str, Any] = dict(
            owner.named_parameters(recurse=False, remove_duplicate=False)
        )
        if nn.utils.parametrize.is_parametrized(owner):
            contents.update(owner.get_submodule("parametrizations").items())
        for attribute, content in contents.items():
            slots.append(Slot(f"{path}.{attribute}".lstrip("."), owner, attribute, content))
            if slots[-1].spectrum:
                factor_lists.add(id(content))
    return slots
