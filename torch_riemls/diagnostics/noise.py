"""Random directions for the checks."""

import torch
from torch import Tensor


def noise(like: Tensor, seed: int) -> Tensor:
    """The same values on every call, with no effect on the user's random numbers."""
    # Not the seed itself: the user's point may have been drawn with it, and has no tangent part.
    generator = torch.Generator().manual_seed(seed + 2_718_281)
    values = torch.randn(like.shape, dtype=like.dtype, generator=generator, device="cpu")
    return values.to(like.device)
