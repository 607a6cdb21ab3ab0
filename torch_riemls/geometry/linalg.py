"""Factorizations that serve large batches on any device, with no loop over the matrices."""

import torch
from torch import Tensor

from .base import identity_like

# The workspace of cuSOLVER's batched eigensolver grows with the batch, and can be far larger.
_LARGEST_BATCH = 2**10
# One Cholesky QR loses eps·cond² of orthogonality, which up to this condition is only rounding.
_ONE_PASS_CONDITION = 3.2
# A second pass restores orthogonality if eps·cond² is well below 1.
_TWO_PASS_ERROR = 1e-3
# The Gram matrix's rounding is a few times eps·trace. A shift of that size keeps it definite.
_SHIFT = 4


def eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, in chunks for a large batch, and on the CPU if the device lacks it."""
    try:
        return _eigh_in_chunks(a)
    except NotImplementedError:  # Apple's MPS
        values, axes = _eigh_in_chunks(a.cpu())
        return values.to(a.device), axes.to(a.device)


def _eigh_in_chunks(a: Tensor) -> tuple[Tensor, Tensor]:
    if a.shape[:-2].numel() <= _LARGEST_BATCH:
        return torch.linalg.eigh(a)
    chunks = map(torch.linalg.eigh, a.flatten(0, -3).split(_LARGEST_BATCH))
    values, axes = map(torch.cat, zip(*chunks, strict=True))
    return values.view(a.shape[:-1]), axes.reshape(a.shape)


def cholesky_qr(a: Tensor, condition: float) -> tuple[Tensor, Tensor, Tensor | None]:
    """Q and R⁻¹ of a = QR, where R has a positive diagonal.

    Householder's method would run matrix by matrix on CUDA. This one takes R from aᴴa = RᴴR, and
    repeats that on Q as often as the condition number requires, at first with a shift (Fukaya et
    al., "Shifted Cholesky QR", SIAM J. Sci. Comput. 42, 2020).

    Args:
        condition: A bound on that of each matrix.

    Returns:
        Also which matrices came out orthonormal, or `None` if all are sure to.
    """
    eps = torch.finfo(a.dtype).eps
    if condition <= _ONE_PASS_CONDITION:
        return *_one_pass(a, 0.0), None
    is_safe = eps * condition * condition <= _TWO_PASS_ERROR
    q, r_inverse = _one_pass(a, 0.0 if is_safe else _SHIFT * eps)
    for _ in range(1 if is_safe else 2):
        q, correction = _one_pass(q, 0.0)
        r_inverse = r_inverse @ correction
    return q, r_inverse, None if is_safe else orthonormality_error(q) <= eps ** (2 / 3)


def orthonormality_error(x: Tensor) -> Tensor:
    """For each matrix, the largest entry of |xᴴx − I|."""
    return (x.mH @ x - identity_like(x)).abs().amax((-2, -1))


def _one_pass(a: Tensor, relative_shift: float) -> tuple[Tensor, Tensor]:
    gram = a.mH @ a
    if relative_shift:
        diagonal = gram.diagonal(0, -2, -1)
        diagonal += relative_shift * diagonal.sum(-1, keepdim=True)
    r = torch.linalg.cholesky_ex(gram).L.mH
    r_inverse = torch.linalg.solve_triangular(r, identity_like(r), upper=True)
    return a @ r_inverse, r_inverse
