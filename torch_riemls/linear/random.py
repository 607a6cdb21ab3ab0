"""Random vectors that are the same in every run and on every rank."""

import torch
from torch import Tensor

# Not a usual seed: noise drawn with that of the user's point would have no tangent part.
_SEED = 2_718_281


class RandomVectors:
    """A stream of its own, which leaves torch's alone."""

    def __init__(self, seed: int = 0) -> None:
        self._generator = torch.Generator().manual_seed(_SEED + seed)

    def __call__(self, like: Tensor) -> Tensor:
        """Standard normal entries, in that tensor's shape and dtype and on its device."""
        dtype = torch.complex64 if like.is_complex() else torch.float32
        values = torch.empty(like.shape, dtype=dtype, device="cpu")
        return values.normal_(generator=self._generator).to(like)
