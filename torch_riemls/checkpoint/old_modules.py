"""What releases up to 0.3 put into a constrained module, and so into its pickle."""

from typing import Any

from torch import nn

from ..interop.kept import keep, remove_load_hook
from ..interop.modules import after_unpickling


class KeepManifold:
    """Was a hook of `load_state_dict`. It is unpickled before its module, and cannot reach that."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        after_unpickling(_upgrade)


class Conversion:
    """Stood in for the module's `_apply`."""


def _upgrade(module: nn.Module) -> None:
    """Replace the module's old hook, if it has one, by today's mechanism."""
    if hook := vars(module).pop("_keep_manifold", None):
        vars(module).pop("_apply", None)
        remove_load_hook(module, hook)
        for name, weight in list(module.named_parameters(recurse=False, remove_duplicate=False)):
            if hasattr(weight, "manifold"):
                keep(module, name, weight.manifold)
