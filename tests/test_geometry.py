"""The tuned geometries against geoopt's metric, and geoopt's defects that the adapter mends."""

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
from torch.utils._python_dispatch import TorchDispatchMode

import torch_riemls as rl
from torch_riemls.geometry.basis import Basis
from torch_riemls.geometry.space import Space

LBFGS = rl.RiemannianLBFGS


def located(name, **options):
    manifold, start, _ = zoo.make(name)
    space = Space([parameter(start, manifold)], ["x"], **options)
    return manifold, start, space, space.locate(space.read())


def tangent(space, point, seed):
    return space.project(point, normal(space.layout.size, seed=seed))


@pytest.mark.parametrize("name", zoo.TUNED)
class TestTuned:
    def test_dot_products_of_coordinates_are_geoopts_metric(self, name):
        manifold, x, space, point = located(name)
        assert space.tuned
        v, w = tangent(space, point, 5), tangent(space, point, 6)
        a, b = (space.decode(point, each).view_as(x) for each in (v, w))
        close(v @ w, manifold.inner(x, a, b, keepdim=True).sum())
        close(space.encode(point, a.flatten()), v)

    def test_the_gradient_is_geoopts(self, name):
        manifold, x, space, point = located(name)
        euclidean = normal(*x.shape, seed=5)
        got = space.decode(point, space.gradient(point, euclidean.flatten()))
        close(got.view_as(x), manifold.egrad2rgrad(x, euclidean.clone()))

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
        ("SymmetricPositiveDefinite", "expmap"),
        ("SphereProjection", "retr"),
        ("Lorentz-wide", "expmap"),
    ],
)
@pytest.mark.parametrize("t", [0.1, 1.0])
def test_tuned_retractions_are_the_documented_ones(name, method, t):
    manifold, x, space, point = located(name)
    v = tangent(space, point, 5)
    wanted = getattr(manifold, method)(x, t * space.decode(point, v).view_as(x))
    close(space.path(point, v).at(t, t * v.norm())[0].x.view_as(x), wanted, 1e-8)


@pytest.mark.parametrize("name", zoo.NAMES)
@pytest.mark.parametrize("options", [{}, {"transport": "manifold"}], ids=["default", "own"])
def test_the_basis_stays_orthonormal_and_tangent_as_it_follows(name, options):
    _, _, space, point = located(name, **options)
    basis, step = Basis.at(space, point), 0.02 * tangent(space, point, 5)
    end = space.path(point, step).at(1, step.norm())[0]
    basis.follow(point, end, step, reproject=False)
    vectors = torch.stack([basis.vector(e) for e in torch.eye(basis.dimension, dtype=F64)])
    close(space.project(end, vectors), vectors, 1e-8)
    close(vectors @ space.lower(end, vectors).T, torch.eye(basis.dimension), 1e-8)
    v = tangent(space, end, 6)
    close(basis.vector(basis.components(end, v)), v, 1e-8)


@pytest.mark.parametrize("name", ["UpperHalf", "BoundedDomain"])
def test_siegel_transport_keeps_geoopts_inner_products(name):
    manifold, x, space, point = located(name)
    step, vectors = (
        tangent(space, point, 5),
        torch.stack([tangent(space, point, k) for k in (6, 7)]),
    )
    end = space.path(point, step).at(0.02, 0.02 * step.norm())[0]
    moved = space.transport(point, end, 0.02 * step, vectors)
    before = manifold.inner(x, *space.split(vectors)[0]).real
    close(manifold.inner(end.frames[0], *space.split(moved)[0]).real, before)
    assert not torch.allclose(moved, vectors, rtol=1e-3)


