import copy

import geoopt
import pytest
import torch
from helpers import F32, F64, Closure, close, definite, normal, orthonormal, saved_memory, solve
from torch import nn

import torch_riemls as rl
from torch_riemls.nn import constrain

LAYERS = {
    "tall": (lambda: nn.Linear(3, 7), "weight", (5, 3)),
    "wide": (lambda: nn.Linear(7, 3), "weight", (5, 7)),
    "wide kernel": (lambda: nn.Conv2d(2, 4, 3), "weight", (5, 2, 4, 4)),
    "tall kernel": (lambda: nn.Conv1d(1, 6, 3), "weight", (5, 1, 4)),
    "recurrent": (lambda: nn.RNN(3, 4), "weight_hh_l0", (6, 5, 3)),
    "gated": (lambda: nn.LSTM(3, 4), "weight_hh_l0", (6, 5, 3)),
    "nested": (lambda: nn.Sequential(nn.Linear(7, 3)), "0.weight", (5, 7)),
}


def tall(weight):
    matrix = weight.detach().flatten(1)
    return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T


def assert_orthonormal(weight):
    close(tall(weight).T @ tall(weight), torch.eye(tall(weight).shape[1]), 1e-5)


def fit(module, shape, **options):
    inputs = normal(*shape).to(next(module.parameters()))

    def loss(*_):
        outputs = module(inputs)
        return ((outputs[0] if isinstance(outputs, tuple) else outputs) - 0.3).square().mean()

    before = loss().item()
    optimizer = rl.RiemannianLBFGS(module.parameters(), **options)
    optimizer.step(Closure(loss, *module.parameters()))
    assert loss().item() == optimizer.report.loss < 0.8 * before
    return saved_memory(optimizer)["blocks"]


@pytest.mark.parametrize("name", LAYERS)
class TestStiefel:
    def test_the_weight_moves_to_its_polar_factor_and_trains_on_the_tuned_path(self, name):
        make, key, shape = LAYERS[name]
        module = make()
        before = {k: v.clone() for k, v in module.state_dict().items()}
        weight = constrain(module, key, geoopt.Stiefel()).get_parameter(key)
        assert list(module.state_dict()) == list(before) and weight.shape == before[key].shape
        u, _, vh = torch.linalg.svd(tall(before[key]), full_matrices=False)
        close(tall(weight), u @ vh, 1e-5)
        assert all(block["tuned"] for block in fit(module, shape))
        assert_orthonormal(weight)

    def test_it_trains_through_geoopts_methods(self, name):
        make, key, shape = LAYERS[name]
        module = constrain(make(), key, geoopt.Stiefel())
        fit(module, shape, retraction="retr")
        before = module.get_parameter(key).detach().clone()
        module.get_parameter(key).grad = torch.randn_like(before)
        geoopt.optim.RiemannianAdam(module.parameters(), 0.01).step()
        assert not torch.equal(module.get_parameter(key), before)
        assert_orthonormal(module.get_parameter(key))


def test_a_valid_weight_is_kept():
    layer = nn.Linear(7, 3)
    layer.weight.data = valid = orthonormal(7, 3, dtype=F32).T.contiguous()
    assert torch.equal(constrain(layer, "weight", geoopt.Stiefel()).weight, valid)


