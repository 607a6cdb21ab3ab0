"""The adapter, and the defects of geoopt's that it mends."""

import geoopt
import pytest
import torch
from helpers import (
    close,
    orthonormal,
    parameter,
    solve,
)
from located import located, tangent

import torch_riemls as rl

LBFGS = rl.RiemannianLBFGS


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
