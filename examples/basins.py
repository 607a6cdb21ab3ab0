"""Fit a wave's frequency and phase from 40,000 starts at once, and draw where each start ends."""

import math
from pathlib import Path

import geoopt
import torch
from matplotlib import pyplot

from torch_riemls import manifolds, minimize_each

FREQUENCY, PHASE = 3.0, 0.5
SIDE = 200  # starts along each axis

torch.manual_seed(0)
times = 6 * torch.rand(24) - 3
measured = torch.sin(FREQUENCY * times + PHASE) + 0.1 * torch.randn(len(times))


def waves(frequency, phase, times):
    return torch.sin(frequency[:, None] * times + phase[:, None])


axes_of_starts = torch.linspace(0.2, 6, SIDE), torch.linspace(-math.pi, math.pi, SIDE)
first_frequency, first_phase = torch.meshgrid(axes_of_starts, indexing="xy")
frequency = geoopt.ManifoldParameter(first_frequency.flatten(), manifold=manifolds.Box(0.2, 6))
phase = torch.nn.Parameter(first_phase.flatten())

report = minimize_each(
    lambda: (waves(frequency, phase, times) - measured).square().mean(-1), [frequency, phase]
)
print(report)

frequency, phase = frequency.detach(), phase.detach()
best = report.loss.argmin()
found_best = report.loss < 1.01 * report.loss[best]
print(f"best frequency {frequency[best]:.3f}, error {abs(frequency[best] - FREQUENCY):.1e}")
print(f"reached from a share {found_best.float().mean():.2f} of the starts")

figure, axes = pyplot.subplots(1, 3, figsize=(16, 4.5), layout="constrained")
pictures = [
    (frequency, "Spectral", "Basins: the frequency at which each start ends"),
    (report.iterations, "magma", "Iterations of each start"),
]
for ax, (values, colours, title) in zip(axes, pictures, strict=False):
    mesh = ax.pcolormesh(*axes_of_starts, values.view(SIDE, SIDE), cmap=colours)
    ax.plot(FREQUENCY, PHASE, "w*", markersize=14, markeredgecolor="black")
    ax.set(title=title, xlabel="first frequency", ylabel="first phase")
    figure.colorbar(mesh)

runner_up = report.loss.masked_fill(found_best, math.inf).argmin()
grid = torch.linspace(-3, 3, 300)
for member, name, style in ((best, "best", "-"), (runner_up, "second best", ":")):
    curve = waves(frequency[member, None], phase[member, None], grid)[0]
    axes[2].plot(grid, curve, style, label=f"{name}: loss {report.loss[member]:.3f}")
axes[2].plot(times, measured, "ko", label="measured")
axes[2].set(title="The two lowest minima", xlabel="time", ylim=(-1.3, 1.8))
axes[2].legend(loc="upper center", ncols=2)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/basins.png")
