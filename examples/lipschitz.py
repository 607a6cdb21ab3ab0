"""A classifier with a certified Lipschitz bound: no attack within a circle can change its label.

Each layer has singular values of at most 1, and sorting pairs of units keeps distances. So the
score changes by at most the distance moved, and its size at a point is a certified radius.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import make_moons
from torch import nn

import torch_riemls as rl

STEPS, WIDTH, TEMPERATURE, RADIUS = 150, 32, 0.05, 0.1


class SortPairs(nn.Module):
    def forward(self, x):
        a, b = x.chunk(2, -1)
        return torch.cat([a.maximum(b), a.minimum(b)], -1)


def moons(count, seed):
    points, labels = make_moons(count, noise=0.08, random_state=seed)
    return torch.tensor(points).float(), 2 * torch.tensor(labels).float() - 1


torch.manual_seed(0)
hidden = [layer for n in (2, WIDTH, WIDTH) for layer in (nn.Linear(n, WIDTH), SortPairs())]
model = nn.Sequential(*hidden, nn.Linear(WIDTH, 1), nn.Flatten(-2))
rl.nn.constrain_spectrum(model, "*.weight", upper=1.0)

points, signs = moons(500, seed=0)
optimizer = rl.RiemannianSOAP(model.parameters())
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
for rows in torch.randint(len(points), (STEPS, 128)):
    optimizer.zero_grad()
    nn.functional.softplus(-signs[rows] * model(points[rows]) / TEMPERATURE).mean().backward()
    optimizer.step()
    scheduler.step()

rl.nn.unconstrain(model).requires_grad_(False)  # a plain model, ready to ship
bound = torch.stack([torch.linalg.matrix_norm(layer.weight, 2) for layer in model[:-1:2]]).prod()
points, signs = moons(500, seed=1)
radii = signs * model(points) / bound
print(f"Lipschitz bound {bound:.5f}")
print(f"Held-out accuracy {(radii > 0).float().mean():.3f}")
print(f"Within a radius of {RADIUS}, certified {(radii > RADIUS).float().mean():.3f}")

x, y = torch.meshgrid(torch.linspace(-1.7, 2.7, 200), torch.linspace(-1.2, 1.7, 200), indexing="xy")
scores = model(torch.stack([x, y], -1))
figure, ax = plt.subplots(layout="constrained")
ax.contourf(x, y, scores, levels=torch.linspace(-1, 1, 21), cmap="RdBu", alpha=0.4, extend="both")
ax.contour(x, y, scores, levels=[0], colors="black")
ax.scatter(*points.T, c=signs, s=6, cmap="RdBu", vmin=-1.3, vmax=1.3)
for point, radius in zip(points[:15], radii.abs(), strict=False):
    ax.add_patch(plt.Circle(point, radius, fill=False, color="dimgray"))
ax.set(aspect="equal", title="No label changes within its circle")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/lipschitz.png")
