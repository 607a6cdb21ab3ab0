"""Whatever a release saved must load in every later one: all of it arrives, and is used."""

import gzip
import importlib
import io
from functools import cache
from pathlib import Path

import lit
import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import close, saved_memory
from released import scenarios, training_scenarios
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.nn.utils import parameters_to_vector

import torch_riemls as rl
from torch_riemls.checkpoint.packing import map_tensors
from torch_riemls.checkpoint.record import find_record
from torch_riemls.lightning import LineSearchMonitor, StopOnConvergence
from torch_riemls.optimizers.training import TrainingOptimizer
from torch_riemls.space.blocks import as_real

HERE = Path(__file__).parent
# As a share of the step. It leaves room for a better heuristic, but not for a lost memory.
NEAR = 0.01
pytestmark = pytest.mark.cpu_only


@cache
def saved(file):
    return torch.load(io.BytesIO(gzip.decompress((HERE / file).read_bytes())), weights_only=True)


every_record = pytest.mark.parametrize(
    ("file", "name"),
    [(path.name, name) for path in HERE.glob("format_*.gz") for name in saved(path.name)],
)


def assert_moved_alike(model, record):
    """Each weight has gone the way that it went in the release, at about the same pace."""
    for key, weight in model.named_parameters():
        start = record["weights"][key]
        now, then = (as_real(x - start).flatten() for x in (weight, record["next weights"][key]))
        if then.any():
            assert torch.cosine_similarity(now, then, 0, 0) > 0.8, key
            assert 0.5 < now.norm() / then.norm() < 2, key
        else:
            assert not now.any(), key


def miss(model, optimizer, record):
    """The distance from where the release's next iteration ended, over that iteration's length."""
    optimizer.param_groups[0]["max_iter"] = 1
    scenarios.step(model, optimizer)
    start, end, now = (
        parameters_to_vector(weights[key] for key, _ in model.named_parameters())
        for weights in (record["weights"], record["next weights"], model.state_dict())
    )
    return (now - end).norm() / (end - start).norm()


def assert_continues(model, optimizer, record):
    error = miss(model, optimizer, record)
    if isinstance(optimizer, TrainingOptimizer):  # its rule for the step has changed
        assert_moved_alike(model, record)
    else:
        assert error < NEAR
        for key, buffer in model.named_buffers():
            if key in record["next weights"]:
                close(buffer, record["next weights"][key], 1e-6)


def tensors_of(state):
    """Each with its entries sorted, since a ring of pairs may be unrolled."""
    found, memory = [], find_record(state["state"])["memory"]
    # These served heuristics that are gone: copies of a full matrix's first pairs, and a statistic.
    memory = memory | {"direction": memory["direction"] | {"early": None, "shares": None}}
    map_tensors(found.append, memory)
    return [tensor.flatten().sort().values for tensor in found]


@every_record
def test_all_that_a_full_batch_optimizer_saved_arrives_and_matters(file, name):
    record, (model, optimizer) = saved(file)[name], scenarios.build(name)
    if isinstance(optimizer, TrainingOptimizer):
        pytest.skip("its state is converted; the long training run tests that")
    model.load_state_dict(record["weights"])
    optimizer.load_state_dict(record["state"])
    optimizer.param_groups[0]["max_iter"] = 0
    scenarios.step(model, optimizer)
    arrived = tensors_of(optimizer.state_dict())
    for tensor in tensors_of(record["state"]):
        assert any(torch.equal(tensor, each) for each in arrived)

    model, forgetful = scenarios.build(name)
    model.load_state_dict(record["weights"])
    if name not in ("gd, constant", "sr1"):  # no memory, and one that the next step drops
        assert miss(model, forgetful, record) > 2 * NEAR


def test_the_manuals_path_leads_to_find_record():
    assert importlib.import_module("torch_riemls.optimizers.checkpoint").find_record is find_record


@every_record
def test_a_state_dict_loads(file, name):
    record, (model, optimizer) = saved(file)[name], scenarios.build(name)
    optimizer.load_state_dict(record["fresh state"])
    model.load_state_dict(record["weights"])
    optimizer.load_state_dict(record["state"])
    assert_continues(model, optimizer, record)


@every_record
def test_a_pickled_model_and_optimizer_load(file, name):
    record = saved(file)[name]
    model, optimizer = torch.load(io.BytesIO(record["pickle"].numpy()), weights_only=False)
    assert optimizer.model is model and "iterations" in str(optimizer.report)
    assert repr(optimizer.line_search) == repr(scenarios.build(name)[1].line_search)
    assert_continues(model, optimizer, record)
    model.load_state_dict(dict(record["weights"]), assign=True)  # runs the hook of `constrain`
    fresh = scenarios.build(name)[0]
    assert [type(p) for p in model.parameters()] == [type(p) for p in fresh.parameters()]


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_pickled_model_keeps_its_constraints_when_its_weights_are_replaced(version):
    record = next(iter(saved(f"format_{version}.pt.gz").values()))
    model, _ = torch.load(io.BytesIO(record["pickle"].numpy()), weights_only=False)
    manifolds = {name: getattr(p, "manifold", None) for name, p in model.named_parameters()}
    held = [name for name in manifolds if "." in name and manifolds[name] is not None]
    model.to("meta")
    assert held and all(model.get_parameter(name).manifold is manifolds[name] for name in held)


