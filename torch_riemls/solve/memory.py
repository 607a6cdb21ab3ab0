"""What an optimizer carries from one step to the next."""

from collections.abc import Callable, Container, Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor

from ..directions.base import Direction
from ..directions.lbfgs import LBFGS
from ..evaluate.projection import Projection
from ..linesearch import first_step
from ..space.iterate import Iterate
from ..space.parameters import Fingerprint
from ..space.product import Point, Space
from .progress import BurnIn, Progress


class Memory:
    """All that is known about one set of parameters, and valid at one point.

    Attributes:
        point: Where the last step ended; `None` while the rest may not agree with it.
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
        self.line: dict[str, Any] = {}
        self.progress = Progress()
        self.projection = Projection()
        self.burn_in: BurnIn | None = None
        self._fingerprint = Fingerprint(space.params)
        self._history_size = history_size

    def serves(self, params: Sequence[Tensor], history_size: int | None) -> bool:
        return history_size == self._history_size and self._fingerprint.matches(params)

    @property
    def is_unchanged(self) -> bool:
        """Whether the parameters and their manifolds are what they were, but for their values."""
        return self._fingerprint.matches(self.space.params)

    def is_current(self, param_ids: Container[int]) -> bool:
        """Whether there is a state to save, and it still fits its parameters, on any device."""
        params = self.space.params
        are_held = all(id(param) in param_ids for param in params)
        return (
            self.point is not None and are_held and self._fingerprint.matches(params, anywhere=True)
        )

    def jump_to(self, point: Point) -> None:
        """Go to a point to which no step has led."""
        self.line = {}
        self.step_to(point)

    def begin_at(self, here: Iterate) -> None:
        """Take the state in which a new optimizer would start from here."""
        progress = self.progress.starting_round_at(here)
        self.jump_to(here.point)
        self.progress = progress

    def step_to(self, point: Point) -> None:
        """Go to a point that is not evaluated, so that the direction cannot learn from the move."""
        self.direction.jump()
        self.progress = Progress()
        self.point = point

    def restart(self) -> None:
        """Forget the curvature and the step lengths that have been learnt."""
        self.direction.reset()
        first_step.forget(self.line)
        self.progress.searches.next_trial = None

    def drop_scales(self) -> None:
        """End a rescaled restart. What was learnt with its preconditioner is of no use without."""
        if self.progress.rescaling is not None:
            self.progress.rescaling = None
            self.restart()

    def end_burn_in(self) -> None:
        if self.burn_in:
            self.burn_in = None
            self.space.confine(None)

    def saved_point(self, point: Point) -> dict[str, Any]:
        frames = point.frames if point.is_lifted else self.space.own_frames(point.frames)
        return {"x": point.x, "frames": frames, "is_lifted": point.is_lifted}

    def restored_point(self, saved: dict[str, Any]) -> Point:
        point = self.space.point(saved["x"], saved["frames"])
        return point._replace(is_lifted=saved.get("is_lifted", False))

    def state(self) -> dict[str, Any]:
        """Its tensors are the memory's own, and the next step may change them."""
        assert self.point is not None
        return {
            **self.saved_point(self.point),
            "direction": self.direction.state(),
            "line": self.line,
            "progress": asdict(self.progress),
            "projection": asdict(self.projection),
            "burn_in": self.burn_in and asdict(self.burn_in),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """It neither keeps nor changes the state's tensors, which may be on any device."""
        saved, device = dict(state["direction"]), self.space.layout.device
        # L-BFGS copies its pairs into a buffer of its own, and a second copy may not fit.
        is_lbfgs = isinstance(self.direction, LBFGS)
        pairs = {key: saved.pop(key) for key in ("s", "y") if is_lbfgs}
        state = map_tensors(
            lambda t: t.detach().to(device, copy=True), state | {"direction": saved}
        )
        self.direction.restore(state["direction"] | pairs)
        self.line = state["line"]
        self.projection = Projection(**state["projection"])
        self.progress = Progress.from_state(state["progress"])
        if burn_in := state.get("burn_in"):
            self.burn_in = BurnIn(**burn_in)
            self.space.confine(self.burn_in.wall)
        self.point = self.restored_point(state)


def map_tensors(function: Callable[[Tensor], Tensor], state: Any) -> Any:
    """A copy of nested containers, with the function applied to each tensor."""
    if isinstance(state, Tensor):
        return function(state)
    if isinstance(state, dict):
        return {key: map_tensors(function, value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map_tensors(function, value) for value in state)
    return state
