"""What `optimizer.state` holds for each parameter. docs/contributing.md describes it."""

import math

import torch
from torch import Tensor

from ..interop import sharding
from ..precision import HALF_DTYPES, is_half, working_dtype
from . import soap
from .gradient_scale import GradientScale
from .kinds import Kind
from .rate import Rate
from .weight import State

MOMENTS = "exp_avg", "exp_avg_sq"
# The entries that are in the gradients' unit, and the power of it.
_POWERS_OF_UNIT = dict(zip((*MOMENTS, *soap.MOMENTS), (1, 2, 1, 2), strict=True))
_POWERS_OF_UNIT |= {f"{side}_moment": 2 for side in soap.SIDES}


def is_rotated(state: State) -> bool:
    return soap.MOMENTS[0] in state


def moments(state: State) -> tuple[Tensor, Tensor]:
    first, second = soap.MOMENTS if is_rotated(state) else MOMENTS
    return state[first], state[second]


def fresh(param: Tensor, kind: Kind, max_side: int | None) -> State:
    """The state before the first gradient.

    Args:
        max_side: SOAP's option; 0 for Adam.
    """
    dtype, factors = working_dtype(param.dtype), fresh_factors(param, kind, max_side)
    is_entrywise = kind.retraction.is_plain and not factors
    # Fused kernels need lists of one layout, and the results of batched work are contiguous.
    keeps_layout = kind.retraction.is_flat and not factors
    layout = torch.preserve_format if keeps_layout else torch.contiguous_format

    def zeros(dtype: torch.dtype) -> Tensor:
        return torch.zeros_like(param.detach(), dtype=dtype, memory_format=layout)

    state: State = {"step": 0, "last_iteration": -1, "rate": Rate()}
    state |= {"gradient_scale": GradientScale(), "travel": zeros(dtype), "exp_avg": zeros(dtype)}
    state["exp_avg_sq"] = zeros(dtype if is_entrywise else dtype.to_real())
    if not kind.retraction.is_flat:
        state["checksum"] = torch.full((), math.nan, dtype=dtype.to_real(), device=param.device)
    if is_half(param.dtype):
        state["master"] = zeros(dtype).copy_(param.detach())
    return state | factors


def fresh_factors(param: Tensor, kind: Kind, max_side: int | None) -> dict[str, Tensor]:
    if max_side == 0 or (shape := soap.matrix_shape(kind, param.shape)) is None:
        return {}
    like = torch.empty((), dtype=working_dtype(param.dtype), device=param.device)
    factors = soap.fresh_factors(like, shape, max_side)
    if sharding.is_sharded(param):
        return {key: sharding.sharded_like(each, param, 0).clone() for key, each in factors.items()}
    return factors


def start_rotating(state: State) -> None:
    """The moments get other names, since their entries will no longer match the weight's."""
    for plain, rotated in zip(MOMENTS, soap.MOMENTS, strict=True):
        state[rotated] = state.pop(plain)


def follow(state: State, param: Tensor, kind: Kind, name: str) -> None:
    """Give a state the device, the precision and the shape that its parameter has now.

    A parameter that has left half precision gets the digits of its master copy.
    """
    if ("checksum" in state) == kind.retraction.is_flat:  # it has gained or lost a constraint
        for key in state.keys() - {"n_iter", "func_evals"}:
            del state[key]
        return
    _follow_shape(state, param, name)
    real = working_dtype(param.dtype).to_real()
    for key, value in state.items():
        if isinstance(value, Tensor) and key != "previous":
            dtype = real.to_complex() if value.is_complex() else real
            state[key] = value.to(param.device, value.dtype if key == "previous_rows" else dtype)
    if is_half(param.dtype) and "master" not in state:
        state["master"] = param.detach().float()
    elif not is_half(param.dtype) and "master" in state:
        master, weights = sharding.local(state.pop("master")), sharding.local(param.detach())
        are_roundings = [master.to(half).to(weights.dtype) == weights for half in HALF_DTYPES]
        weights.copy_(master.where(torch.logical_or(*are_roundings), weights))


def _follow_shape(state: State, param: Tensor, name: str) -> None:
    """Code that is written for Adam resizes the two moments with a parameter, and nothing else."""
    shapes = {moment.shape for moment in moments(state)}
    if shapes == {param.shape} == {state["travel"].shape}:
        return
    if shapes != {param.shape} or "left_moment" in state:
        raise ValueError(
            f"{name} has the shape {tuple(param.shape)}, but its state was made for the shape "
            f"{tuple(state['travel'].shape)}. Delete its entry in optimizer.state. With "
            "LineSearchAdam you can instead resize exp_avg and exp_avg_sq along with it."
        )
    state["travel"] = torch.zeros_like(state["exp_avg"])
    for key in ("master", "previous", "previous_rows"):
        state.pop(key, None)


def restart(state: State) -> None:
    """Forget the gradients so far."""
    for key in _POWERS_OF_UNIT.keys() & state.keys():
        sharding.local(state[key]).zero_()
    state["gradient_scale"], state["rate"].alignment = GradientScale(), 0.0


def change_unit(state: State, factor: float) -> None:
    """`factor` is the old unit over the new one."""
    for key in _POWERS_OF_UNIT.keys() & state.keys():
        values = sharding.local(state[key])
        for _ in range(_POWERS_OF_UNIT[key]):  # its square may be out of range
            values.mul_(factor)
        values.nan_to_num_()
