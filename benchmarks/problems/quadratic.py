"""A loss that costs next to nothing, for measuring what an optimizer itself needs."""

import math
import time
from functools import partial

import torch
from torch import Tensor


class Quadratic:
    """An ill-conditioned loss with its gradient in closed form, which times itself."""

    def __init__(self, params: list[Tensor], reach: float = 0.2) -> None:
        self.params, self.seconds = params, 0.0
        self.sizes = [param.numel() for param in params]
        generator = torch.Generator().manual_seed(0)
        noise = partial(torch.rand, sum(self.sizes), dtype=params[0].dtype, generator=generator)
        self.curvature = noise().mul_(math.log(1e5)).exp_()
        self.target = noise().sub_(0.5).mul_(reach).add_(self.flat())

    def flat(self) -> Tensor:
        return torch.cat([param.detach().flatten() for param in self.params])

    def __call__(self) -> Tensor:
        began = time.process_time()
        error = self.flat().sub_(self.target)
        gradient = self.curvature * error
        for param, part in zip(self.params, gradient.split(self.sizes), strict=True):
            param.grad = part.view_as(param)
        loss = error @ gradient / 2
        self.seconds += time.process_time() - began
        return loss


def plain(count: int, size: int, dtype: torch.dtype = torch.float64) -> list[Tensor]:
    return [torch.nn.Parameter(torch.zeros(size, dtype=dtype)) for _ in range(count)]
