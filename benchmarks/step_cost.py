"""The cost of a training step

    python benchmarks/step_cost.py [WEIGHTS ...]

The time and memory of a step, without the forward and the backward pass. Each optimizer runs in a
fresh process, and keeps its fastest run of steps after a warm-up. The memory is the peak beyond the
weights and their gradients, in copies of the weights. It includes a `state_dict`, and varies by
about one copy with the allocator.

- `plain`: 80 matrices of 256 × 512, or 10 million weights
- `stacked`: 2,000 orthogonal matrices of 16 × 16 in one tensor; `separate`: each in its own
- `large`: one orthogonal matrix of 1,024 × 1,024
- `sparse`: 200,000 hyperbolic points, of which a batch touches 1,024

The peers are torch's AdamW, `pytorch_optimizer`'s SOAP with new bases every 20 steps, geoopt's two
optimizers, and `pogo-torch`.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import geoopt
import torch
from harness.fresh_process import in_fresh_process, peak_bytes
from harness.markdown import print_heading, print_row

from torch_riemls import LineSearchAdam, RiemannianSOAP

RUNS = 2


class Weights(NamedTuple):
    """`steps` are made as a warm-up, and again in each run."""

    make: Callable[[], list[torch.Tensor]]
    peers: tuple[str, ...]
    steps: int
    touched_rows: int = 0


def plain():
    return [torch.nn.Parameter(torch.randn(256, 512).mul_(0.02)) for _ in range(80)]


def orthogonal(count, side, is_stacked=True):
    matrices = torch.linalg.qr(torch.randn(count, side, side)).Q.contiguous()
    parts = [matrices] if is_stacked else [each.clone() for each in matrices.split(1)]
    return [geoopt.ManifoldParameter(each, manifold=geoopt.Stiefel()) for each in parts]


def table():
    points = torch.randn(200_000, 32).mul_(0.01)
    return [geoopt.ManifoldParameter(points, manifold=geoopt.PoincareBall())]


def soap(params):
    from pytorch_optimizer import SOAP

    return SOAP(params, precondition_frequency=20)


def pogo(params):
    from pogo import POGO, base

    return POGO(params, base.VectorAdam(), 1e-3)


OPTIMIZERS = {
    "LineSearchAdam": LineSearchAdam,
    "RiemannianSOAP": RiemannianSOAP,
    "AdamW": torch.optim.AdamW,
    "SOAP": soap,
    "RiemannianAdam": partial(geoopt.optim.RiemannianAdam, lr=1e-3),
    "SparseRiemannianAdam": partial(geoopt.optim.SparseRiemannianAdam, lr=1e-3),
    "POGO": pogo,
}
ON_STIEFEL = "RiemannianAdam", "POGO"
WEIGHTS = {
    "plain": Weights(plain, ("AdamW", "SOAP"), 20),
    "stacked": Weights(partial(orthogonal, 2000, 16), ON_STIEFEL, 32),
    "separate": Weights(partial(orthogonal, 2000, 16, False), ON_STIEFEL, 8),
    "large": Weights(partial(orthogonal, 1, 1024), ON_STIEFEL, 8),
    "sparse": Weights(table, ("SparseRiemannianAdam",), 64, 1024),
}


def measure(weights_name, optimizer_name):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    weights = WEIGHTS[weights_name]
    params, rows = weights.make(), weights.touched_rows
    noise = torch.randn(5, rows or len(params[0]), *params[0].shape[1:])

    @torch.no_grad()
    def set_gradients(step):
        for index, param in enumerate(params):
            values = noise[(index + step) % len(noise)]
            if rows:
                indices = torch.randint(len(param), (1, rows))
                param.grad = torch.sparse_coo_tensor(indices, values, param.shape)
            else:
                param.grad = param + values

    def seconds_of_a_step(step):
        set_gradients(step)
        began = time.process_time()
        optimizer.step()
        return time.process_time() - began

    set_gradients(0)
    tiny = torch.nn.Parameter(torch.ones([1] * params[0].ndim))
    OPTIMIZERS[optimizer_name]([tiny])  # loads what it imports
    before, optimizer = peak_bytes(), OPTIMIZERS[optimizer_name](params)
    is_slow = weights_name == "plain" and "SOAP" in optimizer_name
    runs = [
        sum(map(seconds_of_a_step, range(weights.steps)))
        for _ in range(1 + (1 if is_slow else RUNS))
    ]
    optimizer.state_dict()
    copies = (peak_bytes() - before) / sum(param.nbytes for param in params)
    return 1e3 * min(runs[1:]) / weights.steps, copies


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WEIGHTS))
    names = parser.parse_args().names
    print(f"# {__doc__}", end="")
    print_heading("weights", "optimizer", "milliseconds", "peak memory")
    for name in names:
        for optimizer in ("LineSearchAdam", "RiemannianSOAP", *WEIGHTS[name].peers):
            ms, copies = in_fresh_process(measure, name, optimizer)
            memory = f"{copies:.1f}" if name == "plain" else ""  # the others are too small for it
            print_row(name, optimizer, f"{ms:,.1f}", memory)


if __name__ == "__main__":
    main()
