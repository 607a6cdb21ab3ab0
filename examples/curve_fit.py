"""A curve fit with error bars: a spectral line on a flat background, in SI units.

The parameters differ by eighteen orders of magnitude, and need no rescaling.
"""

from pathlib import Path

import torch
from matplotlib import pyplot

import torch_riemls as rl

NAMES = "height (V)", "center (Hz)", "width (Hz)", "background (V)"
TRUTH = torch.tensor([4e-9, 1.4204e9, 3e4, 1e-9], dtype=torch.float64)


def line(p, frequency):
    height, center, width, background = p
    return height / (1 + ((frequency - center) / width) ** 2) + background


torch.manual_seed(0)
frequency = torch.linspace(1.42025e9, 1.42055e9, 40, dtype=torch.float64)
noise = 0.1 * line(TRUTH, frequency) + 1e-10  # the standard deviation of each measurement
measured = torch.normal(line(TRUTH, frequency), noise)

params = {
    name: torch.tensor(start, dtype=torch.float64, requires_grad=True)
    for name, start in zip(NAMES, (2e-9, 1.42038e9, 5e4, 5e-10), strict=True)
}
fit = rl.least_squares(lambda: (line(params.values(), frequency) - measured) / noise, params)
print(fit)

fitted = torch.stack(list(params.values())).detach()
covariance = fit.covariance()
errors = covariance.diagonal().sqrt()

# To first order, the curve's variance is J·C·Jᵀ, where J is its Jacobian.
grid = torch.linspace(frequency[0], frequency[-1], 400, dtype=torch.float64)
jacobian = torch.func.jacrev(line)(fitted, grid)
curve, band = line(fitted, grid), 1.96 * (jacobian @ covariance * jacobian).sum(1).sqrt()

figure, ax = pyplot.subplots(figsize=(7, 4.5), layout="constrained")
kilohertz = (grid - TRUTH[1]) / 1e3
ax.errorbar((frequency - TRUTH[1]) / 1e3, measured * 1e9, noise * 1e9, fmt="k.", label="measured")
ax.plot(kilohertz, curve * 1e9, label="fit")
ax.fill_between(kilohertz, (curve - band) * 1e9, (curve + band) * 1e9, alpha=0.3, label="95% band")
ax.plot(kilohertz, line(TRUTH, grid) * 1e9, "--", label="truth")
ax.set(xlabel="frequency − 1,420.4 MHz (kHz)", ylabel="signal (nV)")
ax.set_title(f"Width {fitted[2] / 1e3:.1f} ± {errors[2] / 1e3:.1f} kHz")
ax.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/curve_fit.png")
