"""Deblurring by least squares. Keeping the pixels in [0, 1] is all the regularization it needs."""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from torch.nn.functional import conv2d

import torch_riemls as rl

torch.manual_seed(0)
line = torch.linspace(-1, 1, 64)
rows, columns = torch.meshgrid(line, line, indexing="ij")
radius = torch.hypot(rows, columns)
sharp = ((radius < 0.85) & ((22 * radius).sin() * columns.sign() > 0)).float()[None]

bell = (-torch.arange(-5, 6).square() / 8).exp()
kernel = (bell.outer(bell) / bell.sum() ** 2)[None, None]
seen = conv2d(sharp, kernel, padding=5) + 0.005 * torch.randn_like(sharp)

images = {"original": sharp, "blurred": seen}
for name, manifold in (("unbounded", None), ("bounded", rl.manifolds.Box(0, 1))):
    x = geoopt.ManifoldParameter(seen.clamp(0, 1), manifold=manifold)
    rl.minimize(
        lambda x=x: (conv2d(x, kernel, padding=5) - seen).square().sum(), [x], tolerance_grad=5e-3
    )
    images[name] = x.detach()

figure, axes = plt.subplots(1, len(images), figsize=(10, 3), layout="constrained")
for ax, (name, image) in zip(axes, images.items(), strict=True):
    error = (image - sharp).square().mean().sqrt()
    print(f"{name:10} error {error:.3f}, pixels from {image.min():.2f} to {image.max():.2f}")
    ax.imshow(image[0].numpy(), cmap="gray", vmin=0, vmax=1)
    ax.set_title(name if image is sharp else f"{name}, error {error:.2f}")
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/deblurring.png")
