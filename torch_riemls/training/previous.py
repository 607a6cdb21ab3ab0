"""The weights from before the last step. With a closure, a step can be taken back to them."""

import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from ..interop import sharding
from .buckets import Bucket, Rows
from .stacks import copy_all
from .weight import State

KEYS = "previous", "previous_rows"


def forget(states: Iterable[State]) -> None:
    for state in states:
        for key in KEYS:
            state.pop(key, None)


def remember(bucket: Bucket) -> None:
    params, states = [w.param.detach() for w in bucket.members], [w.state for w in bucket.members]
    if isinstance(bucket, Rows):
        states[0] |= {"previous": params[0][bucket.rows], "previous_rows": bucket.rows}
        return
    copies = list(map(torch.empty_like, params))
    copy_all(list(map(sharding.local, copies)), list(map(sharding.local, params)))
    for state, copy in zip(states, copies, strict=True):
        state["previous"] = copy


def exist(states: Iterable[State]) -> bool:
    return any("previous" in state for state in states)


def swap(states: Mapping[Tensor, State]) -> None:
    """Exchange them with the parameters' values. A second call undoes the first."""
    for param, state in states.items():
        if "previous" in state:
            rows = state.get("previous_rows", ...)
            now, before = sharding.local(param), sharding.local(state["previous"])
            values = now[rows].clone()
            now[rows] = before.to(now)
            before.copy_(values)


def distance(states: Mapping[Tensor, State]) -> float:
    """From the parameters' values, in their own entries; infinite if the step was taken back."""
    if not exist(states.values()):
        return math.inf
    squares = [
        sharding.whole((p[s["previous_rows"]] if "previous_rows" in s else p) - s["previous"])
        for p, s in states.items()
        if "previous" in s
    ]
    return torch.stack([each.abs().square().sum() for each in squares]).sum().sqrt().item()
