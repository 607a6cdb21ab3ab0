"""Makes every evaluation of one step start from the same surroundings."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..precision import FullPrecision
from .randomness import Randomness


def is_writable(buffer: Tensor) -> bool:
    """Sparse and expanded buffers cannot be written in place, so they are constants."""
    if buffer.layout is not torch.strided or nn.parameter.is_lazy(buffer):
        return False
    return 0 not in buffer.stride() or not buffer.numel()


class _Buffers:
    """A copy of the model's buffers."""

    def __init__(self, model: nn.Module | None) -> None:
        self._buffers = [
            (module, name, buffer, buffer.detach().clone())
            for module in (model.modules() if model is not None else ())
            for name, buffer in module.named_buffers(recurse=False)
            if is_writable(buffer)
        ]

    def restore(self) -> None:
        for module, name, buffer, values in self._buffers:
            if buffer.shape != values.shape:  # a quantization observer resizes its buffers
                buffer.resize_(values.shape)
            buffer.data.copy_(values)  # not a change to autograd: graphs may hold constant buffers
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)


class Replay(ExitStack):
    """Inside, the optimizer's arithmetic runs without autograd and at full precision.

    The closure runs with autograd and in the user's precision. Each trial sees the random numbers
    and the buffers that the first evaluation saw. On exit both are as that one left them, so that
    a step counts as one forward pass.
    """

    def __init__(self, device: torch.device, model: nn.Module | None) -> None:
        super().__init__()
        self.precision = FullPrecision(device)
        self._device, self._model = device, model
        self.randomness = Randomness(device)
        self._buffers = _Buffers(model)
        self._buffers_after_first: _Buffers | None = None
        self._with_autograd: Any = torch.enable_grad()  # in inference mode, what suspends that

    def __enter__(self) -> "Replay":
        self.enter_context(torch.no_grad())
        self.enter_context(self.precision)
        self.callback(torch.clear_autocast_cache)
        self.callback(self._end_batch)
        return self

    def in_inference_mode(self, function: Callable[[], Any]) -> Any:
        """Run it in inference mode, which saves a third of a small operation's cost.

        `call` and `call_without_grad` leave that mode. Tensors made in it can be read anywhere, but
        not changed in place outside.
        """
        if not torch.autograd.is_multithreading_enabled():  # leaving the mode would turn it on
            return function()
        before, entry, escape = self._with_autograd, *map(torch.inference_mode, (True, False))

        def leave() -> None:
            # Ctrl-C can skip an exit, which would leave the user in inference mode. A second exit
            # is harmless, so each is made again.
            for mode in (escape, entry):
                with suppress(AttributeError):  # never entered
                    mode.__exit__(None, None, None)
            self._with_autograd = before

        self.callback(leave)
        try:
            entry.__enter__()
            self._with_autograd = escape
            return function()
        finally:
            leave()

    def call(self, closure: Callable[[], Any]) -> Any:
        torch.clear_autocast_cache()  # it may hold casts of the last trial's weights
        try:
            return self.precision.as_user(self._call_with_autograd, closure)
        finally:
            self.randomness.see_call()

    def call_without_grad(self, function: Callable[[], Any]) -> Any:
        """Run a user's callback. It draws fresh random numbers, which no trial repeats."""
        self.randomness.fast_forward()
        return self.call(torch.no_grad()(function))

    def _call_with_autograd(self, function: Callable[[], Any]) -> Any:
        with self._with_autograd:
            return function()

    def restore_buffers(self) -> None:
        """Undo what the first evaluation did to the buffers. Call it before any other."""
        self._buffers.restore()

    def rewind(self) -> None:
        """Call before each evaluation but the first."""
        if self._buffers_after_first is None:
            self._buffers_after_first = _Buffers(self._model)
        self.randomness.rewind()
        self._buffers.restore()

    def begin_batch(self) -> None:
        """Let the next evaluation draw new numbers and update the buffers, as a first one does."""
        self._end_batch()
        self.randomness, self._buffers = Randomness(self._device), _Buffers(self._model)

    def _end_batch(self) -> None:
        if self._buffers_after_first is not None:
            self._buffers_after_first.restore()
            self._buffers_after_first = None
            self.randomness.fast_forward()
