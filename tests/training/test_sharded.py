"""DDP and FSDP2 on gloo processes, against one process. No layer divides evenly among them."""

from functools import cache
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.distributed.fsdp
from batches import each_method, fitting, network, train
from helpers import close, torchrun
from torch.distributed.checkpoint.state_dict import set_state_dict
from torch.nn.utils import parameters_to_vector

if not hasattr(torch.distributed.fsdp, "fully_shard"):
    pytest.skip("this torch has no public fully_shard", allow_module_level=True)

from training.ranks_sharded import CASES, STEPS, training_state

pytestmark = [each_method, pytest.mark.cpu_only, pytest.mark.xdist_group("sharded")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sharded")


@cache
def on_ranks(job, folder, count):
    torchrun(Path(__file__).with_name("ranks_sharded.py"), job, folder, processes=count)
    return torch.load(folder / "results.pt", weights_only=True)


def alone(method, model, steps, closure=False, **options):
    optimizer = method([p for p in model.parameters() if p.requires_grad], **options)
    train(optimizer, range(steps), fitting(model), closure)
    return parameters_to_vector(model.parameters())


@pytest.mark.parametrize("case", CASES)
def test_two_ranks_train_as_one_process(method, case, folder):
    weights, model = on_ranks("start", folder, 2)[method.__name__][case], network()
    model[0].requires_grad_(case != "frozen first")
    model[2].requires_grad_(case != "frozen")
    _, options, closure = CASES[case]
    assert torch.equal(*weights)
    close(weights, alone(method, model, STEPS, closure, **options), 1e-7)


def test_a_loss_scaler_is_refused_where_the_step_averages(method, folder):
    assert "GradScaler" in on_ranks("start", folder, 2)[method.__name__]["scaler"]


def test_a_rank_holds_about_its_share_of_the_state(method, folder):
    assert 0.5 <= on_ranks("start", folder, 2)[method.__name__]["share"] < 0.62


def test_a_checkpoint_from_two_ranks_resumes_on_three(method, folder):
    two = on_ranks("start", folder, 2)[method.__name__]
    three = on_ranks("resume", folder, 3)[method.__name__]
    close(three["torch.float64"], alone(method, network(), 2 * STEPS), 1e-7)
    close(three["torch.bfloat16"], two["torch.bfloat16"][0], 2e-2)


@pytest.mark.filterwarnings("ignore:::torch.distributed")
def test_a_checkpoint_from_two_ranks_resumes_in_a_plain_process(method, folder):
    on_ranks("start", folder, 2)
    model = network(seed=1)
    state = training_state(model, optimizer := method(model.parameters()))
    dcp.load(state, checkpoint_id=folder / f"{method.__name__}torch.float64")
    set_state_dict(model, optimizer, **state)
    train(optimizer, range(STEPS, 2 * STEPS), fitting(model))
    close(parameters_to_vector(model.parameters()), alone(method, network(), 2 * STEPS), 1e-7)
