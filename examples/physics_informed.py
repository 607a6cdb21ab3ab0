"""A physics-informed network solves Poisson's equation, trained by four optimizers.

The equation is −Δu = f on the unit square, with u = 0 on its edge. Here f is chosen so that the
solution is sin(πx)·sin(2πy). The network never sees that; it serves only to measure the error.
"""

import copy
import math
import time
from functools import partial
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import nn

import torch_riemls as rl

EVALUATIONS = 500
OPTIMIZERS = {
    "torch.optim.LBFGS": partial(
        torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    ),
    # By default it soon turns to Kronecker factors on this network. This forbids them.
    "RiemannianLBFGS(scalar)": partial(rl.RiemannianLBFGS, initial_scale="scalar"),
    "RiemannianLBFGS": rl.RiemannianLBFGS,
    "SelfScaledBroyden": partial(rl.RiemannianQuasiNewton, update=rl.SelfScaledBroyden()),
}

torch.manual_seed(0)
torch.set_num_threads(1)  # more threads only slow a network this small
untrained = nn.Sequential(
    nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
).double()
points = torch.quasirandom.SobolEngine(2).draw(192, dtype=torch.float64).requires_grad_()


def exact(points):
    x, y = points.unbind(1)
    return (math.pi * x).sin() * (2 * math.pi * y).sin()


def solution(net, points):
    """The network times a factor that vanishes on the edge, so the boundary condition holds."""
    return net(2 * points - 1)[:, 0] * (4 * points * (1 - points)).prod(1)


def gradient(values):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def train(net, make_optimizer):
    """Returns the loss and the CPU seconds so far, at each evaluation."""
    params, losses, seconds = list(net.parameters()), [], []
    optimizer = make_optimizer(params, max_iter=EVALUATIONS, max_eval=EVALUATIONS)
    source = 5 * math.pi**2 * exact(points).detach()

    def closure():
        optimizer.zero_grad()
        ux, uy = gradient(solution(net, points)).unbind(1)
        laplacian = gradient(ux)[:, 0] + gradient(uy)[:, 1]
        loss = (laplacian + source).square().mean()
        loss.backward(inputs=params)
        losses.append(loss.item())
        seconds.append(time.process_time() - began)
        return loss

    began = time.process_time()
    optimizer.step(closure)
    return torch.tensor(losses), seconds


figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
side = torch.linspace(0, 1, 60, dtype=torch.float64)
grid = torch.cartesian_prod(side, side)
for name, make_optimizer in OPTIMIZERS.items():
    net = copy.deepcopy(untrained)
    losses, seconds = train(net, make_optimizer)
    lowest = losses.cummin(0).values
    error = (solution(net, grid) - exact(grid)).detach().view(len(side), len(side))
    largest = error.abs().max()
    print(f"{name}: loss {lowest[-1]:.1e}, largest error {largest:.1e} in {seconds[-1]:.1f} s")
    left.semilogy(lowest, label=name)
    middle.semilogy(seconds, lowest)
left.set(title="Residual of the equation", xlabel="evaluations", ylabel="lowest loss so far")
left.legend()
middle.set(title="The same against time", xlabel="CPU seconds")
middle.sharey(left)

image = right.pcolormesh(side, side, error.T, cmap="RdBu_r", vmin=-largest, vmax=largest)
right.set(title=f"Error of the solution, with {name}", xlabel="x", ylabel="y", aspect="equal")
figure.colorbar(image)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/physics_informed.png")
