"""Random numbers, buffers, and a loss that changes between steps."""

import copy
import threading

import pytest
import torch
from helpers import (
    ALL_OPTIMIZERS,
    F32,
    OPTIMIZERS,
    TRAINING_OPTIMIZERS,
    Closure,
    close,
    definite,
    normal,
    parameter,
    saved_memory,
)
from sklearn.datasets import load_breast_cancer
from torch import nn

import torch_riemls as rl


def options_for_one_batch(method):
    """For a training optimizer, each iteration is a batch of its own."""
    return {"max_iter": 3 if method in OPTIMIZERS else 1}


@pytest.mark.parametrize("method", ALL_OPTIMIZERS)
def test_one_step_sees_one_draw_and_consumes_one(method):
    x, draws = parameter(normal(4)), []

    def loss(x):
        draws.append(torch.rand(()).item())
        return (x - draws[-1]).pow(4).sum()

    optimizer, per_step = method([x], **options_for_one_batch(method), line_search="wolfe"), []
    torch.manual_seed(1)
    for _ in range(3):
        draws.clear()
        optimizer.step(Closure(loss, x))
        assert len(draws) > options_for_one_batch(method)["max_iter"]
        per_step.extend(set(draws))
    torch.manual_seed(1)
    assert per_step == [torch.rand(()).item() for _ in range(3)]


class Counter(nn.Module):
    """Replaces its buffer, where BatchNorm writes into its own."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.register_buffer("constant", torch.ones(1).expand(4))

    def forward(self, x):
        self.calls = self.calls + 1
        return x * self.calls * self.constant


@pytest.mark.parametrize("method", ALL_OPTIMIZERS)
@pytest.mark.parametrize("fails", [False, True])
def test_buffers_are_updated_once(method, fails):
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), Counter())
    inputs, twin = normal(16, 3, dtype=F32), copy.deepcopy(model)
    twin(inputs)

    def loss(*_):
        outputs = model(inputs)
        if fails and closure.calls == 3:
            raise KeyError
        return (outputs - 1).pow(4).mean()

    is_full_batch = method not in TRAINING_OPTIMIZERS
    options = {"max_iter": 5} if is_full_batch else {"line_search": "exact"}
    closure, optimizer = (
        Closure(loss, *model.parameters()),
        method(model.parameters(), model=model, **options),
    )
    if fails:
        with pytest.raises(KeyError):
            optimizer.step(closure)
    else:
        optimizer.step(closure)
    assert closure.calls >= 3
    if is_full_batch and not fails:  # a long step leaves the statistics of its end
        model[1].running_mean, model[1].running_var = twin[1].running_mean, twin[1].running_var
    for got, wanted in zip(model.buffers(), twin.buffers(), strict=True):
        assert torch.equal(got, wanted)


def test_no_pair_spans_two_batches_and_the_memory_is_kept():
    a, x = definite(5), parameter(normal(5))
    optimizer = rl.RiemannianLBFGS([x], max_iter=1, line_search="exact")
    for _ in range(4):
        optimizer.step(Closure(lambda x: x @ a @ x + 100, x))
    optimizer.param_groups[0]["max_iter"] = 2
    optimizer.step(Closure(lambda x: (x - 1) @ a @ (x - 1) + 100, x))
    memory = saved_memory(optimizer)["direction"]
    assert len(memory["s"]) == 6
    close(memory["y"], nn.functional.normalize(memory["s"] @ a, dim=1))


@pytest.mark.parametrize("method", OPTIMIZERS[:2])
@pytest.mark.parametrize("max_iter", [1, 4, 20])
def test_logistic_regression_on_small_batches_stays_bounded(method, max_iter):
    inputs, labels = (torch.tensor(each).float() for each in load_breast_cancer(return_X_y=True))
    inputs, model = (inputs - inputs.mean(0)) / inputs.std(0), nn.Linear(30, 1)

    def loss(rows):
        return nn.functional.binary_cross_entropy_with_logits(
            model(inputs[rows])[:, 0], labels[rows]
        )

    optimizer = method(model.parameters(), max_iter=max_iter)
    for rows in torch.randint(len(inputs), (70, 16)):
        optimizer.step(Closure(lambda *_, rows=rows: loss(rows), *model.parameters()))
        assert loss(slice(None)) < 20


def test_a_callback_draws_fresh_numbers_and_the_trials_do_not():
    x, in_loss, in_callback = parameter(normal(4)), set(), []
    torch.manual_seed(1)
    rl.minimize(
        lambda: in_loss.add(torch.rand(()).item()) or x.pow(4).sum(),
        [x],
        callback=lambda report: in_callback.append(torch.rand(()).item()) or report.iterations == 5,
    )
    drawn = [*in_loss, *in_callback, torch.rand(()).item()]
    torch.manual_seed(1)
    assert drawn == [torch.rand(()).item() for _ in range(7)]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_quantization_observer_that_resizes_its_buffers():
    observer = torch.ao.quantization.PerChannelMinMaxObserver(ch_axis=1)
    model, inputs = nn.Sequential(nn.Linear(3, 4), observer), normal(16, 3, dtype=F32)
    wanted = model[0](inputs).amax(0)
    optimizer = rl.RiemannianLBFGS(model.parameters(), max_iter=3, model=model)
    optimizer.step(Closure(lambda *_: (model(inputs) - 1).pow(4).mean(), *model.parameters()))
    assert optimizer.report.iterations == 3 and torch.equal(observer.max_val, wanted)


@pytest.mark.cpu_only
def test_the_generators_of_all_gpus_are_replayed(monkeypatch):
    """With counters in place of the generators: it shows which of torch's functions are called."""
    counters, seen = [0, 0], set()
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda i: torch.tensor(counters[i]))
    monkeypatch.setattr(
        torch.cuda, "set_rng_state", lambda state, i: counters.__setitem__(i, int(state))
    )

    def loss():
        counters[1] += 1
        seen.add(counters[1])
        return x.pow(4).sum()

    x = parameter(normal(4))
    assert rl.minimize(loss, [x], stop=rl.LossBelow(1e-3)).evaluations > 3
    assert seen == {1} and counters == [0, 1]


