"""A constraint lasts for the model's whole life, until `unconstrain`."""

import copy
import gzip
import io
import pickle
import subprocess
import sys
from pathlib import Path

import accelerate
import geoopt
import pytest
import torch
import transformers
from helpers import close, normal, orthonormal, same, values
from torch import nn

import torch_riemls as rl
from torch_riemls.nn import constrain, constrain_spectrum, project, unconstrain


def plain():
    return nn.Sequential(nn.Linear(5, 4), nn.Linear(4, 6), nn.Linear(6, 3))


def constrained():
    model = constrain(plain(), "0.weight", geoopt.Stiefel(), blocks=2, scale=2)
    constrain(model, "1.weight", geoopt.Sphere())
    return constrain_spectrum(model, "2.weight", rank=2, upper=0.5)


def assert_valid(model):
    heads = model[0].weight.view(2, 2, 5)
    close(heads @ heads.mT, 4 * torch.eye(2), 1e-5)
    close(model[1].weight.norm(dim=1), 1, 1e-5)
    spectrum = torch.linalg.svdvals(model[2].weight)
    assert spectrum[0] < 0.50001 and spectrum[2] < 1e-6


def assert_trains_constrained(model, forward=None):
    x, before = normal(8, 5).to(model[0].weight), values(model.parameters())
    optimizer = rl.LineSearchAdam(model.parameters())
    for _ in range(3):
        optimizer.zero_grad()
        ((forward or model)(x) - 5).square().mean().backward()
        optimizer.step()
    assert not any(map(torch.equal, model.parameters(), before))
    assert_valid(model)


def loaded(model, into=None, **options):
    into = into or constrained()
    into.load_state_dict(model.state_dict(), **options)
    return into


def on_meta():
    with torch.device("meta"):
        return constrained()


def assigned(model):
    for layer in model:
        layer.weight = nn.Parameter(layer.weight.detach().clone())
    return model


def dispatched(model, file, into):
    torch.save(model.state_dict(), file)
    return accelerate.load_checkpoint_and_dispatch(into, str(file), device_map={"": "cpu"})


def without_weights():
    with accelerate.init_empty_weights():
        return constrained()


WAYS = {
    "deepcopy": lambda model, _: copy.deepcopy(model),
    "shallow copy": lambda model, _: nn.Sequential(*map(copy.copy, model)).double(),
    "pickle": lambda model, _: assigned(pickle.loads(pickle.dumps(model))),
    "double": lambda model, _: model.double(),
    "to_empty": lambda model, _: loaded(model, on_meta().to_empty(device="cpu")),
    "state_dict": lambda model, _: loaded(model),
    "assign": lambda model, _: loaded(model, on_meta(), assign=True),
    "new parameter": lambda model, _: assigned(model),
    "dispatch": lambda model, file: dispatched(model, file, constrained()),
    "dispatch, empty": lambda model, file: dispatched(model, file, without_weights()),
}


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("way", "setting"),
    [(way, None) for way in WAYS]
    + [(way, "swap") for way in ("double", "to_empty", "state_dict", "assign")]
    + [("double", "overwrite")],
)
def test_the_constraints_survive(way, setting, tmp_path, monkeypatch):
    if setting:
        monkeypatch.setattr(torch.__future__, f"_{setting}_module_params_on_conversion", True)
    model = constrained()
    before = values(layer.weight for layer in model)
    model = WAYS[way](model, tmp_path / "weights.bin")
    for layer, weight in zip(model, before, strict=True):
        close(layer.weight, weight, 1e-5)
    assert_trains_constrained(model)


def test_swapping_keeps_the_optimizers_parameter(monkeypatch):
    model = constrained()
    weight = model[0].weight
    monkeypatch.setattr(torch.__future__, "_swap_module_params_on_conversion", True)
    assert loaded(constrained(), model).double()[0].weight is weight
    assert isinstance(weight, geoopt.ManifoldParameter)


class Pretrained(transformers.PreTrainedModel):
    config_class = transformers.PretrainedConfig

    def __init__(self, config):
        super().__init__(config)
        self.layers = plain()
        self.post_init()
        constrain(self, "*.0.weight", geoopt.Stiefel(), blocks=2, scale=2)
        constrain(self, "*.1.weight", geoopt.Sphere())
        constrain_spectrum(self, "*.2.weight", rank=2, upper=0.5)


@pytest.mark.cpu_only
def test_from_pretrained_keeps_the_constraints_that_a_model_sets_itself(tmp_path):
    (saved := Pretrained(transformers.PretrainedConfig())).save_pretrained(tmp_path)
    model = Pretrained.from_pretrained(tmp_path)
    assert same(model.parameters(), saved.parameters())
    assert_trains_constrained(model.layers)


def test_a_manifold_that_has_lost_its_constants_is_explained():
    with torch.device("meta"):
        table = constrain(nn.Embedding(3, 2), "weight", geoopt.PoincareBall())
    table.load_state_dict({"weight": torch.zeros(3, 2)}, assign=True)
    with pytest.raises(ValueError, match="meta device"):
        rl.minimize(lambda: table.weight.sum(), table.parameters())


