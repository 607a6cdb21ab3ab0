"""The classifier of examples/classifier.py: `StochasticArmijo` beside geoopt's `RiemannianAdam`."""

import statistics
import sys
import time
from functools import partial
from pathlib import Path

import geoopt
import torch

from torch_riemls import RiemannianGD

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import classifier  # noqa: E402

SEEDS = range(5)
OPTIMIZERS = {"StochasticArmijo": partial(RiemannianGD, line_search="stochastic_armijo")} | {
    f"RiemannianAdam, lr={lr}": partial(geoopt.optim.RiemannianAdam, lr=lr)
    for lr in (0.001, 0.003, 0.01, 0.03, 0.1)
}


def run(make_optimizer, seed):
    """Held-out accuracy, evaluations and seconds."""
    torch.manual_seed(seed)
    inputs, held_out_inputs, labels, held_out_labels = classifier.digits(seed)
    model, calls = classifier.network(), []
    model.register_forward_pre_hook(lambda *_: calls.append(None))
    optimizer, began = make_optimizer(model.parameters()), time.perf_counter()
    classifier.train(model, optimizer, inputs, labels)
    seconds, evaluations = time.perf_counter() - began, len(calls)
    return classifier.accuracy(model, held_out_inputs, held_out_labels), evaluations, seconds


torch.set_num_threads(1)
print("| optimizer | mean accuracy | worst | evaluations | seconds |\n" + "| --- " * 5 + "|")
for name, make in OPTIMIZERS.items():
    accuracies, evaluations, seconds = zip(*(run(make, seed) for seed in SEEDS), strict=True)
    print(
        f"| {name} | {statistics.mean(accuracies):.1%} | {min(accuracies):.1%} | "
        f"{statistics.mean(evaluations):.0f} | {statistics.median(seconds):.2f} |",
        flush=True,
    )
