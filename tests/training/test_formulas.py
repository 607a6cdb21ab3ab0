"""The directions, the rates and the moves, against torch, geoopt and plain reimplementations."""

import math

import geoopt
import pytest
import torch
from batches import each_method, noisy, train
from helpers import F32, F64, close, gradient_of, normal, orthonormal, parameter, unit
from hypothesis import given
from hypothesis import strategies as st

import torch_riemls as rl
from torch_riemls.training import rate, soap
from torch_riemls.training.kinds import kinds_of

C128 = torch.complex128


def linear(gradients):
    """Losses whose k-th gradients are these."""
    return lambda k: lambda x: (x * gradients[k].conj()).real.sum()


@pytest.mark.parametrize("dtype", [F64, C128])
def test_without_momentum_the_direction_is_torchs_adamw(dtype):
    x, twin = (parameter([0.0] * 4, dtype=dtype) for _ in range(2))
    loss = linear(normal(20, 4, dtype=dtype).index_fill(0, torch.tensor([1, 2, 9]), 0))
    options = {"betas": (0.0, 0.9), "weight_decay": 0.5}
    train(rl.LineSearchAdam([x], line_search=rl.Constant(0.05), **options), range(20), loss)
    train(torch.optim.AdamW([twin], 0.05, eps=0, **options), range(20), loss)
    close(x, twin, 1e-7)


@pytest.mark.parametrize("options", [{}, {"transport": "manifold"}], ids=["native", "adapted"])
def test_adam_on_spheres(options):
    """With geoopt's own transport, the entries of a point share one second moment."""
    sphere, x = geoopt.Sphere(), unit(3, 4)
    ours = parameter(x, sphere)
    train(rl.LineSearchAdam([ours], line_search=rl.Constant(0.1), **options), range(8))
    m = v = 0
    for k in range(1, 9):
        g = sphere.proju(x, gradient_of(noisy(k - 1), x))
        squares = g.square().mean(1, keepdim=True) if options else g.square()
        m, v = 0.9 * m + 0.1 * g, 0.98 * v + 0.02 * squares
        direction = (0.9 * m / (1 - 0.9**k) + 0.1 * g) / (v / (1 - 0.98**k)).sqrt() / math.sqrt(4)
        x = sphere.retr(x, -0.1 * sphere.proju(x, direction))
        m = sphere.proju(x, m) if options else m
    close(ours, x, 1e-6)


class PlainSOAP:
    """With the factors and the first moment in the matrix's own coordinates."""

    def __init__(self, like, betas, least_size):
        self.least_size = least_size
        self.betas, self.k, self.m, self.v = betas, 0, 0 * like, 0 * like.real
        self.bases = [torch.eye(n, dtype=like.dtype) for n in like.shape]
        self.norm = 0.0
        self.factors = [0 * basis for basis in self.bases]

    def inverse(self, side):
        q = self.bases[side]
        values = (q.mH @ self.factors[side] @ q).diagonal().real if self.k > 1 else q.real.sum(0)
        values = values / values.mean() + 1e-3
        return q / (values / values.mean()) @ q.mH

    def direction(self, g, refreshed):
        self.k += 1
        w1, w2, w = ((1 - b) / (1 - b**self.k) for b in (*self.betas, soap.FACTOR_BETA))
        sides = g, g.T
        grams = [h @ self.inverse(1 - i).T @ h.mH / h.shape[1] for i, h in enumerate(sides)]
        for side in range(2):
            self.factors[side] = (1 - w) * self.factors[side] + w * grams[side]
            if refreshed[side]:
                old, self.bases[side] = self.bases[side], torch.linalg.eigh(self.factors[side])[1]
                mixing = (old.mH @ self.bases[side]).abs().square()
                self.v = self.v @ mixing if side else mixing.T @ self.v
        q, p = self.bases
        self.m = (1 - w1) * self.m + w1 * g
        squares = (q.mH @ g @ p.conj()).abs().square() / (1 + g.is_complex())
        self.norm = math.sqrt((1 - w2) * self.norm**2 + w2 * g.norm() ** 2)
        epsilon = soap.Rotation.epsilon * self.norm / math.sqrt(g.numel())
        self.v = (1 - w2) * self.v + w2 * (squares + epsilon**2)
        blend = q.mH @ (self.betas[0] * self.m + (1 - self.betas[0]) * g) @ p.conj()
        direction = q @ (blend / self.v.sqrt()) @ p.T
        size = math.sqrt(direction.abs().square().mean() / (1 + g.is_complex()))
        return direction * min(max(self.least_size * min(1, 30 / self.k) / size, 1), 1.7)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("on_stiefel", [False, True], ids=["flat", "Stiefel"])
