"""L-BFGS against the two-loop recursion."""

import geoopt
import numpy as np
import pytest
import torch
from helpers import (
    F64,
    Closure,
    close,
    definite,
    gradient_of,
    iterates,
    normal,
    parameter,
    saved_memory,
    solve,
    unit,
)
from plain_methods import (
    FIXED,
    LBFGS,
    STEP,
    N,
    convex,
    identity,
    plain_lbfgs,
    quadratic,
    start,
    two_loop,
)

import torch_riemls as rl
from torch_riemls.space.product import Space


@pytest.mark.parametrize("history", [1, 3, 100])
@pytest.mark.parametrize("scale", [1.0, 0.5, None])
def test_the_compact_form_equals_the_two_loop_recursion(history, scale):
    got = iterates(LBFGS, convex, start(), 12, history_size=history, initial_scale=scale, **FIXED)
    close(got, plain_lbfgs(convex, start(), 12, history, scale))


def test_the_default_smooths_gamma_after_12_pairs_and_doubles_it_between_20_and_30():
    size = 60
    a, x = definite(size, condition=1e3), normal(size)
    got = iterates(LBFGS, lambda x: x @ a @ x / 2e3, x, 35, **FIXED)
    pairs, gamma = [], 1.0
    for count, point in enumerate(got[1:], 1):
        s = -STEP * two_loop(a @ x / 1e3, pairs, gamma * torch.eye(size, dtype=F64))
        x, y = x + s, a @ s / 1e3
        close(point, x)
        pairs.append((s, y))
        fresh = s @ y / (y @ y) * np.interp(count, [20, 30], [1, 2])
        gamma = max(fresh, (gamma * fresh).sqrt()) if count > 12 else fresh


def test_the_float32_history_of_a_large_problem_gives_the_same_steps_at_any_scale():
    def spread(x):
        return convex(x.view(-1, N).sum(0) / 64)  # 64² copies make this an isometry

    wanted = plain_lbfgs(convex, start(), 8, history=3)
    for scale in (1.0, 1e60):
        x = parameter(start().repeat(64**2) / 64)
        search = rl.Constant(STEP / scale)
        optimizer = LBFGS([x], max_iter=1, history_size=3, line_search=search)
        for _ in range(8):
            optimizer.step(Closure(lambda x, scale=scale: scale * spread(x), x))
            optimizer.line_search = rl.Constant(STEP)
        close(x[:N] * 64, wanted[-1], 1e-4)
        assert saved_memory(optimizer)["direction"]["s"].itemsize == 4
    options = {"history_size": 3, "compress_history": False, **FIXED}
    close(iterates(LBFGS, spread, start().repeat(64**2) / 64, 8, **options)[:, :N] * 64, wanted)


@pytest.mark.parametrize("distance", [1e3, 1e6, 1e9])
def test_a_float32_history_sees_a_change_that_is_small_beside_the_gradient(distance):
    target = distance * normal(2**14)
    x = parameter(torch.zeros_like(target))
    solve(LBFGS, lambda x: (x - target).square().sum(), x, max_iter=2, line_search="armijo")
    close(x / distance, target / distance, 1e-3)  # one exact pair makes the second step Newton's


def test_a_history_that_is_swept_in_slabs_gives_the_same_steps(monkeypatch):
    monkeypatch.setattr("torch_riemls.directions.history._CACHED_BYTES", 32)
    size = 101  # the last slab is narrower than the others
    a, x, pairs = definite(size), normal(size), []
    for point in iterates(LBFGS, lambda x: x @ a @ x / 2, x, 8, history_size=3, **FIXED)[1:]:
        s, y = pairs[-1] if pairs else (x, x)
        s = -STEP * two_loop(a @ x, pairs[-3:], s @ y / (y @ y) * torch.eye(size, dtype=F64))
        pairs.append((s, a @ s))
        close(point, x := x + s)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("scale", [2.0**-60, 2.0**-33, 2.0**33, 2.0**60])
def test_the_steps_do_not_depend_on_the_scale_of_the_loss(dtype, scale):
    """At 2^±33 the gradient's norm crosses the bound from which vectors are rescaled."""

    def run(scale):
        x = parameter(start(), dtype=dtype)
        solve(LBFGS, lambda x: scale * convex(x.double()).to(dtype), x, max_iter=6)
        return x

    close(run(scale), run(1.0), 1e-5 if dtype == torch.float32 else 1e-13)


@pytest.mark.parametrize("locking", [False, True])
@pytest.mark.parametrize("options", [{"transport": "manifold"}, {"reproject": True}, {}])
def test_lbfgs_on_the_sphere(options, locking):
    """The adapter moves the history, `reproject` projects it, and by default it stays as it is."""
    sphere, x, pairs = geoopt.Sphere(), unit(N), []
    points = [x]
    for _ in range(7):
        g = sphere.proju(x, gradient_of(quadratic, x))
        gamma = pairs[-1][2] if pairs else 1.0
        d = sphere.proju(x, -two_loop(g, [pair[:2] for pair in pairs], gamma * identity()))
        new = sphere.retr(x, STEP * d)
        velocity = torch.func.jvp(sphere.projx, (x + STEP * d,), (d,))[1]
        beta = d.norm() / velocity.norm() if locking else 1
        if options:
            pairs = [(sphere.proju(new, s), sphere.proju(new, y), c) for s, y, c in pairs]
        if "transport" in options:
            d, g = sphere.proju(new, d), sphere.proju(new, g)
        s, y = STEP * d, sphere.proju(new, gradient_of(quadratic, new)) / beta - g
        pairs = [*pairs, (s, y, s @ y / (y @ y))][-3:] if s @ y > 0 else pairs
        points.append(x := new)
    got = iterates(
        LBFGS, quadratic, unit(N), 7, sphere, history_size=3, locking=locking, **options, **FIXED
    )
    close(got, torch.stack(points), 1e-8)


