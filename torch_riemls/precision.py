"""Keeps this package's own arithmetic at full precision, whatever mode the user has set.

TF32 and autocast round the inputs of matrix products to three digits or fewer. A loss can bear
that, but a weight that must stay orthonormal to six digits cannot.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

# The relative rounding of a product's inputs under each of torch's reduced settings.
_EPS = {"high": 2.0**-10, "tf32": 2.0**-10, "medium": 2.0**-7, "bf16": 2.0**-7}
# From torch 2.9 on, each backend has a setting of its own beside the global one.
_BACKENDS: list[Any] = [
    backend
    for backend in (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    if hasattr(backend, "fp32_precision")
]


def _global_setting() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # torch has no global answer if only a backend's was set
        return None


class FullPrecision:
    """A context without TF32 or autocast. `as_user` steps out of it for a call of the user's code.

    Args:
        device: Autocast is turned off for its kind, and for the CPU.

    Attributes:
        product_eps: The rounding of float32 matrix products in the user's mode; 0 if it is exact.
    """

    def __init__(self, device: torch.device) -> None:
        self._kinds = list(filter(torch.amp.is_autocast_available, {"cpu", device.type}))
        self._autocast_kinds: list[str] = []
        self._global_setting: str | None = None
        self._backend_settings: list[str] = []
        self.product_eps = 0.0

    def __enter__(self) -> "FullPrecision":
        self._leave_user_mode()
        return self

    def __exit__(self, *exception: object) -> None:
        self.restore_user_mode()

    def as_user(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call it in the user's mode. If it changes that mode, the change lasts."""
        differs = bool(self._autocast_kinds or self._global_setting or self._backend_settings)
        if differs:
            self.restore_user_mode()
        try:
            return function(*arguments)
        finally:
            if differs or _global_setting() != "highest":
                self._leave_user_mode()

    def _leave_user_mode(self) -> None:
        self._autocast_kinds = list(filter(torch.is_autocast_enabled, self._kinds))
        for kind in self._autocast_kinds:
            torch.set_autocast_enabled(kind, False)
        settings = [backend.fp32_precision for backend in _BACKENDS]
        in_force = settings or [torch.get_float32_matmul_precision()]
        if _EPS.keys().isdisjoint(in_force):
            return
        self.product_eps = max(_EPS.get(setting, 0.0) for setting in in_force)
        self._backend_settings = settings
        self._global_setting = _global_setting()
        if self._global_setting is not None:
            torch.set_float32_matmul_precision("highest")
        for backend in _BACKENDS:
            backend.fp32_precision = "ieee"

    def restore_user_mode(self) -> None:
        """A second call does nothing."""
        for kind in self._autocast_kinds:
            torch.set_autocast_enabled(kind, True)
        if self._global_setting is not None:
            torch.set_float32_matmul_precision(self._global_setting)
        for backend, setting in zip(_BACKENDS, self._backend_settings, strict=False):
            backend.fp32_precision = "none"  # it may have been inheriting its value
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting
        self._autocast_kinds, self._global_setting, self._backend_settings = [], None, []
