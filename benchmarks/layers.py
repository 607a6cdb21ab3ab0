"""Constrained layers beside geotorch

    python benchmarks/layers.py [--only {losses,steps}]

The first table trains a layer with 64 inputs for 300 steps, with a warm-up and a cosine decay.
`regression` fits a noisy teacher that meets the constraint, with a least loss of 0.01. `digits` is
a classifier. geotorch starts where it chooses, and has Adam at the best rate for the first seed, on
a grid of factors of three. Its held-out loss is followed by our losses and times, as multiples of
its own, for `LineSearchAdam` (A) and `RiemannianSOAP` (S). All are means of two seeds.

The second table has the milliseconds of a whole step of a layer with 768 inputs, on 512 rows.
"""

import argparse
import time
from functools import cache, partial
from statistics import geometric_mean, mean

import geoopt
import geotorch
import torch
from harness.markdown import print_heading, print_row
from sklearn.datasets import load_digits
from torch import nn

import torch_riemls as rl
from torch_riemls.nn import constrain, constrain_spectrum

STEPS, BATCH, SEEDS, WIDTH, RANK, REAL_WIDTH = 300, 128, (0, 1), 64, 8, 768
RATES = 0.01, 0.03, 0.1, 0.3, 1.0
SEMIDEFINITE = {"symmetric": True, "lower": 0}
# Our call, geotorch's, and whether the weight must be square.
CONSTRAINTS = {
    "orthogonal": (partial(constrain, manifold=geoopt.Stiefel()), geotorch.orthogonal, False),
    "unit rows": (partial(constrain, manifold=geoopt.Sphere()), geotorch.sphere, False),
    f"rank {RANK}": (
        partial(constrain_spectrum, rank=RANK),
        partial(geotorch.low_rank, rank=RANK),
        False,
    ),
    "singular values in [0.5, 1.5]": (
        partial(constrain_spectrum, lower=0.5, upper=1.5),
        partial(geotorch.almost_orthogonal, lam=0.5),
        False,
    ),
    "positive definite": (
        partial(constrain, manifold=geoopt.SymmetricPositiveDefinite()),
        geotorch.positive_definite,
        True,
    ),
    "semidefinite": (
        partial(constrain_spectrum, **SEMIDEFINITE),
        geotorch.positive_semidefinite,
        True,
    ),
    f"semidefinite, rank {RANK}": (
        partial(constrain_spectrum, rank=RANK, **SEMIDEFINITE),
        partial(geotorch.positive_semidefinite_low_rank, rank=RANK),
        True,
    ),
}


def layer(apply, is_square, width=WIDTH):
    linear = nn.Linear(width, width if is_square else width * 5 // 4)
    apply(linear, "weight")
    return linear


def regression(ours, apply, is_square):
    """A noisy teacher that meets the constraint, on correlated inputs."""
    teacher = layer(ours, is_square)
    teacher.weight = nn.Parameter(torch.randn_like(teacher.weight) / WIDTH**0.5)
    if is_square:
        teacher.weight = nn.Parameter(teacher.weight @ teacher.weight.T + torch.eye(WIDTH) / 10)
    mixing = torch.linalg.qr(torch.randn(WIDTH, WIDTH)).Q * torch.logspace(0.5, -1, WIDTH)
    x = torch.randn(10_000, WIDTH) @ mixing.T
    y = rl.nn.project(teacher)(x).detach()
    return layer(apply, is_square), nn.functional.mse_loss, x, y + 0.1 * torch.randn_like(y)


@cache
def _digits():
    pixels, labels = load_digits(return_X_y=True)
    return torch.tensor(pixels).float() / 16, torch.tensor(labels)


def digits(ours, apply, is_square):
    """A classifier whose hidden layer is constrained, with smoothed labels."""
    order, hidden = torch.randperm(len(_digits()[0])), layer(apply, is_square)
    model = nn.Sequential(hidden, nn.GELU(), nn.Linear(hidden.out_features, 10))
    loss = partial(nn.functional.cross_entropy, label_smoothing=0.05)
    return model, loss, *(each[order] for each in _digits())


@cache
def run(task, ours, apply, is_square, method, seed):
    """The loss on the last fifth of the data, and the seconds of training on the rest."""
    torch.manual_seed(seed)
    model, loss, x, y = task(ours, apply, is_square)
    optimizer, split = method(model.parameters()), len(x) * 4 // 5
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_cosine)
    batches = torch.randint(split, (STEPS, BATCH), generator=torch.Generator().manual_seed(seed))
    start = time.process_time()
    for rows in batches:
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
        scheduler.step()
    seconds = time.process_time() - start
    return loss(model(x[split:]), y[split:]).nan_to_num(torch.inf).item(), seconds


def warm_up_and_cosine(step):
    return min(
        (step + 1) / (STEPS / 20), (1 + torch.tensor(torch.pi * step / STEPS).cos().item()) / 2
    )


def over_seeds(*arguments):
    return [mean(each) for each in zip(*(run(*arguments, seed) for seed in SEEDS), strict=True)]


def compare_losses():
    print_heading("task", "constraint", "geotorch (rate)", "A", "S", "time, A", "time, S")
    adams = {rate: partial(torch.optim.Adam, lr=rate) for rate in RATES}
    for task in (regression, digits):
        rows = []
        for name, (ours, theirs, is_square) in CONSTRAINTS.items():
            setting = task, ours, theirs, is_square
            tried = {rate: run(*setting, adam, SEEDS[0]) for rate, adam in adams.items()}
            rate = min(tried, key=tried.get)
            peer = over_seeds(*setting, adams[rate])
            methods = rl.LineSearchAdam, rl.RiemannianSOAP
            results = [over_seeds(task, ours, ours, is_square, method) for method in methods]
            rows.append([result[i] / peer[i] for i in (0, 1) for result in results])
            cells = (f"{ratio:.2f}" for ratio in rows[-1])
            print_row(task.__name__, name, f"{peer[0]:.4f} ({rate:g})", *cells)
        cells = (f"{geometric_mean(column):.2f}" for column in zip(*rows, strict=True))
        print_row(task.__name__, "**geometric mean**", "", *cells)


def seconds_of_a_step(apply, is_square, method, steps):
    model, x = layer(apply, is_square, REAL_WIDTH), torch.randn(512, REAL_WIDTH)
    optimizer, times = method(model.parameters()), []
    for _ in range(steps + 1):
        start = time.process_time()
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()
        times.append(time.process_time() - start)
    return mean(times[1:])


def compare_steps():
    """Our mean includes a refresh of SOAP's bases. geotorch's steps are all alike."""
    print_heading("constraint", "geotorch", "`LineSearchAdam`", "`RiemannianSOAP`")
    for name, (ours, theirs, is_square) in CONSTRAINTS.items():
        contestants = (
            (theirs, torch.optim.Adam, 2),
            (ours, rl.LineSearchAdam, 4),
            (ours, rl.RiemannianSOAP, 16),
        )
        times = [seconds_of_a_step(apply, is_square, *rest) for apply, *rest in contestants]
        print_row(name, *(f"{1e3 * each:,.0f}" for each in times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["losses", "steps"])
    only = parser.parse_args().only
    torch.set_num_threads(1)
    print(f"# {__doc__}", end="")
    if only != "steps":
        compare_losses()
    if only != "losses":
        compare_steps()
