"""Keeps the manifold of a `ManifoldParameter` that is assigned without `constrain`, and sharded.

FSDP puts a plain `DTensor` in its place and keeps no trace of it, so the weight would train without
its constraint, and nothing could tell afterwards. Only hooks on assigning and on copying can know.
They are registered when a program first makes such a parameter itself, and they change no module.
"""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import geoopt
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from .kept import keep
from .modules import after_unpickling
from .sharding import is_sharded

_assigned: WeakKeyDictionary[nn.Module, dict[str, geoopt.Manifold]] = WeakKeyDictionary()


def restore_after_sharding(params: Sequence[Tensor]) -> None:
    """Give each sharded parameter the manifold of the one that it has replaced."""
    bare = {id(p) for p in params if is_sharded(p) and not hasattr(p, "manifold")}
    for module, manifolds in list(_assigned.items()) if bare else ():
        for name in [name for name in manifolds if id(getattr(module, name, None)) in bare]:
            keep(module, name, manifolds[name])


def forget(module: nn.Module, name: str) -> None:
    if isinstance(module, Hashable) and module in _assigned:
        _assigned[module].pop(name, None)


def _note_assignment(module: nn.Module, name: str, param: Any) -> None:
    if isinstance(param, geoopt.ManifoldParameter) and isinstance(module, Hashable):
        _assigned.setdefault(module, {})[name] = param.manifold
    elif not is_sharded(param):
        forget(module, name)


def _note_copy(module: nn.Module) -> None:
    for name, param in vars(module).get("_parameters", {}).items():
        _note_assignment(module, name, param)


@cache
def _watch_assignments() -> None:
    register_module_parameter_registration_hook(_note_assignment)
    after_unpickling(_note_copy)


def _on_creation(param: Tensor, *args: Any, **kwargs: Any) -> None:
    _watch_assignments()


geoopt.ManifoldParameter.__init__ = _on_creation  # geoopt does all its work in `__new__`
