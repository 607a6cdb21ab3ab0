"""Refuses three wrappers of an optimizer that would give a wrong result in silence.

None of them tells the optimizer that it is there, so only the call stack shows them.
"""

import inspect
import sys
from typing import Any

import torch.distributed as dist


def refuse_zero_redundancy() -> None:
    """Call from a constructor. Later is too late for a rank that is dealt no parameter."""
    is_wrapped = _calling_object("torch.distributed.optim.zero_redundancy_optimizer") is not None
    if is_wrapped and dist.get_world_size() > 1:
        raise ValueError(
            "ZeroRedundancyOptimizer gives each rank a shard of the parameters, but a line "
            "search must move them all together. Use this optimizer directly on each rank."
        )


def refuse_accumulation_by_accelerate() -> None:
    state = getattr(_calling_object("accelerate.optimizer"), "gradient_state", None)
    if state is not None and state.num_steps > 1:
        raise ValueError(
            "Under gradient accumulation, accelerate calls a closure only on the last micro-batch, "
            "and would drop the others. Call backward() and then step() with no closure, which "
            "LineSearchAdam and RiemannianSOAP allow."
        )


def refuse_loss_scaler() -> None:
    if _calling_object("torch.amp.grad_scaler") is not None:
        raise ValueError(
            "These gradients are averaged over the ranks within the step, but GradScaler would "
            "skip it on a rank that overflows. Use bfloat16, which needs no scaler; or shard the "
            "trainable weights too."
        )


def _calling_object(module_name: str) -> Any:
    """The object whose method in that module has led to this call, if there is one."""
    frame = inspect.currentframe() if module_name in sys.modules else None
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") == module_name:
            return frame.f_locals.get("self")
    return None
