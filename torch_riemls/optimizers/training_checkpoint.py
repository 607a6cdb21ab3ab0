"""The saved form of a training optimizer. docs/checkpoints.md describes it."""

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .. import sharding
from ..space.blocks import manifold_of
from ..training.engine import Engine
from ..training.holders import State
from ..training.kinds import kinds_of
from ..training.migration import from_format_2
from ..training.pace import GradientScale, Schedule
from . import checkpoint
from .checkpoint import FORMAT_VERSION
from .checkpoint import KEY as KEY
from .migrations import Record
from .packing import unpack

_COUNTS = "n_iter", "func_evals"


def describe(
    engine: Engine,
    method: str,
    search: str,
    line: Record,
    counts: Mapping[str, Any],
    params: list[Tensor],
) -> Record:
    """All that is not one parameter's own."""
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "search": search,
        "shapes": [None if is_lazy(param) else list(param.shape) for param in params],
        "manifolds": [_manifold_name(param) for param in params],
        "options": [*engine.options, engine.longest_side],
        "counts": {name: counts[name] for name in _COUNTS},
        "scale": asdict(engine.scale),
        "schedule": asdict(engine.schedule),
        "line": copy.deepcopy(line),
    }


def _manifold_name(param: Tensor) -> str:
    manifold = manifold_of(param)[0]
    return "Euclidean" if manifold is None else type(manifold).__name__


def entries(engine: Engine, live: Mapping[Tensor, State], params: list[Tensor]) -> dict[Any, State]:
    """A trainable parameter has its whole entry before its first gradient, to be loaded into."""
    saved = {param: dict(live.get(param, {})) for param in params}
    new = [p for p in params if "step" not in saved[p] and p.requires_grad and not is_lazy(p)]
    for param, state in zip(new, engine.fresh_states(new), strict=True):
        saved[param] |= state
    for param, entry in saved.items():
        entry["format_version"] = torch.full((1,), FORMAT_VERSION, device=param.device)
    return saved


def sealed(state_dict: dict[str, Any]) -> dict[str, Any]:
    """The same, with all of ours in one record that torch's `load_state_dict` leaves as it is."""
    groups, state = [dict(group) for group in state_dict["param_groups"]], state_dict["state"]
    found = [group.pop(KEY) for group in groups if KEY in group]
    if not found:  # of an earlier format, or of another optimizer
        return {"state": {KEY: checkpoint.find_record(state)}, "param_groups": groups}
    ids = [each for group in groups for each in group["params"]]
    # `torch.distributed.checkpoint` adds the plain values that it loads under the key as a string.
    own = [state.get(each, {}) | state.get(str(each), {}) for each in ids]
    record = unpack(found[0]) | {"entries": own}
    return {"state": {KEY: record}, "param_groups": groups}


def restore(
    saved: Any,
    method: str,
    params: list[Tensor],
    names: list[str],
    first_group: Record,
    engine: Engine,
) -> Record:
    """Fill an empty engine. Raises a `ValueError` unless this optimizer can load the record."""
    known = [i for i, param in enumerate(params) if not is_lazy(param)]
    if isinstance(saved, dict) and "shapes" in saved:
        known = [i for i in known if saved["shapes"][i] is not None]
        saved = saved | {"shapes": [saved["shapes"][i] for i in known]}
    record = checkpoint.checked(
        saved, method, [params[i] for i in known], [names[i] for i in known]
    )
    if "entries" not in record:
        memory = record["memory"]
        if memory:
            blocks = {i: block for block in memory["blocks"] for i in block["members"]}
            for member, index in enumerate(memory["in_use"]):
                _check_manifold(params[index], names[index], blocks[member]["manifold"])
            _check_coordinates(params, memory, engine)
        from_format_2(record, params, first_group, engine)
        return record | {"line": copy.deepcopy(memory["line"]) if memory else {}}

    if record["options"] != [*engine.options, engine.longest_side]:
        raise ValueError(
            "This state_dict was saved with another retraction, transport or max_side: "
            f"{record['options']}. Build the optimizer with the same ones."
        )
    engine.scale, engine.schedule = GradientScale(**record["scale"]), Schedule(**record["schedule"])
    for param, name, manifold, entry in zip(
        params, names, record["manifolds"], record["entries"], strict=True
    ):
        if entry.get("step"):
            _check_manifold(param, name, manifold)
            kept = (key for key in entry if key not in ("format_version", *_COUNTS))
            engine.state[param] = {key: _copied(key, entry[key], param) for key in kept}
    return record | {"line": copy.deepcopy(record["line"])}


def _check_manifold(param: Tensor, name: str, then: str) -> None:
    if (now := _manifold_name(param)) != then:
        raise ValueError(
            f"{name} is on {now}, but this state_dict was saved for {then}. Use the same "
            "manifolds; a model that is loaded anew must be constrained again."
        )


def _check_coordinates(params: list[Tensor], memory: Record, engine: Engine) -> None:
    kinds = kinds_of([params[index] for index in memory["in_use"]], *engine.options)
    for block in memory["blocks"]:
        if any(kinds[member].move.geometry.tuned != block["tuned"] for member in block["members"]):
            raise ValueError(
                "This state_dict was saved with another retraction or transport. Build the "
                "optimizer with the same ones."
            )


def _copied(key: str, value: Any, param: Tensor) -> Any:
    """Held as the parameter is, whether or not it was sharded when it was saved."""
    if not isinstance(value, Tensor):
        return value
    value = value.detach()
    if not sharding.is_sharded(param):
        value = sharding.whole(value).to(param.device)
    elif value.ndim and not sharding.is_sharded(value):
        axis = 0 if key.startswith(("left", "right")) else None
        value = sharding.sharded_like(value.to(param.device), param, axis)
    return value.clone(memory_format=torch.contiguous_format)
