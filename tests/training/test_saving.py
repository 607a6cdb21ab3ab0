"""Checkpoints of the training optimizers."""

import copy
import io
import math

import pytest
import torch
from batches import covering, each_method, fitting, network, noisy, parameters_of, train
from helpers import F32, mixed_problem, parameter, same, values
from torch.distributed.checkpoint import state_dict as distributed
from torch.multiprocessing.reductions import StorageWeakRef

import torch_riemls as rl
from torch_riemls import LineSearchAdam


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@each_method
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


@covering(
    steps=[0, 1, 110, 110, 1, 0], dtype=[F32, F32, torch.bfloat16], closure=[False, True, True]
)
def test_a_network_resumes_bit_identically(method, dtype, steps, closure):
    model, twin = network(dtype), network(dtype, seed=1)
    optimizer = train(method(model.parameters()), range(steps), fitting(model), closure)
    resumed = method(twin.parameters())
    twin.load_state_dict(through_a_file(model.state_dict()))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    train(optimizer, range(12), fitting(model), closure)
    train(resumed, range(12), fitting(twin), closure)
    assert same(model.parameters(), twin.parameters())


@each_method
def test_saving_copies_nothing_and_loading_shares_nothing(method):
    x, twin = parameter([0.0] * 4), parameter([0.0] * 4)
    optimizer, other = train(method([x]), range(3)), method([twin])
    saved = optimizer.state_dict()
    key = "exp_avg" if method is LineSearchAdam else "rotated_exp_avg"
    assert saved["state"][0]["exp_avg"] is optimizer.state[x][key]
    other.load_state_dict(saved)
    before = values([optimizer.state[x][key]])
    train(other, range(3))
    assert same([optimizer.state[x][key]], before)


@each_method
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(method):
    model = network()
    saved = train(method(model.parameters()), range(3), fitting(model)).state_dict()
    plain = [parameter(each) for each in model.parameters()]
    optimizer = train(method(plain), range(2))
    with pytest.raises(ValueError, match="constrained again"):
        optimizer.load_state_dict(saved)
    assert optimizer.state[plain[0]]["step"] == 2
    other = rl.RiemannianSOAP if method is LineSearchAdam else LineSearchAdam
    with pytest.raises(ValueError, match=method.__name__):
        other(model.parameters()).load_state_dict(saved)


@each_method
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


@each_method
def test_a_half_precision_run_resumes_in_float32(method):
    half, model = network(torch.bfloat16), network(F32, seed=1)
    saved = train(method(half.parameters()), range(5), fitting(half)).state_dict()
    (optimizer := method(model.parameters())).load_state_dict(saved)
    model.load_state_dict(half.state_dict())
    assert train(optimizer, [5], fitting(model)).state[model[0].weight]["step"] == 6


@each_method
@pytest.mark.parametrize("key", ["exp_avg", "exp_avg_sq", "travel", "step", "checksum"])
def test_a_damaged_state_is_refused_and_changes_nothing(method, key):
    model = network()
    optimizer = train(method(model.parameters()), range(3), fitting(model))
    saved = copy.deepcopy(optimizer.state_dict())
    del saved["state"][0][key]
    train(optimizer, [3], fitting(model))
    with pytest.raises(ValueError, match=f"damaged.*{key}"):
        optimizer.load_state_dict(saved)
    assert optimizer.state[model[0].weight]["step"] == 4


@each_method
def test_a_state_of_complex_weights_is_refused_for_real_ones(method):
    z = parameter(torch.zeros(4, dtype=torch.complex128))
    saved = train(method([z]), range(2), lambda k: lambda z: noisy(k)(z.real)).state_dict()
    with pytest.raises(ValueError, match="complex128"):
        method([parameter([0.0] * 4)]).load_state_dict(saved)


@each_method
def test_freezing_layer_after_layer_does_not_swell_the_checkpoint(method):
    params, sizes = [parameter(torch.zeros(8, 8)) for _ in range(6)], []
    optimizer = method(params)
    for k, param in enumerate(params):
        torch.save(train(optimizer, [k]).state_dict(), file := io.BytesIO())
        sizes.append(file.tell())
        param.requires_grad_(False)
    assert max(sizes) < 1.05 * sizes[0]


@each_method
def test_the_state_is_all_that_holds_the_moments(method):
    """So moving it off the device frees that device's memory."""
    model = network()
    optimizer = train(method(model.parameters()), range(3), fitting(model), closure=True)
    storages = []
    for state in optimizer.state.values():
        for key in [key for key in state if torch.is_tensor(state[key])]:
            storages.append(StorageWeakRef(state[key].untyped_storage()))
            state[key] = state[key].to("meta")
    assert storages and all(storage.expired() for storage in storages)
