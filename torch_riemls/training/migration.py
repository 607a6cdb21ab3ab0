"""Takes up the `LineSearchAdam` of checkpoint format 2, which held flat vectors."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..geometry.spd import PositiveDefinite
from ..geometry.stiefel import CANONICAL, Stiefel
from ..space.blocks import manifold_of, real_size
from .engine import Engine
from .holders import State
from .kinds import Kind, kinds_of
from .pace import GradientScale, Schedule
from .rates import FULL_RATE_STEPS

Record = dict[str, Any]


def from_format_2(record: Record, params: list[Tensor], group: Record, engine: Engine) -> None:
    """Fill an empty engine, so that its next step is about the one that 0.2 would have made."""
    iteration, memory = record["iteration"], record["memory"]
    decay = min(1.0, math.sqrt(FULL_RATE_STEPS / max(iteration, 1)))
    engine.schedule = Schedule(iteration, decay)
    if not (memory and memory["direction"]["count"]):
        return
    old = memory["direction"]
    engine.scale = GradientScale(old["unit"] or 1.0, old["unit"], old["unit"], old["count"])
    step = _step_size(memory["line"], old, group["betas"][0], float(group["lr"]))
    used = [params[index] for index in memory["in_use"]]
    kinds, states = kinds_of(used, *engine.options), engine.fresh_states(used)
    vectors = {key: old[key] for key in ("m", "v", "scales")} | {"x": memory["x"]}
    if memory["previous"]:
        vectors["previous"] = memory["previous"]["x"]
    for index, is_tuned, frame, parts in _split(memory, vectors, used, kinds):
        param, kind, state = used[index], kinds[index], states[index]
        if is_tuned:
            _change_coordinates(param, kind, frame, parts)
        _fill(state, kind, parts, param)
        state["step"] = old["count"]
        state["rate"].copy_(state["scale"] * step)
        engine.state[param].update(state)


def _step_size(line: Record, old: Record, beta1: float, lr: float) -> float:
    """The step of that release's default search, before `lr`; a short one after any other."""
    if "damping" not in line:
        return 1e-4
    count = old["count"]
    gain, mean, agreement = min(0.8 / (1 - beta1), 8.0), line["mean"], line["agreement"]
    step = mean + gain * math.sqrt(agreement * line["early"] * mean)
    step *= min((count + 1) / 100, math.sqrt(100 / (count + 1)))
    if agreement > 0:
        step = min(step, gain * line["latest"] / agreement)
    step *= line["damping"]
    # Its other bounds were not saved. But if one was at work, the last move was short.
    blend = old["m"].lerp(old["g"], 1 - beta1) * old["scales"] / (old["v"].sqrt() + 1e-6)
    last_move = line["distance"] / (lr * float(blend.norm()) or math.inf)
    return float(min(step, 2 * last_move or math.inf))


def _split(
    memory: Record, vectors: dict[str, Tensor], params: list[Tensor], kinds: list[Kind]
) -> Iterator[tuple[int, bool, Tensor | None, dict[str, Tensor]]]:
    """For each parameter: its index, whether it was tuned, its frame, and its folded parts."""
    start = 0
    for block, frames in zip(memory["blocks"], memory["frames"], strict=True):
        for member, index in enumerate(block["members"]):
            param, shape = params[index], kinds[index].shape
            parts = {}
            for key, vector in vectors.items():
                part = vector[start : start + real_size(param)].to(param.device)
                if param.is_complex():
                    real, imaginary = part.view(*shape, 2).unbind(-1)
                    is_real = key == "scales" or (key == "v" and not kinds[index].move.is_plain)
                    part = (real + imaginary) / 2 if is_real else torch.complex(real, imaginary)
                parts[key] = part.reshape(shape)
            frame = None if frames is None else frames.reshape(-1, *shape)[member].to(parts["x"])
            yield index, block["tuned"], frame, parts
            start += real_size(param)


def _change_coordinates(
    param: Tensor, kind: Kind, frame: Tensor | None, parts: dict[str, Tensor]
) -> None:
    x, m = parts["x"], parts["m"]
    if isinstance(kind.move.geometry, PositiveDefinite) and frame is not None:
        geometry = kind.move.geometry  # its frame is now always the Cholesky factor
        parts["m"] = geometry.encode(geometry.frame(x), geometry.decode(frame, m))
    elif type(manifold_of(param)[0]).__name__ == "CanonicalStiefel":
        # That metric lengthened the rotations within the span, in the gradient and in the step.
        canonical = Stiefel(CANONICAL)
        parts["m"] = canonical.encode(x, m)
        if (length := m.norm()) > 0:
            parts["v"] = parts["v"] * (parts["m"].norm() / length).square()
            parts["scales"] = parts["scales"] * (canonical.decode(x, m).norm() / length)


def _fill(state: State, kind: Kind, parts: dict[str, Tensor], param: Tensor) -> None:
    state["exp_avg"].copy_(kind.unfold(parts["m"]))
    state["exp_avg_sq"].copy_(kind.unfold(parts["v"]))
    state["scale"].copy_(parts["scales"].mean())
    if "previous" in parts:
        state["previous"] = kind.unfold(parts["previous"]).to(param.dtype, copy=True)
