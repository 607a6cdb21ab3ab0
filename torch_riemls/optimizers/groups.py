"""Reads `param_groups`, afresh for each step since schedulers and users edit them."""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import arguments
from ..manifolds.box import Box
from ..solve.preconditioning import filled
from ..space.blocks import manifold_of
from ..space.product import Space


def _optional(check: Callable[..., Any], **limits: Any) -> Callable[[str, Any], Any]:
    return lambda name, value: None if value is None else check(name, value, **limits)


# torch accepts a negative tolerance, which is never met.
_SHARED_OPTIONS: dict[str, Callable[[str, Any], Any]] = {
    "max_iter": lambda name, value: arguments.count(name, value, least=0),
    "max_eval": _optional(arguments.count),
    "tolerance_grad": _optional(arguments.number, low=-math.inf, ends="[]"),
    "tolerance_change": _optional(arguments.number, low=-math.inf, ends="[]"),
    "history_size": _optional(arguments.count),
    "maximize": lambda name, value: bool(value),
}

# Options of torch's optimizers that change their results.
_FOREIGN_OPTIONS = (
    *("momentum", "dampening", "nesterov", "betas", "amsgrad", "eps", "alpha", "centered"),
    *("rho", "lr_decay", "momentum_decay", "decoupled_weight_decay", "etas", "step_sizes"),
)


def refuse_ignored_options(
    group: dict[str, Any], defaults: Container[str], keywords: Iterable[str]
) -> None:
    """Those set in the group that only other optimizers, or only our constructor, would heed."""
    for name in (*_FOREIGN_OPTIONS, *keywords):
        if name not in defaults and arguments.plain(group.get(name)) not in (None, False):
            mend = "Remove it" if name in _FOREIGN_OPTIONS else "Give it to the optimizer instead"
            raise ValueError(f"{name} in a parameter group would have no effect here. {mend}.")


class Groups:
    """All parameters in one list, and the options that the groups share.

    Attributes:
        rates: For each parameter, its group's `lr`; likewise `decays`, its `weight_decay`.
    """

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        self._groups = groups
        self.params: list[Tensor] = []
        self.rates: list[float] = []
        self.decays: list[float] = []
        for group in groups:
            self.params += group["params"]
            for name, values in (("lr", self.rates), ("weight_decay", self.decays)):
                number = arguments.number(name, arguments.plain(group[name]), ends="[)")
                values += [number] * len(group["params"])

        self.options: dict[str, Any] = {}
        for name, check in _SHARED_OPTIONS.items():
            value = groups[0].get(name)
            self.options[name] = check(name, arguments.plain(value))
            for group in groups[1:]:
                if group.get(name) != value:
                    raise ValueError(
                        f"Parameter groups may differ only in lr and weight_decay, but {name} is "
                        f"{value!r} in one and {group.get(name)!r} in another. Give it to the "
                        "optimizer instead."
                    )

    @property
    def device(self) -> torch.device:
        trainable = (param for param in self.params if param.requires_grad)
        return next((param.device for param in chain(trainable, self.params)), torch.device("cpu"))

    @property
    def must_agree(self) -> object:
        """The options that would make ranks move differently. They may differ in when to stop."""
        return self.rates, self.decays, self.options["maximize"], self.options["history_size"]

    def decay(self, space: Space, indices: Sequence[int]) -> Tensor | None:
        """For each entry of the space its `weight_decay`, or 0 if curved. `None` if all are 0."""
        is_plain = (isinstance(manifold_of(self.params[i])[0], Box | None) for i in indices)
        decays = [self.decays[i] * each for i, each in zip(indices, is_plain, strict=True)]
        return space.layout.gather(filled(space.params, decays)) if any(decays) else None

    def movable(self, has_gradient: Sequence[bool] | None = None) -> list[int]:
        """Those with a gradient, which may be set by hand; by default, those that ask for one."""
        if has_gradient is None:
            has_gradient = [param.requires_grad and not is_lazy(param) for param in self.params]
        wanted = enumerate(zip(has_gradient, self.rates, strict=True))
        return [i for i, (given, lr) in wanted if given and lr and self.params[i].numel()]

    def select(self, indices: Sequence[int]) -> tuple[list[Tensor], list[str]]:
        """These parameters, and their names for messages."""
        names = self.names()
        return [self.params[i] for i in indices], [names[i] for i in indices]

    def names(self) -> list[str]:
        return [
            f"Parameter {group['param_names'][i]!r}"
            if "param_names" in group
            else f"Parameter {i} of group {g}"
            for g, group in enumerate(self._groups)
            for i in range(len(group["params"]))
        ]
