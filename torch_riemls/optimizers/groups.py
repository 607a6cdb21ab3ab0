"""Reads `param_groups`, afresh for each step since schedulers and users edit them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import arguments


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


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor) and value.numel() == 1 else value


class Groups:
    """All parameters in one list, each with its group's `lr`, and the options that they share."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        self._groups = groups
        self.params: list[Tensor] = []
        self.rates: list[float] = []
        for group in groups:
            lr = _plain(group["lr"])
            self.params += group["params"]
            self.rates += [arguments.number("lr", lr, ends="[)")] * len(group["params"])

        self.options: dict[str, Any] = {}
        for name, check in _SHARED_OPTIONS.items():
            value = groups[0].get(name)
            self.options[name] = check(name, _plain(value))
            for group in groups[1:]:
                if group.get(name) != value:
                    raise ValueError(
                        f"Parameter groups may differ only in lr, but {name} is {value!r} in one "
                        f"and {group.get(name)!r} in another. Give it to the optimizer instead."
                    )

    def movable(self, has_gradient: Sequence[bool] | None = None) -> list[int]:
        """Those with a gradient, which may be set by hand; by default, those that ask for one."""
        if has_gradient is None:
            has_gradient = [param.requires_grad and not is_lazy(param) for param in self.params]
        wanted = enumerate(zip(has_gradient, self.rates, strict=True))
        return [i for i, (given, lr) in wanted if given and lr and self.params[i].numel()]

    def select(self, indices: Sequence[int]) -> tuple[list[Tensor], list[str]]:
        """These parameters, and their names for messages."""
        names = [
            f"Parameter {group['param_names'][i]!r}"
            if "param_names" in group
            else f"Parameter {i} of group {g}"
            for g, group in enumerate(self._groups)
            for i in range(len(group["params"]))
        ]
        return [self.params[i] for i in indices], [names[i] for i in indices]
