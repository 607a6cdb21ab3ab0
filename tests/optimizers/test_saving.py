"""What saving and loading cost in memory, and what they leave intact."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from emulation import Peak
from helpers import F32, OPTIMIZERS, Closure, normal, parameter, same, saved_memory, values
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_riemls as rl

LBFGS = rl.RiemannianLBFGS
SIZE = 20_000


def loss(x):
    return (torch.linspace(1, 1e3, len(x), dtype=x.dtype) * x * x).sum()


def trained(x, steps, method=LBFGS, **options):
    optimizer = method([x], max_iter=4, **options)
    for _ in range(steps):
        optimizer.step(Closure(loss, x))
    return optimizer


def step(optimizer, x):
    """Unlike a `Closure`, it keeps no points."""
    optimizer.step(lambda: (value := loss(x), value.backward())[0])


@pytest.mark.cpu_only
def test_saving_and_resuming_need_no_second_history():
    x = parameter(normal(SIZE), dtype=F32)
    optimizer, resumed = (LBFGS([x], max_iter=24, history_size=20) for _ in range(2))
    with Peak() as peak:
        step(optimizer, x)
        running = peak.bytes
        state = optimizer.state_dict()
    assert peak.bytes < 1.05 * running
    with Peak() as peak:
        resumed.load_state_dict(state)
        step(resumed, x)
    assert peak.bytes < 1.1 * running


def test_later_steps_change_no_state_dict_and_are_not_changed_by_it():
    x, twin = parameter(normal(SIZE)), parameter(normal(SIZE))
    optimizer = trained(x, 2, history_size=3)
    saved = saved_memory(optimizer)["direction"]
    pairs = values([saved["s"], saved["y"]])
    step(optimizer, x)
    trained(twin, 3, history_size=3)
    assert same([saved["s"], saved["y"]], pairs) and same([x], [twin])


def test_nor_does_the_rest_of_the_step_in_which_a_rule_has_taken_it():
    class Saves(rl.StoppingRule):
        def is_met(self, report):
            if report.iterations == 4:
                kept.append(saved_memory(optimizer)["direction"]["s"])
                kept.append(kept[0].clone())
            return False

    x, kept = parameter(normal(SIZE)), []
    optimizer = LBFGS([x], history_size=3, max_iter=9, stop=Saves())
    step(optimizer, x)
    assert torch.equal(kept[0], kept[1])


@pytest.mark.cpu_only
def test_the_history_is_saved_after_the_model_has_left_its_device():
    x = parameter(normal(8))
    optimizer = trained(x, 1)
    before, x.grad = saved_memory(optimizer)["direction"]["s"], None
    torch.utils.swap_tensors(x, parameter(torch.empty_like(x, device="meta")))
    assert len(before) == 4 and torch.equal(saved_memory(optimizer)["direction"]["s"], before)


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_pre_hook_sees_what_was_given_to_load_state_dict(method):
    x = parameter(normal(8))
    optimizer, twin = trained(x, 1, method), parameter(x)
    resumed = method([twin], max_iter=4)
    resumed.register_load_state_dict_pre_hook(lambda _, given: given["mine"])
    resumed.load_state_dict({"mine": optimizer.state_dict()})
    step(optimizer, x)
    step(resumed, twin)
    assert same([x], [twin])


@pytest.mark.cpu_only
@pytest.mark.filterwarnings("ignore:::torch.distributed")
@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_distributed_checkpoint_from_after_a_parameter_was_unfrozen(method, tmp_path):
    def program():
        model = torch.nn.ParameterList([parameter(normal(4, seed=seed)) for seed in range(2)])
        model[0].requires_grad_(False)
        closure = Closure(lambda *xs: loss(torch.cat(xs)), *model)
        return model, method(model.parameters(), max_iter=2), closure

    model, optimizer, closure = program()
    optimizer.step(closure)
    model.requires_grad_(True)
    optimizer.step(closure)
    state = {"model": model, "optimizer": get_optimizer_state_dict(model, optimizer)}
    dcp.save(state, checkpoint_id=tmp_path)

    twin, resumed, twins_closure = program()
    state = {"model": twin, "optimizer": get_optimizer_state_dict(twin, resumed)}
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, state["optimizer"])
    twin.requires_grad_(True)
    optimizer.step(closure)
    resumed.step(twins_closure)
    assert same(twin, model)
