"""Held-out loss after equal closure calls: `LineSearchAdam` untuned, and Adam at seven rates.

python benchmarks/training.py [TASK ...] [--longer 5] [--retune] [--plot FILE]

Adam is geoopt's RiemannianAdam. Its losses take long to measure, so adam.json keeps them until
--retune is given. For the longer runs it keeps only the rates around the best. A ratio under 1 is
a win.
"""

import argparse
import json
import math
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import geoopt
import torch
from matplotlib import pyplot
from problems.tasks import HELD_BACK, TASKS

from torch_riemls import LineSearchAdam

RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
RECORD = Path(__file__).with_name("adam.json")
SEEDS = 2


class Result(NamedTuple):
    loss: float
    calls_per_batch: float
    seconds: float


def ours(model):
    return LineSearchAdam(model.parameters(), model=model)


def adam(rate, model):
    return geoopt.optim.RiemannianAdam(model.parameters(), rate, stabilize=50)


def train(name, make_optimizer, seed, longer):
    torch.manual_seed(seed)
    task = TASKS[name]()
    optimizer, calls, batches = make_optimizer(task.model), 0, 0

    def closure():
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        loss = task.loss(*batch)
        loss.backward()
        return loss

    began = time.process_time()
    try:
        while calls < longer * task.budget:
            batch, batches = task.batch(), batches + 1
            optimizer.step(closure)
    except (torch.linalg.LinAlgError, ValueError):  # Adam at too high a rate
        return Result(math.inf, math.nan, math.nan)
    seconds = time.process_time() - began
    task.model.eval()
    with torch.no_grad():
        loss = task.loss(*task.held_out).nan_to_num(math.inf).item()
    return Result(loss, calls / batches, seconds)


def mean(name, make_optimizer, longer):
    runs = [train(name, make_optimizer, seed, longer) for seed in range(SEEDS)]
    return Result(*map(statistics.fmean, zip(*runs, strict=True)))


def draw(curves, losses, path):
    columns = min(5, len(losses))
    rows = math.ceil(len(losses) / columns)
    figure, axes = pyplot.subplots(
        rows,
        columns,
        figsize=(2.2 * columns, 1.8 * rows + 0.6),
        layout="constrained",
        squeeze=False,
    )
    for ax in axes.flat[len(losses) :]:
        ax.set_axis_off()
    for ax, (name, loss) in zip(axes.flat, losses.items(), strict=False):
        best = min(curves[name].values())
        ratios = [min(each / best, 100) for each in curves[name].values()]
        rates = [float(rate) for rate in curves[name]]
        ax.semilogx(rates, ratios, ".-", color="tab:gray", label="RiemannianAdam at each rate")
        ax.axhline(loss / best, color="tab:blue", label="LineSearchAdam, untuned")
        is_held_back = TASKS[name] in HELD_BACK
        ax.set(title=name + " (held back)" * is_held_back, ylim=(0.3, 2.5))
    figure.supxlabel("Adam's learning rate")
    figure.supylabel("held-out loss, over Adam's best")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS))
    parser.add_argument("--longer", type=int, default=1, help="multiplies each task's budget")
    parser.add_argument("--retune", action="store_true")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    longer, record = arguments.longer, json.loads(RECORD.read_text())
    curves, losses, ratios = record.setdefault(str(longer), {}), {}, {False: [], True: []}

    print("| task | ours | Adam | at the rate | ratio | calls per batch | time over Adam's |")
    print("| --- " * 7 + "|")
    for name in arguments.names:
        if arguments.retune or name not in curves:
            curves[name] = {str(r): mean(name, partial(adam, r), longer).loss for r in RATES}
            RECORD.write_text(json.dumps(record, indent=1) + "\n")
        rate = min(curves[name], key=curves[name].get)
        seconds = train(name, partial(adam, float(rate)), 0, longer).seconds
        result, best = mean(name, ours, longer), curves[name][rate]
        losses[name] = result.loss
        ratios[TASKS[name] in HELD_BACK].append(result.loss / best)
        print(
            f"| {name} | {result.loss:.4g} | {best:.4g} | {rate} | {result.loss / best:.2f} | "
            f"{result.calls_per_batch:.2f} | {result.seconds / seconds:.2f} |",
            flush=True,
        )
    for is_held_back, values in ratios.items():
        if values:
            label = "held back" if is_held_back else "tuned on"
            print(f"{label}: geometric mean {statistics.geometric_mean(values):.2f}")
    if arguments.plot:
        draw(curves, losses, arguments.plot)


if __name__ == "__main__":
    main()
