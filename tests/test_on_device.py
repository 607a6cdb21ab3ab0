"""What `make gpu-check` runs on the device that TEST_DEVICE names. All of it is in float32.

Problems are made on the CPU and moved, as a user's are, and the CPU's result is the reference.
"""

import contextlib
import copy
import os

import geoopt
import pytest
import torch
import zoo
from helpers import (
    ALL_OPTIMIZERS,
    F32,
    TRAINING_OPTIMIZERS,
    Closure,
    close,
    covering,
    definite,
    normal,
    orthonormal,
    parameter,
    same,
    unit,
)
from torch import nn

import torch_riemls as rl

pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore:.*stationary point")]
DEVICE = torch.device(os.environ.get("TEST_DEVICE", "cpu"))
METHODS = [
    method
    for method in ALL_OPTIMIZERS
    if DEVICE.type != "mps" or method is not rl.RiemannianQuasiNewton
]


@contextlib.contextmanager
def matmul_precision(setting):
    torch.set_float32_matmul_precision(setting)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def fit(method, name, device):
    manifold, start, target = zoo.make(name, single=True)
    x, target = parameter(start.to(device), manifold.to(device)), target.to(device)
    closure = Closure(lambda x: zoo.misfit(name, x, target).pow(3).sum(), x)
    optimizer = method([x], max_iter=1)
    first, *_ = [optimizer.step(closure).item() for _ in range(3)]
    assert x.device.type == device.type and closure().item() < first
    return x.detach().cpu()


@covering(times=2 if DEVICE.type == "cpu" else len(METHODS), name=zoo.NATIVE, method=METHODS)
def test_the_iterates_are_the_cpus_even_with_tf32_on(method, name):
    with matmul_precision("high"):
        got = fit(method, name, DEVICE)
    close(got, fit(method, name, torch.device("cpu")), 1e-3)


@pytest.mark.parametrize("method", TRAINING_OPTIMIZERS)
def test_the_ordinary_loop_trains_as_on_the_cpu_and_resumes(method):
    inputs = normal(300, 32, 6, dtype=F32)
    targets = (inputs @ orthonormal(12, 6, dtype=F32).T).tanh() @ unit(3, 12).float().T

    def build(device):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.Linear(12, 3)).to(device)
        rl.nn.constrain(model, "0.weight", geoopt.Stiefel())
        rl.nn.constrain(model, "2.weight", geoopt.Sphere())
        return model, method(model.parameters())

    def train(model, optimizer, batches):
        device, losses = model[0].weight.device, []
        for x, y in zip(inputs[batches].to(device), targets[batches].to(device), strict=True):
            optimizer.zero_grad()
            (loss := (model(x) - y).square().mean()).backward()
            optimizer.step()
            losses.append(loss.item())
        return torch.tensor(losses)

    (model, optimizer), (twin, fresh) = build(DEVICE), build(DEVICE)
    early = train(model, optimizer, slice(150))
    close(early[:5], train(*build("cpu"), slice(5)), 1e-3)
    twin.load_state_dict(model.state_dict())
    fresh.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    late = train(model, optimizer, slice(150, None))
    assert torch.equal(train(twin, fresh, slice(150, None)), late)
    assert late[-20:].mean() < early[:5].mean() / 20
    close((model[0].weight.T @ model[0].weight).cpu(), torch.eye(6), 1e-4)
    close(model[2].weight.norm(dim=1).cpu(), torch.ones(3), 1e-4)


@pytest.mark.parametrize("method", TRAINING_OPTIMIZERS)
@pytest.mark.parametrize("dtype", [F32, torch.bfloat16])
def test_batches_of_wide_layers_reach_the_cpus_loss_with_tf32_on(method, dtype):
    targets = 0.05 * normal(3, 1100, 160, dtype=F32)

    def trained(device):
        params = [parameter(torch.zeros(1100, 160, device=device), dtype=dtype) for _ in range(2)]
        params.append(parameter(orthonormal(1100, 160, dtype=F32).to(device), geoopt.Stiefel()))
        closure = Closure(
            lambda *xs: (torch.stack(xs) - targets.to(device)).square().sum(), *params
        )
        optimizer = method(params)
        losses = [optimizer.step(closure).item() for _ in range(12)]
        return losses[0] - losses[-1], params[-1].detach().cpu()

    with matmul_precision("high"):
        gain, frame = trained(DEVICE)
    close(gain / trained("cpu")[0], 1, 0.02)
    close(frame.T @ frame, torch.eye(160), 1e-5)


