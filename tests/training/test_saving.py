"""Checkpoints of the training optimizers."""

import copy
import io
import math

import pytest
import torch
from batches import each_loop, each_method, fitting, network, parameters_of, train
from helpers import F32, mixed_problem, parameter, same, values
from torch.distributed.checkpoint import state_dict as distributed

import torch_riemls as rl

pytestmark = each_method


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("way", ["state_dict", "deepcopy"])
@pytest.mark.parametrize(
    "options", [{}, {"transport": "manifold"}, {"line_search": "stochastic_armijo"}], ids=str
)
def test_resuming_is_bit_identical(method, way, options):
    def advance(optimizer, batches):
        def noisy(k):
            return lambda *xs: loss(*xs) + math.sin(k) * xs[0].sum()

        return parameters_of(train(optimizer, batches, noisy, "line_search" in options))

    params, loss = mixed_problem()
    optimizer = method(params, **options)
    advance(optimizer, range(25))
    twin = copy.deepcopy(optimizer)
    if way == "state_dict":
        twin = method(copy.deepcopy(params), **options)
        twin.load_state_dict(through_a_file(optimizer.state_dict()))
    assert same(advance(twin, range(25, 45)), advance(optimizer, range(25, 45)))


@each_loop
@pytest.mark.parametrize("steps", [0, 1, 110])
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16])
def test_a_network_resumes_bit_identically(method, dtype, steps, closure):
    model, twin = network(dtype), network(dtype, seed=1)
    optimizer = train(method(model.parameters()), range(steps), fitting(model), closure)
    resumed = method(twin.parameters())
    twin.load_state_dict(through_a_file(model.state_dict()))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    train(optimizer, range(12), fitting(model), closure)
    train(resumed, range(12), fitting(twin), closure)
    assert same(model.parameters(), twin.parameters())


def test_saving_copies_nothing_and_loading_shares_nothing(method):
    x, twin = parameter([0.0] * 4), parameter([0.0] * 4)
    optimizer, other = train(method([x]), range(3)), method([twin])
    saved = optimizer.state_dict()
    assert saved["state"][0]["exp_avg"] is optimizer.state[x]["exp_avg"]
    other.load_state_dict(saved)
    before = values([optimizer.state[x]["exp_avg"]])
    train(other, range(3))
    assert same([optimizer.state[x]["exp_avg"]], before)


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(method):
    model = network()
    saved = train(method(model.parameters()), range(3), fitting(model)).state_dict()
    plain = [parameter(each) for each in model.parameters()]
    optimizer = train(method(plain), range(2))
    with pytest.raises(ValueError, match="constrained again"):
        optimizer.load_state_dict(saved)
    assert optimizer.state[plain[0]]["step"] == 2
    other = rl.RiemannianSOAP if method is rl.LineSearchAdam else rl.LineSearchAdam
    with pytest.raises(ValueError, match=method.__name__):
        other(model.parameters()).load_state_dict(saved)


@pytest.mark.cpu_only
@pytest.mark.filterwarnings("ignore:::torch.distributed")
@pytest.mark.parametrize("search", [None, "stochastic_armijo"])
def test_torchs_full_state_dict_resumes(method, search):
    model, options = network(), {"options": distributed.StateDictOptions(full_state_dict=True)}
    optimizer = train(
        method(model.parameters(), line_search=search), range(5), fitting(model), True
    )
    saved = distributed.get_optimizer_state_dict(model, optimizer, **options)
    resumed = method((twin := copy.deepcopy(model)).parameters(), line_search=search)
    distributed.set_optimizer_state_dict(twin, resumed, copy.deepcopy(saved), **options)
    train(optimizer, range(5, 9), fitting(model), True)
    train(resumed, range(5, 9), fitting(twin), True)
    assert same(model.parameters(), twin.parameters())


def test_a_half_precision_run_resumes_in_float32(method):
    half, model = network(torch.bfloat16), network(F32, seed=1)
    saved = train(method(half.parameters()), range(5), fitting(half)).state_dict()
    (optimizer := method(model.parameters())).load_state_dict(saved)
    model.load_state_dict(half.state_dict())
    assert train(optimizer, [5], fitting(model)).state[model[0].weight]["step"] == 6
