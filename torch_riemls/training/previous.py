"""The weights from before the last step. With a closure, a step can be taken back to them."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..interop import sharding
from .buckets import Bucket, Rows
from .stacks import copy_all
from .weight import State

States = Mapping[Tensor, State]


def exist(states: States) -> bool:
    return any("previous" in state for state in states.values())


def forget(states: States) -> None:
    for state in states.values():
        state.pop("previous", None)
        state.pop("previous_rows", None)


def replace(states: States, buckets: list[Bucket]) -> None:
    """Forget all, and remember the weights of these buckets."""
    forget(states)
    for bucket in buckets:
        params = [weight.param.detach() for weight in bucket.members]
        if isinstance(bucket, Rows):
            copies = [params[0][bucket.rows]]
            bucket.members[0].state["previous_rows"] = bucket.rows
        else:
            copies = list(map(torch.empty_like, params))
            copy_all(list(map(sharding.local, copies)), list(map(sharding.local, params)))
        for weight, copy in zip(bucket.members, copies, strict=True):
            weight.state["previous"] = copy


def swap(states: States) -> None:
    """Exchange them with the parameters' values. A second call undoes the first."""
    for param, state in states.items():
        if "previous" in state:
            rows = state.get("previous_rows", ...)
            now, before = sharding.local(param), sharding.local(state["previous"])
            values = now[rows].clone()
            now[rows] = before.to(now)
            before.copy_(values)


def distance(states: States) -> float:
    """From the parameters' values, in their own entries; infinite if the step was taken back."""
    steps = [
        sharding.whole((p[s["previous_rows"]] if "previous_rows" in s else p) - s["previous"])
        for p, s in states.items()
        if "previous" in s
    ]
    return torch.stack([each.norm() for each in steps]).norm().item() if steps else math.inf
