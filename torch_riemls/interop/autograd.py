"""What only autograd's own records show: the names of a graph's nodes, and a tensor's version."""

from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor

from ..precision import REDUCED_EPS

# What cuDNN may compute in TF32, and compiled code, which may hold either.
_CONVOLVING_NODES = ("Convolution", "Rnn", "CompiledFunction")


def version(tensor: Tensor) -> int:
    """It grows with each change in place, which shows a change by other code at no cost."""
    return tensor._version  # noqa: SLF001


def has_reentrant_checkpoint(loss: object) -> bool:
    """Only a plain `backward()` reaches the parameters that are used inside one."""
    return any(name == "CheckpointFunctionBackward" for name in graph_nodes(loss))


def refuse_inference_mode() -> None:
    if torch.is_inference_mode_enabled():
        raise ValueError(
            "Under torch.inference_mode there are no gradients to descend along. Use torch.no_grad "
            "around this call, or Trainer(inference_mode=False) in Lightning."
        )


def convolution_eps(loss: object, device: torch.device) -> float:
    """The rounding of the float32 convolutions in this loss; 0 if it has none that round.

    cuDNN has a setting of its own for TF32, which is on by default. Other devices are asked.
    """
    if not _may_convolve(loss):
        return 0.0
    if device.type == "cuda":
        return REDUCED_EPS.get(cast(Any, torch.backends.cudnn).conv.fp32_precision, 0.0)
    ones = torch.ones(1, 1, 2, 2, dtype=torch.float32, device=device)
    with torch.inference_mode(False):  # as in the closure
        is_exact = torch.conv2d(ones + 2.0**-16, ones).item() > 4
    return 0.0 if is_exact else REDUCED_EPS["tf32"]


def _may_convolve(loss: object) -> bool:
    """Also true of a loss without a graph."""
    names = list(graph_nodes(loss))
    return not names or any(word in name for name in names for word in _CONVOLVING_NODES)


def graph_nodes(loss: object) -> Iterator[str]:
    """The names of the operations in its autograd graph."""
    waiting, seen = [getattr(loss, "grad_fn", None)], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            yield node.name()
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
