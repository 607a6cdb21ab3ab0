import copy
import io
import math
import pickle
from dataclasses import is_dataclass
from pathlib import Path

import geoopt
import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import (
    ALL_OPTIMIZERS,
    F32,
    OPTIMIZERS,
    SEARCHES,
    Closure,
    close,
    covering,
    mixed_problem,
    normal,
    parameter,
    rosenbrock,
    same,
    saved_memory,
    unit,
    values,
)
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_riemls as rl
from torch_riemls.checkpoint.packing import pack, unpack

LBFGS = rl.RiemannianLBFGS
FORMAT_1 = Path(__file__).parents[1] / "released" / "format_1.pt"


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def tensors_in(state):
    if isinstance(state, torch.Tensor):
        return [state]
    if isinstance(state, dict):
        state = list(state.values())
    parts = state if isinstance(state, list | tuple) else ()
    return [tensor for part in parts for tensor in tensors_in(part)]


def advance(optimizer, steps, batches=False):
    params, loss = optimizer.param_groups[0]["params"], mixed_problem()[1]
    for step in steps:
        tilt = 0.1 * step * batches
        optimizer.step(Closure(lambda *xs, tilt=tilt: loss(*xs) + tilt * xs[0].sum(), *params))
    return params


def resumed(method, state, weights, **options):
    params = mixed_problem()[0]
    optimizer = method(params, **options)
    optimizer.load_state_dict(state)  # before the weights, the harder order
    for param, weight in zip(params, weights, strict=True):
        param.data.copy_(weight)
    return optimizer


CASES = [
    *({"line_search": search} for search in (*SEARCHES, rl.Decreasing(0.01))),
    {"transport": "manifold"},
]


@covering(times=3, options=CASES, method=OPTIMIZERS, batches=[False, True])
def test_resuming_is_bit_identical(method, options, batches):
    options = options | {"max_iter": 2} | ({"history_size": 4} if method is LBFGS else {})
    optimizer = method(mixed_problem()[0], **options)
    weights = values(advance(optimizer, range(3), batches))
    state = optimizer.state_dict()
    wanted = advance(optimizer, range(3, 6), batches)  # must not disturb the saved state
    assert not any(tensor.requires_grad for tensor in tensors_in(state))
    twin = resumed(method, through_a_file(state), weights, **options)
    assert same(advance(twin, range(3, 6), batches), wanted)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_copy_continues_identically(method, steps, duplicate):
    optimizer = method(mixed_problem()[0], max_iter=3, stop=rl.MaxTime(99))
    torch.optim.lr_scheduler.StepLR(optimizer, 1)  # wraps `step`
    advance(optimizer, range(steps))
    twin = duplicate(optimizer)
    assert same(advance(twin, range(2)), advance(optimizer, range(2)))


def test_only_the_history_in_use_is_saved():
    x = parameter(normal(1000))
    optimizer = LBFGS([x], max_iter=3, history_size=100)
    optimizer.step(Closure(rosenbrock, x))
    saved = sum(t.untyped_storage().nbytes() for t in tensors_in(optimizer.state_dict()))
    assert 7 * 8000 <= saved < 7.1 * 8000  # three pairs and the point


def test_a_users_search_keeps_its_memory():
    class Counts(rl.LineSearch):
        def search(self, line):
            line.memory["tally"] = line.memory.get("tally", "") + "|"
            return 1e-3 * len(line.memory["tally"])

    optimizer = rl.RiemannianGD(mixed_problem()[0], line_search=Counts())
    weights = advance(optimizer, range(2))
    twin = resumed(
        rl.RiemannianGD, through_a_file(optimizer.state_dict()), weights, line_search=Counts()
    )
    advance(twin, [2])
    assert twin.report.step_size == 3e-3


def test_packing_keeps_every_kind_of_value():
    plain = {"a": [1, -math.inf, None, {}], 2: (True, "x"), (3, 4): {"tensor": 0.1, "dict": []}}
    tensors = [torch.tensor(1.5), normal(2, 3).T, torch.zeros(0, 2)]
    got, got_tensors = unpack(through_a_file(pack([plain, tensors])))
    assert got == plain and same(got_tensors, tensors)


def test_another_dtype_loads_without_the_memory():
    optimizer = LBFGS(mixed_problem()[0], max_iter=3)
    advance(optimizer, [0])
    params, loss = mixed_problem(F32)
    narrow = LBFGS(params)
    narrow.load_state_dict(optimizer.state_dict())
    narrow.step(Closure(loss, *params))
    assert narrow.report.iterations == 3


def stepped(method, start, manifold=None, **options):
    x = parameter(start, manifold)
    optimizer = method([x], max_iter=3, **options)
    optimizer.step(Closure(rosenbrock, x))
    return optimizer


def from_the_future():
    state = stepped(LBFGS, unit(4)).state_dict()
    state["state"][0]["format_version"] = torch.tensor([99])
    return state


