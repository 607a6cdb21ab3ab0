"""Inputs on which other optimizers fail their users."""

import contextlib
import gc
import itertools
import math
import sys

import geoopt
import pytest
import torch
import zoo
from helpers import (
    F32,
    F64,
    OPTIMIZERS,
    SEARCHES,
    Closure,
    bowl,
    close,
    covering,
    normal,
    orthonormal,
    parameter,
    rosenbrock,
    same,
    solve,
    unit,
    values,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_riemls as rl
from torch_riemls.space.blocks import as_real

may_warn = pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")


@pytest.fixture(params=OPTIMIZERS)
def method(request):
    return request.param


@covering(times=4, search=SEARCHES, method=OPTIMIZERS, start=[0.5, 3.0, 10.0])
def test_a_logarithmic_barrier(method, search, start):
    x = parameter([start])
    assert solve(method, lambda x: (10 * x - x.log()).sum(), x, line_search=search).converged
    close(x, 0.1, 1e-8)


def test_a_huge_loss_in_float32(method):
    x = parameter([1.0, 2.0], dtype=F32)
    assert solve(method, lambda x: 1e12 * rosenbrock(x), x, max_iter=50).loss < 1e12
    assert x.isfinite().all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-9), (F32, 1e-3)])
@pytest.mark.parametrize("scale", [1e-12, 1e-8, 1, 1e12])
def test_the_scale_of_the_loss_does_not_matter(method, scale, dtype, tolerance):
    x = parameter([-1.2, 1.0], dtype=dtype)
    loss = bowl if method is rl.RiemannianGD else rosenbrock  # it needs thousands of steps on that
    assert solve(method, lambda x: scale * loss(x), x, max_iter=5000).converged
    close(x, 1, tolerance)


@pytest.mark.parametrize("search", [None, rl.Constant(1.0)])
@pytest.mark.filterwarnings("ignore:.*LinAlgError")
def test_a_linalg_error_means_a_shorter_step(method, search):
    x = parameter([0.5])

    def loss(x):
        return 10 * x.sum() - 2 * torch.linalg.cholesky(x[None]).log().sum()

    report = solve(method, loss, x, stop=rl.MaxIterations(2), line_search=search)
    assert x > 0 and report.iterations == 2


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("at", [1, 2, 5, 6])
def test_an_exception_leaves_the_last_accepted_point(method, error, at):
    x = parameter(normal(6))

    def loss(x):
        if closure.calls == at:
            raise error
        return bowl(x)

    optimizer, closure = method([x], max_iter=500), Closure(loss, x)
    with pytest.raises(error):
        optimizer.step(closure)
    twin = parameter(normal(6))
    solve(method, bowl, twin, max_iter=optimizer.report.iterations)
    assert torch.equal(x, twin) and optimizer.report.status == "interrupted"
    optimizer.step(closure)
    close(x, 1)


def test_ctrl_c_at_any_change_of_autograds_mode_leaves_it_as_it_was():
    """Python checks for signals when it enters a function, an `__exit__` included."""

    def interrupted(at):
        seen = itertools.count()

        def trace(frame, event, _):
            if frame.f_code.co_name in ("__enter__", "__exit__", "leave") and next(seen) == at:
                raise KeyboardInterrupt

        x, tracer = parameter(normal(6)), sys.gettrace()
        optimizer, closure = rl.RiemannianLBFGS([x], max_iter=2), Closure(bowl, x)
        optimizer.step(closure)
        try:
            sys.settrace(trace)
            optimizer.step(closure)
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(tracer)
        return False

    for at in range(1000):
        was_interrupted = interrupted(at)
        assert torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        if not was_interrupted:
            break
    gc.collect()
    assert 10 < at < 999 and torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


@covering(times=4, search=[None, *SEARCHES], method=OPTIMIZERS, dtype=[F32, F64])
def test_a_gradient_of_the_wrong_sign(method, search, dtype):
    x = parameter(normal(4), dtype=dtype)
    optimizer = method([x], line_search=search)
    closure = Closure(lambda x: bowl(2 * x.detach() - x), x)
    with pytest.warns(rl.OptimizationWarning, match="check_gradient") as caught:
        for _ in range(3):
            optimizer.step(closure)
    assert len(caught) == 1 and not optimizer.report.converged
    assert torch.equal(x, normal(4).to(dtype))
    assert optimizer.report.evaluations <= optimizer.line_search.max_evaluations + 3


