"""Turns a saved record of each older format into one of the next. None changes its argument."""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]


def _from_format_1(record: Record) -> Record:
    memory = record["memory"]
    if memory is not None:
        memory = memory | {
            "progress": _nested_progress(memory["progress"]),
            "is_stochastic": False,
            "previous": None,
            "projection": {},
        }
        if record["method"] == "RiemannianLBFGS":
            memory["direction"] = _with_initial_operator(memory["direction"])
    # Evaluations were not counted, but each iteration had at least one.
    counts = {"n_iter": record["iteration"], "func_evals": record["iteration"]}
    return record | {"format_version": 2, "counts": counts, "memory": memory}


def _nested_progress(old: Record) -> Record:
    return {
        "loss": old["loss"],
        "grad_norm": old["grad_norm"],
        "has_converged": old["settled"],
        "stall": {
            "best_loss": old["best_loss"],
            "best_grad_norm": old["best_grad_norm"],
            "iterations": old["iterations"],
            "idle_evaluations": old["idle"],
            "has_restarted": old["restarted"],
        },
        "zero": {
            "loss": old["landing_loss"],
            "grad_norm": old["landing_grad_norm"],
            "peak_loss": old["peak_loss"],
        },
        "drift": {},
        "searches": {
            "deep_cuts": old["deep_cuts"],
            "sensitivity": old["leverage"],
            "next_trial": old["next_trial"],
        },
    }


def _with_initial_operator(old: Record) -> Record:
    initial = {"gamma": old["gamma"], "pairs_seen": old["seen"], "blocks": old["balance"]}
    kept = {key: old[key] for key in ("s", "y", "diagonal", "next")}
    return kept | {"r_inverse": old["inverse"], "initial": initial, "has_turned": False}


def _from_format_2(record: Record) -> Record:
    memory = record["memory"]
    if memory is not None:
        direction = memory["direction"]
        if "initial" in direction:
            direction = _with_selection(direction) | {"length": None, "shares": []}
        elif direction.get("early"):
            direction = direction | {"early": _with_selection(direction["early"])}
        memory = memory | {"direction": direction}
    return record | {"format_version": 3, "memory": memory}


def _with_selection(owner: Record) -> Record:
    """Block scales that were fitted are the candidate in use, and have no scores yet."""
    old, selection = owner["initial"], None
    blocks = old["blocks"]
    if blocks and blocks["norm"] is not None:
        fit = {"scales": blocks["scales"], "columns": blocks["columns"]}
        selection = {
            "in_use": "blocks",
            "cosines": [],
            "is_diagonal": False,
            "norm": blocks["norm"],
            "candidates": {"blocks": {"is_active": True, "fit": fit}},
        }
    initial = {"gamma": old["gamma"], "pairs_seen": old["pairs_seen"], "selection": selection}
    return owner | {"initial": initial}


def _from_format_3(record: Record) -> Record:
    """It did not say along which axes a weight was constrained. Format 2 lacked a little more."""
    record = {"first_trainable": None} | record | {"format_version": 4, "axes": None}
    if memory := record.get("memory"):
        direction = {key.replace("stiffness", "scale"): v for key, v in memory["direction"].items()}
        record["memory"] = {"is_lifted": False} | _with_phase(memory) | {"direction": direction}
    return record


def _with_phase(memory: Record) -> Record:
    """The outer loop's records were among the others."""
    progress = dict(memory["progress"])
    round_, rescaling = progress.pop("round", {}), progress.pop("rescaling", None)
    if rescaling:
        rescaling = {k.replace("promise", "predicted_decrease"): v for k, v in rescaling.items()}
    phase = {
        "burn_in": memory.get("burn_in"),
        "rescaling": rescaling,
        "round_loss": round_.get("loss", float("inf")),
        "round_start": round_.get("start"),
    }
    searches = progress.pop("searches")
    return memory | {"progress": progress | searches, "phase": phase}


MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}
