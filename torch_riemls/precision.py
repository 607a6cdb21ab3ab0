"""Keeps this package's own arithmetic at full precision, whatever mode the user has set.

TF32 and autocast round the inputs of matrix products to three digits or fewer. A loss can bear
that, but a weight that must stay orthonormal to six digits cannot.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., Any])

HALF_DTYPES = torch.bfloat16, torch.float16
# The relative rounding of a product's inputs under each of torch's reduced settings.
REDUCED_EPS = {"tf32": 2.0**-10, "bf16": 2.0**-7}
# Each backend has a setting of its own, beside the global one.
_BACKENDS: list[Any] = [torch.backends.cuda.matmul, cast(Any, torch.backends.mkldnn).matmul]
# A CPU adds a dot product's terms in a few running sums. In float32, those of a longer vector grow
# until each new term is mostly rounded away.
LONGEST_SUM = 2**20


def is_half(dtype: torch.dtype) -> bool:
    return dtype in HALF_DTYPES


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which the geometry is computed."""
    return torch.float32 if is_half(dtype) else dtype


def has_inexact_sums(v: Tensor) -> bool:
    return v.dtype is torch.float32 and v.is_cpu


def dot(u: Tensor, v: Tensor) -> Tensor:
    """`torch.dot`, accurate for vectors of any length."""
    if u.numel() <= LONGEST_SUM or not has_inexact_sums(u):
        return u.dot(v)
    return torch.stack(list(map(torch.dot, u.split(LONGEST_SUM), v.split(LONGEST_SUM)))).sum()


def norm(v: Tensor) -> Tensor:
    """Likewise, a vector's length."""
    if v.numel() <= LONGEST_SUM:
        return torch.linalg.vector_norm(v)
    return dot(v, v).sqrt_()


def by_device_and_dtype(tensors: Iterable[Tensor]) -> list[list[Tensor]]:
    """Groups that can each be joined into one tensor, and so be read at once."""
    groups: dict[Hashable, list[Tensor]] = {}
    for tensor in tensors:
        groups.setdefault((tensor.device, tensor.dtype), []).append(tensor)
    return list(groups.values())


def full_precision(method: Method) -> Method:
    """Makes a manifold's method, whose first argument is a point, run in `FullPrecision`."""

    @wraps(method)
    def wrapper(self: Any, x: Tensor, *arguments: Any, **options: Any) -> Any:
        with FullPrecision(x.device):
            return method(self, x, *arguments, **options)

    return cast(Method, wrapper)


def _global_setting() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # torch has no global answer if only a backend's was set
        return None


class FullPrecision:
    """A context without TF32 or autocast. It can be left for a call of the user's code.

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
        self.leave_user_mode()
        return self

    def __exit__(self, *exception: object) -> None:
        self.restore_user_mode()

    @contextmanager
    def users_products(self) -> Iterator[None]:
        """Allows TF32 on CUDA again if the user does, for products whose rounding does no harm."""
        if not (self.product_eps and "cuda" in self._kinds):
            yield
            return
        torch.set_float32_matmul_precision("high")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision("highest")

    def leave_user_mode(self, only_if_reduced: bool = False) -> None:
        """`only_if_reduced` makes it cheap where the user has so far had full precision."""
        settings = [backend.fp32_precision for backend in _BACKENDS]
        if only_if_reduced and REDUCED_EPS.keys().isdisjoint(settings):
            return
        self._autocast_kinds = list(filter(torch.is_autocast_enabled, self._kinds))
        for kind in self._autocast_kinds:
            torch.set_autocast_enabled(kind, False)
        if REDUCED_EPS.keys().isdisjoint(settings):
            return
        self.product_eps = max(REDUCED_EPS.get(setting, 0.0) for setting in settings)
        self._backend_settings, self._global_setting = settings, _global_setting()
        if self._global_setting is not None:
            torch.set_float32_matmul_precision("highest")
        for backend in _BACKENDS:
            backend.fp32_precision = "ieee"

    def restore_user_mode(self) -> bool:
        """Returns whether that is another mode. A second call does nothing."""
        if not (self._autocast_kinds or self._backend_settings):
            return False
        for kind in self._autocast_kinds:
            torch.set_autocast_enabled(kind, True)
        if self._global_setting is not None:
            torch.set_float32_matmul_precision(self._global_setting)
        for backend, setting in zip(_BACKENDS, self._backend_settings, strict=False):
            backend.fp32_precision = "none"  # it may have been inheriting its value
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting
        self._autocast_kinds, self._global_setting, self._backend_settings = [], None, []
        return True