@pytest.mark.cpu_only
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_constrained_model_compiles_and_exports():
    model, x = constrained(), torch.randn(2, 5)
    assert_trains_constrained(model, torch.compile(model, backend="eager", fullgraph=True))
    close(torch.export.export(model, (x,)).module()(x), model(x), 1e-6)
    close(torch.jit.script(model[:2])(x), model[:2](x), 1e-6)
    doubled = {name: 2 * param for name, param in model[0].named_parameters()}
    close(torch.func.functional_call(model[0], doubled, x), 2 * model[0](x), 1e-6)
    assert_trains_constrained(model)


def test_an_assigned_weight_that_is_not_valid_is_refused_until_it_is_projected():
    model = constrained()
    model[1].weight = nn.Parameter(torch.full((6, 4), 3.0))
    with pytest.raises(ValueError, match="not on its manifold.*project"):
        assert_trains_constrained(model)
    close(project(model)[1].weight, 0.5)
    assert_trains_constrained(model)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Parameter(torch.ones(6, 5)),
        lambda: geoopt.ManifoldParameter(torch.eye(4, 5), manifold=geoopt.Sphere()),
    ],
)
def test_a_parameter_that_cannot_keep_the_constraint_is_refused(make):
    model = constrained()
    with pytest.raises(ValueError, match="unconstrain"):
        model[0].weight = make()
    assert_valid(model)


def test_project_moves_an_average_to_the_nearest_valid_weights():
    average = torch.optim.swa_utils.AveragedModel(constrained())
    for _ in range(3):
        average.update_parameters(constrained())
    rows = average.module[1].weight.detach().clone()
    assert_valid(project(average).module)
    close(average.module[1].weight, rows / rows.norm(dim=1, keepdim=True), 1e-6)
    valid = values(average.parameters())
    assert same(project(average).parameters(), valid)


def test_project_changes_all_weights_or_none():
    model = constrained()
    model[0].weight.data *= 2
    model[1].weight.data[0] = 0
    before = values(model.parameters())
    with pytest.raises(ValueError, match="1.weight has no nearest point"):
        project(model)
    assert same(model.parameters(), before)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_freed_copy_is_a_plain_model_and_leaves_the_original_alone(mode):
    model, x = constrained(), torch.randn(2, 5)
    freed = copy.deepcopy(model)
    with mode():
        unconstrain(freed)
    assert list(freed.state_dict()) == list(plain().state_dict())
    assert all(type(p) is nn.Parameter and p.requires_grad for p in freed.parameters())
    torch.save(freed, file := io.BytesIO())
    assert b"riemls" not in file.getvalue() and b"geoopt" not in file.getvalue()
    assert torch.equal(freed(x), model(x))
    assert_trains_constrained(model)


def test_unconstrain_frees_only_the_named_weights():
    layer = constrain_spectrum(nn.GRU(3, 4), "weight_*", upper=0.5).requires_grad_(False)
    constrain(layer, "bias_*", geoopt.Sphere())
    layer = unconstrain(pickle.loads(pickle.dumps(layer)), "*_ih_l0")
    assert [hasattr(p, "manifold") for p in layer.parameters()] == [False, False, True, True]
    before = layer(x := torch.randn(2, 3))[0]
    assert list(unconstrain(layer).state_dict()) == list(nn.GRU(3, 4).state_dict())
    assert torch.equal(layer(x)[0], before) and not layer.weight_hh_l0.requires_grad


def test_a_recurrent_layer_with_limits_is_copied_after_a_forward_pass():
    layer, x = constrain_spectrum(nn.RNN(3, 4), "weight_hh_l0", upper=0.5), torch.randn(2, 3)
    output = layer(x)[0]
    twin = copy.deepcopy(layer)
    assert torch.equal(twin(x)[0], output)
    twin(x)[0].sum().backward()
    assert all(param.grad is not None for param in twin.parameters())


@pytest.mark.cpu_only
@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_model_that_a_release_pickled_keeps_its_constraints_and_can_be_freed(release):
    with gzip.open(Path(__file__).parents[1] / "released" / f"format_{release}.pt.gz") as file:
        record = next(iter(torch.load(io.BytesIO(file.read())).values()))
    model = torch.load(io.BytesIO(record["pickle"].numpy()), weights_only=False)[0]
    if release < 3:  # their pickles give no way to the module
        project(model)
    before = [getattr(param, "manifold", None) for param in model.parameters()]
    assert any(before)
    assert [getattr(param, "manifold", None) for param in model.to("meta").parameters()] == before
    assert b"riemls" not in pickle.dumps(unconstrain(model).to_empty(device="cpu"))


def test_parameters_that_were_assigned_by_hand_are_projected_and_freed_too():
    layer = nn.Linear(2, 3)
    layer.weight = geoopt.ManifoldParameter(orthonormal(3, 2), manifold=geoopt.Stiefel())
    layer.weight.data *= 2
    close(project(layer).weight, orthonormal(3, 2))
    assert type(unconstrain(layer).weight) is nn.Parameter


@pytest.mark.cpu_only
def test_importing_and_constraining_print_nothing_and_bring_no_global_hook_and_no_extra():
    code = """
import sys, torch, torch_riemls as rl
rl.nn.constrain(torch.nn.Linear(2, 2), "weight", rl.manifolds.Rotations())
hooks = [v for k, v in vars(torch.nn.modules.module).items() if k.startswith("_global_")]
assert hooks and not any(hooks)
assert not {"lightning", "matplotlib"} & set(sys.modules)
"""
    command = [sys.executable, "-W", "error", "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