@pytest.mark.parametrize(
    "cls",
    [
        geoopt.Sphere,
        geoopt.PoincareBall,
        geoopt.Lorentz,
        geoopt.SymmetricPositiveDefinite,
        geoopt.BirkhoffPolytope,
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_other_manifolds(cls, dtype):
    manifold = cls()
    table = constrain(nn.Embedding(4, 4), "weight", manifold).to(dtype)
    assert manifold.check_point_on_manifold(table.weight.detach().float())
    before = (table.weight - 0.3).square().sum()
    report = solve(rl.RiemannianLBFGS, lambda w: (w - 0.3).square().sum(), table.weight, max_iter=3)
    assert report.loss < 0.9 * before
    assert manifold.check_point_on_manifold(table.weight.detach().float())


@pytest.mark.parametrize(
    ("given", "start"),
    [([2, -1], [2, 1]), ([2, 0], [2, 0.2]), ([2, 1e-5], [2, 1e-5]), ([0, 0], [1, 1])],
)
def test_a_matrix_that_is_not_definite_starts_well_inside(given, start):
    layer = nn.Linear(2, 2)
    layer.weight.data = torch.tensor(given).float().diag()
    constrain(layer, "weight", geoopt.SymmetricPositiveDefinite())
    close(layer.weight, torch.tensor(start).float().diag(), 1e-7)


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_definite_layer_is_fitted_from_its_default_start(blocks):
    layer, x = nn.Linear(8, 8 * blocks, bias=False), normal(64, 8, dtype=F32)
    target = torch.cat([definite(8, seed) for seed in range(blocks)]).float() / 5
    constrain(layer, "weight", geoopt.SymmetricPositiveDefinite(), blocks=blocks)
    rl.minimize(lambda: (layer(x) - x @ target.T).square().mean(), layer.parameters())
    close(layer.weight, target, 1e-4)


@pytest.mark.parametrize(
    ("module", "name", "manifold", "words"),
    [
        (nn.Linear(3, 3), "weights", geoopt.Stiefel(), "no parameter 'weights'"),
        (nn.Linear(3, 3), "bias", geoopt.Stiefel(), "needs 2 axes"),
        (nn.Linear(3, 3), "weight", geoopt.Stiefel, "an instance"),
        (nn.Linear(3, 2), "weight", geoopt.SymmetricPositiveDefinite(), "shape"),
        (nn.Embedding(3, 3, padding_idx=0), "weight", geoopt.Sphere(), "row of zeros"),
    ],
)
def test_bad_input_changes_nothing(module, name, manifold, words):
    with pytest.raises(ValueError, match=words):
        constrain(module, name, manifold)
    assert type(module.weight) is nn.Parameter


def test_a_manifold_made_in_inference_mode():
    with torch.inference_mode():
        sphere = geoopt.Sphere(complement=torch.ones(4, 1))
    x = geoopt.ManifoldParameter(torch.tensor([0.5, -0.5, 0.5, -0.5]), manifold=sphere)
    close(rl.minimize(lambda: x[0], [x]).loss, -(0.75**0.5), 1e-6)


@pytest.mark.parametrize("dim", [0, 1, -2, -1])
def test_unit_vectors_along_any_axis(dim):
    layer = constrain(nn.Conv1d(3, 4, 2), "weight", geoopt.Sphere(), dim=dim)
    fit(layer, (5, 3, 4))
    close(layer.weight.norm(dim=dim), 1, 1e-5)


def test_equal_weights_with_different_axes_are_kept_apart():
    model = nn.Sequential(nn.Conv1d(3, 3, 3), nn.Conv1d(3, 3, 3))
    for dim, layer in enumerate(model):
        constrain(layer, "weight", geoopt.Sphere(), dim=dim)
    fit(model, (5, 3, 8))
    for dim, layer in enumerate(model):
        close(layer.weight.norm(dim=dim), 1, 1e-5)


@pytest.mark.parametrize("shape", [(4, 5, 2), (4, 2, 5), (2, 3, 3, 3)])
def test_a_stack_of_matrices(shape):
    layer = nn.Conv1d(shape[1], shape[0], shape[2]) if len(shape) == 3 else nn.Conv2d(3, 2, 3)
    constrain(layer, "weight", geoopt.Stiefel(), stacked=True)
    fit(layer, (5, shape[1], *[6] * (len(shape) - 2)))
    for matrix in layer.weight.flatten(0, -3):
        assert_orthonormal(matrix)


@pytest.mark.parametrize(
    ("manifold", "options", "words"),
    [
        (geoopt.Sphere(), {"stacked": True}, "stacked=True needs"),
        (geoopt.Stiefel(), {"dim": 0}, "dim needs"),
        (geoopt.Sphere(), {"dim": 2}, "no axis"),
        (geoopt.Sphere(), {"dim": (0, 2)}, "no axis"),
        (geoopt.Sphere(), {"dim": ()}, "no axis"),
        (geoopt.Sphere(), {"dim": (1, -1)}, "twice"),
        (geoopt.Stiefel(), {"blocks": 2}, "does not divide"),
        (geoopt.Stiefel(), {"blocks": 0}, "blocks must be"),
        (geoopt.Stiefel(), {"blocks": 3, "stacked": True}, "Leave out"),
        (geoopt.SymmetricPositiveDefinite(), {"blocks": 3}, "blocks must be square"),
        (geoopt.Sphere(), {"scale": 0}, "scale must be"),
        (geoopt.Sphere(), {"scale": torch.ones(3)}, "scale must be"),
        (rl.manifolds.Box(torch.zeros(2)), {}, "does not fit"),
    ],
)
def test_axes_that_make_no_sense_are_refused(manifold, options, words):
    with pytest.raises(ValueError, match=words):
        constrain(nn.Linear(3, 3), "weight", manifold, **options)


def test_a_pattern_constrains_all_matches_or_none():
    model = nn.Sequential(nn.Linear(3, 3), nn.Sequential(nn.Linear(3, 2)))
    with pytest.raises(ValueError, match=r"no parameter '\*.wieght'.*0\.weight"):
        constrain(model, "*.wieght", geoopt.Stiefel())
    with pytest.raises(ValueError, match="0.bias"):
        constrain(model, "*", geoopt.Stiefel())
    assert not any(hasattr(param, "manifold") for param in model.parameters())
    constrain(model, "*.weight", geoopt.Stiefel())
    assert [hasattr(param, "manifold") for param in model.parameters()] == [True, False] * 2


@pytest.mark.parametrize("name", ["0.weight", "1.weight", "*.weight"])
def test_tied_weights_stay_tied(name):
    model = nn.Sequential(nn.Embedding(6, 4), nn.Linear(4, 6))
    model[1].weight = model[0].weight
    constrain(model, name, geoopt.Sphere())
    for each in (model, copy.deepcopy(model).double()):
        assert each[0].weight is each[1].weight and hasattr(each[1].weight, "manifold")


@pytest.mark.parametrize("dtype", [F32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), geoopt.Sphere(), geoopt.PoincareBall()])
def test_a_weight_that_is_valid_keeps_its_values(manifold, dtype):
    layer, loaded = (nn.Linear(40, 10, dtype=dtype) for _ in range(2))
    loaded.load_state_dict(constrain(layer, "weight", manifold).state_dict())
    constrain(loaded, "weight", manifold)
    assert loaded.weight.dtype is dtype and torch.equal(loaded.weight, layer.weight)


def polar(matrices):
    u, _, vh = torch.linalg.svd(matrices, full_matrices=False)
    return u @ vh


def by_blocks(count, function):
    return lambda w: torch.cat([function(block) for block in w.chunk(count)])


def normalized(dim, norm=1.0):
    return lambda w: norm * w / torch.linalg.vector_norm(w, dim=dim, keepdim=True)


def flat_polar(w):
    return polar(w.flatten(1)).view_as(w)


# The weight's shape, the manifold and the options, and the nearest valid point in closed form.
SPHERE, STIEFEL = geoopt.Sphere(), geoopt.Stiefel()
FOLDINGS = {
    "filters": ((4, 3, 2, 2), SPHERE, {"dim": (1, 2, 3)}, normalized((1, 2, 3))),
    "transposed": ((4, 3, 2), SPHERE, {"dim": [2, 0], "scale": 0.1}, normalized((0, 2), 0.1)),
    "whole": ((4, 3), SPHERE, {"dim": (0, 1), "scale": 30}, normalized((0, 1), 30)),
    "columns": ((6, 3), SPHERE, {"dim": 0, "blocks": 2}, by_blocks(2, normalized(0))),
    "vector": ((6,), SPHERE, {"blocks": 2}, by_blocks(2, normalized(0))),
    "heads": ((6, 5), STIEFEL, {"blocks": 3, "scale": 2}, by_blocks(3, lambda w: 2 * polar(w))),
    "gates": (
        (8, 3),
        STIEFEL,
        {"blocks": 2, "scale": 0.01},
        by_blocks(2, lambda w: polar(w) / 100),
    ),
    "kernel": ((4, 2, 3), STIEFEL, {"blocks": 2}, by_blocks(2, flat_polar)),
    "stack": ((2, 2, 4), STIEFEL, {"stacked": True, "scale": 3}, lambda w: 3 * polar(w)),
    "complex": ((4, 3), rl.manifolds.ComplexStiefel(), {"blocks": 2}, by_blocks(2, polar)),
    "box": ((3, 3), rl.manifolds.Box(0, 1), {"scale": 0.3}, lambda w: w.clamp(0, 0.3)),
    "simplex": (
        (3, 2, 2),
        rl.manifolds.Simplex(),
        {"dim": (1, 2), "scale": 3},
        lambda w: 3 * rl.manifolds.Simplex().projx(w.flatten(1) / 3).view_as(w),
    ),
}


def train(optimizer, loss, steps=100):
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.step(Closure(loss, *optimizer.param_groups[0]["params"]))
        scheduler.step()


SOLVERS = {
    "lbfgs": lambda loss, w: solve(rl.RiemannianLBFGS, loss, w),
    "adapted": lambda loss, w: solve(rl.RiemannianLBFGS, loss, w, retraction="retr"),
    "trust region": lambda loss, w: solve(rl.RiemannianTrustRegion, loss, w),
    "adam": lambda loss, w: train(rl.LineSearchAdam([w]), loss),
    "soap": lambda loss, w: train(rl.RiemannianSOAP([w]), loss),
    "adapted adam": lambda loss, w: train(rl.LineSearchAdam([w], retraction="retr"), loss),
    "searching adam": lambda loss, w: train(rl.LineSearchAdam([w], line_search="armijo"), loss),
}


def folded_problem(name):
    shape, manifold, options, nearest = FOLDINGS[name]
    dtype = torch.complex128 if name == "complex" else F64
    start, target = (options.get("scale", 1) * normal(*shape, seed=s, dtype=dtype) for s in (0, 1))
    layer = nn.Module()
    layer.weight = weight = nn.Parameter(start.clone())
    assert constrain(layer, "weight", manifold, **options).weight is weight
    close(weight, nearest(start))
    return weight, target, nearest


@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, solver) for name in FOLDINGS for solver in ("lbfgs", "trust region", "soap")]
    + [(name, solver) for name in ("transposed", "heads") for solver in SOLVERS if "ada" in solver],
)
def test_axes_blocks_and_scale_lead_to_the_nearest_valid_point(name, solver):
    weight, target, nearest = folded_problem(name)
    report = SOLVERS[solver](lambda w: (w - target).abs().square().sum(), weight)
    close(weight, nearest(weight.detach()), 1e-8)
    assert (weight - nearest(target)).norm() < (1e-6 if report else 0.03) * weight.norm()