@pytest.mark.skipif(DEVICE.type != "cuda", reason="needs CUDA")
@pytest.mark.parametrize("method", [rl.RiemannianLBFGS, *TRAINING_OPTIMIZERS])
def test_a_closure_that_replays_a_cuda_graph(method):
    target = normal(6, 4, dtype=F32).to(DEVICE)
    x, twin = (parameter(torch.zeros_like(target)) for _ in range(2))

    def loss(x):
        return (x - target).cosh().sum()

    with torch.cuda.stream(torch.cuda.Stream()):  # a warm-up, which torch asks for
        loss(x).backward()
    torch.cuda.synchronize()
    x.grad = None
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        (static_loss := loss(x)).backward()
    replayed, ordinary = (method([each], max_iter=2) for each in (x, twin))
    for _ in range(4):
        replayed.step(lambda: graph.replay() or static_loss)
        ordinary.step(Closure(loss, twin))
    close(x, twin, 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"method": rl.RiemannianTrustRegion, "subproblem": "exact"},
        {"method": rl.RiemannianTrustRegion, "subproblem": "cg"},
        {"initial_scale": "kronecker"},
    ],
    ids=["exact Newton", "truncated Newton", "Kronecker factors"],
)
def test_the_lowest_eigenvalues_are_found(options):
    matrix = definite(12, condition=100).float()
    x = parameter(orthonormal(12, 3, seed=1, dtype=F32).to(DEVICE), geoopt.Stiefel())
    moved, weights = matrix.to(DEVICE), torch.tensor([3.0, 2.0, 1.0])
    report = rl.minimize(lambda: (x * (moved @ x)).sum(0) @ weights.to(DEVICE), [x], **options)
    close(report.loss, (torch.linalg.eigvalsh(matrix)[:3] @ weights).item(), 1e-4)


@pytest.mark.parametrize("kind", ["stiefel", "spd"])
def test_a_batch_of_40_000_matrices(kind):
    skew = 0.2 * normal(40_000, 3, 3, dtype=F32)
    is_spd = kind == "spd"
    target = torch.matrix_exp(skew + skew.mT if is_spd else skew - skew.mT).to(DEVICE)
    manifold = geoopt.SymmetricPositiveDefinite() if is_spd else geoopt.Stiefel()
    x = parameter(torch.eye(3, device=DEVICE).repeat(len(target), 1, 1), manifold)

    def loss():
        return (x - target).square().sum()

    before = loss().item()
    rl.RiemannianLBFGS([x], max_iter=6).step(Closure(lambda x: loss(), x))
    assert loss() < before / 10


@pytest.mark.parametrize("method", METHODS)
def test_dropout_is_replayed_and_a_checkpoint_resumes(method):
    def build():
        torch.manual_seed(0)
        layers = nn.Linear(6, 12), nn.BatchNorm1d(12), nn.Dropout(0.5), nn.Linear(12, 1)
        model = rl.nn.constrain(nn.Sequential(*layers).to(DEVICE), "0.weight", geoopt.Stiefel())
        model[2].register_forward_hook(
            lambda _, x, y: masks.add(tuple((y == 0).flatten().tolist()))
        )
        return model, method(model.parameters(), model=model, line_search="wolfe")

    def step(model, optimizer, seed):
        torch.manual_seed(seed)
        optimizer.step(Closure(lambda *_: (model(inputs) - 1).square().mean(), *model.parameters()))
        return list(model.parameters())

    masks, inputs = set(), orthonormal(16, 6, dtype=F32).to(DEVICE)
    (model, optimizer), (twin, fresh) = build(), build()
    step(model, optimizer, 1)
    assert len(masks) == 1 < optimizer.report.evaluations
    fresh.load_state_dict(optimizer.state_dict())
    twin.load_state_dict(model.state_dict())
    assert same(step(twin, fresh, 2), step(model, optimizer, 2))
