"""Turns a training optimizer's record of an older format into one of the present format."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..geometry.spd import PositiveDefinite
from ..geometry.stiefel import CANONICAL, Stiefel
from ..interop import sharding
from ..space.blocks import manifold_of, real_size
from ..training import soap
from ..training import state as states
from ..training.engine import Engine
from ..training.gradient_scale import GradientScale
from ..training.kinds import Kind
from ..training.rate import FULL_RATE_STEPS, MOST_WIDENING, ROTATED_FACTOR, Rate, natural_limit
from ..training.schedule import Schedule
from ..training.weight import State

Record = dict[str, Any]

# In format 3, the default of `max_side`, and the steps in which a rate was found.
_OLD_MAX_SIDE, _OLD_WARM_UP = 512, 100


def upgraded(
    record: Record, params: list[Tensor], kinds: dict[int, Kind], group: Record, engine: Engine
) -> Record:
    """The next step from it is about the one that the release which saved it would have made."""
    if "entries" not in record:
        record = _from_format_2(record, params, kinds, group, engine)
    if "numbers" not in record:
        record = _from_format_3(record, kinds)
    if record["options"][2] == _OLD_MAX_SIDE and engine.max_side is None:
        entries = [
            _with_blocks(entry, params[i], kinds[i]) if "exp_avg" in entry and i in kinds else entry
            for i, entry in enumerate(record["entries"])
        ]
        record = record | {"entries": entries, "options": [*record["options"][:2], None]}
    return record


def _from_format_3(record: Record, kinds: dict[int, Kind]) -> Record:
    """That format had one gradient scale and one decay for all tensors."""
    old = record["schedule"]
    schedule = Schedule(old["iteration"], old["lr"], old["highest_lr"], old["groups"])
    schedule.is_external = schedule.has_fallen = old["is_external"]
    numbers = [
        _numbers(entry, kinds.get(index), record) if entry.get("step") else None
        for index, entry in enumerate(record["entries"])
    ]
    return record | {"schedule": asdict(schedule), "numbers": numbers}


def _numbers(entry: State, kind: Kind | None, record: Record) -> Record:
    if missing := {"rate", "scale", "pull"} - entry.keys():
        raise ValueError(f"This state_dict is damaged: an entry has no {' or '.join(missing)}.")
    scale, schedule, step = record["scale"], record["schedule"], entry["step"]
    onset = 4 if schedule["is_external"] else 2
    damping = min(1.0, onset * scale["usual"] / scale["lasting"]) if scale["lasting"] else 1.0
    factor = ROTATED_FACTOR if entry.get("is_rotated") else 1.0
    age = max(step, FULL_RATE_STEPS)  # its decay so far is in the estimate
    rate = Rate(damping * float(entry["rate"]) / factor, age=age, backoff=schedule["caution"])
    rate.alignment, rate.manual_scale = float(entry["pull"]) * scale["unit"], float(entry["scale"])
    rate.limit = rate.highest_limit = rate.last = rate.estimate
    # Today's rule would raise the rate. A run that has found its pace keeps that.
    if kind and (step <= _OLD_WARM_UP or record["search"] != "Automatic"):
        rate.limit = max(rate.estimate, natural_limit(kind))
        rate.highest_limit = rate.limit * (MOST_WIDENING if kind.retraction.is_plain else 1)
    # The next gradient sets its sizes.
    gradient_scale = GradientScale(scale["unit"], count=step, steps=step)
    numbers = {"rate": asdict(rate), "gradient_scale": asdict(gradient_scale)}
    return numbers | {"last_iteration": -1}  # so that all periodic work is due


def _with_blocks(entry: State, param: Tensor, kind: Kind) -> State:
    """A side that was too long to rotate gets blocks that start from its diagonal factor."""
    fresh = states.fresh_factors(param, kind, None)
    factors = {key: sharding.whole(tensor) for key, tensor in fresh.items()}
    for side in soap.SIDES:
        key, is_new = f"{side}_moment", f"{side}_basis" in factors and f"{side}_basis" not in entry
        if is_new and key in entry:
            identities = factors[f"{side}_basis"]
            diagonal = sharding.whole(entry[key])[..., : identities.shape[-2], :]
            entry = entry | {key: identities * diagonal.to(identities.device)}
        if is_new:
            factors[f"{side}_unresolved"].zero_()
    return factors | entry


def _from_format_2(
    record: Record, params: list[Tensor], kinds: dict[int, Kind], group: Record, engine: Engine
) -> Record:
    """As one of format 3. That `LineSearchAdam` held flat vectors, and one step size."""
    memory, entries = record["memory"], [dict[str, Any]() for _ in params]
    schedule = {"iteration": record["iteration"], "caution": 1.0, "is_external": False}
    schedule |= {"lr": 0.0, "highest_lr": 1.0, "groups": 0}
    record = record | {"entries": entries, "schedule": schedule, "manifolds": [""] * len(params)}
    record |= {"options": [*engine.options, 0], "line": memory["line"] if memory else {}}
    if not (memory and memory["direction"]["count"]):
        return record
    old, positions = memory["direction"], memory["in_use"]
    record["scale"] = {"unit": old["unit"] or 1.0, "usual": 0.0, "lasting": 0.0}
    used, used_kinds = [params[i] for i in positions], [kinds[i] for i in positions]
    for block in memory["blocks"]:
        for member in block["members"]:
            record["manifolds"][positions[member]] = block["manifold"]
            if used_kinds[member].geometry.is_native != block["tuned"]:
                raise ValueError(
                    "This state_dict was saved with another retraction or transport. Build the "
                    "optimizer with the same ones."
                )
    step = _step_size(memory["line"], old, group["betas"][0], float(group["lr"]))
    vectors = {key: old[key] for key in ("m", "v", "scales")} | {"x": memory["x"]}
    if memory["previous"]:
        vectors["previous"] = memory["previous"]["x"]
    for index, is_tuned, frame, parts in _split(memory, vectors, used, used_kinds):
        param, kind = used[index], used_kinds[index]
        if is_tuned:
            _change_coordinates(param, kind, frame, parts)
        entries[positions[index]] = _entry(param, kind, parts, step) | {"step": old["count"]}
    return record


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
            parts, is_plain = {}, kinds[index].retraction.is_plain
            for key, vector in vectors.items():
                part = vector[start : start + real_size(param)].to(param.device)
                if param.is_complex():
                    real, imaginary = part.view(*shape, 2).unbind(-1)
                    is_real = key == "scales" or (key == "v" and not is_plain)
                    part = (real + imaginary) / 2 if is_real else torch.complex(real, imaginary)
                parts[key] = part.reshape(shape)
            frame = None if frames is None else frames.reshape(-1, *shape)[member].to(parts["x"])
            yield index, block["tuned"], frame, parts
            start += real_size(param)


def _change_coordinates(
    param: Tensor, kind: Kind, frame: Tensor | None, parts: dict[str, Tensor]
) -> None:
    x, m = parts["x"], parts["m"]
    if isinstance(kind.geometry, PositiveDefinite) and frame is not None:
        geometry = kind.geometry  # its frame is now always the Cholesky factor
        parts["m"] = geometry.encode(geometry.frame(x), geometry.decode(frame, m))
    elif type(manifold_of(param)[0]).__name__ == "CanonicalStiefel":
        # That metric lengthened the rotations within the span, in the gradient and in the step.
        canonical = Stiefel(CANONICAL)
        parts["m"] = canonical.encode(x, m)
        if (length := m.norm()) > 0:
            parts["v"] = parts["v"] * (parts["m"].norm() / length).square()
            parts["scales"] = parts["scales"] * (canonical.decode(x, m).norm() / length)


def _entry(param: Tensor, kind: Kind, parts: dict[str, Tensor], step: float) -> State:
    entry, scale = states.fresh(param, kind, 0), float(parts["scales"].mean())
    entry["exp_avg"].copy_(kind.unfold(parts["m"]))
    entry["exp_avg_sq"].copy_(kind.unfold(parts["v"]))
    if "previous" in parts:
        entry["previous"] = kind.unfold(parts["previous"]).to(param.dtype, copy=True)
    return entry | {"rate": scale * step, "scale": scale, "pull": 0.0}
