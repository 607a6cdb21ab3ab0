"""The native geometries against geoopt's metric."""

import geoopt
import pytest
import torch
import zoo
from helpers import (
    F32,
    F64,
    Closure,
    Spy,
    close,
    definite,
    normal,
    orthonormal,
    parameter,
    solve,
    unit,
)
from located import located, tangent
from torch.utils._python_dispatch import TorchDispatchMode

import torch_riemls as rl

LBFGS = rl.RiemannianLBFGS


@pytest.mark.parametrize("name", zoo.NATIVE)
class TestNative:
    def test_dot_products_of_coordinates_are_geoopts_metric(self, name):
        manifold, x, space, point = located(name)
        assert space.is_native
        v, w = tangent(space, point, 5), tangent(space, point, 6)
        a, b = (space.split(space.decode(point, each))[0].view_as(x) for each in (v, w))
        close(v @ w, manifold.inner(x, a, b, keepdim=True).sum())
        close(space.encode(point, space.join([a]).flatten()), v)

    def test_the_gradient_is_geoopts(self, name):
        manifold, x, space, point = located(name)
        euclidean = normal(*x.shape, seed=5, dtype=x.dtype)
        got = space.decode(point, space.gradient(point, space.join([euclidean])))
        close(space.split(got)[0].view_as(x), manifold.egrad2rgrad(x, euclidean.clone()))

    @pytest.mark.parametrize("t", [0.0, 0.1, 1.5])
    def test_the_velocity_is_that_of_finite_differences(self, name, t):
        _, _, space, point = located(name)
        v, h = tangent(space, point, 5), 1e-6
        path = space.path(point, v)
        (behind, _), (here, velocity), (ahead, _) = (
            path.at(t + side, t * v.norm()) for side in (-h, 0, h)
        )
        difference = space.encode(here, (ahead.x - behind.x) / (2 * h))
        close(space.project(here, velocity if t else v), difference, 1e-6)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("Sphere-intersection", "retr"),
        ("EuclideanStiefel", "retr"),
        ("Rotations", "retr"),
        ("Grassmann", "retr"),
        ("ComplexStiefel", "retr"),
        ("ComplexSphere", "retr"),
        ("SymmetricPositiveDefinite", "expmap"),
        ("SphereProjection", "retr"),
    ],
)
@pytest.mark.parametrize("t", [0.1, 1.0])
def test_native_retractions_are_the_documented_ones(name, method, t):
    manifold, x, space, point = located(name)
    v = tangent(space, point, 5)
    wanted = getattr(manifold, method)(x, t * space.split(space.decode(point, v))[0])
    close(space.split(space.path(point, v).at(t, t * v.norm())[0].x)[0], wanted, 1e-8)


def test_nothing_is_square_in_the_long_side_of_a_stiefel_matrix():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(self.size, getattr(result, "numel", int)())
            return result

    x, target = (
        parameter(orthonormal(20_000, 10), geoopt.Stiefel()),
        orthonormal(20_000, 10, seed=1),
    )
    with Largest() as largest:
        solve(LBFGS, lambda x: (x - target).square().sum(), x, history_size=5, max_iter=15)
    close(x, target, 1e-6)
    assert largest.size <= 10 * x.numel()


@pytest.mark.parametrize("options", [{}, {"retraction": "retr"}], ids=["default", "retr"])
def test_far_points_cross_the_ball_without_straying_to_its_boundary(options):
    x, target = parameter(0.9 * unit(50, 2), geoopt.PoincareBall()), 0.9 * unit(50, 2, seed=1)
    solve(LBFGS, lambda x: (x - target).square().sum(), x, max_iter=200, **options)
    close(x, target, 1e-7)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_point_on_the_balls_wall_slides_and_holds_up_no_other(dtype):
    ball, target = geoopt.PoincareBall(), torch.tensor([[3.0, 4.0], [0.3, -0.2]], dtype=dtype)
    x = parameter([[0.5, -0.5], [-0.6, 0.1]], ball, dtype)
    with pytest.warns(rl.OptimizationWarning, match="wall"):
        report = solve(LBFGS, lambda x: (x - target).square().sum(), x)
    assert report.status == "step_too_small"
    close(x, ball.projx(target), 1e-3)
    solve(LBFGS, lambda x: (x - 0.1).square().sum(), x)
    close(x, 0.1, 1e-5)


