"""Which initial operator L-BFGS uses, and what it gains."""

import logging
import math
from pathlib import Path
from types import SimpleNamespace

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
from torch_riemls.directions.initial.candidate import PERIOD
from torch_riemls.directions.initial.kronecker import KroneckerScaling
from torch_riemls.directions.initial.selection import NewPair, Selection

LBFGS = rl.RiemannianLBFGS
SHAPE = 24, 12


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


def evaluations(loss, *params, **options):
    report = solve(LBFGS, loss, *params, max_iter=1200, stop=rl.LossBelow(1e-8), **options)
    return report.evaluations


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
    fast = evaluations(matrix_fit(target), x := parameter(start, manifold))
    assert used()[-1] == "kronecker"
    close(x, target, 1e-4)
    without = {"initial_scale": ("scalar", "blocks")}
    assert fast < evaluations(matrix_fit(target), parameter(start, manifold), **without) / 2
    assert "kronecker" not in used()


def test_a_network_ends_far_lower():
    inputs = torch.linspace(-2, 2, 64, dtype=F64)[:, None]

    def loss(a, b, c, d):
        return (((inputs @ a + b).tanh() @ c).tanh() @ d - (4 * inputs[:, 0]).sin()).square().mean()

    def lowest(scale):
        weights = normal(1, 24), normal(24, seed=1), normal(24, 24) / 5, normal(24, seed=2) / 5
        return solve(LBFGS, loss, *map(parameter, weights), max_iter=400, initial_scale=scale).loss

    assert lowest("auto") < lowest(1) / 10


def test_without_structure_the_factors_are_seldom_tried_and_not_kept(used, monkeypatch):
    fits, fit = [], KroneckerScaling.fit
    monkeypatch.setattr(KroneckerScaling, "fit", lambda *a: fits.append(1) or fit(*a))
    hessian = definite(400, condition=1e4)

    def count(scale):
        x = parameter(normal(20, 20))
        return evaluations(lambda x: x.flatten() @ hessian @ x.flatten(), x, initial_scale=scale)

    automatic = count("auto")
    assert automatic < 1.1 * count("scalar")
    assert 0 < PERIOD * len(fits) < automatic / 10 and used()[-1] == "scalar"


def test_scales_that_predict_badly_are_dropped(used):
    """The points of a smooth field are alike, but a few pairs make them look different."""
    seen, is_known = unit(30, 30, 3), normal(30, 30, 1, seed=1) > 2

    def loss(x):
        roughness = sum(x.diff(dim=d).square().sum() for d in (0, 1))
        return roughness + (is_known * (x - seen)).square().sum()

    def count(scale):
        x = parameter(unit(3).expand(30, 30, 3), geoopt.Sphere())
        return solve(LBFGS, loss, x, initial_scale=scale, tolerance_grad=1e-5).evaluations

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


def test_a_long_run_tries_the_factors_though_its_pairs_look_well_conditioned(used):
    """Two factors of a matrix with missing entries. The cosines between s and y are near ½."""
    walks = normal(120, 200).cumsum(0).cumsum(1)
    data, is_known = 1 + walks / walks.std() / 3, normal(120, 200, seed=2) > 0.4

    def loss(a, b):
        misfit = (is_known * (a @ b - data)).square().sum()
        return misfit + 0.2 * (a.square().sum() + b.square().sum())

    def count(scale):
        a, b = parameter(normal(120, 12, seed=3) / 10), parameter(normal(12, 200, seed=4) / 10)
        return solve(LBFGS, loss, a, b, initial_scale=scale, tolerance_grad=1e-5).evaluations

    automatic = count("auto")
    assert "kronecker" in used() and automatic < count(("scalar", "blocks")) / 1.3


@pytest.mark.parametrize(("sign", "scale", "wanted"), [(1, 9, "k"), (-1, 9, "k"), (1, 1, "scalar")])
def test_a_candidate_is_judged_by_how_far_it_turns_y_towards_the_line_of_s(sign, scale, wanted):
    """s and y are nearly orthogonal, so a small error in the candidate decides the sign."""
    s, y = torch.tensor([[1.0, 0.0], [0.01, 1.0]], dtype=F64)
    error = 0.0 if sign > 0 else -0.2
    matrix = torch.tensor([[scale, error], [error, 1.0]], dtype=F64)
    costs = {"bars": (2.0,), "patience": math.inf, "price": 1e12, "starting_credit": 1e12}
    candidate = SimpleNamespace(
        fit=lambda *_: True, apply=lambda _, v: matrix @ v, forget=lambda: None, **costs
    )
    selection, pairs = Selection({"k": candidate}, True), SimpleNamespace(newest_pair=(s, y))
    assert sign * (s @ matrix @ y) > 0
    for count in range(1, 5 * PERIOD):
        selection.learn(None, pairs, count, NewPair(None, 0.01, 1.0))
    assert selection.in_use == wanted