@pytest.mark.parametrize(
    ("loss", "cause"),
    [(lambda x: x.sum() * math.nan, "loss"), (lambda x: x.sqrt().sum(), "gradient")],
)
def test_nan_at_the_start(method, loss, cause):
    x = parameter([0.0, 1.0])
    with pytest.warns(rl.OptimizationWarning, match=f"the {cause} is not finite"):
        report = solve(method, loss, x)
    assert (report.status, report.evaluations, x.tolist()) == ("non_finite", 1, [0, 1])


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("manifold", [None, geoopt.Sphere()])
def test_more_steps_at_the_optimum_cost_one_evaluation(method, manifold, dtype):
    x = parameter(unit(5), manifold, dtype)
    optimizer, closure = method([x], max_iter=1000), Closure(lambda x: bowl(x) + x.exp().sum(), x)
    optimizer.step(closure)
    calls, optimum = closure.calls, values([x])
    for _ in range(100):
        optimizer.step(closure)
    assert closure.calls == calls + 100 and same([x], optimum) and optimizer.report.converged


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("offset", [0, 1])
def test_a_minimum_at_zero_ends_converged(method, power, dtype, offset):
    x = parameter(normal(8), dtype=dtype)
    report = solve(method, lambda x: offset + (torch.arange(1, 9) * x**power).sum(), x)
    assert report.converged and report.iterations < 300 and x.abs().max() < 1e-5


@may_warn
def test_a_loss_that_is_unbounded_below(method):
    x = parameter([1.0, 2.0], dtype=F32)
    assert not solve(method, lambda x: -x.square().sum(), x, max_iter=200).converged
    assert x.isfinite().all()


@pytest.mark.parametrize("manifold", [None, geoopt.Sphere()])
def test_many_short_steps_equal_one_long_one(method, manifold):
    results = []
    for steps, iterations in ((1, 100), (5, 20), (100, 1)):
        x = parameter(unit(12), manifold)
        optimizer = method([x], max_iter=iterations)
        for _ in range(steps):
            optimizer.step(Closure(rosenbrock, x))
        results.append(x)
    assert same(results[1:], results[:-1])


@pytest.mark.parametrize(
    ("loss", "start"),
    [(lambda x: (x * x - 1).square().sum(), [0.01, 0.02]), (rosenbrock, [-1.2, 1])],
)
def test_armijo_through_negative_curvature(loss, start):
    x = parameter(start)
    report = solve(rl.RiemannianLBFGS, loss, x, line_search=rl.Armijo(initial_step=None))
    assert report.converged and report.evaluations < 100
    close(x.abs(), 1)


@may_warn
@pytest.mark.parametrize("options", [{}, {"retraction": "retr"}], ids=["default", "retr"])
@pytest.mark.parametrize("rotated", [False, True])
def test_an_ill_conditioned_matrix_stays_definite_in_float32(method, rotated, options):
    axes = orthonormal(3, 3) if rotated else torch.eye(3, dtype=F64)
    s = (axes * torch.tensor([1e5, 1, 1e-3]) @ axes.T).float()
    x = parameter(torch.eye(3), geoopt.SymmetricPositiveDefinite())
    report = solve(method, lambda x: (s * x).sum() - x.logdet(), x, max_iter=200, **options)
    assert torch.linalg.eigvalsh(x.double()).min() > 0 and torch.linalg.cholesky_ex(x).info == 0
    assert report.loss < 15  # from 1e5; the optimum is 7.6


@pytest.mark.parametrize(
    ("manifold", "start"),
    [
        (geoopt.Sphere(), [1.0, 1.0]),
        (geoopt.Sphere(), [0.0, math.nan]),
        (geoopt.Stiefel(), [[1.0, 0.01], [0.0, 1.0]]),
        (geoopt.SymmetricPositiveDefinite(), [[1.0, 0.0], [0.0, 0.0]]),
        (geoopt.SymmetricPositiveDefinite(), [[1.0, 0.5], [0.0, 1.0]]),
        (geoopt.PoincareBall(), [1.0, 0.0]),
        (geoopt.Lorentz(), [-1.0, 0.0]),
        (geoopt.BirkhoffPolytope(), [[1.5, -0.5], [-0.5, 1.5]]),
    ],
)
def test_a_start_off_the_manifold_is_named(method, manifold, start):
    x = parameter(start, manifold)
    optimizer = method([parameter([1.0]), x])
    for loss in (torch.sum, lambda x: torch.linalg.cholesky(-torch.eye(1))):
        with pytest.raises(ValueError, match=f"Parameter 1 .*{type(manifold).__name__}.*projx"):
            optimizer.step(Closure(loss, x))