@pytest.mark.parametrize(
    ("manifold", "start", "step"),
    [
        (geoopt.Sphere(), [0.6, 0.8], torch.pi / 2),
        (geoopt.SphereProjection(4.0), [0.1, 0.1], torch.pi / 4),
        (geoopt.PoincareBall(), [0.1, 0.1], 1),
        (geoopt.Stiefel(), [[0.6], [0.8]], 1),
    ],
)
def test_the_default_constant_is_half_the_injectivity_radius(manifold, start, step):
    x = parameter(start, manifold)
    report = solve(rl.RiemannianGD, lambda x: 0.01 * x.sum(), x, max_iter=1, line_search="constant")
    assert report.step_size == pytest.approx(step)


@pytest.mark.parametrize("options", [{}, {"retraction": "retr"}], ids=["default", "retr"])
@pytest.mark.parametrize(
    ("make", "start"),
    [
        (geoopt.PoincareBall, lambda: [0.5, 0.5]),
        (geoopt.Lorentz, lambda: [1.0, 0.0]),
        (geoopt.SymmetricPositiveDefinite, lambda: definite(2)),
    ],
)
def test_max_step_is_finite_where_a_retraction_can_fail(make, start, options):
    def look(line):
        assert line.value(line.max_step) < line.value(0)
        assert line.slope(line.max_step) < 0
        assert line.value(1.01 * line.max_step) == float("inf")

    x = parameter(start(), make())
    solve(
        LBFGS,
        lambda x: x.flatten()[-1],
        x,
        max_iter=1,
        line_search=Spy(look, rl.Armijo()),
        **options,
    )
    assert x.isfinite().all()


class TestOwnTensors:
    @pytest.mark.parametrize("options", [{}, {"retraction": "retr"}], ids=["default", "retr"])
    @pytest.mark.parametrize("name", ["Sphere-intersection", "PoincareBall", "Lorentz-wide"])
    @pytest.mark.parametrize(("own", "points"), [(F32, F64), (F64, F32)])
    def test_may_have_another_dtype(self, name, own, points, options):
        manifold, start, target = zoo.make(name)
        x, target = parameter(start, manifold.to(own), points), target.to(points)
        assert solve(LBFGS, lambda x: (x - target).square().sum(), x, **options).converged
        close(x, target, 1e-5)
        assert manifold.dtype == own

    def test_a_curvature_for_each_point(self):
        ball = geoopt.Stereographic(torch.tensor([[-1.0], [0.5]], dtype=F64))
        x = parameter(0.1 * normal(2, 3), ball)
        solve(LBFGS, lambda x: (x - 0.3).square().sum(), x)
        close(x, 0.3)

    def test_a_learnable_curvature_is_refused_beside_its_points(self):
        ball = geoopt.PoincareBall(learnable=True)
        with pytest.raises(ValueError, match="learnable curvature.*Freeze it"):
            LBFGS([parameter([0.1, 0.1], ball), *ball.parameters()])

    def test_a_curvature_that_another_optimizer_moves_is_noticed(self):
        ball = geoopt.PoincareBall(learnable=True)
        x = parameter([0.1, 0.1], ball)
        optimizer = LBFGS([x])
        optimizer.step(Closure(lambda x: (x - 0.6).square().sum(), x))
        ball.isp_c.data += 3
        with pytest.raises(ValueError, match="not on its manifold"):
            optimizer.step(Closure(lambda x: x.square().sum(), x))


def test_complex_points_on_a_real_manifold_are_refused():
    x = parameter(torch.tensor([0.6j, 0.8]), geoopt.Sphere())
    with pytest.raises(ValueError, match="real tensors"):
        solve(LBFGS, lambda x: x.real.sum(), x)
