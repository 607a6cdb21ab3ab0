"""Collects numbers about many tensors on the device, so that the host waits for them only once."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..interop import sharding
from .buckets import Bucket
from .stacks import grouped
from .weight import Weight


class _Request(NamedTuple):
    name: str
    weights: list[Weight]
    values: Tensor
    layout: Tensor | None


class Readings:
    """A number whose name ends in "norm" is a 2-norm over the entries. Any other is a sum."""

    def __init__(self) -> None:
        self._requests: list[_Request] = []

    def add(self, bucket: Bucket, name: str, weights: list[Weight], values: Tensor) -> None:
        """One value for each of these weights, from the entries that their bucket shows."""
        self._requests.append(_Request(name, weights, values, bucket.layout))

    def read(self, loss: Tensor | float = math.nan) -> float:
        """Put the numbers into their weights' `readings`, and return the loss as a number."""
        groups = grouped(self._requests, _layout)
        tables = [_table(group) for group in groups]
        parts = [table.flatten() for table in tables]
        if isinstance(loss, Tensor):
            parts.append(loss.reshape(1).to(parts[0].device if parts else loss.device))
        numbers = iter(torch.cat(parts).tolist() if parts else ())
        for group, table in zip(groups, tables, strict=True):
            _hand_out(group, numbers, shards=table.shape[1])
        return next(numbers) if isinstance(loss, Tensor) else loss


def _layout(request: _Request) -> object:
    return None if request.layout is None else sharding.layout(request.layout)


def _table(requests: list[_Request]) -> Tensor:
    """A row for each number, with a column for each shard."""
    values, layout = torch.cat([request.values for request in requests]), requests[0].layout
    return values.unsqueeze(1) if layout is None else sharding.from_each_shard(values, layout).T


def _hand_out(requests: list[_Request], numbers: Iterator[float], shards: int) -> None:
    for name, weights, _, _ in requests:
        for weight in weights:
            parts = [next(numbers) for _ in range(shards)]
            weight.readings[name] = math.hypot(*parts) if name.endswith("norm") else sum(parts)
