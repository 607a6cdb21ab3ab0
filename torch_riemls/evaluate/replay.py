"""Makes every evaluation of one step start from the same surroundings."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import nn

from ..interop.modules import watching_modules
from ..precision import FullPrecision
from .buffers import Buffers, is_norm_layer, take_statistics_from
from .randomness import Randomness


class Replay(ExitStack):
    """Inside, the optimizer's arithmetic runs without autograd and at full precision.

    The closure runs with autograd and in the user's precision. Each trial sees the random numbers
    and the buffers that the first evaluation saw. On exit both are as that one left them, so that
    a step counts as one forward pass.

    Args:
        modules: Those whose buffers may change. With `None`, the first evaluation shows them.
    """

    def __init__(self, device: torch.device, modules: list[nn.Module] | None) -> None:
        super().__init__()
        self.precision = FullPrecision(device)
        self._device, self.modules = device, modules
        self.randomness = Randomness(device)
        self._buffers = Buffers(modules or ())
        self._buffers_after_first: Buffers | None = None
        self._accepted_statistics: Buffers | None = None
        self._with_autograd: Any = torch.enable_grad()  # in inference mode, what suspends that

    def __enter__(self) -> "Replay":
        self.enter_context(torch.no_grad())
        self.enter_context(self.precision)
        self.callback(torch.clear_autocast_cache)
        self.callback(self._end_batch)
        return self

    @contextmanager
    def inference_mode(self) -> Iterator[None]:
        """For a loop that runs no code of the user's but through `call`, which leaves the mode.

        It saves a third of a small operation's cost. Tensors made in it can be read anywhere, but
        not changed in place outside.
        """
        self.randomness.is_idle_between_calls = True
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
            if torch.autograd.is_multithreading_enabled():  # or leaving the mode would turn that on
                entry.__enter__()
                self._with_autograd = escape
            yield
        finally:
            leave()

    def call(self, closure: Callable[[], Any]) -> Any:
        """Run the user's code. If it changes torch's precision, the change lasts."""
        torch.clear_autocast_cache()  # it may hold casts of the last trial's weights
        had_own_mode = self.precision.restore_user_mode()
        try:
            with self._with_autograd:
                return closure()
        finally:
            self.precision.leave_user_mode(only_if_reduced=not had_own_mode)
            self.randomness.see_call()

    def call_first(self, closure: Callable[[], Any]) -> Any:
        if self.modules is not None:
            return self.call(closure)
        seen: set[int] = set()

        def copy_buffers(module: nn.Module) -> None:
            if id(module) not in seen:  # with its parts, since compiled ones run no hook
                seen.update(map(id, parts := list(module.modules())))
                self._buffers.add(parts)

        with watching_modules(copy_buffers):
            result = self.call(closure)
        if result is not None:  # or the batch was skipped, and the modules may not have run
            self.modules = self._buffers.keep_changeable()
        return result

    def call_without_grad(self, function: Callable[[], Any]) -> Any:
        """Run a user's callback. It draws fresh random numbers, which no trial repeats."""
        self.randomness.fast_forward()
        return self.call(torch.no_grad()(function))

    def restore_buffers(self) -> None:
        """Undo what the first evaluation did to the buffers. Call it before any other."""
        self._buffers.restore()

    def rewind(self) -> None:
        """Call before each evaluation but the first."""
        if self._buffers_after_first is None:
            self._buffers_after_first = Buffers(self.modules or ())
        self.randomness.rewind()
        self._buffers.restore()

    def note_accepted(self) -> None:
        """The last evaluation was at a point that has been accepted."""
        if layers := list(filter(is_norm_layer, self.modules or ())):
            self._accepted_statistics = Buffers(layers)

    def update_statistics(self, passes: float) -> None:
        """Give norm layers the statistics of so many passes at the last accepted point.

        Those of the first evaluation belong to weights that a long step leaves far behind.
        """
        if self._accepted_statistics is not None:
            self._end_batch()
            for layer in filter(is_norm_layer, self.modules or ()):
                take_statistics_from(layer, self._buffers, self._accepted_statistics, passes)

    def begin_batch(self) -> None:
        """Let the next evaluation draw new numbers and update the buffers, as a first one does."""
        self._end_batch()
        self.randomness, self._buffers = Randomness(self._device), Buffers(self.modules or ())

    def _end_batch(self) -> None:
        if self._buffers_after_first is not None:
            self._buffers_after_first.restore()
            self._buffers_after_first = None
            self.randomness.fast_forward()
