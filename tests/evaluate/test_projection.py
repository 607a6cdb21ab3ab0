"""Closures that change the weights."""

import geoopt
import pytest
import scipy.optimize
import torch
from helpers import F32, F64, OPTIMIZERS, close, definite, normal, parameter, unit

import torch_riemls as rl

pytestmark = pytest.mark.cpu_only


def fit(method, x, loss, change, steps, last=False, **options):
    """Returns the optimizer, and all weights that the closure has left."""
    optimizer, left = method([x], **options), []

    def closure():
        x.grad = None
        if not last:
            change(x.data)
        value = loss(x)
        value.backward()
        if last:
            change(x.data)
        left.append(x.detach().clone())
        return value

    for _ in range(steps):
        optimizer.step(closure)
        if method is not torch.optim.LBFGS:
            assert any(torch.equal(x, each) for each in left)
            close(optimizer.report.loss, loss(x), 1e-6)
    return optimizer, left


def least_squares(dtype=F64):
    a, b = normal(40, 20).to(dtype), normal(40, seed=1).to(dtype)
    best = torch.tensor(scipy.optimize.nnls(a.double().numpy(), b.double().numpy())[0])
    return parameter([0.5] * 20, dtype=dtype), lambda x: (a @ x - b).square().mean(), best


def clamp(x):
    x.clamp_(min=0)


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize("last", [False, True], ids=["before the loss", "after it"])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_clamp_leads_to_the_bounded_optimum(method, last, dtype):
    x, loss, best = least_squares(dtype)
    with pytest.warns(rl.OptimizationWarning, match="changes the weights.*Box") as caught:
        fit(method, x, loss, clamp, 12, last, max_iter=20)
    assert len(caught) == 1 and torch.equal(x == 0, best == 0)
    close(x, best, 2e-3)


@pytest.mark.filterwarnings("ignore:.*changes the weights")
@pytest.mark.parametrize("steps", [1, 2, 4])
def test_it_costs_at_most_twice_torchs_calls_and_ends_lower(steps):
    (x, loss, _), twin = least_squares(), least_squares()[0]
    ours = fit(rl.RiemannianLBFGS, x, loss, clamp, steps)[1]
    theirs = fit(torch.optim.LBFGS, twin, loss, clamp, steps, line_search_fn="strong_wolfe")[1]
    assert len(ours) <= 2 * len(theirs) and loss(x) < loss(twin.clamp(min=0))


def test_a_renormalization_leads_to_the_least_eigenvalue():
    a, x = definite(8), parameter(unit(8))
    with pytest.warns(rl.OptimizationWarning, match="changes the weights"):
        fit(rl.RiemannianLBFGS, x, lambda x: x @ a @ x, lambda x: x.div_(x.norm()), 5)
    close(x @ a @ x, 1, 1e-8)


def test_renormalizing_a_point_of_the_sphere_is_harmless():
    a, x = definite(8), parameter(unit(8), geoopt.Sphere())
    optimizer, left = fit(rl.RiemannianLBFGS, x, lambda x: x @ a @ x, lambda x: x.div_(x.norm()), 1)
    assert len(left) < 1.5 * optimizer.report.iterations
    close(x @ a @ x, 1, 1e-8)


def test_a_start_at_the_bounded_optimum_converges():
    x = parameter([0.0, 0.0])
    with pytest.warns(rl.OptimizationWarning, match="changes the weights"):
        optimizer, left = fit(rl.RiemannianLBFGS, x, lambda x: (x + 1).square().sum(), clamp, 1)
    assert optimizer.report.converged and len(left) == 4 and x.tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore:.*changes the weights")
@pytest.mark.parametrize("last", [False, True], ids=["before the loss", "after it"])
def test_adam_trains_from_a_start_that_the_closure_clamps(last):
    x, loss, best = least_squares()
    x.data.copy_(normal(20, seed=2))
    optimizer = rl.LineSearchAdam([x])

    def closure():
        x.grad = None
        if not last:
            clamp(x.data)
        (value := loss(x)).backward()
        clamp(x.data)
        return value

    for _ in range(200):
        optimizer.step(closure)
    close(loss(x.clamp(min=0)), loss(best), 0.02)


@pytest.mark.filterwarnings("ignore:.*changes the weights")
def test_a_box_beside_a_clamp_is_never_left():
    x, boxed = parameter([1.0, 1.0]), parameter([0.0, 0.5], rl.manifolds.Box(0, 1))

    def loss():
        assert boxed.min() >= 0 and boxed.max() <= 1
        clamp(x.data)
        return (torch.cat([x, boxed]) + torch.tensor([1, -2, 1, -2])).square().sum()

    rl.minimize(loss, [x, boxed])
    close(torch.cat([x, boxed]), [0, 2, 0, 1])
