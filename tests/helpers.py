"""Problems and probes that many tests share."""

import random

import geoopt
import pytest
import torch

import torch_riemls as rl
from torch_riemls.checkpoint.record import find_record

F32, F64 = torch.float32, torch.float64
OPTIMIZERS = [rl.RiemannianLBFGS, rl.RiemannianQuasiNewton, rl.RiemannianCG, rl.RiemannianGD]
TRAINING_OPTIMIZERS = [rl.LineSearchAdam, rl.RiemannianSOAP]
ALL_OPTIMIZERS = [*OPTIMIZERS, rl.RiemannianTrustRegion, *TRAINING_OPTIMIZERS]
SEARCHES = [
    "exact",
    "backtracking",
    "armijo",
    "wolfe",
    "binary_wolfe",
    "strong_wolfe",
    "hager_zhang",
    "nonmonotone",
    "stochastic_armijo",
]


def covering(times=2, **axes):
    """Parametrizes over a part of a grid, in which each value occurs at least so many times."""
    chooser, columns = random.Random(0), []
    count = times * max(map(len, axes.values()))
    for values in axes.values():  # a value's occurrences meet other values of the other axes
        positions = chooser.sample(range(len(values)), len(values))
        shift = len(columns)
        columns.append(
            [positions[(i + shift * (i * times // count)) % len(values)] for i in range(count)]
        )
    rows = [
        [list(values)[position] for values, position in zip(axes.values(), row, strict=True)]
        for row in dict.fromkeys(zip(*columns, strict=True))
    ]
    return pytest.mark.parametrize(list(axes), rows)


def normal(*shape, seed=0, dtype=F64):
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(*shape, dtype=dtype, generator=generator, device="cpu")
    return values.to(torch.get_default_device())


def parameter(values, manifold=None, dtype=None):
    if not isinstance(values, torch.Tensor):
        values = torch.tensor(values, dtype=dtype or F64)
    values = values.detach().to(dtype or values.dtype, copy=True)
    if manifold is None:
        return torch.nn.Parameter(values)
    return geoopt.ManifoldParameter(values, manifold=manifold)


def orthonormal(*shape, seed=0, dtype=F64):
    return torch.linalg.qr(normal(*shape, seed=seed, dtype=dtype))[0].contiguous()


def unit(*shape, seed=0):
    return torch.nn.functional.normalize(normal(*shape, seed=seed), dim=-1)


def definite(n, seed=0, condition=10.0):
    axes = orthonormal(n, n, seed=seed)
    matrix = axes * condition ** torch.linspace(0, 1, n, dtype=F64) @ axes.T
    return (matrix + matrix.T) / 2


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def bowl(x):
    return ((x - 1).square() * torch.arange(1, len(x) + 1)).sum() + 1


def values(params):
    return [param.detach().clone() for param in params]


def same(params, others):
    return all(torch.equal(a, b) for a, b in zip(params, others, strict=True))


def close(got, wanted, tolerance=1e-9):
    got = torch.as_tensor(got).detach() if torch.is_tensor(got) else torch.tensor(got, dtype=F64)
    wanted = torch.as_tensor(wanted, dtype=got.dtype, device=got.device).detach().expand_as(got)
    torch.testing.assert_close(got, wanted, rtol=tolerance, atol=tolerance)


class Closure:
    """Calls `loss(*params)` and `backward`, and records each point that it is called at."""

    def __init__(self, loss, *params):
        self.loss, self.params, self.points = loss, params, []

    @property
    def calls(self):
        return len(self.points)

    def __call__(self):
        self.points.append(values(self.params))
        for param in self.params:
            param.grad = None
        loss = self.loss(*self.params)
        loss.backward()
        return loss


def solve(method, loss, *params, max_iter=1000, **options):
    optimizer = method(list(params), max_iter=max_iter, **options)
    optimizer.step(Closure(loss, *params))
    return optimizer.report


def iterates(method, loss, start, count, manifold=None, **options):
    """The start and the next points of a single parameter, stacked."""
    x = parameter(start, manifold)
    optimizer, points = method([x], max_iter=1, **options), values([x])
    for _ in range(count):
        optimizer.step(Closure(loss, x))
        points += values([x])
    return torch.stack(points)


def saved_memory(optimizer):
    """What docs/contributing.md describes."""
    return find_record(optimizer.state_dict()["state"])["memory"]


def gradient_of(loss, x):
    x = x.detach().clone().requires_grad_()
    return torch.autograd.grad(loss(x), x)[0]


class Spy(rl.LineSearch):
    """Shows each line to a function before the real search sees it."""

    def __init__(self, look, search=None):
        self.look, self.inner = look, search or rl.StrongWolfe()

    def search(self, line):
        self.look(line)
        return self.inner.search(line)


def mixed_problem(dtype=F64):
    """A smooth loss that couples a flat, a Stiefel, an SPD and a hyperbolic parameter."""
    params = [
        parameter(normal(3), dtype=dtype),
        parameter(orthonormal(5, 3), geoopt.Stiefel(), dtype),
        parameter(definite(3), geoopt.SymmetricPositiveDefinite(), dtype),
        parameter(0.2 * normal(2, 3), geoopt.PoincareBall(), dtype),
    ]
    data = normal(5, 3, seed=1).to(dtype)

    def loss(b, w, s, h):
        fit = (w @ s + b - data).square().sum()
        return fit + s.trace() - s.logdet() + (h - 0.2 * b.tanh()).square().sum() + b.pow(4).sum()

    return params, loss
