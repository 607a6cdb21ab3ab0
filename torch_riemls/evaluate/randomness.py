"""Rewinds torch's default generators, so that every trial draws the first evaluation's numbers."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_HAS_MPS = torch.backends.mps.is_available()


class _Generator(NamedTuple):
    """torch's default generator of one device. `device` holds its index; the CPU's has none."""

    module: Any
    device: tuple[int, ...] = ()

    def state(self) -> Tensor:
        return self.module.get_rng_state(*self.device)


_States = dict[_Generator, Tensor]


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


def _read(generators: Iterable[_Generator]) -> _States:
    return {generator: generator.state() for generator in generators}


def _write(states: _States) -> None:
    for generator, state in states.items():
        generator.module.set_rng_state(state, *generator.device)


class Randomness:
    """The generators' states before and after a step's first evaluation.

    Another thread that draws from a rewound generator gets the same numbers again. So a generator
    is left alone if the first evaluation has not moved it, or if it moves between two evaluations
    before any trial has repeated the first one's draws.

    Attributes:
        is_idle_between_calls: Whether this thread is known to draw nothing there.
    """

    def __init__(self, device: torch.device) -> None:
        self.is_idle_between_calls = False
        self._before = _read(_generators(device))
        self._after: _States = {}
        # Where the last call left each generator that may have been moved by another thread.
        self._in_doubt = dict(self._before)
        self._is_rewound = False

    def reseed_kernels(self) -> None:
        """Call before the first evaluation, if others are to see the same dropout in cuDNN's RNNs.

        That has a random state of its own, which it seeds from torch's only after that is set.
        """
        _write(self._before)

    def see_call(self) -> None:
        """Call as soon as any of the user's code returns."""
        self._in_doubt = _read(self._in_doubt)

    def rewind(self) -> None:
        """Go to the states before the first evaluation."""
        self._resolve_doubts()
        if not self._is_rewound:
            self._after, self._is_rewound = _read(self._before), True
        _write(self._before)

    def fast_forward(self) -> None:
        """Go to the states from which no number has been drawn yet."""
        self._resolve_doubts()
        if self._is_rewound:
            _write(self._after)
            self._is_rewound = False

    def _resolve_doubts(self) -> None:
        for generator, last in list(self._in_doubt.items()):
            if self._is_rewound and torch.equal(last, self._after[generator]):
                del self._in_doubt[generator]
            elif self._is_unused(generator) or self._has_moved_by_itself(generator):
                for states in (self._in_doubt, self._after, self._before):  # safe under Ctrl-C
                    states.pop(generator, None)

    def _is_unused(self, generator: _Generator) -> bool:
        return not self._after and torch.equal(self._in_doubt[generator], self._before[generator])

    def _has_moved_by_itself(self, generator: _Generator) -> bool:
        last = self._in_doubt[generator]
        return self.is_idle_between_calls and not torch.equal(last, generator.state())
