"""Makes every evaluation of one step start from the same surroundings."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..precision import FullPrecision

_HAS_MPS = torch.backends.mps.is_available()


class _Generator(NamedTuple):
    """torch's default generator of one device. `device` holds its index; the CPU's has none."""

    module: Any
    device: tuple[int, ...] = ()

    def state(self) -> Tensor:
        return self.module.get_rng_state(*self.device)


_RandomState = dict[_Generator, Tensor]


def _generators(device: torch.device) -> list[_Generator]:
    """Those of every device in use. A closure may use others than the parameters'."""
    kinds = {device.type} - {"cpu", "meta"}
    if torch.cuda.is_initialized():
        kinds.add("cuda")
    if _HAS_MPS:
        kinds.add("mps")
    modules = [getattr(torch, kind) for kind in kinds]
    on_devices = [_Generator(m, (index,)) for m in modules for index in range(m.device_count())]
    return [_Generator(torch), *on_devices]


def _random_state(generators: Iterable[_Generator]) -> _RandomState:
    return {generator: generator.state() for generator in generators}


def _set_random_state(random: _RandomState) -> None:
    for generator, state in random.items():
        generator.module.set_rng_state(state, *generator.device)


def is_writable(buffer: Tensor) -> bool:
    """Sparse and expanded buffers cannot be written in place, so they are constants."""
    if buffer.layout is not torch.strided or nn.parameter.is_lazy(buffer):
        return False
    return 0 not in buffer.stride() or not buffer.numel()


class _Snapshot:
    """The random state, and the model's buffers."""

    def __init__(self, generators: Iterable[_Generator], model: nn.Module | None) -> None:
        self.random = _random_state(generators)
        self._buffers = [
            (module, name, buffer, buffer.detach().clone())
            for module in (model.modules() if model is not None else ())
            for name, buffer in module.named_buffers(recurse=False)
            if is_writable(buffer)
        ]

    def restore(self) -> None:
        _set_random_state(self.random)
        self.restore_buffers()

    def restore_buffers(self) -> None:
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
    a step counts as one forward pass. A generator from which the first evaluation has drawn
    nothing is left alone, since another thread may be using it.
    """

    def __init__(self, device: torch.device, model: nn.Module | None) -> None:
        super().__init__()
        self.precision = FullPrecision(device)
        self._model = model
        self._before = _Snapshot(_generators(device), model)
        self._after: _Snapshot | None = None
        self._with_autograd: Any = torch.enable_grad()  # in inference mode, what suspends that

    def __enter__(self) -> "Replay":
        self.enter_context(torch.no_grad())
        self.enter_context(self.precision)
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

    def call(self, closure: Callable[[], Any]) -> Any:
        torch.clear_autocast_cache()  # it may hold casts of the last trial's weights
        return self.precision.as_user(self._call_with_autograd, closure)

    def call_without_grad(self, function: Callable[[], Any]) -> Any:
        """Run a user's callback. It draws fresh random numbers, which no trial repeats."""
        if self._after is not None:
            _set_random_state(self._after.random)
        try:
            return self.call(torch.no_grad()(function))
        finally:
            if self._after is not None:
                self._after.random = _random_state(self._after.random)

    def _call_with_autograd(self, function: Callable[[], Any]) -> Any:
        with self._with_autograd:
            return function()

    def reseed_kernels(self) -> None:
        """Call before the first evaluation, if others are to see the same dropout in cuDNN's RNNs.

        That has a random state of its own, which it seeds from torch's only after that is set.
        """
        _set_random_state(self._before.random)

    def restore_buffers(self) -> None:
        """Undo what the first evaluation did to the buffers. Call it before any other."""
        self._before.restore_buffers()

    def rewind(self) -> None:
        """Call before each evaluation but the first."""
        if self._after is None:
            self._after = _Snapshot(self._before.random, self._model)
            for generator, state in list(self._after.random.items()):
                if torch.equal(state, self._before.random[generator]):
                    del self._before.random[generator], self._after.random[generator]
            self.callback(self._after.restore)
        self._before.restore()