@pytest.mark.parametrize("is_wide", [False, True], ids=["narrow", "wide"])
def test_soap_is_a_plain_reimplementation(dtype, on_stiefel, is_wide, monkeypatch):
    monkeypatch.setattr(soap, "SAMPLE_INTERVAL", 1)
    # With these, some directions of a wide matrix are left alone, some raised, and some capped.
    monkeypatch.setattr(soap, "LEAST_SIZE", 0.6)
    monkeypatch.setattr(soap, "MOST_RAISED", 1.7)
    monkeypatch.setattr(soap, "FULLY_RAISED_STEPS", 30)
    monkeypatch.setattr(soap, "SHORT_BLOCK", 4 if is_wide else 5)
    x = orthonormal(5, 4, dtype=dtype) if on_stiefel else normal(5, 4, dtype=dtype) / 100
    stiefel = rl.manifolds.ComplexStiefel() if x.is_complex() else geoopt.Stiefel()
    ours = parameter(x, stiefel if on_stiefel else None)
    optimizer = rl.RiemannianSOAP([ours], betas=(0.8, 0.9), line_search=rl.Constant(0.02))
    gradients = normal(5, 5, seed=1, dtype=dtype) @ normal(40, 5, 4, seed=2, dtype=dtype)
    plain, bases, refreshes = PlainSOAP(x, (0.8, 0.9), 0.6 * is_wide), [0, 0], 0

    def tangent(v):
        return v - x @ (x.mH @ v + v.mH @ x) / 2 if on_stiefel else v

    for k, g in enumerate(gradients):
        state = train(optimizer, [k], linear(gradients)).state[ours]
        before, bases = bases, [state[f"{side}_basis"].clone() for side in ("left", "right")]
        refreshed = [bool((a != b).any()) for a, b in zip(before, bases, strict=True)]
        refreshes += sum(refreshed)
        step = -0.02 * tangent(plain.direction(tangent(g), refreshed))
        if on_stiefel:
            u, _, vh = torch.linalg.svd(x + step / math.sqrt(5), full_matrices=False)
        x = u @ vh if on_stiefel else x + step
        close(ours, x, 1e-6)
    assert 10 < refreshes < 40


@pytest.mark.parametrize("manifold", [None, geoopt.Stiefel()], ids=["flat", "Stiefel"])
@pytest.mark.parametrize("shape", [(6, 4), (12, 2)])
def test_rotating_a_problem_rotates_soaps_iterates_but_not_adams(manifold, shape):
    left, right = orthonormal(shape[0], shape[0], seed=1), orthonormal(shape[1], shape[1], seed=2)

    def distance(method):
        start = orthonormal(*shape)
        x, turned = parameter(start, manifold), parameter(left @ start @ right, manifold)
        train(method([x]), range(60))
        train(method([turned]), range(60), lambda k: lambda y: noisy(k)(left.T @ y @ right.T))
        return (left @ x @ right - turned).norm() / (x - start).norm()

    assert distance(rl.RiemannianSOAP) < 1e-5 and distance(rl.LineSearchAdam) > 1e-2


