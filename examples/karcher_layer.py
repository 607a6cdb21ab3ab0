"""A Karcher mean as a layer: a network learns through the solver which covariances to trust.

Each recording has several estimates of one covariance matrix, and an artefact inflates some of
them. A small network weights the estimates. It is trained only on the error of their mean.
"""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_riemls as rl

STEPS, ESTIMATES = 15, 8


def recordings(count):
    """The true covariances, and the estimates of each."""
    factor = torch.eye(2) + 0.25 * torch.randn(count, 1, 2, 2)
    samples = factor @ torch.randn(count, ESTIMATES, 2, 60)
    artefacts = 3 * torch.randn(count, ESTIMATES, 2, 1) * torch.randn(count, ESTIMATES, 1, 60)
    samples += artefacts * (torch.rand(count, ESTIMATES, 1, 1) < 0.4)
    return (factor @ factor.mT)[:, 0].double(), (samples @ samples.mT / 60).double()


def squared_distance(a, b):
    whiten = torch.linalg.cholesky(b).inverse()
    return torch.linalg.eigvalsh(whiten @ a @ whiten.mT).log().square().sum(-1)


def karcher_mean(matrices, weights):
    start = matrices.mean(1).detach()
    mean = geoopt.ManifoldParameter(start, manifold=geoopt.SymmetricPositiveDefinite())

    def losses():
        return (weights * squared_distance(mean[:, None], matrices)).sum(1)

    rl.minimize_each(losses, [mean])
    return rl.implicit(losses, [mean])[0]


def trust(estimates):
    logs = torch.linalg.eigvalsh(estimates).log()
    return scorer(logs - logs.mean(1, keepdim=True))[..., 0].softmax(1)


torch.manual_seed(0)
scorer = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).double()
optimizer, history = torch.optim.Adam(scorer.parameters(), lr=0.05), []
for _ in range(STEPS):
    truth, estimates = recordings(32)
    loss = squared_distance(karcher_mean(estimates, trust(estimates)), truth).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    history.append(loss.item())

with torch.no_grad():
    truth, estimates = recordings(100)
    weights = {"equal": torch.ones(ESTIMATES), "learnt": trust(estimates)}
    means = {name: karcher_mean(estimates, each) for name, each in weights.items()}
for name, mean in means.items():
    print(f"With {name} weights, the held-out error {squared_distance(mean, truth).mean():.3f}")


def draw(matrix, **style):
    angles = torch.linspace(0, 2 * torch.pi, 100).double()
    right.plot(*torch.linalg.cholesky(matrix) @ torch.stack([angles.cos(), angles.sin()]), **style)


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(history)
left.set(xlabel="training step", ylabel="squared distance from the truth")
typical = squared_distance(means["equal"], truth).median(0).indices
for index, estimate in enumerate(estimates[typical]):
    draw(estimate, color="lightgray", label=None if index else "estimates")
draw(truth[typical], color="black", linestyle="--", label="truth")
for name, mean in means.items():
    draw(mean[typical], label=f"mean, {name} weights")
right.set(aspect="equal", adjustable="datalim", title="A typical held-out recording")
right.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/karcher_layer.png")
