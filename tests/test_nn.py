import copy
import pickle

import geoopt
import pytest
import torch
from helpers import F32, Closure, close, normal, orthonormal, saved_memory, solve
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

    @pytest.mark.parametrize("way", ["deepcopy", "pickle", "double", "state_dict", "assign"])
    def test_the_constraint_survives(self, name, way):
        make, key, shape = LAYERS[name]
        module, other = (constrain(make(), key, geoopt.Stiefel()) for _ in range(2))
        if way in ("state_dict", "assign"):
            other.load_state_dict(module.state_dict(), assign=way == "assign")
        elif way == "pickle":
            other = pickle.loads(pickle.dumps(module))
        else:
            other = copy.deepcopy(module).to(torch.float64 if way == "double" else F32)
        close(other.get_parameter(key), module.get_parameter(key), 0)
        fit(other, shape)
        assert_orthonormal(other.get_parameter(key))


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


def test_the_nearest_definite_matrix_clips_eigenvalues():
    layer = nn.Linear(2, 2)
    layer.weight.data = torch.diag(torch.tensor([2.0, -1.0]))
    constrain(layer, "weight", geoopt.SymmetricPositiveDefinite())
    close(layer.weight, [[2, 0], [0, 2e-3]], 1e-6)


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


def test_loading_by_swapping_keeps_the_optimizers_parameter(monkeypatch):
    layer, other = (constrain(nn.Linear(3, 8), "weight", geoopt.Stiefel()) for _ in range(2))
    weight = layer.weight
    monkeypatch.setattr(torch.__future__, "_swap_module_params_on_conversion", True)
    layer.load_state_dict(other.state_dict())
    assert layer.weight is weight and torch.equal(weight, other.weight)
    fit(layer, (5, 3))
    assert_orthonormal(weight)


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


@pytest.mark.parametrize("setting", ["swap", "overwrite", None])
@pytest.mark.parametrize(
    "convert",
    [nn.Module.double, lambda module: module.to("meta").to_empty(device="cpu")],
    ids=["double", "to_empty"],
)
def test_a_conversion_keeps_the_constraint(convert, setting):
    model = constrain(nn.Sequential(nn.Linear(5, 3)), "0.weight", geoopt.Stiefel())
    switch = getattr(torch.__future__, f"set_{setting}_module_params_on_conversion", bool)
    switch(True)
    try:
        convert(model)
    finally:
        switch(False)
    assert isinstance(model[0].weight, geoopt.ManifoldParameter)


def test_a_conversion_leaves_a_weight_that_the_user_has_replaced():
    layer = constrain(nn.Linear(3, 3), "weight", geoopt.Sphere())
    layer.weight = plain = nn.Parameter(torch.ones(3, 3))
    assert layer.double().weight is plain


def test_a_shallow_copy_converts_itself():
    twin = copy.copy(layer := constrain(nn.Linear(3, 3), "weight", geoopt.Sphere()))
    assert twin.double() is twin
    del layer
    assert nn.Sequential(twin).float()[0].weight.dtype is F32
