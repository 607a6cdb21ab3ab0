"""Paths down Rosenbrock's valley, one line search in detail, and a Taylor check."""

from pathlib import Path

import torch
from matplotlib import pyplot

import torch_riemls as rl
from torch_riemls import plot


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


START = torch.tensor([-1.0, 0.5], dtype=torch.float64)
figure, axes = pyplot.subplots(1, 3, figsize=(15, 4.5), layout="constrained")

grid = torch.meshgrid(torch.linspace(-1.5, 1.5, 300), torch.linspace(-0.5, 1.5, 300), indexing="xy")
axes[0].contour(*grid, rosenbrock(grid), torch.logspace(-1, 3, 12), colors="lightgray")
for method in (rl.RiemannianGD, rl.RiemannianCG, rl.RiemannianLBFGS):
    x, path = torch.nn.Parameter(START.clone()), [START]
    report = rl.minimize(
        lambda x=x: rosenbrock(x),
        [x],
        method=method,
        stop=rl.LossBelow(1e-12),
        callback=lambda report, x=x, path=path: path.append(x.detach().clone()),
    )
    label = f"{method.__name__}: {report.evaluations} evaluations"
    print(f"{label}, error {(x - 1).norm():.1e}")
    axes[0].plot(*torch.stack(path).T, ".-", linewidth=1, label=label)
axes[0].set(title="Paths to (1, 1)", xlabel="x", ylabel="y")
axes[0].legend(loc="upper center")


def phi(t):
    """The loss and its slope along the x axis."""
    direction = torch.tensor([1.0, 0.0], dtype=torch.float64)
    return torch.func.jvp(rosenbrock, (START + t * direction,), (direction,))


plot.line_search(rl.Line.from_function(phi, initial_step=0.004), rl.StrongWolfe(c2=0.1), ax=axes[1])

x = torch.nn.Parameter(START.clone())
plot.taylor(rl.check_gradient(lambda: rosenbrock(x), [x]), ax=axes[2])

Path("output").mkdir(exist_ok=True)
figure.savefig("output/rosenbrock.png")