@pytest.mark.parametrize("pairs", [1, 3])
def test_a_history_shorter_than_a_period_still_gains_from_the_factors(pairs):
    def count(scale):
        loss, x = matrix_fit(normal(*SHAPE)), parameter(normal(*SHAPE, seed=1))
        return evaluations(loss, x, history_size=pairs, initial_scale=scale)

    assert count("auto") < count("scalar") / 2


def two_tensors():
    def loss(x, bias):
        return matrix_fit(normal(*SHAPE))(x) + 1e5 * bias @ definite(30) @ bias

    return loss, parameter(normal(*SHAPE, seed=1)), parameter(normal(30))


@pytest.mark.parametrize("method", [LBFGS, rl.RiemannianQuasiNewton])
@pytest.mark.parametrize(
    ("scale", "wanted"),
    [("scalar", []), (["scalar"], []), ("blocks", ["blocks"]), ("kronecker", ["kronecker"])],
)
def test_one_name_forces_its_operator(method, scale, wanted, used):
    solve(method, *two_tensors(), max_iter=100, initial_scale=scale)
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


def test_forcing_needs_a_tuned_manifold():
    x = parameter(unit(4), geoopt.Sphere())
    with pytest.raises(ValueError, match="Sphere, which is not tuned"):
        solve(LBFGS, lambda x: x[0], x, initial_scale="kronecker", transport="manifold")
    assert torch.equal(x, unit(4))


@pytest.mark.parametrize("rate", [0.999, 0.1])
def test_the_rates_of_groups_compose_with_the_scaling(rate):
    def count(rate, **options):
        loss, x, bias = two_tensors()
        groups = [{"params": [x]}, {"params": [bias], "lr": rate}]
        optimizer = LBFGS(groups, max_iter=1000, stop=rl.LossBelow(1e-8), **options)
        optimizer.step(Closure(loss, x, bias))
        return optimizer.report.evaluations

    assert count(rate) < 1.5 * count(1.0) < count(rate, initial_scale=1) / 2


def test_the_factors_learn_what_a_preconditioner_leaves(used):
    """Only the preconditioner knows the scale of each entry, which no Kronecker product has."""
    weights, fit = normal(*SHAPE, seed=2).mul(0.3).exp(), matrix_fit(torch.zeros(SHAPE, dtype=F64))

    def count(**options):
        x, inverse = parameter(normal(*SHAPE)), lambda points, vectors: [vectors[0] / weights**2]
        return evaluations(lambda x: fit(weights * x), x, preconditioner=inverse, **options)

    assert count() < count(initial_scale=1) / 2
    assert "kronecker" in used()


def test_the_factors_learn_the_side_that_a_preconditioner_leaves(used):
    def count(**options):
        x, inverse = parameter(normal(*SHAPE, seed=1)), definite(12, 12, 1e3).inverse()
        options["preconditioner"] = lambda points, vectors: [vectors[0] @ inverse]
        stiffer = definite(24, 24, 1e3)
        return evaluations(lambda x: matrix_fit(0 * x.detach())(stiffer @ x), x, **options)

    assert count() < count(initial_scale=1) / 2
    assert "kronecker" in used()


def test_a_good_preconditioner_is_kept():
    hessian = definite(288, condition=1e6)
    inverse = torch.linalg.inv(hessian + 100 * torch.eye(288))

    def count(scale):
        options = {"preconditioner": lambda _, v: [(inverse @ v[0].flatten()).view(SHAPE)]}
        x = parameter(normal(*SHAPE))
        return evaluations(
            lambda x: x.flatten() @ hessian @ x.flatten(), x, initial_scale=scale, **options
        )

    assert count("auto") <= 1.1 * count(1)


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
        self.forget()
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


@pytest.mark.parametrize("rate", [1.0, 0.5])
@pytest.mark.parametrize("dtype", [F32, F64])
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

    assert same(run(1), run(24))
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
    for got, wanted in zip(params, later, strict=True):
        close(got, wanted, 1e-8)
