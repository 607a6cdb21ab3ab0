"""What `optimizer.state` holds for each parameter. docs/checkpoints.md describes it."""

import math

import torch
from torch import Tensor

from .. import sharding
from ..geometry.rounding import HALF_DTYPES, is_half, working_dtype
from . import rotation
from .holders import State
from .kinds import Kind

# The entries that are in the gradients' unit, and the power of it.
_POWERS_OF_UNIT = {"exp_avg": 1, "pull": 1, "exp_avg_sq": 2, "left_moment": 2, "right_moment": 2}
_NUMBERS = {"rate": 0.0, "scale": 1.0, "pull": 0.0, "steadiness": 0.5, "checksum": math.nan}


def fresh(param: Tensor, kind: Kind, longest_side: int) -> State:
    """The state before the first gradient.

    Args:
        longest_side: The longest that is rotated; 0 for Adam.
    """
    dtype = working_dtype(param.dtype)
    one = torch.zeros((), dtype=dtype, device=param.device)

    def zeros(dtype: torch.dtype) -> Tensor:
        return torch.zeros_like(param.detach(), dtype=dtype, memory_format=torch.contiguous_format)

    state: State = {key: one.real.new_full((), value) for key, value in _NUMBERS.items()}
    state |= {"step": 0, "exp_avg": zeros(dtype), "travel": zeros(dtype)}
    shape = rotation.matrix_shape(kind, param.shape, longest_side)
    state["exp_avg_sq"] = zeros(dtype if kind.move.is_plain and not shape else dtype.to_real())
    if is_half(param.dtype):
        state["master"] = zeros(dtype).copy_(param.detach())
    if shape:
        for key, tensor in rotation.fresh_state(one, shape, longest_side).items():
            is_sharded = sharding.is_sharded(param)
            state[key] = sharding.sharded_like(tensor, param, 0).clone() if is_sharded else tensor
        state["is_rotated"] = False
    return state


def follow(state: State, param: Tensor) -> None:
    """Give a state the device and the precision that its parameter has now.

    A parameter that has left half precision gets the digits of its master copy.
    """
    real = working_dtype(param.dtype).to_real()
    for key, value in state.items():
        if isinstance(value, Tensor) and key != "previous":
            dtype = real.to_complex() if value.is_complex() else real
            state[key] = value.to(param.device, value.dtype if key == "previous_rows" else dtype)
    if is_half(param.dtype) and "master" not in state:
        state["master"] = param.detach().float().contiguous()
    elif not is_half(param.dtype) and "master" in state:
        master, weights = sharding.local(state.pop("master")), sharding.local(param.detach())
        are_roundings = [master.to(half).to(weights.dtype) == weights for half in HALF_DTYPES]
        weights.copy_(master.where(torch.logical_or(*are_roundings), weights))


def change_unit(state: State, factor: float) -> None:
    """`factor` is the old unit over the new one."""
    for key, power in _POWERS_OF_UNIT.items():
        if key in state:
            for _ in range(power):  # its square may be out of range
                sharding.local(state[key]).mul_(factor)
            sharding.local(state[key]).nan_to_num_()
