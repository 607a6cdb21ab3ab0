"""Badly scaled and singular least-squares problems.

From Moré, Garbow and Hillstrom, "Testing unconstrained optimization software" (1981). Each entry
is the residuals and the standard start.
"""

import torch


def _range(n, x):
    return torch.arange(1, n + 1, dtype=x.dtype)


def powell_badly_scaled(x):
    return torch.stack([1e4 * x[0] * x[1] - 1, (-x[0]).exp() + (-x[1]).exp() - 1.0001])


def brown_badly_scaled(x):
    return torch.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x):
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _range(3, x))


def jennrich_sampson(x):
    i = _range(10, x)
    return 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp()


def box(x):
    t = 0.1 * _range(10, x)
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def powell_singular(x):
    a, b, c, d = x.view(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return torch.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def brown_dennis(x):
    t = _range(20, x) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def penalty(x):
    return torch.cat([1e-5**0.5 * (x - 1), (x.square().sum() - 0.25)[None]])


def variably_dimensioned(x):
    total = (_range(len(x), x) * (x - 1)).sum()[None]
    return torch.cat([x - 1, total, total**2])


def freudenstein_roth(x):
    a, b = x
    return torch.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


CLASSICS = {
    "powell_badly_scaled": (powell_badly_scaled, [0.0, 1.0]),
    "brown_badly_scaled": (brown_badly_scaled, [1.0, 1.0]),
    "beale": (beale, [1.0, 1.0]),
    "jennrich_sampson": (jennrich_sampson, [0.3, 0.4]),
    "box": (box, [0.0, 10.0, 20.0]),
    "powell_singular": (powell_singular, [3.0, -1.0, 0.0, 1.0]),
    "extended_powell": (powell_singular, [3.0, -1.0, 0.0, 1.0] * 5),
    "wood": (wood, [-3.0, -1.0, -3.0, -1.0]),
    "brown_dennis": (brown_dennis, [25.0, 5.0, -5.0, -1.0]),
    "penalty": (penalty, [float(i) for i in range(1, 11)]),
    "variably_dimensioned": (variably_dimensioned, [1 - i / 10 for i in range(1, 11)]),
    "freudenstein_roth": (freudenstein_roth, [0.5, -2.0]),
}
