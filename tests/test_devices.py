"""What can be shown about accelerators without one: where tensors are made, and host reads."""

import gc

import geoopt
import pytest
import torch
import zoo
from helpers import (
    F32,
    F64,
    OPTIMIZERS,
    TRAINING_OPTIMIZERS,
    Closure,
    covering,
    normal,
    orthonormal,
    parameter,
    unit,
)
from torch.overrides import TorchFunctionMode

import torch_riemls as rl

pytestmark = pytest.mark.cpu_only


@covering(name=zoo.NAMES, method=OPTIMIZERS)
def test_no_tensor_is_made_on_the_default_device(method, name):
    if name == "ProductManifold":  # geoopt's Cayley retraction makes its indices there
        name = "StereographicProductManifold"
    manifold, start, target = zoo.make(name)
    x, bias = parameter(start, manifold), parameter(normal(3))

    def loss(x, bias):
        return zoo.difference(name, x, target).square().sum() + bias.pow(4).sum()

    first = loss(x, bias).item()
    with torch.device("meta"):
        optimizer = method([{"params": [x]}, {"params": [bias]}], max_iter=5)
        optimizer.step(Closure(loss, x, bias))
        optimizer.load_state_dict(optimizer.state_dict())
        optimizer.param_groups[1]["lr"] = 0.5
        optimizer.step(Closure(loss, x, bias))
    assert loss(x, bias).item() == optimizer.report.loss < first / 3


class HostReads(TorchFunctionMode):
    READS = {"item", "tolist", "numpy", "cpu", "equal", "allclose", "nonzero"}
    READS |= {"__bool__", "__float__", "__int__", "__index__"}
    READS |= {f"linalg_{name}" for name in ("cholesky", "solve", "inv", "eigh", "eigvalsh", "svd")}
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in self.READS
        return func(*args, **(kwargs or {}))


KINDS = {
    "euclidean": lambda seed: parameter(normal(30, seed=seed)),
    "sphere": lambda seed: parameter(unit(30, seed=seed), geoopt.Sphere()),
    "stiefel": lambda seed: parameter(orthonormal(15, 2, seed=seed), geoopt.Stiefel()),
}


def count_reads(method, kind, tensors, dtype, steps=1, **options):
    params = torch.nn.ParameterList(KINDS[kind](seed) for seed in range(tensors)).to(dtype)
    weights = normal(30 * tensors, dtype=dtype).mul(2).exp()

    def loss(*xs):
        return weights @ (torch.cat([x.flatten() for x in xs]) - 0.1).square()

    optimizer, closure = method(params, max_iter=30 // steps, **options), Closure(loss, *params)
    with HostReads() as reads:
        for _ in range(steps):
            optimizer.step(closure)
    return reads.count, closure.calls


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("history", "tensors"), [(3, 1), (100, 1), (100, 25)])
@pytest.mark.parametrize(("dtype", "steps"), [(F64, 1), (F32, 1), (F64, 30)])
def test_host_reads_are_few(kind, history, tensors, dtype, steps):
    reads, calls = count_reads(
        rl.RiemannianLBFGS, kind, tensors, dtype, steps, history_size=history
    )
    assert calls <= reads <= 2 * calls + 2 * 30


def test_the_counter_sees_the_reads_of_torchs_lbfgs():
    reads, calls = count_reads(
        torch.optim.LBFGS, "euclidean", 1, F64, line_search_fn="strong_wolfe"
    )
    assert reads > 2 * calls + 2 * 30


def test_trials_do_not_pile_up():
    size, alive = 2**17 + 1, []

    class Many(rl.LineSearch):
        def search(self, line):
            for k in range(1, 21):
                line.value(k / 40)
            tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
            alive.extend({t.data_ptr() for t in tensors if t.numel() == size})
            return 0.5

    x = parameter(normal(size))
    optimizer = rl.RiemannianGD([x], line_search=Many())
    optimizer.step(lambda: (loss := x @ x / 2).backward() or loss)
    assert 3 <= len(alive) <= 10


def test_lbfgs_holds_its_history_and_at_most_eight_more_vectors_during_a_trial():
    size, history, copies = 2**17 + 1, 3, []
    x, curvature = parameter(normal(size), dtype=F32), torch.logspace(0, 3, size)

    def alive():
        tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
        storages = [t.untyped_storage() for t in tensors if t.numel() >= size]
        return sum({s.data_ptr(): s.nbytes() // (4 * size) for s in storages}.values())

    def closure():
        copies.append(alive() - before)
        loss = curvature @ x.square()
        loss.backward()
        return loss.detach()

    gc.collect()
    before = alive()
    rl.RiemannianLBFGS([x], history_size=history, max_iter=5).step(closure)
    assert max(copies) <= 2 * history + 8
    assert 2 * history < copies[-1] <= 2 * history + 5  # nothing is left of earlier iterations


MANY = {
    "equal balls": lambda i: parameter([0.0] * 3, geoopt.PoincareBall()),
    "unequal balls": lambda i: parameter([0.0] * 3, geoopt.PoincareBall(1 + i / 50)),
    "hyperboloids": lambda i: parameter([1.0] + [0.0] * (i + 1), geoopt.Lorentz()),
    "spd": lambda i: parameter(torch.eye(1 + i % 9), geoopt.SymmetricPositiveDefinite(), F64),
    "stiefel": lambda i: parameter(torch.eye(i + 2, 2), geoopt.Stiefel(), F64),
}


@pytest.mark.parametrize("kind", MANY)
def test_host_reads_do_not_grow_with_the_number_of_manifolds(kind):
    """torch's own reads within `eigh` aside: SPD matrices need one call for each shape."""

    def reads(count):
        params = [MANY[kind](i) for i in range(count)]
        closure = Closure(lambda *xs: sum((x - 0.3).square().sum() for x in xs), *params)
        optimizer = rl.RiemannianGD(params, max_iter=2, line_search=rl.Constant(0.01))
        optimizer.step(closure)
        with HostReads() as counter:
            counter.READS = counter.READS - {"linalg_eigh"}
            optimizer.step(closure)
        return counter.count

    assert 0 < reads(20) <= reads(2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_closure", [False, True])
def test_adam_reads_once_in_a_step(kind, has_closure):
    params = torch.nn.ParameterList(KINDS[kind](seed) for seed in range(5)).float()
    closure = Closure(lambda *xs: sum((x - 0.1).pow(4).sum() for x in xs), *params)
    optimizer, counts = rl.LineSearchAdam(params, weight_decay=0.01), []
    for _ in range(12):
        if not has_closure:
            closure()
        with HostReads() as reads:
            optimizer.step(closure if has_closure else None)
        counts.append(reads.count)
    assert set(counts[1:]) == {1}


@pytest.mark.parametrize("name", [name for name in zoo.NAMES if name != "ProductManifold"])
@pytest.mark.parametrize("method", TRAINING_OPTIMIZERS)
def test_training_makes_no_tensor_on_the_default_device(method, name):
    manifold, start, _ = zoo.make(name)
    params = [parameter(start, manifold), parameter(start, manifold), parameter(normal(3))]
    with torch.device("meta"):
        optimizer = method(params)
        for _ in range(5):
            for param in params:
                param.grad = param.detach().flip(0).sin()
            optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
    assert params[0].isfinite().all() and not torch.equal(params[0], start)
