"""Kernel launches and host reads of a training step

    python benchmarks/launches.py [WEIGHTS ...] [--shrink 1]

**These are counts, made on the CPU, and not times.** The optimizers are told that their tensors are
not on a CPU, so they take an accelerator's path. An operation that computes is one launch. So is a
`_foreach` call for each 100 tensors, unless its lists differ in shape or strides: CUDA then needs
one for each tensor. Each count is a mean over 32 steps.

`gpt` is the 148 tensors of GPT-2, `lora` is 256 pairs of thin matrices, and `sphere` is 48 matrices
with unit rows. `--shrink` divides their widths, and the number of pairs, to save time. The counts
change with it, since the buckets and blocks do.
"""

import argparse
import math
from functools import partial

import geoopt
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_riemls import LineSearchAdam, RiemannianSOAP

# Periodic work has settled after the first number of steps, and recurs within the second.
WARM_UP, STEPS = 32, 32
TENSORS_IN_A_LAUNCH = 100
OPTIMIZERS = {
    "AdamW": partial(torch.optim.AdamW, foreach=True),
    "LineSearchAdam": LineSearchAdam,
    "RiemannianSOAP": RiemannianSOAP,
}


def plain(shapes):
    return [torch.nn.Parameter(0.02 * torch.randn(shape)) for shape in shapes]


def transformer(width, layers):
    """The tensors of GPT-2, with a short vocabulary."""
    sides = [(1, 3), (1, 1), (1, 4), (4, 1)]
    matrices = [(rows * width, columns * width) for rows, columns in sides]
    vectors = [(columns,) for _, columns in matrices] + 4 * [(width,)]
    tables = [(8 * width // 3, width), (4 * width // 3, width)]
    return plain([*tables, *layers * (matrices + vectors), (width,), (width,)])


def unit_rows(width, layers):
    sphere = geoopt.Sphere()
    matrices = (param.data for param in transformer(width, layers)[2:] if param.ndim == 2)
    return [geoopt.ManifoldParameter(sphere.projx(each), manifold=sphere) for each in matrices]


WEIGHTS = {
    "gpt": lambda shrink=1: transformer(768 // shrink, 12),
    "lora": lambda shrink=1: plain(256 // shrink * [(16, 4096 // shrink), (4096 // shrink, 16)]),
    "sphere": lambda shrink=1: unit_rows(256 // shrink, 12),
}


class OffTheCpu(TorchFunctionMode):
    """Also counts `tolist`, which reaches no operation on a CPU."""

    reads = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.is_cpu.__get__:
            return False
        self.reads += func is torch.Tensor.tolist
        return func(*args, **(kwargs or {}))


class Launches(TorchDispatchMode):
    WAITING = {"_local_scalar_dense", "equal", "nonzero", "_linalg_eigh", "_linalg_check_errors"}
    FREE = {"_unsafe_view", "_local_scalar_dense"}
    launches = reads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.reads += name in self.WAITING
        if name.startswith("_foreach"):
            lists = [each for each in args if isinstance(each, list) and torch.is_tensor(each[0])]
            layouts = ({_layout(tensor) for tensor in row} for row in zip(*lists, strict=True))
            is_fused = all(len(each) == 1 for each in layouts)
            self.launches += math.ceil(len(args[0]) / (TENSORS_IN_A_LAUNCH if is_fused else 1))
        elif not (func.is_view or "empty" in name or name in self.FREE):
            self.launches += 1
        return func(*args, **(kwargs or {}))


def _layout(tensor):
    return tensor.shape, tensor.is_contiguous()


def count(optimizer, steps, warm_up=0, has_gradient=lambda step, index: True):
    """The mean launches and reads of a step, for gradients that are noise."""
    params = [param for group in optimizer.param_groups for param in group["params"]]
    noise = torch.randn(2 * max(param.numel() for param in params), dtype=params[0].dtype)
    for step in range(warm_up + steps):
        if step in (0, warm_up):
            functions, operations = OffTheCpu(), Launches()
        for index, param in enumerate(params):
            values = noise[torch.randint(len(noise) // 2, ()) :][: param.numel()]
            param.grad = values.view_as(param) if has_gradient(step, index) else None
        with functions, operations:
            optimizer.step()
    return operations.launches / steps, (functions.reads + operations.reads) / steps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WEIGHTS))
    parser.add_argument("--shrink", type=int, default=1)
    arguments = parser.parse_args()
    print(f"# {__doc__}\nShrunk by: {arguments.shrink}.\n")
    print("| weights | optimizer | launches | reads |\n| --- | --- | --- | --- |")
    for name in arguments.names:
        for label, make in OPTIMIZERS.items():
            torch.manual_seed(0)
            optimizer = make(WEIGHTS[name](arguments.shrink))
            # AdamW's steps are all alike, and it reads only its counts, which are on the host.
            if label == "AdamW":
                launches, reads = count(optimizer, 1, 1)[0], 0
            else:
                launches, reads = count(optimizer, STEPS, WARM_UP)
            print(f"| {name} | {label} | {launches:.0f} | {reads:.1f} |", flush=True)


if __name__ == "__main__":
    main()
