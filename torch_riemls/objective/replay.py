"""Makes every evaluation of one step start from the same surroundings."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import nn


class _Snapshot:
    """torch's random generators, and the model's buffers."""

    def __init__(self, device: torch.device, model: nn.Module | None) -> None:
        self._device = device
        self._cpu_random = torch.get_rng_state()
        self._cuda_random = torch.cuda.get_rng_state(device) if device.type == "cuda" else None
        self._buffers = [
            (module, name, buffer, buffer.detach().clone())
            for module in (model.modules() if model is not None else ())
            for name, buffer in module.named_buffers(recurse=False)
            # Sparse and expanded buffers cannot be written in place, so they are constants.
            if buffer.layout is torch.strided and 0 not in buffer.stride()
            if not nn.parameter.is_lazy(buffer)
        ]

    def restore(self) -> None:
        torch.set_rng_state(self._cpu_random)
        if self._cuda_random is not None:
            torch.cuda.set_rng_state(self._cuda_random, self._device)
        for module, name, buffer, values in self._buffers:
            buffer.data.copy_(values)  # not a change to autograd: graphs may hold constant buffers
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)


class Replay(ExitStack):
    """Inside, the optimizer's arithmetic runs without autograd or autocast; the closure with.

    Each trial sees the random numbers and the buffers that the first evaluation saw. On exit
    both are as that one left them, so that a step counts as one forward pass.
    """

    def __init__(self, device: torch.device, model: nn.Module | None) -> None:
        super().__init__()
        self._device, self._model = device, model
        self._before = _Snapshot(device, model)
        self._with_autograd: Any = (
            torch.enable_grad()
        )  # in `in_inference_mode`, what suspends that mode
        self._after: _Snapshot | None = None
        self._autocast: torch.dtype | None = None

    def __enter__(self) -> "Replay":
        self.enter_context(torch.no_grad())
        kind = self._device.type
        if kind != "meta" and torch.is_autocast_enabled(kind):
            self._autocast = torch.get_autocast_dtype(kind)
            self.enter_context(torch.autocast(kind, enabled=False))
        self.callback(torch.clear_autocast_cache)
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

    def call_without_grad(self, function: Callable[[], Any]) -> Any:
        """Run a user's code other than the closure, as it would run outside `in_inference_mode`."""
        with self._with_autograd, torch.no_grad():
            return function()

    def call(self, closure: Callable[[], Any]) -> Any:
        torch.clear_autocast_cache()  # it may hold casts of the last trial's weights
        with self._with_autograd:
            if self._autocast is None:
                return closure()
            with torch.autocast(self._device.type, self._autocast):
                return closure()

    def rewind(self) -> None:
        """Call before each evaluation but the first."""
        if self._after is None:
            self._after = _Snapshot(self._device, self._model)
            self.callback(self._after.restore)
        self._before.restore()
