"""Curve fits whose parameters differ in size by up to fifteen orders of magnitude."""

import torch
from helpers import F64, normal

# For each, the curve, the range of its input, and the true parameters.
CURVES = {
    "rational": (
        lambda b, t: (b[0] + b[1] * t + b[2] * t**2) / (1 + b[3] * t + b[4] * t**2),
        (10, 900),
        [1, -0.1, 4e-3, -5e-3, 2e-4],
    ),
    "decay": (lambda b, t: b[0] * (-b[1] * t).exp() + b[2], (0, 5e4), [3e5, 1e-4, 200]),
    "saturation": (lambda b, t: b[0] * (1 - (-b[1] * t).exp()), (1, 12), [300, 0.4]),
    "kinetics": (lambda b, t: b[0] * t / (b[1] + t), (1e-7, 2e-5), [4e3, 3e-6]),
    "cubic": (
        lambda b, t: b[0] + b[1] * t + b[2] * t**2 + b[3] * t**3,
        (0, 2000),
        [5, 0.01, -2e-5, 1e-8],
    ),
    "growth": (lambda b, t: b[0] / (1 + (b[1] - b[2] * t).exp()), (0, 200), [3e8, 4, 0.03]),
    "power": (lambda b, t: b[0] * t ** b[1], (1e3, 1e5), [3e-7, 1.8]),
    "hill": (lambda b, t: b[0] / (1 + (b[1].abs() / t) ** b[2]), (1e-9, 1e-7), [90, 2e-8, 2.2]),
    "gompertz": (lambda b, t: b[0] * (-b[1] * (-b[2] * t).exp()).exp(), (0, 3e3), [7e5, 6, 2e-3]),
    "ageing": (
        lambda b, t: b[0] - b[1] * (1 + 7 * t % 60) * (-b[2] * t).exp(),
        (170, 280),
        [2.5, 6e-9, -0.058],
    ),
    "two decays": (
        lambda b, t: b[0] * (-b[1] * t).exp() + b[2] * (-b[3] * t).exp(),
        (0, 1e3),
        [5e3, 2e-2, 40, 1e-3],
    ),
    "peak": (
        lambda b, t: b[0] * (-(((t - b[1]) / b[2]) ** 2)).exp() + b[3],
        (0, 6),
        [2, 3, 0.4, 0.5],
    ),
}


class Fit:
    """A curve's data with 1% of noise. Calling it gives the sum of squares of each row."""

    def __init__(self, name, dtype=F64):
        self.curve, ends, truth = CURVES[name]
        self.truth = torch.tensor(truth, dtype=dtype)
        self.inputs = torch.linspace(*ends, 30, dtype=dtype)
        exact = self.curve(self.truth, self.inputs)
        self.data = exact + 0.01 * exact.std() * normal(30).to(dtype)

    def residuals(self, b):
        return self.curve(b.movedim(-1, 0).unsqueeze(-1), self.inputs) - self.data

    def __call__(self, b):
        return self.residuals(b).square().sum(-1)

    def starts(self, count):
        """The true parameters, and then rows in which each is typically off by a factor of two."""
        factors = 2 ** normal(count, len(self.truth), seed=1)
        factors[0] = 1
        return self.truth * factors.to(self.truth.dtype)
