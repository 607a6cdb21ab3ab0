"""Tests and times the package on this machine's accelerator, and prints a report to send us.

python benchmarks/gpu_check.py [--device cpu]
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
from torch import nn

import torch_riemls as rl

ROOT = Path(__file__).parents[1]
ITERATIONS = 50
FULL_BATCH = {
    "torch.optim.LBFGS": lambda params: torch.optim.LBFGS(
        params, 1, ITERATIONS, 10**6, 0, 0, line_search_fn="strong_wolfe"
    ),
    "RiemannianLBFGS": partial(rl.RiemannianLBFGS, max_iter=ITERATIONS),
    "RiemannianTrustRegion": partial(
        rl.RiemannianTrustRegion, max_iter=ITERATIONS, max_eval=4 * ITERATIONS
    ),
}
# These run in the ordinary loop, with no closure.
TRAINING = {
    "torch.optim.AdamW": torch.optim.AdamW,
    "LineSearchAdam": rl.LineSearchAdam,
    "RiemannianSOAP": rl.RiemannianSOAP,
}
SOLVERS = FULL_BATCH | TRAINING


def accelerator() -> str | None:
    kinds = (kind for kind in ("cuda", "mps", "xpu") if hasattr(torch, kind))
    present = {"mps": torch.backends.mps.is_available}
    return next((k for k in kinds if present.get(k, getattr(torch, k).is_available)()), None)


def timed_fit(solver: str, width: int, device: str) -> str:
    torch.manual_seed(0)
    layers = nn.Linear(8, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    network, inputs = nn.Sequential(*layers).to(device), torch.randn(512, 8).to(device)
    optimizer = SOLVERS[solver](network.parameters())

    def loss() -> torch.Tensor:
        return (network(inputs) - inputs[:, :1].sin()).square().mean()

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    closure().item()
    began = time.perf_counter()
    if solver in TRAINING:
        for _ in range(ITERATIONS):
            closure()
            optimizer.step()
    else:
        optimizer.step(closure)
    final = loss().item()  # waits for the device
    return f"{time.perf_counter() - began:6.2f} s, loss {final:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default=accelerator())
    device = parser.parse_args().device
    if device is None:
        print(f"No accelerator was found (torch {torch.__version__}), so nothing was checked.")
        return 0

    tests = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=line", "tests/test_on_device.py"],
        cwd=ROOT,
        env=os.environ | {"TEST_DEVICE": device},
        capture_output=True,
        text=True,
    )
    name = torch.cuda.get_device_name() if device == "cuda" else platform.machine()
    print("Report of `make gpu-check`. Please send all of it.")
    print(f"  device: {device} ({name}) on {platform.platform()}")
    packages = ", ".join(f"{each} {version(each)}" for each in ("torch_riemls", "torch", "geoopt"))
    print(f"  Python {platform.python_version()}, {packages}")
    lines = tests.stdout.splitlines() or tests.stderr.splitlines()
    for line in [line for line in lines if line.startswith(("FAILED", "ERROR"))] + lines[-1:]:
        print(f"  tests: {line}")
    for solver in SOLVERS:
        timed_fit(solver, 8, device)  # loads the kernels
    for width in (64, 1024):
        for solver in SOLVERS:
            result = timed_fit(solver, width, device)
            print(f"  width {width:4}, up to {ITERATIONS} iterations, {solver:22}{result}")
    return tests.returncode


if __name__ == "__main__":
    sys.exit(main())