@pytest.mark.parametrize(
    ("foreign", "words"),
    [
        (lambda: stepped(LBFGS, unit(5)).state_dict(), r"shape \(4,\), but \(5,\)"),
        (lambda: stepped(rl.RiemannianCG, unit(4)).state_dict(), "RiemannianCG, not by"),
        (lambda: stepped(torch.optim.LBFGS, unit(4)).state_dict(), "another optimizer"),
        (lambda: stepped(LBFGS, unit(4), geoopt.Sphere()).state_dict(), "Sphere"),
        (from_the_future, "format version 99"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_changes_nothing(foreign, words):
    optimizer = stepped(LBFGS, unit(4), lr=0.9)
    twin = copy.deepcopy(optimizer)
    with pytest.raises(ValueError, match=words):
        optimizer.load_state_dict(foreign())
    params = [each.param_groups[0]["params"][0] for each in (optimizer, twin)]
    for each, x in zip((optimizer, twin), params, strict=True):
        each.step(Closure(rosenbrock, x))
    assert torch.equal(*params)


def test_the_other_form_of_a_matrix_is_refused():
    direct = stepped(rl.RiemannianQuasiNewton, unit(4), update=rl.BFGS(inverse=False))
    with pytest.raises(ValueError, match="direct form"):
        stepped(rl.RiemannianQuasiNewton, unit(4)).load_state_dict(direct.state_dict())


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_format_1_loads_whole(method, device):
    """The file holds each optimizer after two steps, and the weights one step later."""
    saved = torch.load(FORMAT_1, weights_only=True, map_location=device)[method.__name__]
    state, record = saved["state"], saved["state"]["state"]["riemls"]
    optimizer = resumed(method, state, saved["weights"])
    optimizer.param_groups[0]["max_iter"] = 0
    advance(optimizer, [2])
    arrived = tensors_in(saved_memory(optimizer))
    for tensor in tensors_in(record["memory"]):
        assert any(torch.equal(tensor.cpu(), each) for each in arrived)
    optimizer = resumed(method, state, saved["weights"])
    for got, wanted in zip(advance(optimizer, [2]), saved["next_weights"], strict=True):
        close(got, wanted)


@pytest.mark.cpu_only
@pytest.mark.filterwarnings("ignore:::torch.distributed")
@pytest.mark.parametrize("way", ["optimizer", "get_state_dict", "full_state_dict"])
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("method", ALL_OPTIMIZERS)
def test_a_distributed_checkpoint_resumes_bit_identically(method, way, frozen, tmp_path):
    def build():
        model = torch.nn.ParameterList(mixed_problem()[0])
        model[0].requires_grad_(not frozen)
        optimizer = method(model.parameters(), lr=0.9)
        if way == "optimizer":
            return optimizer, {"model": model, "optimizer": optimizer}
        state = get_optimizer_state_dict(model, optimizer)
        assert optimizer.param_groups[0]["lr"] == 0.9
        return optimizer, {"model": model, "optimizer": state}

    optimizer, state = build()
    optimizer.param_groups[0]["max_iter"] = 2
    advance(optimizer, range(3))
    if way != "optimizer":
        state["optimizer"] = get_optimizer_state_dict(state["model"], optimizer)
    dcp.save(state, checkpoint_id=tmp_path)
    fresh, state = build()
    model = state["model"]
    dcp.load(state, checkpoint_id=tmp_path)
    if way != "optimizer":
        options = StateDictOptions(full_state_dict=way == "full_state_dict")
        set_optimizer_state_dict(model, fresh, state["optimizer"], options=options)
    assert same(advance(fresh, range(2)), advance(optimizer, range(2)))
    states = [
        [
            {key: vars(v) if is_dataclass(v) else v for key, v in each.state[x].items()}
            for x in each.param_groups[0]["params"]
        ]
        for each in (fresh, optimizer)
    ]
    torch.testing.assert_close(*states, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("weights_first", [True, False])
@pytest.mark.parametrize("last", ["points", "curvatures"])
def test_learnt_curvatures_resume_bit_identically(weights_first, last):
    """Two balls begin equal, as one block, and then part."""

    def build():
        model = torch.nn.Module()
        model.balls = torch.nn.ModuleList(geoopt.PoincareBall(learnable=True) for _ in range(2))
        model.points = torch.nn.ParameterList(parameter([0.0] * 3, b, F32) for b in model.balls)
        return model, LBFGS(model.points, max_iter=1)

    def step(model, optimizer):
        def loss(*points):
            pairs = zip(model.balls, points, normal(2, 3, dtype=F32) / 5, strict=True)
            return sum(ball.dist2(point, target) for ball, point, target in pairs)

        optimizer.step(Closure(loss, *model.points))
        return values(model.points)

    model, optimizer = build()
    step(model, optimizer)
    model.balls[0].isp_c.data += 0.3
    if last == "points":
        step(model, optimizer)
    twin, fresh = build()
    loads = [(twin, model.state_dict()), (fresh, through_a_file(optimizer.state_dict()))]
    for target, state in loads if weights_first else reversed(loads):
        target.load_state_dict(state)
    assert same(step(twin, fresh), step(model, optimizer))


def test_format_1_counts_its_iterations():
    saved = torch.load(FORMAT_1, weights_only=True)["RiemannianLBFGS"]
    state = resumed(LBFGS, saved["state"], saved["weights"]).state_dict()["state"][0]
    assert state["n_iter"] == saved["state"]["state"]["riemls"]["iteration"] > 0
