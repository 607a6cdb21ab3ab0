"""TF32, a device without float64, and what CUDA does badly, all emulated on the CPU."""

import contextlib
import copy

import geoopt
import pytest
import torch
import zoo
from emulation import NoFloat64, tf32, tf32_convolutions, tf32_is_on
from helpers import (
    ALL_OPTIMIZERS,
    F32,
    Closure,
    close,
    covering,
    normal,
    orthonormal,
    parameter,
    solve,
)
from torch.utils._python_dispatch import TorchDispatchMode

import torch_riemls as rl
from torch_riemls.geometry import linalg
from torch_riemls.precision import dot

pytestmark = pytest.mark.cpu_only
every_native = pytest.mark.parametrize("name", zoo.NATIVE)


def problem(name):
    """In float32, with no matrix product in the loss."""
    manifold, start, target = zoo.make(name, single=True)
    return (
        [parameter(start, manifold), parameter(normal(3), dtype=F32)],
        lambda x, bias: zoo.misfit(name, x, target).pow(3).sum() + bias.pow(4).sum(),
    )


def train(method, params, loss, scale=1.0):
    optimizer = method(params, max_iter=1)
    for _ in range(12):  # past the first fit of the block scales, and a warm-up
        optimizer.step(Closure(lambda *xs: scale * loss(*xs), *params))
    optimizer.load_state_dict(optimizer.state_dict())
    return params


def test_the_emulations_bite():
    x = normal(64, 16, dtype=F32)
    with tf32():
        rounded = x.T @ x
    assert 1e-5 < (rounded - x.T @ x).norm() / rounded.norm() < 1e-3
    with NoFloat64(), pytest.raises(TypeError, match="float64"):
        x.double()


@covering(times=1, name=zoo.NATIVE, method=ALL_OPTIMIZERS)
@pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")
def test_tf32_and_autocast_do_not_reach_our_arithmetic(method, name):
    wanted, ours = train(method, *problem(name)), problem(name)
    with tf32(), torch.autocast("cpu"):
        train(method, *ours)
    for got, weight in zip(ours[0], wanted, strict=True):
        close(got, weight, 1e-5)


@every_native
def test_nor_do_they_reach_constrain_and_the_checks(name):
    (x, bias), loss = problem(name)
    module = torch.nn.ParameterDict({"x": torch.nn.Parameter(1.01 * x.detach())})
    wanted = rl.nn.constrain(copy.deepcopy(module), "x", x.manifold).x
    with tf32(), torch.autocast("cpu"):
        close(rl.nn.constrain(module, "x", x.manifold).x, wanted, 1e-6)
        assert rl.check_manifold(x.manifold, x).ok
        assert rl.check_gradient(lambda: loss(x, bias), [x, bias]).ok


@pytest.mark.parametrize("error", [None, KeyError, KeyboardInterrupt])
def test_the_users_code_keeps_the_users_mode_however_the_step_ends(error):
    x, modes = parameter(normal(4), dtype=F32), []

    def note(*_):
        modes.append((torch.get_float32_matmul_precision(), torch.is_autocast_enabled("cpu")))
        if error and len(modes) == 5:
            raise error

    with tf32(), torch.autocast("cpu"):
        with pytest.raises(error) if error else contextlib.nullcontext():
            rl.minimize(lambda: note() or x.cosh().sum(), [x], callback=note)
        note()
    assert len(modes) > 5 and set(modes) == {("high", True)}


@pytest.mark.parametrize("owner", [torch.backends, torch.backends.cuda.matmul])
def test_torchs_newer_settings_are_heeded_and_restored(owner):
    seen, x = [], parameter(normal(4), dtype=F32)
    search = rl.Armijo(initial_step=lambda line: seen.append(tf32_is_on()))
    torch.backends.cuda.matmul.fp32_precision = "none"
    owner.fp32_precision = "tf32"
    try:
        solve(rl.RiemannianGD, lambda x: x.cosh().sum(), x, max_iter=1, line_search=search)
        seen.append(tf32_is_on())
    finally:
        owner.fp32_precision = "none"
    assert seen == [False, True] and not tf32_is_on()


@pytest.mark.parametrize("seed", range(4))
def test_a_loss_with_the_digits_of_tf32_converges_soon(seed):
    inputs, targets = normal(200, 16, seed=seed, dtype=F32), normal(200, 8, seed=9, dtype=F32)
    layer = rl.nn.constrain(torch.nn.Linear(16, 8), "weight", geoopt.Stiefel())

    def loss():
        return (layer(inputs) - targets).square().mean()

    with tf32():
        report = rl.minimize(loss, layer.parameters())
    assert report.converged and report.evaluations < 100
    close(loss(), rl.minimize(loss, layer.parameters()).loss, 2**-11)  # the rounding of TF32


@covering(
    times=1,
    name=zoo.NATIVE,
    method=[m for m in ALL_OPTIMIZERS if m is not rl.RiemannianQuasiNewton],
)
@pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")
def test_a_float32_problem_needs_no_float64(method, name):
    params, loss = problem(name)
    before = loss(*params)
    with NoFloat64():  # at this scale, squares of the gradient underflow
        assert loss(*train(method, params, loss, scale=1e-20)) < 0.95 * before


