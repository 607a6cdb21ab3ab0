"""Checks the package on this machine's accelerator against the CPU, and times it beside torch.

python benchmarks/gpu_check.py [--device NAME] [--shrink N]

It prints a report in Markdown. --shrink divides every width, for a trial on a CPU.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

import torch
from launches import WEIGHTS
from torch import nn

import torch_riemls as rl

ROOT = Path(__file__).parents[1]
ITERATIONS = 50
# SOAP refreshes its bases more often at first, and later at least once in this many steps.
STEPS = 64
FULL_BATCH = {
    "torch.optim.LBFGS": lambda params: torch.optim.LBFGS(
        params, 1, ITERATIONS, 10**6, 0, 0, line_search_fn="strong_wolfe"
    ),
    "RiemannianLBFGS": partial(rl.RiemannianLBFGS, max_iter=ITERATIONS),
}
TRAINING = {
    "torch.optim.AdamW": torch.optim.AdamW,
    "LineSearchAdam": rl.LineSearchAdam,
    "RiemannianSOAP": rl.RiemannianSOAP,
}


def seconds_of(work, device):
    def now():
        torch.zeros((), device=device).item()  # waits for all that was queued
        return time.perf_counter()

    began = now()
    work()
    return now() - began


def time_a_fit(solver, width, device):
    torch.manual_seed(0)
    layers = nn.Linear(8, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    network, inputs = nn.Sequential(*layers).to(device), torch.randn(2 * width, 8).to(device)
    optimizer, losses = FULL_BATCH[solver](network.parameters()), []

    def closure():
        optimizer.zero_grad()
        (loss := (network(inputs) - inputs[:, :1].sin()).square().mean()).backward()
        losses.append(loss.detach())
        return loss

    seconds = seconds_of(lambda: optimizer.step(closure), device)
    return f"{seconds:.2f} | {len(losses)} | {closure().item():.1e}"


def time_steps(name, weights, shrink, device):
    """Milliseconds for a step: the mean of the first `STEPS`, and that of as many more."""
    torch.manual_seed(0)
    params = nn.ParameterList(WEIGHTS[weights](shrink=shrink)).to(device)
    optimizer = TRAINING[name](params)
    noise = torch.randn(2 * max(param.numel() for param in params)).to(device)

    def one_step():
        for param in params:
            start = 4 * torch.randint(len(noise) // 8, ()).item()  # aligned, as a gradient is
            param.grad = noise[start : start + param.numel()].view_as(param)
        return seconds_of(optimizer.step, device)

    early, later = (1e3 * sum(one_step() for _ in range(STEPS)) / STEPS for _ in range(2))
    return f"{early:.1f} | {later:.1f}"


def check_against_the_cpu(device):
    tests = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=line", "tests/test_on_device.py"],
        cwd=ROOT,
        env=os.environ | {"TEST_DEVICE": device},
        capture_output=True,
        text=True,
    )
    lines = tests.stdout.splitlines() or tests.stderr.splitlines()
    for line in [line for line in lines if line.startswith(("FAILED", "ERROR"))] + lines[-1:]:
        print(f"- Against the CPU: {line}", flush=True)
    return tests.returncode


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default=torch.accelerator.current_accelerator(True))
    parser.add_argument("--shrink", type=int, default=1)
    options = parser.parse_args()
    if options.device is None:
        print(f"No accelerator was found (torch {torch.__version__}), so nothing was checked.")
        return 0

    device = str(options.device)
    name = torch.cuda.get_device_name() if device == "cuda" else platform.machine()
    packages = ", ".join(f"{each} {version(each)}" for each in ("torch_riemls", "torch", "geoopt"))
    print(f"- {device} ({name}), Python {platform.python_version()}, {packages}")
    status = check_against_the_cpu(device)

    print(f"\n| width | {ITERATIONS} iterations of | seconds | evaluations | loss |")
    print_row(*["---"] * 5)
    for solver in FULL_BATCH:
        time_a_fit(solver, 8, device)  # loads the kernels
    for width in (256 // options.shrink, 4096 // options.shrink):
        for solver in FULL_BATCH:
            print_row(width, f"`{solver}`", time_a_fit(solver, width, device))

    print(f"\n| weights | optimizer | ms for each of the first {STEPS} steps | ms later |")
    print_row(*["---"] * 4)
    for weights in WEIGHTS:
        for name in TRAINING:
            print_row(weights, f"`{name}`", time_steps(name, weights, options.shrink, device))
    return status


if __name__ == "__main__":
    sys.exit(main())
