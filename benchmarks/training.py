"""Held-out loss on mini-batches: ours with no learning rate, against tuned and scheduled peers.

python benchmarks/training.py [TASK ...] [--table NAME ...] [--retune] [--plot FILE]

A ratio under 1 is a win. docs/training-benchmarks.md describes each table.
"""

import argparse
import math
import statistics
import warnings
from functools import cache, partial
from pathlib import Path

import torch
from harness.training_peers import PEERS, train, tuned_peers
from matplotlib import pyplot
from problems import tasks as small_tasks
from problems import wide_tasks

from torch_riemls import LineSearchAdam, RiemannianSOAP

TASKS = small_tasks.TASKS | wide_tasks.TASKS
HELD_BACK = {*small_tasks.HELD_BACK, *wide_tasks.HELD_BACK}
METHODS = LineSearchAdam, RiemannianSOAP
SEEDS = 2
LENGTHS = {"short": lambda budget: 100, "long": lambda budget: 5 * budget}
TIMED_STEPS = LENGTHS["short"]
# The peers are tuned again for each length, which takes too long to do on all tasks.
FEW_TASKS = "mlp", "rnn", "tree", "ratings", "words", "residual"


@cache
def our_loss(task, method, **options):
    runs = [train(task, lambda m: method(m.parameters()), seed, **options) for seed in range(SEEDS)]
    return statistics.fmean(run.loss for run in runs)


def best(peers, kind=""):
    """The name of the best peer of this kind."""
    return min((name for name in peers if kind in name), key=lambda name: peers[name]["loss"])


def over_peers(task, peers, **options):
    adam, soap = (our_loss(task, method, **options) for method in METHODS)
    best_adam, best_peer = (peers[best(peers, kind)]["loss"] for kind in ("Adam", ""))
    return {
        "LineSearchAdam / best Adam": adam / best_adam,
        "RiemannianSOAP / best Adam": soap / best_adam,
        "RiemannianSOAP / best peer": soap / best_peer,
    }


def at_equal_time(task, peers):
    """Ours makes as many steps as fit in the time that the peer takes for all of its own."""
    row = {}
    for label, name in ("best Adam", best(peers, "Adam")), ("best peer", best(peers)):
        peer = partial(PEERS[name], rate=peers[name]["rate"])
        for method in METHODS if label == "best Adam" else METHODS[1:]:
            slowness = relative_time(task, lambda model, m=method: m(model.parameters()), peer)
            loss = our_loss(task, method, steps=shortened(slowness))
            row[f"{method.__name__} / {label}: step's time"] = slowness
            row[f"{method.__name__} / {label}: loss"] = loss / peers[name]["loss"]
    return row


def relative_time(task, *optimizers):
    """From short runs in turns, so that a slow spell of the machine falls on both."""
    rounds = [[train(task, each, 0, TIMED_STEPS).seconds for each in optimizers] for _ in range(3)]
    return statistics.median(mine / theirs for mine, theirs in rounds)


@cache
def shortened(slowness):
    return lambda budget: budget / slowness


TABLES = {
    "wide": over_peers,
    "wide-time": at_equal_time,
    "scheduled": over_peers,
    "unscheduled": partial(over_peers, is_scheduled=False),
    "time": at_equal_time,
    **{name: partial(over_peers, steps=steps) for name, steps in LENGTHS.items()},
}
DEFAULT_TASKS = {"wide": wide_tasks.TASKS, "wide-time": ["many_rows"]}
DEFAULT_TASKS |= dict.fromkeys(LENGTHS, FEW_TASKS)


def print_table(name, tasks, retune):
    rows = {}
    for task in tasks:
        length = (name, LENGTHS[name]) if name in LENGTHS else ()
        is_first_use = name in ("wide", "scheduled", *LENGTHS)
        rows[task] = TABLES[name](task, tuned_peers(task, *length, retune=retune and is_first_use))
        if len(rows) == 1:
            print(
                f"\n| {name} | {' | '.join(rows[task])} |\n"
                + "| --- " * len(rows[task])
                + "| --- |"
            )
        print_row(task.__name__, rows[task].values())
    for label, is_held_back in ("tuned on", False), ("held back", True):
        chosen = [row.values() for task, row in rows.items() if (task in HELD_BACK) == is_held_back]
        for summary in (statistics.geometric_mean, statistics.median, max) if chosen else ():
            print_row(f"{label}: {summary.__name__}", map(summary, zip(*chosen, strict=True)))


def print_row(label, values):
    print(f"| {label} | " + " | ".join(f"{value:.2f}" for value in values) + " |", flush=True)


def draw(tasks, path):
    columns = min(5, len(tasks))
    rows = math.ceil(len(tasks) / columns)
    size = 2.2 * columns, 1.7 * rows + 0.8
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat[len(tasks) :]:
        ax.set_axis_off()
    colours, lines = dict(zip(PEERS, ("0.7", "0.4", "tab:orange", "tab:green"), strict=True)), {}
    for ax, task in zip(axes.flat, tasks, strict=False):
        peers = tuned_peers(task)
        least = peers[best(peers)]["loss"]
        for name, peer in peers.items():
            ratios = [min(loss / least, 100) for loss in peer["curve"].values()]
            rates = list(map(float, peer["curve"]))
            (lines[name],) = ax.semilogx(rates, ratios, ".-", color=colours[name])
        ratios = [our_loss(task, method) / least for method in METHODS]
        for method, ratio, style in zip(METHODS, ratios, ("--", "-"), strict=True):
            lines[f"{method.__name__}, no rate"] = ax.axhline(ratio, color="tab:blue", ls=style)
        ax.set_title(task.__name__ + " (held back)" * (task in HELD_BACK), fontsize=10)
        ax.set_ylim(min(0.85, 0.9 * min(ratios)), max(1.6, 1.1 * max(ratios)))
    figure.supxlabel("the peer's learning rate")
    figure.supylabel("held-out loss, over the best peer's at its best rate")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines))
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--table", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--retune", action="store_true", help="tune the peers again")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for table in arguments.table:
        names = arguments.names or DEFAULT_TASKS.get(table, small_tasks.TASKS)
        print_table(table, [TASKS[name] for name in names], arguments.retune)
    if arguments.plot:
        draw([TASKS[name] for name in arguments.names or small_tasks.TASKS], arguments.plot)


if __name__ == "__main__":
    main()
