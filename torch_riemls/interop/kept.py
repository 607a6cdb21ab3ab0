"""Keeps a weight's manifold when other code puts a plain parameter in its place.

Assignment, conversion, `from_pretrained`, accelerate's loading and FSDP all do that, and the weight
would then train without its constraint. Most write to the module's private dict of parameters, for
which torch has no hook. So a constrained module gets a dict that remembers the manifolds.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import geoopt
import torch
from torch import Tensor, nn

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


class ConstrainedParameters(dict[str, Any]):
    """A module's parameters by name. One that takes a constrained weight's place gets its manifold.

    Its values stay as they are given, since they may be a checkpoint's, or not yet initialized.
    """

    def __init__(
        self, parameters: Any = (), manifolds: Mapping[str, geoopt.Manifold] | None = None
    ):
        super().__init__(parameters)
        self.manifolds = dict(manifolds or {})
        self.restore()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self), self.manifolds)

    def __setitem__(self, name: str, weight: Any) -> None:
        if isinstance(weight, nn.Parameter):
            own = constraint_of(weight)
            if (kept := self.manifolds.get(name, own)) is not own:
                _check_replacement(name, weight, kept)
            if manifold := own or kept:
                self.manifolds[name] = manifold
                _mark(weight, manifold)
        super().__setitem__(name, weight)

    def items(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        """A conversion runs through these, and may swap each one's class and attributes away."""
        for name, weight in super().items():
            manifold = getattr(weight, "manifold", None)
            yield name, weight
            if manifold is not None and name in self.manifolds and not hasattr(weight, "manifold"):
                _mark(weight, manifold)

    def restore(self) -> None:
        for name, manifold in self.manifolds.items():
            if isinstance(weight := self.get(name), nn.Parameter) and not constraint_of(weight):
                _mark(weight, manifold)


def keep(module: nn.Module, name: str, manifold: geoopt.Manifold) -> None:
    """Put the module's parameter on this manifold, and all that later take its place."""
    if not isinstance(parameters := vars(module)["_parameters"], ConstrainedParameters):
        parameters = vars(module)["_parameters"] = ConstrainedParameters(parameters)
        module.register_load_state_dict_post_hook(_after_loading)
    parameters.manifolds[name] = manifold
    _mark(parameters[name], manifold)


def release(module: nn.Module, name: str) -> None:
    """Undo `keep`. With its last constraint, the module loses all trace of this package."""
    parameters = vars(module)["_parameters"]
    vars(parameters[name]).pop("manifold", None)
    if type(parameters[name]) is geoopt.ManifoldParameter:
        parameters[name].__class__ = nn.Parameter
    if isinstance(parameters, ConstrainedParameters):
        parameters.manifolds.pop(name, None)
        if parameters.manifolds.keys().isdisjoint(parameters):
            vars(module)["_parameters"] = dict(parameters)
            remove_load_hook(module, _after_loading)


def remove_load_hook(module: nn.Module, hook: Any) -> None:
    hooks = vars(module)["_load_state_dict_post_hooks"]
    for key in [key for key, each in hooks.items() if each is hook]:
        del hooks[key]


def constraint_of(weight: Tensor) -> geoopt.Manifold | None:
    """accelerate rebuilds a `ManifoldParameter` with geoopt's default, which constrains nothing."""
    manifold = getattr(weight, "manifold", None)
    return None if type(manifold) is geoopt.Euclidean else manifold


def is_same_manifold(a: Any, b: Any) -> bool:
    """Whether two manifolds, or two of their settings, are equal."""
    if a is b:
        return True
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.shape == b.shape and (a.is_meta or b.is_meta or torch.allclose(a, b.to(a), atol=0))
    if isinstance(a, nn.Module) and type(a) is type(b):
        first, second = _settings(a), _settings(b)
        return first.keys() == second.keys() and all(
            is_same_manifold(first[key], second[key]) for key in first
        )
    return type(a) is type(b) and repr(a) == repr(b)


def _settings(manifold: nn.Module) -> dict[str, Any]:
    tensors = dict([*manifold.named_parameters("", False), *manifold.named_buffers("", False)])
    plain = {key: value for key, value in vars(manifold).items() if key not in _OF_EVERY_MODULE}
    return plain | tensors | dict(manifold.named_children())


def _mark(weight: Tensor, manifold: geoopt.Manifold) -> None:
    """In place, since optimizers, tied layers, hooks and FSDP hold on to this very parameter."""
    if type(weight) is nn.Parameter:
        weight.__class__ = geoopt.ManifoldParameter
    vars(weight)["manifold"] = manifold


def _check_replacement(name: str, weight: Tensor, kept: geoopt.Manifold) -> None:
    own = constraint_of(weight)
    if not (is_same_manifold(own, kept) if own else kept.check_point(weight)):
        what = f"on {own!r}" if own else f"of the shape {tuple(weight.shape)}"
        raise ValueError(
            f"{name} is constrained to {kept!r}, so a parameter {what} cannot take its place. "
            "Call torch_riemls.nn.unconstrain first, and constrain the new one."
        )


def _after_loading(module: nn.Module, incompatible_keys: Any) -> None:
    """Loading can swap a parameter's class and attributes away, as a conversion can."""
    if isinstance(parameters := vars(module)["_parameters"], ConstrainedParameters):
        parameters.restore()