def test_the_rate_is_a_multiple_of_the_estimated_distance(monkeypatch):
    """With a low gain and free growth, neither the limit nor the cap on growth is met."""
    monkeypatch.setattr(rate, "GAIN", 1.5)
    monkeypatch.setattr(rate, "GROWTH", 1e9)
    x, gradients = parameter([0.0] * 5), 1 + 0.5 * normal(12, 5)
    optimizer, slope, v, history = rl.LineSearchAdam([x]), 0, 0, []
    for k, g in enumerate(gradients):
        slope = 0.9 * slope - 0.1 * g @ x.detach()
        distance = 0
        if k:
            one_norm = (v / (1 - 0.98**k)).sqrt().sum()
            distance = min(slope / (1 - 0.9**k), -g @ x.detach()) / one_norm
        history.append(train(optimizer, [k], linear(gradients)).state[x]["rate"].estimate)
        close(history[-1], max(*history[:-1], history[0], 1.5 * distance), 1e-10)
        v = 0.98 * v + 0.02 * g.square()
    assert history[-1] > 2 * history[0]


@pytest.mark.parametrize("is_tall", [True, False])
def test_a_long_side_is_rotated_in_blocks(is_tall, monkeypatch):
    """Turning each block of a problem turns the iterates. Mixing the blocks does not."""
    monkeypatch.setattr(soap, "LONGEST_BLOCK", 4)

    def distance(turn):
        def loss(k, turn):
            return lambda x: noisy(k)(turn.T @ (x if is_tall else x.T))

        start = normal(10, 3) / 10
        x, y = (parameter(each if is_tall else each.T) for each in (start, turn @ start))
        train(rl.RiemannianSOAP([x]), range(30), lambda k: loss(k, torch.eye(10, dtype=F64)))
        train(rl.RiemannianSOAP([y]), range(30), lambda k: loss(k, turn))
        return (turn @ x - y if is_tall else x @ turn.T - y).norm()

    blocks = [orthonormal(3, 3, seed=seed) for seed in range(3)]
    assert distance(torch.block_diag(*blocks, torch.eye(1, dtype=F64))) < 1e-6
    assert distance(orthonormal(10, 10)) > 1e-2


@pytest.mark.parametrize(
    ("shape", "manifold", "options", "sides"),
    [
        ((), None, {}, []),
        ((6,), None, {}, [(6, 6)]),
        ((4, 3, 2, 2), None, {}, [(4, 4), (12, 12)]),
        ((9, 3), None, {"max_side": 8}, [(3, 3)]),
        ((9, 3), None, {"max_side": 0}, []),
        ((600,), None, {}, []),
        ((1, 600), None, {}, [(600, 600)]),
        ((600, 2), None, {}, [(600, 600), (2, 2)]),
        ((600, 2), None, {"max_side": 512}, [(2, 2)]),
        ((1100, 2), None, {}, [(2, 2)]),
        ((1100, 100), None, {}, [(1098, 183), (100, 100)]),
        ((2, 4, 3), geoopt.Stiefel(), {}, [(2, 4, 4), (2, 3, 3)]),
        ((4, 3), geoopt.PoincareBall(), {}, []),
        ((4, 3), rl.manifolds.Box(-1, 1), {}, []),
    ],
)
def test_which_sides_are_rotated(shape, manifold, options, sides):
    start = 0.1 * normal(1, *shape)[0]
    x, twin = (parameter(manifold.projx(start) if manifold else start, manifold) for _ in range(2))
    state = train(rl.RiemannianSOAP([x], betas=(0.9, 0.9), **options), range(3)).state[x]
    train(rl.LineSearchAdam([twin], betas=(0.9, 0.9)), range(3))
    assert [value.shape for key, value in state.items() if key.endswith("_basis")] == sides
    assert torch.equal(x, twin) == (not sides)


