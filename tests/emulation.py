"""What accelerators do differently, imitated on the CPU."""

from contextlib import contextmanager

import torch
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


class NoFloat64(TorchDispatchMode):
    """Refuses float64 tensors, as Apple's MPS does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if tensor.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{func} made a float64 tensor")
        return result
