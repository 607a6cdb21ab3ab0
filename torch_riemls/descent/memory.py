"""What an optimizer carries from one step to the next."""

from collections.abc import Container, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..directions.base import Direction
from ..linesearch import first_step
from ..objective.projection import Projection
from ..space.blocks import real_size
from ..space.parameters import Fingerprint
from ..space.product import Point, Space
from .outcome import UnevaluatedStep
from .progress import Progress


class Memory:
    """All that is known about one set of parameters, and valid at one point.

    Attributes:
        point: Where the last step ended; `None` while the rest may not agree with it.
        previous: Where the last step began, if its end is not evaluated and it can be taken back.
        line: The search's own memory.
        projection: What is known of a closure that changes the weights.
        iteration: Completed iterations. Nothing resets it, since step schedules count on it.
    """

    def __init__(
        self, space: Space, direction: Direction, history_size: int | None, iteration: int
    ) -> None:
        self.space = space
        self.direction = direction
        self.iteration = iteration
        self.point: Point | None = None
        self.previous: Point | None = None
        self.line: dict[str, Any] = {}
        self.progress = Progress()
        self.projection = Projection()
        self._fingerprint = Fingerprint(space.params)
        self._history_size = history_size

    def serves(self, params: Sequence[Tensor], history_size: int | None) -> bool:
        return history_size == self._history_size and self._fingerprint.matches(params)

    @property
    def is_unchanged(self) -> bool:
        """Whether the parameters and their manifolds are what they were, but for their values."""
        return self._fingerprint.matches(self.space.params)

    def is_current(self, param_ids: Container[int]) -> bool:
        """Whether there is a state to save, and its parameters are still what they were."""
        params = self.space.params
        are_held = all(id(param) in param_ids for param in params)
        is_valid = self.direction.is_stochastic or self.is_unchanged
        return self.point is not None and are_held and is_valid

    def inherit(self, other: "Memory") -> None:
        """Keep a stochastic direction's averages when the parameters or their manifolds change."""
        if not other.direction.is_stochastic:
            return
        old_layout, layout, fresh = other.space.layout, self.space.layout, self.direction.state()

        def rearranged(old: Tensor, new: Tensor) -> Tensor:
            known = dict(zip(other.space.params, old_layout.tensors(old), strict=True))
            pairs = zip(self.space.params, layout.tensors(new), strict=True)
            return layout.gather([known.get(param, part) for param, part in pairs])

        is_intact = sum(map(real_size, other.space.params)) == old_layout.size
        if is_intact and old_layout.device == layout.device:
            state = other.direction.state()
            vectors = {
                key: value
                for key, value in state.items()
                if isinstance(value, Tensor) and value.ndim
            }
            self.direction.restore(state | {k: rearranged(v, fresh[k]) for k, v in vectors.items()})
            self.line = other.line

    def jump_to(self, point: Point) -> None:
        """Go to a point to which no step has led."""
        self.direction.jump()
        self.line = self.line if self.direction.is_stochastic else {}
        self.progress = Progress()
        self.point, self.previous = point, None

    def step_to(self, step: UnevaluatedStep) -> None:
        assert self.point is not None
        self.direction.follow(self.point, step.point, step.size, step.direction)
        self.progress = Progress()
        self.previous = self.point if self.direction.is_stochastic else None
        self.point = step.point

    def restart(self) -> None:
        """Forget the curvature and the step lengths that have been learnt."""
        self.direction.reset()
        first_step.forget(self.line)
        self.progress.searches.next_trial = None

    def drop_scales(self) -> None:
        """End a rescaled restart. What was learnt with its preconditioner is of no use without."""
        if self.progress.restarts.scales is not None:
            self.progress.restarts.scales = None
            self.restart()

    def state(self) -> dict[str, Any]:
        assert self.point is not None
        state = {
            **self._describe(self.point),
            "previous": self.previous and self._describe(self.previous),
            "direction": self.direction.state(),
            "line": self.line,
            "progress": asdict(self.progress),
            "projection": asdict(self.projection),
        }
        return deep_copy(state)

    def _describe(self, point: Point) -> dict[str, Any]:
        return {"x": point.x, "frames": self.space.own_frames(point.frames)}

    def restore(self, state: dict[str, Any]) -> None:
        state = deep_copy(state, self.space.layout.device)
        self.direction.restore(state["direction"])
        self.line = state["line"]
        self.projection = Projection(**state["projection"])
        self.progress = Progress.from_state(state["progress"])
        self.point = self.space.point(state["x"], state["frames"])
        if previous := state["previous"]:
            self.previous = self.space.point(previous["x"], previous["frames"])


def deep_copy(state: Any, device: torch.device | None = None) -> Any:
    """A deep copy. Unlike a view, it saves no more of a buffer than is in use."""
    if isinstance(state, Tensor):
        return state.detach().to(device, copy=True)
    if isinstance(state, dict):
        return {key: deep_copy(value, device) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(deep_copy(value, device) for value in state)
    return state