def test_a_long_step_on_the_sphere_is_stored_as_its_chord():
    x = parameter([1.0, 0.0], geoopt.Sphere())
    optimizer = LBFGS([x], max_iter=1, line_search=rl.Constant(4 / 3))
    optimizer.step(Closure(lambda x: -x[1], x))
    close(x, [0.6, 0.8])
    (s,) = saved_memory(optimizer)["direction"]["s"]
    close(s * 5**0.5, [-1, 2])


def test_a_memory_whose_steps_are_cut_to_slivers_is_dropped():
    seen = []

    class Slivers(rl.LineSearch):
        def search(self, line):
            seen.append(line.quasi_newton)
            line.value(line.initial_step)
            return 1e-5 * line.initial_step

    solve(LBFGS, convex, parameter(start()), max_iter=5, line_search=Slivers())
    assert seen == [False, True, True, False, True]


@pytest.mark.parametrize(("first_step", "pairs"), [(4 / 3, 1), (0.9, 2)])
@pytest.mark.parametrize(
    ("point", "manifold"), [([1.0, 0.0], geoopt.Sphere()), ([[1.0], [0.0]], geoopt.Stiefel())]
)
def test_the_pair_of_a_long_turn_serves_one_direction(point, manifold, first_step, pairs):
    x = parameter(point, manifold)
    optimizer = LBFGS([x], max_iter=1)
    for step in (first_step, 0.1):
        optimizer.line_search = rl.Constant(step)
        optimizer.step(Closure(lambda x: -x[1].sum(), x))
    assert len(saved_memory(optimizer)["direction"]["s"]) == pairs


def pairs_after(loss, x, iterations, steps=1, **options):
    """How many pairs are held in the end. Each step is made by a new optimizer."""
    state = None
    for _ in range(steps):
        optimizer = LBFGS([x], max_iter=iterations // steps, initial_scale=1, **options)
        optimizer.load_state_dict(state or optimizer.state_dict())
        optimizer.step(Closure(loss, x))
        state = optimizer.state_dict()
    return len(saved_memory(optimizer)["direction"]["s"])


def ill_conditioned():
    """A loss of 12,000 unknowns, with a few directions of far higher curvature than the others."""
    curvature = torch.arange(1, 12_001, dtype=F64) ** -4.0
    return lambda x: curvature @ x.square(), parameter(normal(12_000))


def test_a_large_smooth_field_keeps_few_pairs_unless_it_is_told_otherwise():
    def loss(x):
        return x.diff().square().sum() + x.square().sum() / 10

    assert pairs_after(loss, parameter(normal(12_000)), 30) < 20
    assert pairs_after(loss, parameter(normal(12_000)), 30, history_size=100) == 30
    assert pairs_after(loss, parameter(normal(1000)), 30) == 30


def test_an_ill_conditioned_problem_keeps_many_pairs_and_resumes_exactly():
    (loss, whole), (_, resumed) = ill_conditioned(), ill_conditioned()
    assert pairs_after(loss, whole, 60) == pairs_after(loss, resumed, 60, steps=12) > 30
    assert torch.equal(whole, resumed)


def test_after_the_weights_are_replaced_a_lengthened_history_is_as_new():
    (loss, used), (_, new) = ill_conditioned(), ill_conditioned()
    optimizer = LBFGS([used], max_iter=50, initial_scale=1)
    optimizer.step(Closure(loss, used))
    used.data.copy_(new)
    optimizer.step(Closure(loss, used))
    pairs_after(loss, new, 50)
    assert torch.equal(used, new)


def test_a_lengthened_history_gives_the_steps_of_the_two_loop_recursion(monkeypatch):
    monkeypatch.setattr("torch_riemls.directions.lbfgs._default_lengths", lambda *_: (4, 100))
    monkeypatch.setattr("torch_riemls.directions.history._ILL_CONDITIONED", 2)
    got = iterates(LBFGS, convex, start(), 12, initial_scale=1, **FIXED)
    close(got, plain_lbfgs(convex, start(), 12, 100, 1.0))


def test_products_with_a_very_long_history_are_summed_in_pieces(monkeypatch):
    monkeypatch.setattr("torch_riemls.directions.history.LONGEST_SUM", 3)
    x = parameter(start(), dtype=torch.float32)
    solve(LBFGS, lambda x: convex(x.double()), x, max_iter=6, **FIXED)
    close(x, plain_lbfgs(convex, start(), 6, 100, 1.0)[-1], 1e-4)


@pytest.mark.parametrize("size", [700_000, 6_700_000, 10**9])
def test_the_default_history_fills_512_mib_and_has_at_least_ten_pairs(size):
    x = parameter(torch.empty(size, device="meta"))
    direction = LBFGS([x], initial_scale=1).make_direction(Space([x], ["x"]), None)
    assert direction._history.capacity == max(512 * 2**20 // (2 * 4 * size), 10)
