"""Fit a decay to every pixel of an image, and map the lifetimes with their errors.

It imitates fluorescence lifetime imaging: 4,096 fits of three parameters, in one call.
"""

from pathlib import Path

import geoopt
import torch
from matplotlib import pyplot

import torch_riemls as rl

SIDE = 64


def decay(height, lifetime, background):
    return height * (-time / lifetime).exp() + background


torch.manual_seed(0)
time = torch.linspace(0, 12, 48)  # in nanoseconds
row, column = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
is_nucleus = (row - 0.2).hypot(column + 0.2) < 0.35
true_lifetime = torch.where(is_nucleus, 1.2, 2.8 + 0.6 * (4 * column).sin() * (3 * row).cos())
true_height = 60 + 700 * (-2 * row.hypot(column) ** 2).exp()
counts = torch.poisson(decay(true_height.view(-1, 1), true_lifetime.view(-1, 1), 10))

params = {
    "height": torch.nn.Parameter(counts[:, :1].clone()),
    "lifetime": geoopt.ManifoldParameter(
        torch.full((SIDE**2, 1), 2.0), manifold=rl.manifolds.Box(0.1, 20)
    ),
    "background": torch.nn.Parameter(torch.full((SIDE**2, 1), 5.0)),
}


def residuals():
    """Anscombe's transformation gives every count the variance 1."""
    return 2 * ((decay(**params) + 1 / 8).sqrt() - (counts + 3 / 8).sqrt())


fits = rl.least_squares_each(residuals, params, progress=True)
lifetime = params["lifetime"].detach().view(SIDE, SIDE)
error = fits.standard_errors(absolute=True)["lifetime"].view(SIDE, SIDE)
deviations = ((lifetime - true_lifetime) / error).flatten()
print(fits)
print(f"within one standard error: a share {(deviations.abs() < 1).float().mean():.2f}")

figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
maps = [(lifetime, "viridis", "Fitted lifetime (ns)"), (error, "magma", "Its standard error (ns)")]
for ax, (values, colours, title) in zip(axes, maps, strict=False):
    figure.colorbar(ax.imshow(values, cmap=colours, vmax=values.quantile(0.995)))
    ax.set(title=title, xticks=[], yticks=[])
grid = torch.linspace(-4, 4, 200)
axes[2].hist(deviations, bins=40, range=(-4, 4), density=True, alpha=0.6, label="all pixels")
axes[2].plot(grid, torch.distributions.Normal(0, 1).log_prob(grid).exp(), label="standard normal")
axes[2].set(title="The errors are as large as claimed", xlabel="(fit − truth) / standard error")
axes[2].set_ylim(0, 0.5)
axes[2].legend(loc="upper center", ncols=2)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/lifetime_map.png")
