import copy
import math

import geoopt
import pytest
import torch
from helpers import F64, TRAINING_OPTIMIZERS, close, normal, orthonormal, same, values
from torch import nn

import torch_riemls as rl
from torch_riemls.nn import constrain, constrain_spectrum, project, unconstrain

SYMMETRIC = {"symmetric": True}
CASES = [
    ((7, 5), {"rank": 2}),
    ((5, 5), {"upper": 1.0}),
    ((5, 7), {"rank": 3, "upper": 1.5}),
    ((5, 7), {"lower": 0.5, "upper": 1.0}),
    ((7, 5), {"lower": 1.0}),
    ((7, 5), {"rank": 2, "lower": 2.0, "upper": 2.0}),
    ((5, 5), SYMMETRIC),
    ((5, 5), SYMMETRIC | {"lower": 0}),
    ((5, 5), SYMMETRIC | {"lower": 0, "upper": 0.5, "rank": 2}),
    ((5, 5), SYMMETRIC | {"lower": -1, "upper": 0, "rank": 2}),
    ((5, 5), SYMMETRIC | {"lower": -0.3, "upper": 0.3}),
    ((5, 5), SYMMETRIC | {"upper": -0.1}),
    ((5, 5), SYMMETRIC | {"lower": 0.2, "rank": 2}),
]


def nearest(matrix, rank=None, lower=-math.inf, upper=math.inf, symmetric=False):
    """Eckart, Young and Mirsky: clip the values, and keep those that bring the matrix nearest."""
    if symmetric:
        spectrum, left = torch.linalg.eigh((matrix + matrix.mH) / 2)
        right = left.mH
    else:
        left, spectrum, right = torch.linalg.svd(matrix, full_matrices=False)
    terms = [
        d * u.outer(v) for d, u, v in zip(spectrum.clamp(lower, upper), left.T, right, strict=True)
    ]
    return sum(sorted(terms, key=lambda term: (matrix - term).norm())[:rank])


def linear(weight, **limits):
    layer = nn.Linear(*weight.shape[::-1], bias=False, dtype=weight.dtype)
    layer.weight.data = weight.clone()
    return constrain_spectrum(layer, "weight", **limits)


@pytest.mark.parametrize(
    ("shape", "limits", "dtype"),
    [(*case, F64) for case in CASES] + [(*CASES[i], torch.complex128) for i in (2, 3, 7)],
    ids=str,
)
def test_it_starts_at_the_nearest_valid_matrix_and_minimize_reaches_another(shape, limits, dtype):
    start, target = (normal(*shape, seed=seed, dtype=dtype) / 2 for seed in (0, 1))
    layer = linear(start, **limits)
    close(layer.weight, nearest(start, **limits))
    rl.minimize(lambda: (layer.weight - target).abs().square().sum(), layer.parameters())
    close(layer.weight, nearest(target, **limits), 1e-6)


@pytest.mark.parametrize("case", [1, 3, 7, 10])
@pytest.mark.parametrize("start", [0, 10])
def test_values_leave_a_limit_on_which_they_all_start(case, start):
    shape, limits = CASES[case]
    target = normal(*shape).float() / 2
    layer = linear(start * target, **limits)
    rl.minimize(lambda: (layer.weight - target).square().sum(), layer.parameters())
    close(layer.weight, nearest(target, **limits), 2e-3)


@pytest.mark.parametrize(("case", "dtype"), [(1, torch.float32), (1, F64), (10, F64), (11, F64)])
def test_values_leave_a_limit_on_which_an_earlier_fit_has_put_them(case, dtype):
    shape, limits = CASES[case]
    layer, matrix = linear(normal(*shape, dtype=dtype), **limits), normal(*shape, seed=1).to(dtype)
    for target in (10 * matrix, matrix / 3, -matrix):
        rl.minimize(lambda t=target: (layer.weight - t).square().sum(), layer.parameters())
        close(layer.weight, nearest(target, **limits), 1e-6 if dtype is F64 else 2e-3)


@pytest.mark.parametrize("case", [1, 10])
def test_they_do_so_when_one_optimizer_goes_on_to_another_loss(case):
    shape, limits = CASES[case]
    layer, matrix = linear(normal(*shape), **limits), normal(*shape, seed=1)
    optimizer = rl.RiemannianLBFGS(layer.parameters(), max_iter=500)

    def closure():
        loss = (layer.weight - target).square().sum()
        loss.backward()
        return loss

    for target in (10 * matrix, matrix / 3):
        optimizer.step(closure)
        close(layer.weight, nearest(target, **limits), 1e-6)
    optimizer.step(closure)
    assert optimizer.report.converged and optimizer.report.evaluations == 1


