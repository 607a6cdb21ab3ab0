import copy
import functools
import gc
import io
import math
from itertools import pairwise
from pathlib import Path

import geoopt
import pytest
import scipy.optimize
import torch
import zoo
from classics import CLASSICS
from helpers import (
    F32,
    F64,
    Closure,
    close,
    covering,
    definite,
    mixed_problem,
    normal,
    orthonormal,
    parameter,
    rosenbrock,
    same,
    unit,
    values,
)
from processes import run_ranks

import torch_riemls as rl
from torch_riemls import RiemannianTrustRegion
from torch_riemls.manifolds import Box, Simplex

FORMS = {
    "exact": {"subproblem": "exact"},
    "cg": {"subproblem": "cg"},
    "searched": {"subproblem": "exact", "line_search": "strong_wolfe"},
    "searched cg": {"subproblem": "cg", "line_search": "armijo"},
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
each_subproblem = pytest.mark.parametrize("subproblem", ["exact", "cg"])
each_closure = pytest.mark.parametrize("backward", [False, True], ids=["autograd", "differences"])


def closure_of(loss, params, backward):
    return Closure(loss, *params) if backward else lambda: loss(*params)


def solve(loss, *params, backward=False, max_iter=300, **options):
    optimizer = RiemannianTrustRegion(params, max_iter=max_iter, **options)
    optimizer.step(closure_of(loss, params, backward))
    return optimizer.report


# A whole Hessian takes seconds on these. `BirkhoffPolytope` stands for them, as it is adapted too.
SLOW = "ProductManifold", "StereographicProductManifold", "UpperHalf", "BoundedDomain"


@pytest.mark.parametrize(
    ("name", "subproblem", "single"),
    [
        (name, "cg", True) if i % 2 or name in SLOW else (name, "exact", False)
        for i, name in enumerate(zoo.NAMES)
    ],
)
def test_it_finds_a_point_on_every_manifold(name, subproblem, single):
    manifold, start, target = zoo.make(name, single)
    x = parameter(start, manifold)
    report = solve(
        lambda x: zoo.difference(name, x, target).square().sum() + 1, x, subproblem=subproblem
    )
    assert report.converged and report.iterations < 40
    close(zoo.difference(name, x, target), 0, 1e-4 if single else 1e-10)


@functools.cache
def least_mixed_loss():
    params, loss = mixed_problem()
    return rl.minimize(lambda: loss(*params), params).loss


@each_form
def test_mixed_parameters_reach_the_minimum_that_lbfgs_finds(form):
    params, loss = mixed_problem()
    report = rl.minimize(lambda: loss(*params), params, method=RiemannianTrustRegion, **form)
    assert report.converged and report.grad_norm < 1e-9
    close(report.loss, least_mixed_loss(), 1e-12)


def on_sphere():
    a = definite(30, condition=100)
    return [parameter(unit(30, seed=1), geoopt.Sphere())], lambda x: x @ a @ x


def on_stiefel(manifold, weights):
    a, x = definite(12, condition=30), parameter(orthonormal(12, 3, seed=1), manifold)
    return [x], lambda x: (x * (a @ x) * torch.tensor(weights)).sum()


def on_spd():
    whitening = torch.linalg.inv(torch.stack([definite(5, k, 30) for k in range(4)]))
    x = parameter(definite(5, 9), geoopt.SymmetricPositiveDefinite())
    return [x], lambda x: torch.linalg.eigvalsh(whitening @ x @ whitening).log().square().sum()


def factorization(start=normal):
    target = normal(6, 5, seed=3)
    params = [parameter(start(6, 2), dtype=F64), parameter(start(5, 2), dtype=F64)]
    return params, lambda u, v: (u @ v.T - target).square().sum()


RATE_PROBLEMS = {
    "sphere": on_sphere,
    "stiefel": lambda: on_stiefel(geoopt.EuclideanStiefel(), [3.0, 2.0, 1.0]),
    "canonical stiefel": lambda: on_stiefel(geoopt.Stiefel(), [3.0, 2.0, 1.0]),
    "spd": on_spd,
    "subspace, with flat directions": lambda: on_stiefel(geoopt.Stiefel(), [1.0, 1.0, 1.0]),
    "factorization, with flat directions": factorization,
}


@pytest.mark.parametrize(
    ("name", "subproblem", "backward"),
    [
        ("sphere", "cg", True),
        ("stiefel", "exact", True),
        ("canonical stiefel", "cg", False),
        ("spd", "exact", False),
        ("subspace, with flat directions", "exact", True),
        ("subspace, with flat directions", "cg", False),
        ("factorization, with flat directions", "exact", False),
        ("factorization, with flat directions", "cg", True),
    ],
)
def test_the_convergence_is_superlinear(name, subproblem, backward):
    """Nine digits take at most six iterations, and the factor by which the gradient falls grows."""
    params, loss = RATE_PROBLEMS[name]()
    optimizer, norms = RiemannianTrustRegion(params, max_iter=1, subproblem=subproblem), []
    while not norms or norms[-1] > 1e-11 * max(norms):
        optimizer.step(closure_of(loss, params, backward))
        norms.append(optimizer.report.grad_norm)
        assert len(norms) < 60
    last_slow = max(i for i, norm in enumerate(norms) if norm > 1e-2 * max(norms))
    factors = [new / old for old, new in pairwise(norms[last_slow:])]
    assert len(factors) <= 6 and min(factors) < min(1e-3, factors[0] / 10)


class TestSaddles:
    @covering(form=FORMS.values(), backward=[False, True], dtype=[F32, F64])
    def test_an_eigenvector_that_is_not_the_lowest(self, form, backward, dtype):
        x, spectrum = parameter(torch.eye(8)[1], geoopt.Sphere(), dtype), torch.arange(1, 9)
        report = solve(lambda x: (spectrum * x * x).sum(), x, backward=backward, **form)
        assert report.converged
        close(x.abs(), torch.eye(8)[0], 1e-5)

    @each_form
    def test_a_factorization_from_zero(self, form):
        params, loss = factorization(torch.zeros)
        report = solve(loss, *params, **form)
        assert report.converged
        close(report.loss, torch.linalg.svdvals(normal(6, 5, seed=3))[2:].square().sum())

    @pytest.mark.parametrize(("seed", "dtype"), [(0, F32), (1, F32), (2, F64)])
    def test_factors_that_leave_zero_stay_in_balance(self, seed, dtype):
        """Beside zero the Hessian's diagonal is rounding, and says nothing of their units."""
        target = normal(6, 5, seed=seed).to(dtype)
        u, v = (parameter(torch.zeros(rows, 3), dtype=dtype) for rows in (6, 5))
        report = solve(lambda u, v: (u @ v.T - target).square().sum(), u, v, max_iter=200)
        assert report.converged and max(u.abs().max(), v.abs().max()) < 100
        close(report.loss, torch.linalg.svdvals(target)[3:].square().sum(), 1e-5)

    @each_form
    def test_a_subspace_that_passes_several(self, form):
        x = parameter(torch.eye(12)[:, 4:7], geoopt.Stiefel(), F64)
        report = solve(lambda x: (torch.arange(1, 13)[:, None] * x * x).sum(), x, **form)
        assert report.converged and report.iterations < 50
        close(report.loss, 1 + 2 + 3)

    @each_subproblem
    def test_one_where_the_terms_of_the_loss_cancel(self, subproblem):
        x = parameter(0.0, dtype=F32)
        assert solve(lambda x: (x * x - 1) ** 2 - 1, x, subproblem=subproblem).converged
        close(x.abs(), 1, 1e-3)

    def test_one_way_down_among_many_in_mixed_units(self):
        size = 3000
        units, signs = 10 ** (2 * normal(size)), torch.ones(size, dtype=F64)
        signs[77] = -1
        x = parameter(torch.zeros(size), dtype=F64)
        report = solve(lambda x: (signs * (x / units) ** 2 + (x / units) ** 4).sum(), x)
        assert report.converged
        close(report.loss, -0.25)

    @each_form
    def test_one_that_the_gradient_leads_to(self, form):
        x = parameter([1.0, 0.0])
        assert solve(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, x, **form).converged
        close(x.abs(), [0, 1])

    @pytest.mark.parametrize(
        "option", [{"tolerance_grad": 1e-3}, {"stop": rl.GradientNormBelow(1e-3)}]
    )
    def test_a_tolerance_does_not_end_the_run_there(self, option):
        x = parameter([1e-5, 0.0])
        assert solve(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, x, **option).converged
        close(x.abs(), [0, 1], 1e-3)

    def test_a_goal_for_the_loss_does(self):
        report = solve(lambda x: -(x**2).sum(), parameter([0.0]), stop=rl.LossBelow(-5))
        assert report.converged and -50 < report.loss < -5

    @pytest.mark.parametrize(
        ("option", "status"),
        [({"max_iter": 0}, "max_iterations"), ({"max_eval": 2}, "max_evaluations")],
    )
    def test_a_spent_budget_is_not_convergence(self, option, status):
        x = parameter([0.0, 0.0])
        assert solve(lambda x: x[0] * x[1], x, backward=True, **option).status == status
        assert not x.any()

    @each_form
    def test_on_a_bound(self, form):
        x = parameter([0.0, 0.0], Box(0, 1))
        assert solve(lambda x: x[1] ** 2 - x[0] ** 2, x, **form).converged
        assert x.tolist() == [1, 0]

    @each_form
    def test_a_bound_that_blocks_the_steepest_way_down(self, form):
        x = parameter([0.0, 0.0, 0.0], Box([0, 0, -1], 1))
        assert solve(lambda x: 50 * x[0] * x[1] + x[:2] @ x[:2] - x[2] ** 2, x, **form).converged
        assert x.abs().tolist() == [0, 0, 1]


@pytest.mark.parametrize("name", CLASSICS)
def test_the_classic_problems_end_where_scipy_gains_nothing(name):
    residuals, start = CLASSICS[name]
    x = parameter(start)
    report = solve(lambda x: residuals(x).square().sum(), x)
    polished = scipy.optimize.least_squares(
        lambda v: residuals(torch.tensor(v)).cpu().numpy(), x.detach().cpu().numpy(), gtol=1e-15
    )
    assert report.converged and report.loss <= 2 * polished.cost * (1 + 1e-12) + 1e-24


@pytest.mark.parametrize("start", [[-1.2, 1.0, 0.5], [0.0, 0.0, 0.0]])
def test_the_iterates_of_a_small_problem_do_not_depend_on_units(start):
    units = torch.tensor([1e-6, 1, 1e6], dtype=F64)
    x, y = parameter(start), parameter(torch.tensor(start, dtype=F64) * units)
    solve(lambda x: rosenbrock(x) + x.sum(), x, max_iter=8)
    solve(lambda y: 1e9 * (rosenbrock(y / units) + (y / units).sum()), y, max_iter=8)
    assert (x - x.new_tensor(start)).norm() > 0.1
    close(y / units, x, 1e-7)


@each_subproblem
@pytest.mark.parametrize(("backward", "offset", "unit"), [(False, 1.7e9, 1e-9), (True, 1e12, 1e5)])
def test_a_peak_at_a_large_offset(subproblem, backward, offset, unit):
    """The position is a timestamp, whose rounding is coarse beside the other entries'."""
    t = torch.linspace(0, 1000, 100, dtype=F64)
    y = 3 * (-((t - 480) / 60).square() / 2).exp() + 0.1 * normal(100)

    def residuals(p):
        return p[0] * (-((t - p[1]) / p[2]).square() / 2).exp() - y

    def loss(x):
        return residuals([x[0] / unit, x[1] - offset, x[2]]).square().sum()

    report = solve(
        loss, parameter([unit, offset + 430, 100.0]), backward=backward, subproblem=subproblem
    )
    wanted = scipy.optimize.least_squares(lambda p: residuals(p.tolist()).cpu(), [1, 430, 100])
    assert report.converged and report.iterations < 30
    close(report.loss, 2 * wanted.cost, 1e-6)


@each_closure
def test_a_large_problem_in_mixed_units(backward):
    a, units = definite(150, condition=30), 10 ** (1.5 * normal(150, seed=1))
    x = parameter(units * normal(150, seed=2))
    report = solve(lambda x: (z := x / units - 1) @ a @ z + z.pow(4).sum(), x, backward=backward)
    assert report.converged and report.iterations < 80
    close(x / units, 1)


def test_a_large_problem_holds_only_a_few_vectors(request):
    size, copies = 2**15, []
    x, curvature = parameter(normal(size)), torch.logspace(0, 1, size, dtype=F64)

    def alive():
        tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
        storages = [t.untyped_storage() for t in tensors if t.numel() >= size]
        return sum({s.data_ptr(): s.nbytes() // (8 * size) for s in storages}.values())

    def loss(x):
        loss.calls += 1
        if loss.calls % 12 == 0:
            copies.append(alive())
        return curvature @ x.cosh()

    gc.freeze()  # so that only new objects are listed
    request.addfinalizer(gc.unfreeze)
    loss.calls, optimizer = 0, RiemannianTrustRegion([x], max_iter=50)
    optimizer.step(lambda: (value := loss(x)).backward() or value)
    assert optimizer.report.converged and len(copies) > 3 and max(copies) <= 30


class TestLineSearch:
    def test_it_goes_along_newtons_direction(self):
        x, seen = parameter([3.0, 1.3]), []
        condition = rl.SufficientDecrease(1e-4)

        class Probe(rl.LineSearch):
            def search(self, line):
                seen.extend(condition(line, t) for t in (0.1, 0.4, 0.7, 1.0, 1.3))
                return line.initial_step

        solve(lambda x: 10 * (x**3 / 6 - x**2 / 2).sum(), x, max_iter=1, line_search=Probe())
        close(x, [3 - 0.75, 1.3 + 1.51667], 1e-5)
        assert seen == [True, True, True, True, False]

    def test_a_constant_step_is_newtons_method_on_the_sphere(self):
        """That is the Rayleigh quotient iteration."""
        a = definite(6)
        start = torch.nn.functional.normalize(torch.linalg.eigh(a)[1][:, 0] + unit(6) / 20, dim=0)
        x = parameter(start, geoopt.Sphere())
        solve(lambda x: x @ a @ x, x, max_iter=1, line_search=rl.Constant(1.0))
        wanted = torch.linalg.solve(a - (start @ a @ start) * torch.eye(6), start)
        close(x, wanted / wanted.norm() * (wanted @ start).sign(), 1e-11)


@pytest.mark.cpu_only
class TestBounds:
    @covering(form=FORMS.values(), backward=[False, True], scale=[1e-9, 1e9])
    def test_a_box(self, form, backward, scale):
        a, b = normal(30, 12), 3 * normal(30, seed=1)
        wanted = torch.tensor(scipy.optimize.lsq_linear(a, b, (-0.3, 0.3), "bvls").x)
        x = parameter([0.0] * 12, Box(-0.3 * scale, 0.3 * scale))
        closure = Closure(lambda x: (a @ x / scale - b).square().sum(), x)
        assert solve(lambda x: closure() if backward else closure.loss(x), x, **form).converged
        close(x / scale, wanted)
        assert torch.equal(x.abs() == 0.3 * scale, wanted.abs() > 0.3 - 1e-12)
        assert all(point.abs().max() <= 0.3 * scale for (point,) in closure.points)

    @each_form
    def test_a_simplex(self, form):
        a, b, x = definite(20, condition=1e3), 30 * normal(20), parameter([0.05] * 20, Simplex())
        assert solve(lambda x: x @ a @ x / 2 - b @ x, x, **form).converged
        excess = a @ x - b - x @ (a @ x - b)
        close(excess[x > 0], 0)
        assert (x == 0).any() and (excess[x == 0] > 0).all()

    @each_form
    def test_a_loss_that_is_infinite_on_the_bound(self, form):
        x, counts = parameter([0.25] * 4, Simplex()), torch.tensor([0.1, 1, 2, 30], dtype=F64)
        assert solve(lambda x: -counts @ x.log(), x, **form).converged
        close(x, counts / counts.sum())

    def test_within_a_product_they_are_refused(self):
        manifold = geoopt.ProductManifold((Box(0, 1), 2), (geoopt.Sphere(), 2))
        x = parameter([0.5, 0.5, 0.6, 0.8], manifold)
        with pytest.raises(ValueError, match="Parameter 0 .* bounds within ProductManifold"):
            solve(torch.sum, x)


class TestFailures:
    @each_subproblem
    @each_closure
    @pytest.mark.parametrize("error", [None, ValueError])
    @pytest.mark.filterwarnings("ignore:.*the closure raised")
    def test_a_failed_trial_shrinks_the_region(self, subproblem, backward, error):
        def loss(x):
            if error and x <= 10:
                raise error
            return (x - (x - 10).log() / 1000).sum()

        x = parameter([30.0])
        report = solve(loss, x, backward=backward, subproblem=subproblem)
        assert report.converged and bool(report.failed_trials) == bool(error)
        close(x, 10.001)

    @each_form
    def test_a_wrong_gradient_moves_nothing(self, form):
        x = parameter([1.0, 2.0])
        with pytest.warns(rl.OptimizationWarning, match="check_gradient"):
            report = solve(lambda x: 2 * x.detach().cosh().sum() - x.cosh().sum(), x, **form)
        assert not report.converged
        close(x, [1, 2])

    @each_form
    @pytest.mark.parametrize("loss", [torch.sum, lambda x: x[0] ** 2 - x[1], lambda x: -x @ x])
    @pytest.mark.filterwarnings("ignore:.*stationary point")
    def test_an_unbounded_loss_does_not_converge(self, form, loss):
        x = parameter([1.0, 2.0], dtype=F32)
        assert not solve(loss, x, max_iter=60, **form).converged and x.isfinite().all()

    def test_an_infinite_hessian_is_no_obstacle(self):
        x = parameter([0.0, 1.0])
        assert solve(lambda x: x[0].abs() ** 1.5 - x[0] + x[1] ** 2, x).converged
        close(x, [4 / 9, 0])

    @each_closure
    @pytest.mark.parametrize("max_eval", [2, 5, 30])
    def test_a_small_budget_is_kept_and_still_makes_progress(self, backward, max_eval):
        a, x = definite(20), parameter(normal(20))
        optimizer = RiemannianTrustRegion([x], max_eval=max_eval)
        first = (x @ a @ x).item()
        for _ in range(150 // max_eval):
            optimizer.step(closure_of(lambda x: x @ a @ x, [x], backward))
            assert optimizer.report.evaluations <= max_eval
            close(optimizer.report.loss, x @ a @ x)
        assert optimizer.report.loss < 1e-3 * first

    @pytest.mark.parametrize("call", [2, 3, 6, 7, 11])
    def test_an_interrupt_leaves_an_accepted_point(self, call):
        x, accepted = parameter([-1.2, 1.0]), []

        class Watch(rl.StoppingRule):
            def is_met(self, report):
                accepted[:] = values([x])
                return False

        def loss(x):
            if closure.calls == call:
                raise KeyboardInterrupt
            return rosenbrock(x)

        closure, optimizer = Closure(loss, x), RiemannianTrustRegion([x], max_iter=99, stop=Watch())
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(closure)
        assert same([x], accepted)
        optimizer.step(closure)
        close(x, 1)

    def test_bad_arguments(self):
        x = parameter([1.0])
        with pytest.raises(ValueError, match="subproblem must be one of"):
            RiemannianTrustRegion([x], subproblem="lanczos")
        with pytest.raises(ValueError, match=r"step\(closure\)"):
            RiemannianTrustRegion([x], line_search=rl.Constant(1.0)).step()
        with pytest.raises(RuntimeError, match="no gradient"):
            RiemannianTrustRegion([x]).step(lambda: parameter([1.0]).sum())


class TestAsAnOptimizer:
    @pytest.mark.parametrize(
        ("form", "backward"),
        list(zip(FORMS.values(), [False, True, True, False], strict=True)),
        ids=FORMS,
    )
    def test_resuming_is_bit_identical(self, form, backward):
        def advance(optimizer):
            params = optimizer.param_groups[0]["params"]
            optimizer.step(closure_of(loss, params, backward))
            return params

        params, loss = mixed_problem()
        optimizer, file = RiemannianTrustRegion(params, max_iter=2, **form), io.BytesIO()
        advance(optimizer)
        twin = RiemannianTrustRegion(copy.deepcopy(params), **form)
        torch.save(optimizer.state_dict(), file)
        twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        clone, wanted = copy.deepcopy(optimizer), advance(optimizer)
        assert same(advance(twin), wanted) and same(advance(clone), wanted)

    def test_a_step_after_convergence_costs_one_evaluation(self):
        x = parameter([-1.2, 1.0])
        optimizer = RiemannianTrustRegion([x], max_iter=99)
        for _ in range(2):
            optimizer.step(Closure(rosenbrock, x))
        assert optimizer.report.converged and optimizer.report.evaluations == 1

    @each_closure
    def test_the_gradient_is_left_at_the_accepted_point(self, backward):
        x, unused = parameter([1.0, 2.0]), parameter([1.0])
        solve(lambda x, _: x.cosh().sum(), x, unused, backward=backward, max_iter=2)
        close(x.grad, x.sinh(), 1e-14)
        assert unused.grad is None

    @each_form
    def test_maximize_and_weight_decay(self, form):
        a, b, x = definite(5), normal(5), parameter([0.0] * 5)
        solve(lambda x: b @ x - x @ a @ x / 2, x, maximize=True, weight_decay=0.5, **form)
        close(x, torch.linalg.solve(a + 0.5 * torch.eye(5), b))

    @each_subproblem
    def test_a_preconditioner_shapes_the_region(self, subproblem):
        a, x = definite(20, condition=1e6), parameter(normal(20))

        def precondition(points, vectors):
            return [torch.linalg.solve(a, vectors[0])]

        options = {"preconditioner": precondition, "subproblem": subproblem, "lr": 0.25}
        solve(lambda x: x @ a @ x / 2, x, max_iter=1, **options)
        close(x, 0.75 * normal(20), 1e-7)

    def test_lr_scales_the_first_radius(self):
        def moved(lr):
            x = parameter([1.0, 1.0])
            solve(lambda x: x @ x, x, max_iter=1, lr=lr)
            return 1 - x

        close(moved(0.5), moved(1) / 2)

    @each_subproblem
    def test_dropout_and_batch_norm(self, subproblem):
        """The first bias has no effect, so its derivatives are rounding errors."""
        layers = torch.nn.Linear(3, 3), torch.nn.BatchNorm1d(3), torch.nn.Dropout(0.2)
        model, data = torch.nn.Sequential(*layers).double(), normal(40, 3)

        def loss():
            return (model(data) - data.sin()).square().mean()

        options = {"method": RiemannianTrustRegion, "model": model, "subproblem": subproblem}
        report = rl.minimize(loss, model.parameters(), **options)
        assert report.converged and report.grad_norm < 1e-9
        assert model[1].num_batches_tracked == 1 and model[0].bias.abs().max() < 10

    @each_subproblem
    def test_no_tensor_is_made_on_the_default_device(self, subproblem, device):
        params, loss = mixed_problem()
        params.append(parameter([0.5, 0.5], Box(0, 1)))
        with torch.device("meta"):
            report = solve(lambda *p: loss(*p[:-1]) + p[-1].sum(), *params, subproblem=subproblem)
        assert report.converged and math.isfinite(report.loss) and not params[-1].any()


@pytest.mark.cpu_only
def test_two_ranks_make_the_steps_of_one():
    assert run_ranks(Path(__file__).with_name("ranks_newton.py")).count("all agree") == 2
