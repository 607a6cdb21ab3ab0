"""The saved form of a full-batch optimizer. docs/contributing.md describes it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..evaluate.objective import Projection
from ..solve.progress import Drift, Progress, Stall, ZeroMinimum
from ..solve.state import BurnIn, Phase, Rescaling, SolverState
from ..space.product import Point, Space
from .migrations import Record
from .packing import map_tensors, pack
from .record import FORMAT_VERSION, KEY


def describe(state: SolverState, positions: list[int]) -> Record:
    """Its large tensors are the state's own, and the next step may change them.

    Args:
        positions: Of the parameters in use, among all of the optimizer's.
    """
    space, phase = state.space, state.phase
    assert state.point is not None
    return _saved_point(space, state.point) | {
        "in_use": positions,
        "dtypes": space.dtypes,
        "blocks": space.describe(),
        "direction": state.direction.state(),
        "line": state.line,
        "progress": asdict(state.progress),
        "projection": asdict(state.projection),
        "phase": {
            "burn_in": phase.burn_in and vars(phase.burn_in),
            "rescaling": phase.rescaling and vars(phase.rescaling),
            "round_loss": phase.round_loss,
            "round_start": phase.round_start and _saved_point(space, phase.round_start),
        },
    }


def restore(state: SolverState, saved: Record) -> None:
    """Fill a new state, unless the saved vectors mean something else in its space.

    It neither keeps nor changes the saved tensors, which may be on any device.
    """
    space, direction = state.space, dict(saved["direction"])
    if (saved["dtypes"], saved["blocks"]) != (space.dtypes, space.describe()):
        return
    # L-BFGS copies its pairs into a buffer of its own, and a second copy may not fit.
    pairs = {key: direction.pop(key) for key in ("s", "y") if key in direction}
    saved = map_tensors(
        lambda t: t.detach().to(space.layout.device, copy=True), saved | {"direction": direction}
    )
    state.direction.restore(saved["direction"] | pairs)
    state.line, state.projection = saved["line"], Projection(**saved["projection"])
    progress, phase = saved["progress"], saved["phase"]
    parts = {"stall": Stall, "zero": ZeroMinimum, "drift": Drift}
    state.progress = Progress(**progress | {k: part(**progress[k]) for k, part in parts.items()})
    burn_in = phase["burn_in"] and BurnIn(**phase["burn_in"])
    space.confine(burn_in.wall if burn_in else None)
    state.phase = Phase(
        burn_in,
        phase["rescaling"] and Rescaling(**phase["rescaling"]),
        phase["round_loss"],
        phase["round_start"] and _restored_point(space, phase["round_start"]),
    )
    state.point = _restored_point(space, saved)


def _saved_point(space: Space, point: Point) -> Record:
    frames = point.frames if point.is_lifted else space.own_frames(point.frames)
    return {"x": point.x, "frames": frames, "is_lifted": point.is_lifted}


def _restored_point(space: Space, saved: Record) -> Point:
    return space.point(saved["x"], saved["frames"])._replace(is_lifted=saved["is_lifted"])


def as_entries(record: Record, params: Sequence[Tensor]) -> dict[Tensor, dict[str, Any]]:
    """The record in the form of `optimizer.state`, as `torch.distributed.checkpoint` needs it.

    That wants an entry with a tensor for each parameter, all on one device, and drops the entries
    of frozen ones. A new optimizer asks it for the entry of its first trainable parameter. So the
    record is also where that was when the run began, as it is again when a program is restarted.
    """
    device = "cpu" if record["memory"] else None
    entries: dict[Tensor, dict[str, Any]] = {
        param: {"format_version": torch.full((1,), FORMAT_VERSION, device=device or param.device)}
        for param in params
    }
    if params:
        entries[params[0]] |= record["counts"]
        packed = pack(record)
        for position in {first_trainable(params), record["first_trainable"]} - {None}:
            entries[params[position]][KEY] = packed
    return entries


def first_trainable(params: Sequence[Tensor]) -> int:
    return next((index for index, param in enumerate(params) if param.requires_grad), 0)


def check_manifolds(saved: Record, space: Space) -> None:
    """Parameter by parameter, since a learnt curvature can change how they form blocks."""

    def in_words(blocks: list[Record]) -> list[str]:
        path = {True: "native", False: "adapted"}
        words = {i: f"{b['manifold']} ({path[b['tuned']]})" for b in blocks for i in b["members"]}
        return [words[index] for index in sorted(words)]

    then_and_now = in_words(saved["blocks"]), in_words(space.describe())
    for name, then, now in zip(space.names, *then_and_now, strict=True):
        if then != now:
            raise ValueError(
                f"{name} is on {now}, but this state_dict was saved for {then}. Use the same "
                "manifolds, retraction and transport."
            )