@pytest.mark.parametrize("fault", ["exception", "nan"])
def test_a_failing_eigh_only_keeps_the_old_basis(fault, monkeypatch):
    def failing(matrices):
        if fault == "exception":
            raise torch.linalg.LinAlgError("did not converge")
        return matrices[..., 0] * math.nan, matrices * math.nan

    x = parameter(torch.zeros(3, 2, dtype=F64))
    optimizer = train(rl.RiemannianSOAP([x]), range(5))
    basis = optimizer.state[x]["left_basis"].clone()
    monkeypatch.setattr(torch.linalg, "eigh", failing)
    train(optimizer, range(5, 400))
    assert torch.equal(optimizer.state[x]["left_basis"], basis)
    close(x, 1, 0.15)


@each_method
def test_stacking_equal_tensors_changes_nothing(method, monkeypatch):
    def run():
        params = [parameter(orthonormal(4, 2, seed=i), geoopt.Stiefel()) for i in range(3)]
        params += [parameter(normal(3, seed=i) * 10**i) for i in range(3)]
        train(method(params, weight_decay=0.1), range(40))
        return torch.nn.utils.parameters_to_vector(params)

    stacked = run()
    monkeypatch.setattr("torch_riemls.training.buckets._CACHED_ENTRIES", 1)
    close(run(), stacked, 1e-8)


def moved(manifold, x, u, momentum=None):
    move = kinds_of([parameter(x, manifold)], "auto", "auto")[0].retraction
    x, u = x[None].clone(), u[None].clone()
    return move.step(x, u, -u, momentum)[0]


@given(
    st.sampled_from([(3, 1), (4, 4), (7, 3), (40, 40), (50, 33)]),
    st.sampled_from([F32, F64, C128]),
    st.floats(-4, 4),
)
def test_a_move_on_stiefel_is_a_factor_of_the_sum_and_stays_orthonormal(shape, dtype, power):
    x, u = orthonormal(*shape, dtype=dtype), normal(*shape, seed=1, dtype=dtype)
    u *= 10**power / u.norm()
    y = moved(rl.manifolds.ComplexStiefel() if x.is_complex() else geoopt.Stiefel(), x, u)
    tolerance = 5e-6 if dtype is F32 else 1e-13
    close(y.mH @ y, torch.eye(shape[1], dtype=dtype), tolerance)
    if u.norm() < 0.25:
        total = x + u - x @ (x.mH @ u + u.mH @ x) / 2
        factor = y.mH @ total  # Hermitian or triangular
        close(y @ factor, total, tolerance)
        close(factor, factor.mH if shape[1] < 10 else factor.triu(), tolerance)


@pytest.mark.parametrize(
    "manifold",
    [
        geoopt.PoincareBall(torch.tensor(0.6, dtype=F64)),
        geoopt.Lorentz(torch.tensor(2.5, dtype=F64)),
    ],
    ids=["ball", "Lorentz"],
)
def test_a_hyperbolic_move_is_geoopts_exponential_and_transport(manifold):
    x = manifold.projx(0.4 * normal(3, 4))
    u, m = (manifold.proju(x, 0.3 * normal(3, 4, seed=seed)) for seed in (1, 2))
    if isinstance(manifold, geoopt.PoincareBall):  # its `proju` divides by the metric
        u, m = 0.3 * normal(3, 4, seed=1), normal(3, 4, seed=2)
    geometry = kinds_of([parameter(x, manifold)], "auto", "auto")[0].geometry
    frame = geometry.frame(x)
    carried = geometry.encode(frame, m)[None].clone()
    y = moved(manifold, x, geometry.encode(frame, u), carried)
    close(y, manifold.expmap(x, u), 1e-7)
    close(geometry.decode(geometry.frame(y), carried[0]), manifold.transp(x, y, m), 1e-7)


def test_a_long_stack_moves_as_its_parts_do():
    x, u = orthonormal(9000, 4, 4), 0.01 * normal(9000, 4, 4, seed=1)
    close(moved(geoopt.Stiefel(), x, u)[::1000], moved(geoopt.Stiefel(), x[::1000], u[::1000]))
