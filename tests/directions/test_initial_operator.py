"""Which initial operator L-BFGS uses, and what it gains."""

import logging
import math
from pathlib import Path

import geoopt
import pytest
import torch
from helpers import (
    F32,
    F64,
    Closure,
    close,
    definite,
    normal,
    orthonormal,
    parameter,
    same,
    saved_memory,
    solve,
    unit,
)

import torch_riemls as rl
from torch_riemls.directions.initial.kronecker import KroneckerScaling

LBFGS = rl.RiemannianLBFGS
SHAPE = 20, 10


@pytest.fixture
def used(caplog):
    """Gives the operators that the log has named since the last call."""
    caplog.set_level(logging.DEBUG, "torch_riemls")

    def names():
        found = [each.args[0] for each in caplog.records if "initial operator:" in each.msg]
        caplog.clear()
        return found

    return names


def matrix_fit(target, dtype=F64):
    """A quadratic with its minimum of 0 at the target, and a Kronecker product as its Hessian."""
    left, right = (definite(n, n, 1e3).to(dtype) for n in target.shape)
    return lambda x: ((left @ (x - target) @ right) * (x - target)).sum()


def evaluations(loss, *params, at_most=1000, goal=1e-8, **options):
    """Until the goal is reached; `inf` if that takes more than the given number."""
    report = solve(LBFGS, loss, *params, max_eval=int(at_most), stop=rl.LossBelow(goal), **options)
    return report.evaluations if report.loss < goal else math.inf


def saves(factor, count, other=1, **options):
    """Whether the default needs this many times fewer evaluations than another `initial_scale`."""
    needed = count(**options)
    assert needed < math.inf
    return count(initial_scale=other, at_most=factor * needed, **options) == math.inf


