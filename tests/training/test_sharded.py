"""DDP and FSDP2 on gloo processes, against one process. No layer divides evenly among them."""

from functools import cache
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from batches import each_method, fitting, network, noisy, train
from helpers import F64, close, parameter
from processes import run_ranks
from torch.distributed.checkpoint.state_dict import set_state_dict
from torch.nn.utils import clip_grad_norm_, parameters_to_vector
from training.ranks_sharded import CASES, STEPS, training_state

pytestmark = [each_method, pytest.mark.cpu_only, pytest.mark.xdist_group("sharded")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sharded")


@cache
def on_ranks(job, folder, count):
    run_ranks(Path(__file__).with_name("ranks_sharded.py"), job, folder, processes=count)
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


def test_a_frozen_sharded_module_of_an_unknown_model_is_refused(method, folder):
    assert "model=" in on_ranks("start", folder, 2)[method.__name__]["not told"]


def test_a_closure_clips_the_mean_gradient_and_may_fail_on_one_rank(method, folder):
    weights, errors = on_ranks("start", folder, 2)[method.__name__]["clipped"]
    optimizer = method((model := network()).parameters())
    optimizer.register_step_pre_hook(lambda *_: clip_grad_norm_(model.parameters(), 0.1) and None)
    train(optimizer, range(STEPS), fitting(model))
    close(weights, parameters_to_vector(model.parameters()), 1e-7)
    assert errors == ["The closure raised an exception on another rank."]


def test_parameters_that_fsdp_ignores_are_each_ranks_own(method, folder):
    first, second = on_ranks("start", folder, 2)[method.__name__]["own_experts"]
    assert (first < 0.4).all() and (second > 0.6).all()


def test_partial_gradients_are_summed(method, folder):
    x = parameter(torch.zeros(3, 2, dtype=F64))
    train(method([x]), range(STEPS), lambda k: lambda x: noisy(2 * k)(x) + noisy(2 * k + 1)(x))
    close(on_ranks("start", folder, 2)[method.__name__]["partial_gradients"], x, 1e-7)


def test_a_step_makes_few_collectives(method, folder):
    most = 6 if method.__name__ == "LineSearchAdam" else 20
    assert 0 < on_ranks("start", folder, 2)[method.__name__]["collectives"] <= most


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
