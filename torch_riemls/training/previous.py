"""The weights from before the last step. With a closure, a step can be taken back to them."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from .. import sharding
from .holders import Holder, Rows, State

KEYS = "previous", "previous_rows"


def forget(states: Iterable[State]) -> None:
    for state in states:
        for key in KEYS:
            state.pop(key, None)


def remember(holder: Holder) -> None:
    for param, state in zip(holder.params, holder.states, strict=True):
        if isinstance(holder, Rows):
            state["previous"], state["previous_rows"] = param[holder.rows], holder.rows
        else:
            state["previous"] = param.detach().clone()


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
    """From the parameters' values, in their own entries."""
    squares = [
        sharding.whole((p[s["previous_rows"]] if "previous_rows" in s else p) - s["previous"])
        for p, s in states.items()
        if "previous" in s
    ]
    return torch.stack([each.abs().square().sum() for each in squares]).sum().sqrt().item()
