"""The initial operator of L-BFGS under `initial_scale="auto"`."""

import geoopt
import pytest
import torch
from helpers import F64, Closure, close, definite, normal, orthonormal, parameter, solve

import torch_riemls as rl
from torch_riemls.directions.initial import stiefel as stiefel_scaling
from torch_riemls.directions.initial.blocks import BlockScaling
from torch_riemls.space.iterate import Iterate
from torch_riemls.space.partition import Partition
from torch_riemls.space.product import Space

LBFGS = rl.RiemannianLBFGS


def fitted(x, hessian, bias=0):
    """The operator on x's entries, up to a factor, from tangent pairs with y = hessian(s)."""
    params = [parameter(x, geoopt.Stiefel())] + [parameter(normal(4))] * bias
    space = Space(params, ["x", "b"][: len(params)])
    point, scaling = space.locate(space.read()), BlockScaling(Partition(space))
    here = Iterate.at(space, point, 0.0, torch.ones_like(point.x))[0]
    s = space.project(point, normal(8, space.layout.size))
    y = s.clone()
    y[:, : x.numel()] = hessian(s[:, : x.numel()].view(8, *x.shape)).flatten(1)
    assert scaling.fit(here, lambda count: torch.stack([s, y]).split(4, 1))
    twice = scaling.apply_root(here, scaling.apply_root(here, s[0]))
    close(twice, scaling.apply(here, s[0]))
    rows = [scaling.apply(here, row) for row in torch.eye(space.layout.size, dtype=F64)]
    return torch.stack(rows)[: x.numel(), : x.numel()]


@pytest.mark.parametrize("bias", [0, 1])
@pytest.mark.parametrize("shape", [(12, 3), (2, 12, 3), (6, 4), (5, 5)])
def test_it_inverts_a_hessian_of_its_own_form(shape, bias, monkeypatch):
    monkeypatch.setattr(stiefel_scaling, "_FLOOR", 1e-12)
    monkeypatch.setattr(stiefel_scaling, "_SHRINKAGE", 0.0)
    x, (n, p) = orthonormal(*shape), shape[-2:]
    coupling = definite(p) if n == 12 else definite(p).diagonal().diag()
    stiffness = (normal(p, p, seed=1) + normal(p, p, seed=1).T).exp()

    def hessian(s):
        return x @ (stiffness * (x.mT @ s)) + (s - x @ (x.mT @ s)) @ coupling

    s = geoopt.EuclideanStiefel().proju(x, normal(*shape, seed=2))
    got = (fitted(x, hessian, bias) @ hessian(s).flatten()).view(-1, n * p)
    wanted = s.reshape(-1, n * p)
    close(got / got.norm(dim=1)[:, None], wanted / wanted.norm(dim=1)[:, None], 1e-6)


@pytest.mark.parametrize("shape", [(12, 3), (6, 4), (5, 5)])
@pytest.mark.parametrize("gain", [0.0, 1.0], ids=["flat", "erratic"])
def test_it_is_positive_definite_whatever_the_pairs(shape, gain):
    def hessian(s):
        return gain * normal(*s.shape, seed=3) * (5 * normal(*shape, seed=4)).exp()

    operator = fitted(orthonormal(*shape), hessian, bias=1)
    close(operator / operator.norm(), operator.T / operator.norm())
    assert torch.linalg.eigvalsh(operator).min() > 0


def test_a_large_batch_is_scaled_as_a_small_one_is_and_resumes(monkeypatch):
    weights = normal(6, 1, 1).mul(2).exp() * normal(6, 5, 5, seed=1).exp()

    def run(steps):
        x, state = parameter(orthonormal(6, 5, 5), geoopt.Stiefel()), None
        for _ in range(steps):
            optimizer = LBFGS([x], max_iter=12 // steps, compress_history=False)
            optimizer.load_state_dict(state or optimizer.state_dict())
            optimizer.step(Closure(lambda x: (weights * (x - 0.3).square()).sum(), x))
            state = optimizer.state_dict()
        return x

    small = run(1)
    monkeypatch.setattr("torch_riemls.space.layout._LARGE", 1)
    close(run(1), small)
    assert torch.equal(run(4), run(1))


def test_each_tensor_gets_a_scale_of_its_own():
    def evaluations(scale):
        def loss(a, b):
            return 1e3 * a @ definite(30) @ a + b @ definite(30, seed=1) @ b

        params = parameter(normal(30)), parameter(normal(30, seed=1))
        options = {"initial_scale": scale, "history_size": 8, "stop": rl.LossBelow(1e-10)}
        return solve(LBFGS, loss, *params, **options).evaluations

    assert evaluations("auto") < evaluations(1.0) / 3


def test_a_tall_matrix_resumes_and_gains_from_the_scaling():
    a = definite(40, condition=1e6)

    def run(steps, max_iter, **options):
        x, state = parameter(orthonormal(40, 5, seed=1), geoopt.Stiefel()), None
        for _ in range(steps):
            optimizer = LBFGS([x], max_iter=max_iter, **options)
            optimizer.load_state_dict(state or optimizer.state_dict())
            optimizer.step(Closure(lambda x: -(x * (a @ x)).sum(), x))
            state = optimizer.state_dict()
        return optimizer.report.loss + torch.linalg.eigvalsh(a)[-5:].sum()

    assert run(4, 6) == run(1, 24) < run(1, 24, initial_scale=1) / 10


@pytest.mark.parametrize(("columns", "gain"), [(4, 1.5), (12, 2), (20, 2)])
def test_ordered_eigenvectors_take_fewer_evaluations(columns, gain):
    a, weights = definite(20, condition=1e3), torch.arange(columns, 0, -1)
    optimum = -torch.linalg.eigvalsh(a).flip(0)[:columns] @ weights.to(F64)

    def evaluations(scale):
        x = parameter(orthonormal(20, columns, seed=1), geoopt.Stiefel())
        options = {"initial_scale": scale, "stop": rl.LossBelow(optimum.item() * (1 - 1e-10))}
        report = solve(LBFGS, lambda x: -(x * (a @ x) * weights).sum(), x, **options)
        assert "LossBelow" in report.message
        return report.evaluations

    assert evaluations("auto") < evaluations(1.0) / gain


@pytest.mark.parametrize("weight", [1.0, 30.0])
def test_parts_that_are_alike_are_not_scaled_and_seldom_fitted(weight, monkeypatch):
    found, fit = [], BlockScaling.fit

    def recording_fit(self, here, newest):
        found.append(fit(self, here, newest))
        return found[-1]

    def loss(a, b):
        return a @ curvature @ a + weight * b @ curvature @ b

    monkeypatch.setattr(BlockScaling, "fit", recording_fit)
    curvature = definite(200, condition=1e4)
    solve(LBFGS, loss, parameter(normal(200)), parameter(normal(200, seed=1)), max_iter=65)
    if weight == 1:
        assert 0 < len(found) <= 4 and not any(found)
    else:
        assert found == [True] * 8