@pytest.mark.parametrize("name", ["transposed", "heads", "columns"])
def test_a_folded_manifold_is_consistent_for_geoopt(name):
    weight = folded_problem(name)[0]
    manifold, x = weight.manifold, weight.detach()
    g, u = normal(*x.shape, seed=2), manifold.proju(x, normal(*x.shape, seed=3))
    if name == "heads":  # geoopt's canonical projection is not the orthogonal one
        u = manifold.egrad2rgrad(x, u)
    close(manifold.inner(x, manifold.egrad2rgrad(x, g), u), (g * u).sum())
    assert manifold.check_point_on_manifold(manifold.retr(x, u))


def test_a_scale_changes_only_the_units_of_an_error_bar():
    target, results = normal(4, 3), []
    for scale in (1, 5):
        layer = constrain(nn.Linear(3, 4, dtype=F64), "weight", STIEFEL, blocks=2, scale=scale)

        def loss(w=layer.weight, scale=scale):
            return (w / scale - target).square().sum()

        rl.minimize(loss, layer.weight)
        results.append(rl.covariance(loss, layer.weight) / scale**2)
    close(*results, 1e-6)


@pytest.mark.parametrize("shape", [(1, 22, 8), (3, 4, 9), (2, 2, 3, 3)])
def test_a_valid_stack_is_not_flattened_unasked(shape):
    layer = nn.ParameterDict({"weight": polar(normal(*shape, dtype=F32))})
    before = layer["weight"].detach().clone()
    with pytest.raises(ValueError, match="stacked=True"):
        constrain(layer, "weight", STIEFEL)
    assert torch.equal(
        constrain(copy.deepcopy(layer), "weight", STIEFEL, stacked=True).weight, before
    )
    assert_orthonormal(constrain(layer, "weight", STIEFEL, stacked=False).weight)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda: (rl.manifolds.Simplex(), {}), lambda: (rl.manifolds.Box(0, 0.3), {})),
        (lambda: (rl.manifolds.Box(0, 1), {}), lambda: (rl.manifolds.Box(0, 2), {})),
        (lambda: (rl.manifolds.Box([0] * 4), {}), lambda: (rl.manifolds.Box([0, 0, 0, -1]), {})),
        (lambda: (geoopt.PoincareBall(), {}), lambda: (geoopt.PoincareBall(2), {})),
        (lambda: (geoopt.Sphere(), {"dim": 0}), lambda: (geoopt.Sphere(), {})),
        (lambda: (geoopt.Sphere(), {"scale": 2}), lambda: (geoopt.Sphere(), {"scale": 3})),
        (lambda: (geoopt.Stiefel(), {"blocks": 2}), lambda: (geoopt.Stiefel(), {"blocks": 4})),
        (lambda: (geoopt.Sphere(), {}), lambda: (geoopt.Euclidean(), {})),
    ],
)
def test_a_second_constraint_must_be_the_same(first, second):
    def apply(make):
        manifold, options = make()
        return constrain(layer, "weight", manifold, **options).weight.detach().clone()

    layer = nn.Linear(4, 4)
    before = apply(first)
    assert torch.equal(apply(first), before)
    with pytest.raises(ValueError, match="another constraint.*unconstrain"):
        apply(second)
    assert torch.equal(layer.weight, before)
    rl.nn.unconstrain(layer)
    apply(second)


@pytest.mark.parametrize("name", ["0.weight", "*.weight"])
def test_a_parametrized_weight_is_explained(name):
    model = nn.Sequential(nn.utils.parametrizations.orthogonal(nn.Linear(3, 4)), nn.Linear(4, 2))
    with pytest.raises(ValueError, match="0.weight.*remove_parametrizations"):
        constrain(model, name, STIEFEL)
    before = nn.utils.parametrize.remove_parametrizations(model[0], "weight").weight.clone()
    assert torch.equal(constrain(model, name, STIEFEL)[0].weight, before)
