"""The form of a problem in the race, and the data that several are made from."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from sklearn import datasets
from sklearn.feature_extraction.image import extract_patches_2d
from torch import Tensor

F64 = torch.float64


@dataclass
class Problem:
    """`blocks` pairs a kind (euclid, sphere, stiefel, canonical, spd, ball) with a start."""

    blocks: list[tuple[str, Tensor]]
    loss: Callable[..., Tensor]
    optimum: float | None = None  # the closed form, if there is one


def normal(seed: int, *shape: int) -> Tensor:
    return torch.randn(*shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


def unit_rows(x: Tensor) -> Tensor:
    return x / x.norm(dim=-1, keepdim=True)


def orthonormal(seed: int, *shape: int) -> Tensor:
    return torch.linalg.qr(normal(seed, *shape))[0].contiguous()


def digits() -> tuple[Tensor, Tensor]:
    x, y = datasets.load_digits(return_X_y=True)
    return torch.tensor(x) / 16, torch.tensor(y)


def patches(image: str, side: int, count: int) -> Tensor:
    pixels = datasets.load_sample_image(image) / 255
    cut = extract_patches_2d(pixels, (side, side), max_patches=count, random_state=0)
    return torch.tensor(cut).flatten(1)


def by_name(*makers: Callable) -> dict[str, Callable]:
    return {make.__name__: make for make in makers}
