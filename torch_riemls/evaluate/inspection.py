"""Evaluates a loss outside any optimizer, and leaves no trace of that."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from ..interop.ranks import Ranks
from ..space.iterate import Iterate
from ..space.product import Space
from .calls import Calls, Closure
from .objective import Objective, Projection
from .projection import ProjectedObjective
from .replay import Replay


@contextmanager
def inspecting(
    closure: Closure, space: Space, model: nn.Module | None = None
) -> Iterator[tuple[Objective, Iterate]]:
    """The objective, and its value where the parameters are.

    The parameters, their `grad` and the modules' buffers are afterwards as they were.
    """
    params, device = space.params, space.layout.device
    gradients, held = [param.grad for param in params], space.read()
    replay = Replay(device, None if model is None else list(model.modules()))
    try:
        with Ranks(params, device) as ranks, replay:
            calls = Calls(closure, params, replay, ranks)
            # There is no search to abandon, should the loss turn out to change the weights.
            objective = ProjectedObjective(calls, space, Projection(is_found=True))
            try:
                point = space.locate(held)
                calls.first()
                yield objective, objective.first_iterate(held, point)
            finally:
                space.write(held)
    finally:
        replay.restore_buffers()
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
