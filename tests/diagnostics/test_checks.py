import geoopt
import pytest
import torch
import zoo
from helpers import F32, F64, mixed_problem, normal, parameter, rosenbrock, same, unit, values

import torch_riemls as rl


def with_gradient_times(x, factor):
    return x * factor + (x * (1 - factor)).detach()


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_right_gradient_passes_and_nothing_changes(dtype, capsys):
    params, loss = mixed_problem(dtype)
    params[0].grad = gradient = torch.ones(3, dtype=dtype)
    before = values(params)
    check = rl.check_gradient(lambda: loss(*params), params)
    assert check.ok and check.order == pytest.approx(2, abs=0.2)
    assert same(params, before) and params[0].grad is gradient and params[1].grad is None
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "loss",
    [
        torch.sum,
        lambda x: rosenbrock(x) * 1e-12,
        lambda x: rosenbrock(x) + 1e6,
        lambda x: (x - 1).square().sum(),
        lambda x: (x - 0.999).log().sum(),
        lambda x: torch.nn.functional.dropout(x, 0.5).exp().sum(),
    ],
    ids=["linear", "tiny", "offset", "at the minimum", "near a wall", "dropout"],
)
def test_hard_cases_pass(loss):
    x = parameter([1.0] * 6)
    assert rl.check_gradient(lambda: loss(x), x).ok


@pytest.mark.parametrize(("dtype", "factor"), [(F64, -1), (F64, 0), (F64, 1.001), (F32, 1.1)])
@pytest.mark.parametrize("manifold", [None, geoopt.Sphere()])
def test_a_wrong_gradient_fails_and_says_by_how_much(dtype, factor, manifold, capsys):
    x = parameter(unit(6), manifold, dtype)
    check = rl.check_gradient(lambda: rosenbrock(with_gradient_times(x, factor)), [x])
    assert not check.ok
    assert check.slope == pytest.approx(factor * check.measured_slope, rel=1e-3)
    assert dtype is F32 or check.order == pytest.approx(1, abs=0.1)
    assert "FAILED" in capsys.readouterr().out


def broken(**methods):
    return type("Broken", (geoopt.Sphere,), methods)()


SPHERE = geoopt.Sphere()
BROKEN = {
    "first order": broken(retr=lambda self, x, u: SPHERE.retr(x, 2 * u)),
    "stays on": broken(retr=lambda self, x, u: x + u),
    "gradient agrees": broken(egrad2rgrad=lambda self, x, u: 2 * SPHERE.proju(x, u)),
    "gives tangent": broken(transp=lambda self, x, y, v: v),
    "is linear": broken(transp=lambda self, x, y, v: SPHERE.proju(y, v * (1 + v.abs()))),
    "keeps tangent": broken(proju=lambda self, x, u: 0.5 * SPHERE.proju(x, u)),
    "broadcast": broken(proju=lambda self, x, u: u - x * (x * u).sum()),
    "positive": broken(
        inner=lambda self, x, u, v, keepdim: -SPHERE.inner(x, u, v, keepdim=keepdim)
    ),
}


@pytest.mark.parametrize("words", BROKEN)
def test_a_broken_manifold_fails_by_name(words, capsys):
    assert not rl.check_manifold(BROKEN[words], unit(5)).ok
    assert any("FAILED" in row and words in row for row in capsys.readouterr().out.splitlines())


def test_a_point_off_the_manifold_fails():
    assert not rl.check_manifold(SPHERE, normal(5)).required["the point is on the manifold"].ok


@pytest.mark.parametrize(
    ("name", "isometric", "locking"),
    [
        ("Euclidean", True, True),
        ("Lorentz", True, True),
        ("PoincareBallExact", True, True),
        ("PoincareBall", True, False),
        ("Sphere", False, False),
    ],
)
def test_isometry_and_locking_are_told(name, isometric, locking):
    result = rl.check_manifold(*zoo.make(name)[:2])
    assert (result.ok, result.isometric, result.locking) == (True, isometric, locking)


def test_a_manifold_without_ndim_is_refused_by_name():
    class Unfinished(geoopt.Sphere):
        ndim = None

    with pytest.raises(ValueError, match="Unfinished must set ndim"):
        rl.check_manifold(Unfinished(), unit(3))


def test_check_gradient_leaves_a_norm_layers_statistics_alone():
    layer = torch.nn.BatchNorm1d(3, dtype=torch.float64)
    data = torch.randn(8, 3, dtype=torch.float64)
    assert rl.check_gradient(lambda: layer(data).sin().sum(), layer.parameters())
    assert layer.num_batches_tracked == 0 and not layer.running_mean.any()