@every_native
@pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")
def test_minimize_each_under_both_emulations(name):
    def solved(*modes):
        manifold, start, target = zoo.make(name, single=True)
        x = parameter(start, manifold)
        with contextlib.ExitStack() as stack:
            for mode in modes:
                stack.enter_context(mode)
            rl.minimize_each(
                lambda: zoo.misfit(name, x, target).pow(3).flatten(1).sum(1), [x], max_iter=4
            )
        assert not torch.equal(x, start)
        return x

    close(solved(tf32(), NoFloat64()), solved(), 1e-5)


def test_only_full_matrices_refuse_mps():
    class OnMps(torch.nn.Parameter):
        device = torch.device("mps", 0)

    for method in ALL_OPTIMIZERS:
        refuses = method is rl.RiemannianQuasiNewton
        with pytest.raises(ValueError, match="float64") if refuses else contextlib.nullcontext():
            method([OnMps(torch.zeros(5))])


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls.append((func.overloadpacket.__name__, args))
        return func(*args, **(kwargs or {}))

    def named(self, word):
        return [args for name, args in self.calls if word in name]


@pytest.mark.parametrize("step", [0.1, 10.0, 1e3, 1e5])
@pytest.mark.parametrize("shape", [(512, 3, 3), (64, 9, 4)])
def test_stiefel_steps_of_any_length_need_no_householder_qr(shape, step):
    manifold, start = geoopt.EuclideanStiefel(), orthonormal(*shape)
    x, pull = parameter(start, manifold, F32), normal(*shape, seed=1)
    x.grad = pull.float()
    with Operations() as operations:
        rl.RiemannianGD([x], line_search=rl.Constant(step)).step()
    assert not operations.named("qr")
    close(x.mT @ x, torch.eye(shape[-1]), 2e-6)
    close(x, manifold.retr(start, -step * manifold.proju(start, pull)), 1e-5 + 3e-6 * step)


def test_eigh_takes_a_large_batch_in_chunks(monkeypatch):
    monkeypatch.setattr(linalg, "_LARGEST_BATCH", 4)
    factors = normal(3, 3, 2, 4)
    with Operations() as operations:
        values, axes = linalg.eigh(factors @ factors.mT)
    assert max(args[0].shape[:-2].numel() for args in operations.named("eigh")) == 4
    close(axes * values.unsqueeze(-2) @ axes.mT, factors @ factors.mT)


def test_no_foreach_copy_mixes_dtypes():
    params = [parameter(normal(n), dtype=dtype) for n in (2, 3) for dtype in (F32, torch.float64)]
    with Operations() as operations:
        rl.minimize(lambda: sum(x.cosh().sum() for x in params), params)
    lists = [tensors for args in operations.named("foreach_copy") for tensors in args[:2]]
    assert all(len({tensor.dtype for tensor in each}) == 1 for each in lists)
    close(torch.cat(params), 0, 1e-3)


@pytest.mark.parametrize("name", ["Rotations", "Grassmann", "ComplexStiefel"])
def test_our_manifolds_make_valid_points_under_tf32(name):
    manifold = getattr(rl.manifolds, name)()
    with tf32():
        x = manifold.random(12, 12)
        points = x, manifold.projx(x + 0.1), manifold.retr(x, manifold.proju(x, x.flip(0)))
    for point in points:
        close(point.mH @ point, torch.eye(12), 5e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("function", [rl.minimize, rl.minimize_each])
def test_a_fit_through_cudnns_tf32_converges(function, seed):
    signals, truth = normal(6, 2, 40, seed=seed, dtype=F32), normal(1, 2, 7, seed=9, dtype=F32)
    targets = torch.conv1d(signals, truth) + 0.1 * normal(6, 1, 34, seed=8, dtype=F32)
    kernel = parameter(torch.zeros_like(truth))

    def loss():
        return (torch.conv1d(signals, kernel) - targets).square().mean((0, 2))

    with tf32_convolutions():
        assert function(loss, [kernel]).converged
    close(loss() / rl.minimize(loss, [kernel]).loss, 1, 2e-3)


def test_a_long_float32_dot_product_keeps_its_digits():
    v = torch.rand(2**24) + 0.5
    close(dot(v, v).double() / v.double().square_().sum(), 1, 2e-6)


def test_soap_makes_the_same_steps_on_a_device_without_eigh(monkeypatch):
    """There each call fails, and is repeated on the CPU."""

    def trained():
        x = parameter(normal(6, 4), dtype=F32)
        optimizer = rl.RiemannianSOAP([x])
        for _ in range(25):
            optimizer.step(Closure(lambda x: (x.cumsum(0) - 1).square().sum(), x))
        return x

    def every_other_eigh(a):
        calls.append(a)
        if len(calls) % 2:
            raise NotImplementedError("eigh is not implemented for the MPS device")
        return eigh(a)

    wanted, calls, eigh = trained(), [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", every_other_eigh)
    assert torch.equal(trained(), wanted) and calls
