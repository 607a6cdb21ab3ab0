"""The saved form of a training optimizer. docs/contributing.md describes it."""

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..interop import sharding
from ..interop.assigned import restore_after_sharding
from ..space.blocks import manifold_of
from ..training import soap
from ..training import state as states
from ..training.engine import Engine
from ..training.gradient_scale import GradientScale
from ..training.kinds import Kind, kinds_of
from ..training.rate import Rate
from ..training.schedule import Schedule
from ..training.weight import State
from . import record as checkpoint
from . import training_migrations
from .migrations import Record
from .packing import unpack
from .record import FORMAT_VERSION
from .record import KEY as KEY

_COUNTS = "n_iter", "func_evals"
_SAVED_NAMES = dict(zip(soap.MOMENTS, states.MOMENTS, strict=True))
# A run can go on without these, and they are kept whether or not a fresh state has them.
_OPTIONAL = "master", "previous", "previous_rows"


def describe(
    engine: Engine,
    live: Mapping[Tensor, State],
    method: str,
    search: str,
    counts: Mapping[str, Any],
    params: list[Tensor],
) -> Record:
    """All that is no tensor."""
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "search": search,
        "shapes": [None if is_lazy(param) else list(param.shape) for param in params],
        "manifolds": [_manifold_name(param) for param in params],
        "axes": list(map(checkpoint.constrained_axes, params)),
        "options": [*engine.options, engine.max_side],
        "counts": {name: counts[name] for name in _COUNTS},
        "schedule": asdict(engine.schedule),
        "numbers": [_numbers(live.get(param, {})) for param in params],
        "line": copy.deepcopy(engine.line_memory),
    }


def _numbers(state: State) -> Record | None:
    if "step" not in state:
        return None
    records = {key: dict(vars(state[key])) for key in ("rate", "gradient_scale")}
    return records | {"last_iteration": state["last_iteration"]}


def _manifold_name(param: Tensor) -> str:
    manifold = manifold_of(param)[0]
    return "Euclidean" if manifold is None else type(manifold).__name__


def entries(engine: Engine, live: Mapping[Tensor, State], params: list[Tensor]) -> dict[Any, State]:
    """A trainable parameter has its whole entry before its first gradient, to be loaded into."""
    held = {param: live.get(param, {}) for param in params}
    new = [p for p in params if "step" not in held[p] and p.requires_grad and not is_lazy(p)]
    for param, kind in zip(new, _kinds(new, engine), strict=True):
        held[param] = held[param] | states.fresh(param, kind, engine.max_side)
    return {
        param: entry(state)
        | {"format_version": torch.full((1,), FORMAT_VERSION, device=param.device)}
        for param, state in held.items()
    }


def entry(state: State) -> State:
    """One parameter's part, without the numbers that `describe` saves.

    `torch.distributed.checkpoint` loads only the keys that a fresh optimizer has, and needs all of
    them. So no key may be added or renamed, and format 3's `rate`, `scale` and `pull` remain.
    """
    saved = {_SAVED_NAMES.get(key, key): value for key, value in state.items()}
    if "step" not in state:
        return saved
    rate = saved.pop("rate")
    del saved["gradient_scale"], saved["last_iteration"]
    dtype = saved["exp_avg"].dtype.to_real()
    numbers = {"rate": rate.value, "scale": rate.manual_scale, "pull": rate.alignment}
    for key, number in numbers.items():
        saved[key] = torch.tensor(number, dtype=dtype, device="cpu")
    return saved | ({"is_rotated": states.is_rotated(state)} if "left_moment" in state else {})


def _kinds(params: list[Tensor], engine: Engine) -> list[Kind]:
    restore_after_sharding(params)
    return kinds_of(params, *engine.options)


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
        saved = saved | {
            key: [saved[key][i] for i in known] for key in {"shapes", "axes"} & {*saved}
        }
    record = checkpoint.checked(
        saved, method, [params[i] for i in known], [names[i] for i in known]
    )
    kinds = dict(zip(known, _kinds([params[i] for i in known], engine), strict=True))
    record = training_migrations.upgraded(record, params, kinds, first_group, engine)
    if record["options"] != [*engine.options, engine.max_side]:
        raise ValueError(
            "This state_dict was saved with another retraction, transport or max_side: "
            f"{record['options']}. Build the optimizer with the same ones."
        )
    engine.schedule = Schedule(**record["schedule"])
    for index, saved_entry in enumerate(record["entries"]):
        param, name, numbers = params[index], names[index], record["numbers"][index]
        if numbers is None or not saved_entry:  # distributed checkpoints leave frozen weights out
            continue
        _check_manifold(param, name, record["manifolds"][index])
        fresh = states.fresh(param, kinds[index], engine.max_side) if index in kinds else None
        engine.state[param] = _restored(saved_entry, numbers, fresh, param, name)
    return record | {"line": copy.deepcopy(record["line"])}


def _restored(
    saved: State, numbers: Record, fresh: State | None, param: Tensor, name: str
) -> State:
    """`fresh` shows what the entry must hold. A lazy parameter has none yet."""
    tensors = {key: value for key, value in saved.items() if isinstance(value, Tensor)}
    state: State = {
        key: _placed(key, tensors[key], param).clone() for key in tensors.keys() & _OPTIONAL
    }
    if fresh is None:
        fresh = {key: torch.empty_like(value) for key, value in tensors.items() if value.ndim}
        fresh.pop("format_version", None)
    for key, target in fresh.items():
        if isinstance(target, Tensor) and key not in _OPTIONAL:
            _check_tensor(key, tensors.get(key), target, name)
            state[key] = target.copy_(_placed(key, tensors[key], param))
    if "step" not in saved:
        raise ValueError(f"This state_dict is damaged: it has no step for {name}.")
    state |= {"step": int(saved["step"]), "last_iteration": numbers["last_iteration"]}
    state["rate"] = Rate(**numbers["rate"])
    state["gradient_scale"] = GradientScale(**numbers["gradient_scale"])
    if saved.get("is_rotated"):
        states.start_rotating(state)
    return state


def _check_tensor(key: str, saved: Tensor | None, target: Tensor, name: str) -> None:
    if saved is None:
        raise ValueError(f"This state_dict is damaged: it has no {key} for {name}.")
    if saved.shape != target.shape or saved.is_complex() != target.is_complex():
        raise ValueError(
            f"{name} needs {key} as {target.dtype} of the shape {tuple(target.shape)}, but this "
            f"state_dict has {saved.dtype} of the shape {tuple(saved.shape)}. Load it into an "
            "optimizer over the same model."
        )


def _check_manifold(param: Tensor, name: str, then: str) -> None:
    if (now := _manifold_name(param)) != then:
        raise ValueError(
            f"{name} is on {now}, but this state_dict was saved for {then}. Use the same "
            "manifolds; a model that is loaded anew must be constrained again."
        )


def _placed(key: str, value: Tensor, param: Tensor) -> Tensor:
    """Held as the parameter is, whether or not it was sharded when it was saved."""
    value = value.detach()
    if not sharding.is_sharded(param):
        return sharding.whole(value).to(param.device)
    if value.ndim and not sharding.is_sharded(value):
        axis = 0 if key.startswith(soap.SIDES) else None
        return sharding.sharded_like(value.to(param.device), param, axis)
    return value
