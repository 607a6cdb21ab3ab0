"""torch's parametrizations, mended so that a module which has one is still an ordinary module.

torch gives such a module a class of its own, which refuses pickling and a new parameter. Copies
share that class, so that removing the parametrization from one would break the others.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

Holders = Sequence[tuple[Any, str]]
"""The modules that share one weight, each with the name that it has there."""


class _Replaced(nn.Parameter):
    """An optimizer or a tied layer that still holds it would silently train nothing."""

    @property
    def grad(self) -> None:  # type: ignore[override]
        raise RuntimeError(
            "This parameter was replaced by constrain_spectrum or unconstrain. Make the optimizer "
            "after that call. If the weight is tied, pass a module that holds both layers."
        )


def register(holders: Holders, parametrization: nn.Module) -> nn.Module:
    """Compute a weight from factors that all its holders share. Returns the factors' module."""
    first, first_name = holders[0]
    weight = getattr(first, first_name)
    for module, name in holders:
        order = _parameter_order(module)
        parametrize.register_parametrization(_with_own_class(module), name, parametrization)
        module.parametrizations[name] = first.parametrizations[first_name]
        _with_own_class(module).parametrizations.parameter_order = order
    _retire(weight)
    return first.parametrizations[first_name]


def remove(holders: Holders) -> None:
    """Undo `register`: the weight becomes one parameter, in its old place in each module."""
    factors = holders[0][0].parametrizations[holders[0][1]]
    requires_grad = any(factor.requires_grad for factor in factors.parameters())
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        weight = nn.Parameter(factors().detach(), requires_grad)
    for module, name in holders:
        order = _parameter_order(module)
        parametrize.remove_parametrizations(_with_own_class(module), name)
        delattr(module, name)  # torch leaves a buffer if gradients are off
        setattr(module, name, weight)
        parameters = vars(module)["_parameters"]
        for key in sorted(parameters, key=lambda key: order.get(key, len(order))):
            parameters[key] = parameters.pop(key)
    for factor in factors.parameters():
        _retire(factor)


def _retire(param: nn.Parameter) -> None:
    param.__class__ = _Replaced


def _parameter_order(module: Any) -> dict[str, int]:
    """As it was before any weight was parametrized."""
    present = {name: place for place, name in enumerate(vars(module)["_parameters"])}
    return getattr(getattr(module, "parametrizations", None), "parameter_order", present)


def _with_own_class(module: Any) -> Any:
    if parametrize.is_parametrized(module):
        _inject(module, parametrize.type_before_parametrizations(module), module.parametrizations)
    return module


def _blank(base: type[nn.Module], names: Sequence[str]) -> nn.Module:
    """An uninitialized module that computes these weights. Pickles name this function."""
    module = base.__new__(base)
    _inject(module, base, names)
    return module


def _inject(module: Any, base: Any, names: Sequence[str]) -> None:
    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        with torch.no_grad():  # a recurrent layer puts its computed weights into its state
            state = getattr(base, "__getstate__", vars)(self)
        return _blank, (base, list(self.parametrizations)), state

    def assign(self: Any, name: str, value: Any) -> None:
        is_weight = isinstance(value, nn.Parameter) and parametrize.is_parametrized(self, name)
        base.__setattr__(self, name, value.detach() if is_weight else value)

    methods = {"__reduce_ex__": reduce, "__setattr__": assign}
    module.__class__ = type(f"Parametrized{base.__name__}", (base,), methods)
    for name in names:
        parametrize._inject_property(module, name)  # noqa: SLF001
