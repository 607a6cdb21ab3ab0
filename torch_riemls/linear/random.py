"""Random vectors that are the same in every run and on every rank."""

import torch
from torch import Tensor

_SEED = 2_718_281


class RandomVectors:
    """A stream of its own, which leaves torch's alone."""

    def __init__(self) -> None:
        self._generator = torch.Generator().manual_seed(_SEED)

    def __call__(self, like: Tensor) -> Tensor:
        """Standard normal entries, in that tensor's shape and dtype and on its device."""
        values = torch.empty(like.shape, dtype=torch.float32, device="cpu")
        return values.normal_(generator=self._generator).to(like)
