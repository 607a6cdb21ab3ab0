"""Keeps a weight's manifold when torch replaces the parameter by a plain one.

Loading by assignment, converting a module and sharding it all do that. So the module that owns
the weight remembers the manifold.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary, ref

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from .interop.sharding import is_sharded

# The modules that own a weight which `constrain` has marked, and their copies, by id.
_owners: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


class KeepManifold:
    """Constrains a module's weights again after it has been loaded or converted."""

    def __init__(self) -> None:
        self.manifolds: dict[str, geoopt.Manifold] = {}

    @classmethod
    def install(cls, module: nn.Module, name: str, manifold: geoopt.Manifold) -> None:
        if "_keep_manifold" not in vars(module):
            vars(module)["_keep_manifold"] = hook = cls()
            module.register_load_state_dict_post_hook(hook)
        vars(module)["_apply"] = _Conversion(module)
        vars(module)["_keep_manifold"].manifolds[name] = manifold

    def __call__(self, module: nn.Module, incompatible_keys: Any = None) -> None:
        self.restore(module, self.manifolds)

    @staticmethod
    def restore(module: nn.Module, manifolds: dict[str, geoopt.Manifold]) -> None:
        for name, manifold in manifolds.items():
            weight: Any = getattr(module, name, None)
            if weight is not None and is_sharded(weight):
                weight.manifold = manifold
            elif type(weight) is nn.Parameter:
                constrained = geoopt.ManifoldParameter(
                    weight.detach(), manifold=manifold, requires_grad=weight.requires_grad
                )
                constrained.grad = weight.grad
                if torch.__future__.get_swap_module_params_on_conversion():
                    torch.utils.swap_tensors(weight, constrained)  # an optimizer may hold it
                else:
                    setattr(module, name, constrained)


class _Conversion:
    """Takes the place of one module's `_apply`, behind `to` and its kin, which have no hook."""

    def __init__(self, module: nn.Module) -> None:
        self.__setstate__({"module": module})

    def __getstate__(self) -> dict[str, Any]:
        return {"module": self._module()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._module = ref(state["module"])  # a cycle would keep a deleted model's memory
        _owners[id(state["module"])] = state["module"]

    def __call__(self, convert: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        # A shallow copy of the module shares this object, and only the caller knows which it meant.
        nearby = sys._getframe(1).f_locals.values()  # noqa: SLF001
        owners = (x for x in nearby if isinstance(x, nn.Module) and vars(x).get("_apply") is self)
        module: Any = next(owners, self._module())
        weights = module.named_parameters(recurse=False, remove_duplicate=False)
        manifolds = {
            name: weight.manifold for name, weight in weights if hasattr(weight, "manifold")
        }
        result = type(module)._apply(module, convert, *args, **kwargs)  # noqa: SLF001
        KeepManifold.restore(module, manifolds)
        return result


# For `ManifoldParameter`s that were assigned to a module without `constrain`.
_assigned: WeakKeyDictionary[nn.Module, dict[str, geoopt.Manifold]] = WeakKeyDictionary()


def _note_assignment(module: nn.Module, name: str, param: Any) -> None:
    if not isinstance(module, Hashable):
        return
    if isinstance(param, geoopt.ManifoldParameter):
        _assigned.setdefault(module, {})[name] = param.manifold
    elif module in _assigned and not is_sharded(param):
        _assigned[module].pop(name, None)


register_module_parameter_registration_hook(_note_assignment)


def restore_after_sharding(params: Sequence[Tensor]) -> None:
    """Give each sharded parameter the manifold of the one that it has replaced."""
    bare = {id(p): p for p in params if is_sharded(p) and not hasattr(p, "manifold")}
    for module in (*_owners.values(), *_assigned) if bare else ():
        hook = vars(module).get("_keep_manifold")
        assigned = _assigned.get(module, {}) if isinstance(module, Hashable) else {}
        for name, manifold in ((hook.manifolds if hook else {}) | assigned).items():
            if (param := bare.get(id(getattr(module, name, None)))) is not None:
                vars(param)["manifold"] = manifold
