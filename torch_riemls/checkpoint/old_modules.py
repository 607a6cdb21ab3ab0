"""What releases up to 0.3 put into a constrained module, and so into its pickle.

Each class replaces itself by today's mechanism as soon as it is given the module.
"""

from typing import Any

import geoopt
from torch import nn

from ..interop.kept import keep, remove_load_hook


class KeepManifold:
    """A hook of `load_state_dict`, with each weight's manifold."""

    manifolds: dict[str, geoopt.Manifold]

    def __call__(self, module: nn.Module, incompatible_keys: Any = None) -> None:
        # torch may be running through its hooks, so they are changed in a copy.
        hooks = vars(module)["_load_state_dict_post_hooks"]
        vars(module)["_load_state_dict_post_hooks"] = hooks.copy()
        remove_load_hook(module, self)
        vars(module).pop("_keep_manifold", None)
        for name, manifold in self.manifolds.items():
            if isinstance(getattr(module, name, None), nn.Parameter):
                keep(module, name, manifold)


def upgrade(module: nn.Module) -> None:
    """Replace the module's old hook, if it has one. Those of 0.1 and 0.2 stay until then."""
    if hook := vars(module).get("_keep_manifold"):
        hook.manifolds = {
            name: weight.manifold
            for name, weight in module.named_parameters(recurse=False, remove_duplicate=False)
            if hasattr(weight, "manifold")
        }
        hook(module)


class Conversion:
    """Stood in for the module's `_apply`. It is unpickled before the module has its attributes."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        module = state["module"]

        def finish(attributes: dict[str, Any]) -> None:
            del vars(module)["__setstate__"], attributes["_apply"]
            module.__setstate__(attributes)
            upgrade(module)

        vars(module)["__setstate__"] = finish