def test_a_lightning_checkpoint_of_format_1_resumes():
    """It holds two epochs of L-BFGS on one batch."""
    module, batches = lit.Module(max_iter=3), lit.halves()[:1]
    trainer = lit.trainer(max_epochs=3, callbacks=[LineSearchMonitor(), StopOnConvergence()])
    trainer.fit(module, lit.loader(batches), ckpt_path=HERE / "format_1.ckpt")
    assert len(saved_memory(trainer.optimizers[0])["direction"]["s"]) == 9
    close(lit.loss_of(module.net, batches[0]), 0.13045802015776464)  # as 0.1.0 went on


TRAINING_RUNS = {2: torch.load(HERE / "training_2.pt", weights_only=True)}
TRAINING_RUNS[3] = saved("training_3.pt.gz")


@pytest.mark.parametrize("way", ["state_dict", "pickle"])
@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v, runs in TRAINING_RUNS.items() for name in runs]
)
def test_a_long_training_run_goes_on(version, name, way):
    record = TRAINING_RUNS[version][name]
    if way == "pickle":
        model, optimizer = torch.load(io.BytesIO(record["pickle"].numpy()), weights_only=False)
    else:
        model, optimizer = training_scenarios.build(name)
        model.load_state_dict(record["weights"])
        optimizer.load_state_dict(record["state"])
    optimizer.load_state_dict(optimizer.state_dict())  # it is now in the present format
    steps, first = training_scenarios.STEPS, optimizer.state[next(model.parameters())]
    assert first["n_iter"] == optimizer.state[model.head.bias]["step"] == steps
    training_scenarios.step(model, optimizer, steps)
    assert_moved_alike(model, record)
    if name not in ("constant", "armijo"):
        pace = optimizer.report.step_size
        for index in range(1, 20):
            training_scenarios.step(model, optimizer, steps + index)
        assert 0.7 < optimizer.report.step_size / pace < 1.3


@pytest.mark.parametrize("name", TRAINING_RUNS[3])
def test_every_tensor_of_a_training_run_of_format_3_arrives(name):
    record, (_, optimizer) = TRAINING_RUNS[3][name], training_scenarios.build(name)
    optimizer.load_state_dict(record["state"])
    arrived = optimizer.state_dict()["state"]
    for index, entry in record["state"]["state"].items():
        for key in entry.keys() - {"format_version"}:
            if torch.is_tensor(entry[key]) and entry[key].ndim:
                tensor = arrived[index][key]
                is_now_rotated = tensor.shape != entry[key].shape
                assert torch.equal(tensor.diag()[:, None] if is_now_rotated else tensor, entry[key])


def load_distributed(files, model, optimizer, folder):
    for name, data in files.items():
        (folder / name).write_bytes(data.numpy().tobytes())
    state = {"optimizer": get_optimizer_state_dict(model, optimizer)}
    dcp.load(state, checkpoint_id=folder)
    set_optimizer_state_dict(model, optimizer, state["optimizer"])


@pytest.mark.filterwarnings("ignore:::torch.distributed")
@pytest.mark.parametrize("name", scenarios.DISTRIBUTED)
def test_a_distributed_checkpoint_of_format_3_loads(name, tmp_path):
    record, (model, optimizer) = saved("format_3.pt.gz")[name], scenarios.build(name)
    model.load_state_dict(record["weights"])
    load_distributed(record["distributed"], model, optimizer, tmp_path)
    assert_continues(model, optimizer, record)


@pytest.mark.filterwarnings("ignore:::torch.distributed")
@pytest.mark.parametrize("name", ["default", "soap", "soap, wide"])
def test_so_does_one_of_a_long_training_run(name, tmp_path):
    """With a side of over 512 entries it needs the `max_side` that was then the default."""
    record, (model, optimizer) = TRAINING_RUNS[3][name], training_scenarios.build(name)
    if name == "soap, wide":
        optimizer = rl.RiemannianSOAP(model.parameters(), max_side=512)
    model.load_state_dict(record["weights"])
    load_distributed(record["distributed"], model, optimizer, tmp_path)
    training_scenarios.step(model, optimizer, training_scenarios.STEPS)
    assert_moved_alike(model, record)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(
    ("version", "method", "saved_loss"),
    [(2, rl.LineSearchAdam, 0.0976), (3, rl.RiemannianSOAP, 0.1250)],
)
def test_a_lightning_checkpoint_of_a_training_optimizer_resumes(version, method, saved_loss):
    """It holds 60 epochs, which had reached the saved loss."""
    module, trainer = lit.Module(method), lit.trainer(max_epochs=90)
    trainer.fit(module, lit.loader(lit.halves()), ckpt_path=HERE / f"training_{version}.ckpt")
    assert trainer.optimizers[0].state[module.net[0].weight]["step"] == 180
    assert lit.loss_of(module.net, lit.data()) < saved_loss


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the files")
@pytest.mark.filterwarnings("ignore:::torch.distributed")
def test_a_distributed_checkpoint_of_format_2_loads_once_it_is_converted(tmp_path):
    """It holds the default scenario of training_2.pt."""
    dcp_to_torch_save(HERE / "training_2.dcp", tmp_path / "converted.pt")
    converted = torch.load(tmp_path / "converted.pt", weights_only=True)
    model, optimizer = training_scenarios.build("default")
    model.load_state_dict(converted["model"])
    optimizer.load_state_dict(converted["optimizer"])
    training_scenarios.step(model, optimizer, training_scenarios.STEPS)
    assert_moved_alike(model, torch.load(HERE / "training_2.pt", weights_only=True)["default"])