def test_rounding_at_the_start_is_mended_even_at_the_optimum(method):
    target = unit(5)
    x = parameter(target * (1 + 1e-6), geoopt.Sphere())
    x.data[0] += 1e-5
    assert solve(method, lambda x: -x @ target, x).converged
    close(x, target, 1e-12)


@pytest.mark.parametrize("many", [0, 5], ids=["few", "many"])
def test_storage_and_strides_are_kept(method, many):
    params = [
        geoopt.ManifoldParameter(torch.linalg.qr(normal(5, 3))[0], manifold=geoopt.Stiefel()),
        torch.nn.Parameter(normal(3, 4).T),
        torch.nn.Parameter(normal(2, 3, 2, 2).contiguous(memory_format=torch.channels_last)),
        *(parameter(normal(2)) for _ in range(many)),
    ]
    targets = [orthonormal(5, 3, seed=1), *(normal(*p.shape, seed=1) for p in params[1:])]
    before = [(param.data_ptr(), param.stride()) for param in params]
    solve(
        method,
        lambda *xs: sum((x - t).square().sum() for x, t in zip(xs, targets, strict=True)),
        *params,
    )
    assert [(param.data_ptr(), param.stride()) for param in params] == before
    for param, target in zip(params, targets, strict=True):
        close(param, target)


def test_a_preconditioner_of_the_wrong_form_is_named(method):
    with pytest.raises(ValueError, match="preconditioner must give a list"):
        solve(
            method, bowl, parameter([0.0, 2.0]), preconditioner=lambda points, vectors: vectors[0]
        )


FAULTS = {
    "nan": lambda loss, x: loss * math.nan,
    "infinity": lambda loss, x: loss - math.inf,
    "nan gradient": lambda loss, x: loss + (0 * as_real(x).sum()).sqrt(),
    "linalg": torch.linalg.LinAlgError,
    "exception": ZeroDivisionError,
    "interrupt": KeyboardInterrupt,
}


class Accepted(rl.StoppingRule):
    """Never met; it notes each accepted point."""

    def __init__(self, x):
        self.x, self.points = x, values([x])

    def is_met(self, report):
        self.points += values([self.x])
        return False


@may_warn
@settings(max_examples=80)
@given(
    st.sampled_from(OPTIMIZERS),
    st.sampled_from(SEARCHES),
    st.sampled_from(zoo.NAMES),
    st.booleans(),
    st.dictionaries(st.integers(1, 12), st.sampled_from(list(FAULTS)), min_size=1, max_size=5),
)
def test_no_fault_loses_the_weights(optimizer_class, search, name, single, faults):
    manifold, start, target = zoo.make(name, single)
    x = parameter(start, manifold)

    def clean(x):
        errors = zoo.difference(name, x, target)
        return (errors.square() * normal(*errors.shape).exp().to(errors)).sum()

    def faulty(x):
        fault = FAULTS.get(faults.get(closure.calls), lambda loss, x: loss)
        if isinstance(fault, type):
            raise fault("injected")
        return fault(clean(x), x)

    accepted, closure = Accepted(x), Closure(faulty, x)
    optimizer = optimizer_class([x], max_iter=2, line_search=search, stop=accepted)
    for _ in range(3):
        with contextlib.suppress(ZeroDivisionError, KeyboardInterrupt, torch.linalg.LinAlgError):
            optimizer.step(closure)
        assert torch.equal(x, accepted.points[-1]) and clean(x) <= clean(start)
        assert manifold.check_point_on_manifold(x.detach(), atol=1e-4)
    optimizer.step(Closure(clean, x))
    assert optimizer.report.converged or (
        optimizer.report.iterations == 2 and clean(x) < clean(start)
    )