def test_nothing_is_square_in_the_long_side_of_a_stiefel_matrix():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(self.size, getattr(result, "numel", int)())
            return result

    x, target = (
        parameter(orthonormal(60_000, 10), geoopt.Stiefel()),
        orthonormal(60_000, 10, seed=1),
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
    report = solve(LBFGS, lambda x: (x - target).square().sum(), x)
    assert report.converged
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
        with pytest.raises(ValueError, match="learnable curvature.*separate optimizer"):
            LBFGS([parameter([0.1, 0.1], ball), *ball.parameters()])

    def test_a_curvature_that_another_optimizer_moves_is_noticed(self):
        ball = geoopt.PoincareBall(learnable=True)
        x = parameter([0.1, 0.1], ball)
        optimizer = LBFGS([x])
        optimizer.step(Closure(lambda x: (x - 0.6).square().sum(), x))
        ball.isp_c.data += 3
        with pytest.raises(ValueError, match="not on its manifold"):
            optimizer.step(Closure(lambda x: x.square().sum(), x))


def test_a_subclass_runs_its_own_methods():
    calls = set()

    class Logged(geoopt.Stiefel().__class__):
        def retr(self, x, u):
            calls.add("retr")
            return geoopt.EuclideanStiefel().retr(x, u)  # has no need of the parent's correction

        def transp_follow_retr(self, x, u, v):
            calls.add("transport")
            return geoopt.EuclideanStiefel().proju(self.retr(x, u), v)

    x, target = parameter(orthonormal(5, 3), Logged()), orthonormal(5, 3, seed=1)
    solve(LBFGS, lambda x: (x - target).square().sum(), x)
    close(x, target)
    assert calls == {"retr", "transport"}
    assert rl.check_manifold(Logged(), target).required["the retraction is of first order"].ok


def test_a_missing_transport_is_an_error_only_when_asked_for():
    class Bare(geoopt.Sphere):
        transp = geoopt.Manifold.transp

    x = parameter([0.6, 0.8], Bare())
    with pytest.raises(ValueError, match="Bare does not implement transp"):
        solve(LBFGS, torch.sum, x, transport="manifold")
    assert solve(LBFGS, torch.sum, x).loss == pytest.approx(-(2**0.5))


def test_complex_points_on_a_real_manifold_are_refused():
    x = parameter(torch.tensor([0.6j, 0.8]), geoopt.Sphere())
    with pytest.raises(ValueError, match="real tensors"):
        solve(LBFGS, lambda x: x.real.sum(), x)


class TestGeooptStillHasTheDefect:
    """If one of these fails, geoopt has mended it, and the correction may be able to go."""

    def at(self, name):
        manifold, x, space, point = located(name, retraction="retr")
        return manifold, x, 0.1 * space.split(tangent(space, point, 5))[0]

    def test_canonical_stiefel(self):
        manifold, x, u = self.at("CanonicalStiefel")
        close((manifold.retr(x, 1e-7 * u) - x) / 1e-7, u + x @ x.mT @ u, 1e-6)
        close(manifold.proju(x, u), u + x @ x.mT @ u)

    def test_scaled(self):
        manifold, x, u = self.at("Scaled-ball")
        close(manifold.retr(x, 0.1 * u), x + 0.2 * u)

    def test_spd(self):
        manifold, one = geoopt.SymmetricPositiveDefinite(), torch.ones(1, 1)
        assert manifold.retr(one, -2 * one) > manifold.retr(one, -one)
        assert manifold.check_point_on_manifold(0 * one)

    def test_lorentz(self):
        manifold, x, u = self.at("Lorentz")
        assert (manifold.retr(x, 0 * u) - x).abs().max() > 1e-9
        manifold.egrad2rgrad(x, argument := u.clone())
        assert not torch.equal(argument, u)

    def test_birkhoff(self):
        manifold, x, u = self.at("BirkhoffPolytope")
        gradient = manifold.egrad2rgrad(x, u)
        close(4 * manifold.inner(x, gradient, u).sum(), (u * u).sum())
        close(manifold.proju(x, u / x), u)

    def test_siegel(self):
        manifold, x, u = self.at("BoundedDomain")
        inner = manifold.inner(x, manifold.egrad2rgrad(x, u), u).sum()
        assert inner.is_complex() and abs(inner.real / u.abs().square().sum() - 1) > 1e-4
        assert not torch.allclose(manifold.proju(x, u), u)