@pytest.mark.parametrize(
    ("case", "method"), list(zip([0, 1, 3, 7], 2 * TRAINING_OPTIMIZERS, strict=True))
)
def test_it_trains_to_within_a_percent_of_the_least_loss(case, method):
    shape, limits = CASES[case]
    layer = constrain_spectrum(nn.Linear(*shape[::-1], bias=False), "weight", **limits)
    target, optimizer = normal(*shape).float() / 2, method(layer.parameters())
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for x in torch.randn(200, 128, shape[1]):
        optimizer.zero_grad()
        (layer(x) - x @ target.T).square().mean().backward()
        optimizer.step()
        scheduler.step()
    weight = layer.weight.detach()
    close(weight, nearest(weight, **limits), 1e-5)
    assert (weight - target).square().sum() < 1.01 * (
        nearest(target, **limits) - target
    ).square().sum()


@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
def test_a_kernel_is_seen_as_a_matrix(dtype):
    conv = nn.Conv2d(2, 4, 3, dtype=dtype)
    wanted = nearest(conv.weight.detach().flatten(1).double(), rank=2, upper=0.5)
    constrain_spectrum(conv, "weight", rank=2, upper=0.5)
    assert conv.weight.shape == (4, 2, 3, 3) and conv.weight.dtype is dtype
    close(conv.weight.flatten(1), wanted, 1e-9 if dtype is F64 else 0.01)


@pytest.mark.parametrize(
    ("name", "limits", "words"),
    [
        ("*.weight", {"rank": 3}, "rank=3 is too large for 1.weight"),
        ("*.weight", SYMMETRIC, "1.weight .* must be square"),
        ("*", {"upper": 1}, "0.bias .* only a matrix"),
        ("0.weight", {}, "needs a limit"),
        ("0.weight", {"rank": 0}, "rank must be"),
        ("0.weight", {"lower": 2, "upper": 1}, "above upper"),
        ("0.weight", {"lower": -1}, "lower must be"),
        ("0.weight", {"upper": math.nan}, "upper must be"),
        ("0.wieght", {"upper": 1}, "no parameter"),
    ],
)
def test_bad_input_changes_nothing(name, limits, words):
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 2))
    before = values(model.parameters())
    with pytest.raises(ValueError, match=words):
        constrain_spectrum(model, name, **limits)
    assert same(model.parameters(), before) and type(model[0]) is nn.Linear


def test_a_second_constraint_must_be_the_same():
    layer = linear(normal(4, 3), upper=1)
    factors = list(layer.parameters())
    assert list(constrain_spectrum(layer, "*", upper=1.0).parameters())[0] is factors[0]
    for other in (
        lambda: constrain_spectrum(layer, "weight", rank=2),
        lambda: constrain(layer, "weight", geoopt.Sphere()),
        lambda: constrain_spectrum(
            constrain(nn.Linear(2, 2), "weight", geoopt.Sphere()), "weight", rank=1
        ),
    ):
        with pytest.raises(ValueError, match="another constraint"):
            other()


@pytest.mark.parametrize("wrap", [nn.Parameter, torch.clone])
def test_an_assigned_weight_is_brought_within_the_limits(wrap):
    layer, new = linear(normal(4, 3), rank=2, upper=1), normal(4, 3, seed=1)
    factors = list(layer.parameters())
    layer.weight = wrap(new)
    close(layer.weight, nearest(new, rank=2, upper=1))
    assert all(
        a is b and hasattr(a, "manifold") for a, b in zip(factors, layer.parameters(), strict=True)
    )
    with pytest.raises(ValueError, match="shape"):
        layer.weight = wrap(normal(3, 3))


@pytest.mark.parametrize("method", [torch.optim.Adam, rl.RiemannianSOAP, rl.RiemannianLBFGS])
def test_an_optimizer_from_before_the_call_is_refused(method):
    optimizer = method((layer := nn.Linear(3, 3)).parameters())
    constrain_spectrum(layer, "weight", rank=1)

    def closure():
        (loss := layer(torch.ones(3)).square().sum()).backward()
        return loss

    with pytest.raises(RuntimeError, match="optimizer after that call"):
        optimizer.step(closure)


def test_tied_weights_stay_tied():
    model = nn.Sequential(nn.Embedding(6, 4), nn.Linear(4, 6, bias=False))
    model[1].weight = model[0].weight
    twin = copy.deepcopy(constrain_spectrum(model, "1.weight", rank=2))
    assert len(list(twin.parameters())) == 2 and torch.linalg.matrix_rank(twin[0].weight) == 2
    assert unconstrain(twin)[0].weight is twin[1].weight


def test_an_average_that_is_within_the_limits_keeps_its_value():
    first, second = (linear(orthonormal(5, 3, seed=seed), upper=1) for seed in (0, 1))
    average = torch.optim.swa_utils.AveragedModel(first)
    for layer in (first, second):
        average.update_parameters(layer)
    (factor,) = project(average).parameters()
    close(average.module.weight, (first.weight + second.weight) / 2)
    close(factor.T @ factor, torch.eye(3))
