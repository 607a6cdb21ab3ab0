"""What `make gpu-check` runs on the device that TEST_DEVICE names. All of it is in float32.

Problems are made on the CPU and moved, as a user's are, and the CPU's result is the reference.
"""

import contextlib
import os

import geoopt
import pytest
import torch
import zoo
from helpers import ALL_OPTIMIZERS, F32, Closure, close, normal, orthonormal, parameter, same
from torch import nn

import torch_riemls as rl

pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore:.*stationary point")]
DEVICE = torch.device(os.environ.get("TEST_DEVICE", "cpu"))
METHODS = [m for m in ALL_OPTIMIZERS if DEVICE.type != "mps" or m is not rl.RiemannianQuasiNewton]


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
    closure = Closure(lambda x: (x - target).abs().pow(3).sum(), x)
    optimizer = method([x], max_iter=1)
    first, *_ = [optimizer.step(closure).item() for _ in range(3)]
    assert x.device.type == device.type and closure().item() < first
    return x.detach().cpu()


@pytest.mark.parametrize("name", zoo.TUNED)
@pytest.mark.parametrize("method", METHODS)
def test_the_iterates_are_the_cpus_even_with_tf32_on(method, name):
    with matmul_precision("high"):
        got = fit(method, name, DEVICE)
    close(got, fit(method, name, torch.device("cpu")), 1e-3)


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