KINDS = {
    "flat": lambda: (None, normal(*SHAPE)),
    "spheres": lambda: (geoopt.Sphere(), unit(*SHAPE)),
    "stiefel": lambda: (geoopt.Stiefel(), orthonormal(*SHAPE)),
    "bounds": lambda: (rl.manifolds.Box(-1.0, 1.0), normal(*SHAPE).clamp(-1, 1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_with_structure_gets_kronecker_factors(kind, used):
    manifold, target = KINDS[kind]()
    start = target + 0.01 * normal(*SHAPE, seed=1)
    start = manifold.projx(start) if manifold else start
    loss = matrix_fit(target)

    def count(**options):
        return evaluations(loss, parameter(start, manifold), **options)

    assert saves(2, count, ("scalar", "blocks"))
    assert used().count("kronecker") == 1


def test_a_network_ends_far_lower():
    inputs = torch.linspace(-2, 2, 64, dtype=F64)[:, None]

    def loss(a, b, c, d):
        return (((inputs @ a + b).tanh() @ c).tanh() @ d - (4 * inputs[:, 0]).sin()).square().mean()

    def lowest(scale):
        weights = normal(1, 24), normal(24, seed=1), normal(24, 24) / 5, normal(24, seed=2) / 5
        return solve(LBFGS, loss, *map(parameter, weights), max_iter=200, initial_scale=scale).loss

    assert lowest("auto") < lowest(1) / 10


def test_without_structure_the_factors_are_tried_and_cost_little(used):
    hessian = definite(400, condition=300)

    def count(**options):
        x = parameter(normal(20, 20))
        return evaluations(lambda x: x.flatten() @ hessian @ x.flatten(), x, goal=1e-14, **options)

    automatic = count()
    assert used() == ["kronecker", "scalar"]
    assert automatic < 1.1 * count(initial_scale="scalar") < math.inf


def test_scales_that_predict_badly_are_dropped(used):
    """The points of a smooth field are alike, but a few pairs make them look different."""
    seen, is_known = unit(20, 20, 3), normal(20, 20, 1, seed=1) > 2

    def loss(x):
        roughness = sum(x.diff(dim=d).square().sum() for d in (0, 1))
        return roughness + (is_known * (x - seen)).square().sum()

    def count(scale):
        x = parameter(unit(3).expand(20, 20, 3), geoopt.Sphere())
        return solve(LBFGS, loss, x, initial_scale=scale, tolerance_grad=1e-3).evaluations

    automatic = count("auto")
    assert used()[:2] == ["blocks", "scalar"]
    assert automatic < count("blocks") / 1.2
    assert used() == ["blocks"]


def test_factors_that_start_slowly_are_kept_on_a_two_sided_regression(used):
    left = normal(150, 100) * torch.logspace(0, -1, 100, dtype=F64) @ orthonormal(100, 100)
    right, target = normal(80, 120, seed=1), normal(100, 80, seed=2)
    x = parameter(torch.zeros_like(target))
    evaluations(lambda x: (left @ (x - target) @ right).square().mean(), x)
    assert used() == ["kronecker"]
    close(x, target, 1e-3)


def test_an_ill_conditioned_problem_does_not_wait_for_the_factors():
    inputs = normal(100, 60).cumsum(1).cumsum(1) / 100
    targets = inputs @ normal(60, 60, seed=1)

    def count(**options):
        x = parameter(torch.zeros(60, 60, dtype=F64))
        return evaluations(lambda x: (inputs @ x - targets).square().mean(), x, **options)

    assert count() < 1.5 * count(initial_scale="kronecker") < math.inf


def test_a_history_of_one_pair_still_gains_from_the_factors():
    loss = matrix_fit(normal(*SHAPE))

    def count(**options):
        return evaluations(loss, parameter(normal(*SHAPE, seed=1)), history_size=1, **options)

    assert saves(2, count, "scalar")


def test_each_tensor_gets_a_scale_of_its_own():
    first, second = 1e3 * definite(30), definite(30, seed=1)

    def count(**options):
        a, b = parameter(normal(30)), parameter(normal(30, seed=1))
        return evaluations(lambda a, b: a @ first @ a + b @ second @ b, a, b, **options)

    assert saves(3, count, history_size=8)


def test_tensors_that_are_alike_are_not_scaled(used):
    curvature, params = (
        definite(200, condition=1e4),
        [parameter(normal(200, seed=k)) for k in (0, 1)],
    )
    solve(LBFGS, lambda a, b: a @ curvature @ a + b @ curvature @ b, *params, max_iter=40)
    assert used() == []


@pytest.mark.parametrize(("columns", "gain"), [(4, 1.5), (20, 2)])
def test_ordered_eigenvectors_take_fewer_evaluations(columns, gain):
    a, weights = definite(20, condition=1e3), torch.arange(columns, 0, -1)
    optimum = -torch.linalg.eigvalsh(a).flip(0)[:columns] @ weights.to(F64)

    def count(**options):
        x = parameter(orthonormal(20, columns, seed=1), geoopt.Stiefel())
        return evaluations(lambda x: -(x * (a @ x) * weights).sum(), x, **options)

    assert saves(gain, count, goal=optimum.item() * (1 - 1e-10))


def two_tensors():
    fit, curvature = matrix_fit(normal(*SHAPE)), 1e5 * definite(30)

    def loss(x, bias):
        return fit(x) + bias @ curvature @ bias

    return loss, parameter(normal(*SHAPE, seed=1)), parameter(normal(30))


@pytest.mark.parametrize(
    ("scale", "wanted"),
    [("scalar", []), (["scalar"], []), ("blocks", ["blocks"]), ("kronecker", ["kronecker"])],
)
def test_one_name_forces_its_operator(scale, wanted, used):
    solve(LBFGS, *two_tensors(), max_iter=40, initial_scale=scale)
    assert used() == wanted


@pytest.mark.parametrize("forbidden", ["scalar", "blocks", "kronecker"])
def test_a_name_that_is_left_out_is_never_chosen(forbidden, used):
    allowed = {"scalar", "blocks", "kronecker"} - {forbidden}
    solve(LBFGS, *two_tensors(), max_iter=150, initial_scale=allowed)
    assert allowed - {"scalar"} <= set(used()) <= allowed


@pytest.mark.parametrize("scale", ["kroneker", (), ("blocks", 1), ["auto"]])
def test_a_wrong_name_is_refused(scale):
    with pytest.raises(ValueError, match=r"initial_scale.*kronecker"):
        LBFGS([parameter(normal(3))], initial_scale=scale)


def test_forcing_needs_a_native_manifold():
    x = parameter(unit(4), geoopt.Sphere())
    with pytest.raises(ValueError, match="Sphere, which is adapted"):
        solve(LBFGS, lambda x: x[0], x, initial_scale="kronecker", transport="manifold")
    assert torch.equal(x, unit(4))


def test_the_rates_of_groups_compose_with_the_scaling():
    def count(rate):
        loss, x, bias = two_tensors()
        groups = [{"params": [x]}, {"params": [bias], "lr": rate}]
        optimizer = LBFGS(groups, max_iter=1000, stop=rl.LossBelow(1e-8))
        optimizer.step(Closure(loss, x, bias))
        assert optimizer.report.loss < 1e-8
        return optimizer.report.evaluations

    assert count(0.1) < 1.5 * count(1.0)


def test_the_factors_learn_what_a_diagonal_preconditioner_leaves():
    """Only the preconditioner knows the scale of each entry, which no Kronecker product has."""
    weights, fit = normal(*SHAPE, seed=2).mul(0.3).exp(), matrix_fit(torch.zeros(SHAPE, dtype=F64))

    def count(**options):
        return evaluations(lambda x: fit(weights * x), parameter(normal(*SHAPE)), **options)

    assert saves(2, count, preconditioner=lambda points, vectors: [vectors[0] / weights**2])


def test_the_factors_learn_the_side_that_a_preconditioner_leaves():
    fit, inverse = matrix_fit(torch.zeros(SHAPE, dtype=F64)), definite(10, 10, 1e3).inverse()
    rows = definite(20, 20, 300)

    def count(**options):
        return evaluations(lambda x: fit(rows @ x), parameter(normal(*SHAPE, seed=1)), **options)

    assert saves(2, count, preconditioner=lambda points, vectors: [vectors[0] @ inverse])


def test_a_good_preconditioner_is_kept():
    hessian = definite(200, condition=1e6)
    inverse = torch.linalg.inv(hessian + 100 * torch.eye(200))

    def count(scale):
        options = {"preconditioner": lambda _, v: [(inverse @ v[0].flatten()).view(SHAPE)]}
        x = parameter(normal(*SHAPE))
        return evaluations(
            lambda x: x.flatten() @ hessian @ x.flatten(), x, initial_scale=scale, **options
        )

    assert count("auto") <= 1.1 * count(1) < math.inf


@pytest.mark.parametrize("mixing", [0.0, 0.1])
def test_entries_that_a_preconditioner_holds_stay_fixed(mixing):
    def masked(points, vectors):
        v = vectors[0] * is_free
        return [(v + mixing * v.flip(0)) * is_free]

    start, is_free = normal(*SHAPE, seed=1), normal(*SHAPE, seed=2) > -1
    options = {"preconditioner": masked, "initial_scale": "kronecker"}
    solve(LBFGS, matrix_fit(normal(*SHAPE)), x := parameter(start), max_iter=30, **options)
    assert torch.equal(x != start, is_free)


def test_a_factorization_that_fails_leaves_the_scalar(used, monkeypatch):
    def fail(matrix):
        raise torch.linalg.LinAlgError

    def run(scale):
        x = parameter(orthonormal(24, 4, seed=1), geoopt.Stiefel())
        solve(LBFGS, matrix_fit(orthonormal(24, 4)), x, max_iter=30, initial_scale=scale)
        return x

    monkeypatch.setattr(torch.linalg, "eigh", fail)
    assert same([run("kronecker"), run("blocks")], [run("scalar")] * 2)
    assert used() == []


def test_an_operator_that_is_not_finite_gives_way_to_the_scalar(used, monkeypatch):
    loss, *params = two_tensors()
    optimizer = LBFGS(params, max_iter=15, initial_scale="kronecker")
    optimizer.step(Closure(loss, *params))
    fit = KroneckerScaling.fit

    def spoiling_fit(self, here, newest):
        fit(self, here, newest)
        self._stacks[0].squares.mul_(torch.nan)
        return True

    monkeypatch.setattr(KroneckerScaling, "fit", spoiling_fit)
    optimizer.param_groups[0]["max_iter"] = 10
    optimizer.step(Closure(loss, *params))
    assert used() == ["kronecker", "scalar"]
    assert len(saved_memory(optimizer)["direction"]["s"]) == 25


def test_a_run_goes_on_after_an_interrupt_within_a_fit(monkeypatch):
    def interrupted(self, here, newest):
        self.restore(None)
        raise KeyboardInterrupt

    loss, *params = two_tensors()
    optimizer = LBFGS(params, max_iter=12, initial_scale="kronecker")
    optimizer.step(Closure(loss, *params))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(KroneckerScaling, "fit", interrupted)
        optimizer.step(Closure(loss, *params))
    optimizer.param_groups[0]["max_iter"] = 400
    optimizer.step(Closure(loss, *params))
    assert optimizer.report.loss < 1e-8


@pytest.mark.parametrize(("dtype", "rate"), [(F32, 1.0), (F64, 0.5)])
def test_a_run_resumes_exactly_through_every_choice(dtype, rate, used):
    fit = matrix_fit(normal(*SHAPE).to(dtype), dtype)

    def run(steps):
        x, bias = parameter(normal(*SHAPE, seed=1), dtype=dtype), parameter(normal(30), dtype=dtype)
        state = None
        for _ in range(steps):
            groups = [{"params": [x]}, {"params": [bias], "lr": rate}]
            optimizer = LBFGS(groups, max_iter=120 // steps)
            optimizer.load_state_dict(state or optimizer.state_dict())
            optimizer.step(Closure(lambda x, bias: fit(x) + bias.pow(4).sum() * 1e3, x, bias))
            state = optimizer.state_dict()
        return x, bias

    assert same(run(1), run(12))
    assert {"blocks", "kronecker"} <= set(used())


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_choice_does_not_depend_on_the_scale_of_the_loss(scale, used):
    fit = matrix_fit(normal(*SHAPE).float(), F32)
    x = parameter(normal(*SHAPE, seed=1), dtype=F32)
    solve(LBFGS, lambda x: scale * fit(x), x, max_iter=300)
    assert "kronecker" in used()
    close(x, normal(*SHAPE), 1e-3)


def test_factors_that_were_made_in_inference_mode_can_go_on_outside_it():
    loss, *params = two_tensors()
    optimizer = LBFGS(params, max_iter=20, initial_scale="kronecker")
    optimizer.step(Closure(loss, *params))
    before = optimizer.report.loss
    optimizer.line_search = type("Mine", (rl.StrongWolfe,), {"__module__": __name__})()
    optimizer.step(Closure(loss, *params))
    assert optimizer.report.loss < before / 2


@pytest.mark.cpu_only
@pytest.mark.parametrize("method", [LBFGS, rl.RiemannianQuasiNewton])
def test_scales_that_release_0_2_fitted_are_used(method):
    """The file has its state after 11 iterations, and its weights then and 9 iterations later."""
    saved = torch.load(Path(__file__).with_name("scaled_by_0_2.pt"), weights_only=True)
    weights, state, later = saved[method.__name__]
    params = parameter(weights[0], geoopt.Stiefel()), parameter(weights[1])
    optimizer = method(params)
    optimizer.load_state_dict(state)
    optimizer.param_groups[0]["max_iter"] = 9
    rows, columns = torch.arange(12.0, dtype=F64), torch.arange(3.0, dtype=F64)

    def loss(x, bias):
        return (rows.square() @ x.square()) @ (columns + 1) + 1e-2 * (rows + 1) @ bias.square()

    optimizer.step(Closure(loss, *params))
    if method is LBFGS:
        close(*(torch.cat([each.flatten() for each in run]) for run in (params, later)), 1e-8)
    else:  # the release rebuilt its matrix in between, so only the decrease is alike
        assert loss(*weights) - loss(*params) > 0.9 * (loss(*weights) - loss(*later)) > 0