def test_a_batch_that_raises_leaves_no_nan_in_the_buffers():
    model, inputs = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)), torch.full((8, 3), torch.nan)
    closure = Closure(
        lambda: torch.distributions.Normal(model(inputs), 1, validate_args=True).log_prob(0)
    )
    with pytest.raises(ValueError, match="loc"):
        rl.RiemannianLBFGS(model.parameters(), model=model).step(closure)
    assert model[1].running_mean.tolist() == [0, 0]


@pytest.mark.cpu_only
@pytest.mark.parametrize("function", [rl.minimize, rl.minimize_each])
def test_a_loss_that_draws_nothing_rewinds_no_other_thread(function):
    x, drawn = parameter(normal(1)), []

    def loss():
        if not torch.equal(x, normal(1)):
            loader = threading.Thread(target=lambda: drawn.append(torch.rand(()).item()))
            loader.start()
            loader.join()
        return x.cosh()

    torch.manual_seed(1)
    function(loss, [x])
    drawn.append(torch.rand(()).item())
    torch.manual_seed(1)
    assert len(drawn) > 4 and drawn == [torch.rand(()).item() for _ in drawn]


@pytest.mark.cpu_only
@pytest.mark.parametrize("function", [rl.minimize, rl.minimize_each])
def test_a_thread_that_draws_all_the_time_is_not_rewound(function, monkeypatch):
    """It runs during each evaluation, the first too, and whenever the generator is looked at."""
    x, drawn, get_state = parameter(normal(1)), [], torch.get_rng_state

    def switch_threads():
        loader = threading.Thread(target=lambda: drawn.append(torch.rand(()).item()))
        loader.start()
        loader.join()

    monkeypatch.setattr(torch, "get_rng_state", lambda: switch_threads() or get_state())
    torch.manual_seed(1)
    assert function(lambda: switch_threads() or x.cosh(), [x]).evaluations > 3
    switch_threads()
    torch.manual_seed(1)
    assert drawn == [torch.rand(()).item() for _ in drawn]


def test_a_preconditioner_that_draws_is_not_taken_for_another_thread():
    x, seen = parameter(normal(3)), set()

    def loss():
        seen.add(torch.rand(()).item())
        return x.cosh().sum()

    report = rl.minimize(
        loss, [x], preconditioner=lambda *vectors: (torch.rand(()), vectors[-1])[1]
    )
    assert report.evaluations > 3 and len(seen) == 1


@pytest.mark.cpu_only
def test_a_kernel_that_reseeds_only_when_torchs_state_is_set_is_replayed(monkeypatch):
    """So does the dropout of cuDNN's recurrent layers."""
    kernel, seen, set_state = {"state": 0}, set(), torch.set_rng_state
    monkeypatch.setattr(torch, "set_rng_state", lambda state: (set_state(state), kernel.clear()))

    def loss():
        kernel["state"] = kernel["state"] + 1 if kernel else torch.randint(9, 10**6, ()).item()
        seen.add(kernel["state"])
        return x.cosh().sum()

    x = parameter(normal(3))
    assert rl.minimize(loss, [x]).evaluations > 3 and len(seen) == 1


@pytest.mark.cpu_only
def test_a_compiled_module_is_compiled_once_and_later_modules_are_still_found():
    graphs, x = [], torch.linspace(-1, 1, 24).view(8, 3)
    first = torch.compile(torch.nn.Linear(3, 2), backend=lambda graph, _: graphs.append(1) or graph)
    model = torch.nn.Sequential(first, torch.nn.BatchNorm1d(2))
    optimizer = rl.RiemannianLBFGS(model.parameters(), max_iter=1)
    optimizer.step(Closure(lambda: (model(x) - 3).square().mean()))
    assert len(graphs) == 1 and optimizer.report.evaluations > 1
    assert model[1].num_batches_tracked == 1
