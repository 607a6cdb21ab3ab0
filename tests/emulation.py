"""What accelerators do differently, imitated on the CPU."""

from contextlib import contextmanager

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
# Each kind of matrix product, and the position of its first factor.
PRODUCTS = {aten.mm: 0, aten.bmm: 0, aten.matmul: 0}
PRODUCTS |= dict.fromkeys([aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_], 1)


def to_tf32(tensor):
    """Keep 11 significant bits."""
    if tensor.dtype is torch.complex64:
        return torch.complex(
            to_tf32(tensor.resolve_conj().real), to_tf32(tensor.resolve_conj().imag)
        )
    if tensor.dtype is not torch.float32:
        return tensor
    mantissa, exponent = tensor.frexp()
    return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)


def tf32_is_on():
    matmul = torch.backends.cuda.matmul
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )


class _TensorCores(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        at = PRODUCTS.get(func.overloadpacket)
        if at is not None and tf32_is_on():
            args = (*args[:at], *map(to_tf32, args[at : at + 2]), *args[at + 2 :])
        return func(*args, **(kwargs or {}))


@contextmanager
def tf32():
    """Turns TF32 on as Lightning advises, and rounds products for as long as it stays on."""
    torch.set_float32_matmul_precision("high")
    try:
        with _TensorCores():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


class _CudnnConvolutions(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        count = {aten.convolution: 2, aten.convolution_backward: 3}.get(func.overloadpacket, 0)
        return func(*map(to_tf32, args[:count]), *args[count:], **(kwargs or {}))


def tf32_convolutions():
    """cuDNN rounds them by default, whatever the setting for matrix products."""
    return _CudnnConvolutions()


class NoFloat64(TorchDispatchMode):
    """Refuses float64 tensors, as Apple's MPS does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if tensor.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{func} made a float64 tensor")
        return result


class Peak(TorchDispatchMode):
    """The most bytes that tensors made inside hold at one time."""

    def __init__(self):
        super().__init__()
        self.bytes, self._alive = 0, {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self._alive = {at: entry for at, entry in self._alive.items() if not entry[0].expired()}
        given = (*args, *(kwargs or {}).values())
        inputs = {t.untyped_storage().data_ptr() for t in given if torch.is_tensor(t)}
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if torch.is_tensor(tensor):
                storage = tensor.untyped_storage()
                if storage.data_ptr() not in inputs:
                    self._alive[storage.data_ptr()] = StorageWeakRef(storage), storage.nbytes()
        self.bytes = max(self.bytes, sum(size for _, size in self._alive.values()))
        return result
