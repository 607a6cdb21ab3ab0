"""Training small layers

    python benchmarks/training.py [TASK ...] [--table NAME ...] [--seeds {1,2}] [--plot FILE]

Each cell is our held-out loss over a tuned peer's, so under 1 is a win. The peers are geoopt's
`RiemannianAdam`, and torch's Adam and `pytorch_optimizer`'s SOAP where a projection can keep the
constraints. They always have a scheduler, and are tuned again for each length of run. At equal
time, ours makes only the share of tuned Adam's steps that fits in Adam's time.
"""

import argparse
import math
import warnings
from functools import partial
from pathlib import Path

import torch
from harness.training_peers import PEERS, tuned_peers
from harness.training_tables import (
    HELD_BACK,
    METHODS,
    at_equal_steps,
    at_equal_time,
    best,
    loss_of,
    our_loss,
    print_table,
)
from matplotlib import pyplot
from problems.tasks import TASKS

SHORT, LONG = ("short", lambda budget: 100), ("long", lambda budget: 5 * budget)
# Tuning the peers for each length takes too long to do on all tasks.
FEW = "mlp", "rnn", "tree", "ratings", "residual", "words"
TABLES = {
    "scheduled": ("With a scheduler", at_equal_steps, TASKS),
    "unscheduled": ("Ours without a scheduler", partial(at_equal_steps, is_scheduled=False), TASKS),
    "time": ("Equal time", at_equal_time, FEW),
    "short": ("Runs of 100 steps", partial(at_equal_steps, length=SHORT), FEW),
    "long": ("Runs of five times the length", partial(at_equal_steps, length=LONG), FEW),
}


def draw(tasks, seeds, path):
    columns = min(5, len(tasks))
    rows = math.ceil(len(tasks) / columns)
    size = 2.2 * columns, 1.7 * rows + 0.8
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat[len(tasks) :]:
        ax.set_axis_off()
    colours, lines = dict(zip(PEERS, ("0.7", "0.4", "tab:orange", "tab:green"), strict=True)), {}
    for ax, task in zip(axes.flat, tasks, strict=False):
        peers = tuned_peers(task)
        least = loss_of(peers[best(peers)], seeds)
        for name, peer in peers.items():
            ratios = [min(loss / least, 100) for loss in peer["curve"].values()]
            rates = list(map(float, peer["curve"]))
            (lines[name],) = ax.semilogx(rates, ratios, ".-", color=colours[name])
        ratios = [our_loss(task, method, seeds) / least for method in METHODS]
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
    parser.add_argument("--seeds", type=int, choices=(1, 2), default=2)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(f"# {__doc__}\nSeeds: {arguments.seeds}.")
    for table in arguments.table:
        title, make_row, default_names = TABLES[table]
        tasks = [TASKS[name] for name in arguments.names or default_names]
        print_table(title, make_row, tasks, arguments.seeds)
    if arguments.plot:
        draw([TASKS[name] for name in arguments.names or TASKS], arguments.seeds, arguments.plot)


if __name__ == "__main__":
    main()
