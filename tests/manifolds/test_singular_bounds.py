"""Losses whose gradient is huge, infinite or NaN on a bound."""

import math

import pytest
import torch
from helpers import F32, F64, close, normal, parameter

import torch_riemls as rl
from torch_riemls.manifolds import Box, Simplex

SOLVERS = pytest.mark.parametrize("solver", [rl.RiemannianLBFGS, rl.RiemannianQuasiNewton, "each"])
DTYPES = pytest.mark.parametrize("dtype", [F64, F32])
SOME_OF_BOTH = pytest.mark.parametrize(
    ("solver", "dtype"), [(rl.RiemannianLBFGS, F32), (rl.RiemannianQuasiNewton, F64), ("each", F64)]
)
COMPONENTS = 16


def minimized(solver, loss, x):
    """x holds one problem along its first axis."""
    if solver == "each":
        return rl.minimize_each(lambda: loss(x[0])[None], [x])
    return rl.minimize(lambda: loss(x[0]), [x], method=solver)


def uniform(dtype):
    return parameter(torch.full((1, COMPONENTS), 1 / COMPONENTS, dtype=dtype), Simplex())


def log_likelihoods(seed, dtype):
    """A few outliers are all but impossible under every component but one."""
    samples = torch.cat([normal(150, seed=seed), 5 + 3 * normal(4, seed=seed + 1).abs()])
    return (-2 * (samples[:, None] - torch.linspace(-8, 12, COMPONENTS)).square()).to(dtype)


def optimality_gap(logs, weights):
    """A bound on how far the mixture's loss is above its least value (Lindsay, 1983)."""
    likelihoods = logs.double().exp()
    return (likelihoods / (likelihoods @ weights.double())[:, None]).mean(0).max().log()


@SOLVERS
@pytest.mark.parametrize(
    ("dtype", "seed", "in_logs"), [(F32, 0, True), (F64, 1, True), (F32, 1, False)]
)
def test_mixture_weights_reach_the_optimum_and_its_zeros(solver, dtype, seed, in_logs):
    logs, weights = log_likelihoods(seed, dtype), uniform(dtype)

    def loss(w):
        return -((logs + w.log()).logsumexp(1) if in_logs else (logs.exp() @ w).log()).mean()

    assert minimized(solver, loss, weights).converged
    assert optimality_gap(logs, weights[0]) < (1e-9 if dtype is F64 else 1e-3)
    assert weights[0, 0] <= (torch.finfo(dtype).eps if in_logs else 0)
    close(weights.sum(), 1, 4 * torch.finfo(dtype).eps)


@SOME_OF_BOTH
def test_an_entropy_gives_the_softmax(solver, dtype):
    costs, weights = normal(COMPONENTS, dtype=dtype), uniform(dtype)
    minimized(solver, lambda w: costs @ w + 0.5 * (w * w.log()).sum(), weights)
    close(weights[0], (-2 * costs).softmax(0), 1e-8 if dtype is F64 else 1e-4)


@SOME_OF_BOTH
def test_a_root_does_not_trap_the_weights_at_zero(solver, dtype):
    gains, weights = normal(COMPONENTS, dtype=dtype).exp(), uniform(dtype)
    assert minimized(solver, lambda w: -gains @ w.sqrt(), weights).converged
    close(weights[0], gains.square() / gains.square().sum(), 1e-8 if dtype is F64 else 1e-4)


@DTYPES
@SOLVERS
def test_rates_whose_counts_are_zero_end_on_their_bound(solver, dtype):
    counts = torch.tensor([0, 3, 0, 1, 7], dtype=dtype)
    rates = parameter(torch.ones(1, 5, dtype=dtype), Box(0, math.inf))
    assert minimized(solver, lambda r: (r - counts * r.log()).sum(), rates).converged
    close(rates[0], counts, 1e-8 if dtype is F64 else 1e-4)
    assert rates[0, counts == 0].max() < 1e-18
