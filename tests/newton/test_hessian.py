"""Products with the Riemannian Hessian, against second derivatives along geodesics."""

import geoopt
import pytest
import torch
import zoo
from helpers import F64, Closure, close, covering, definite, normal, parameter, unit
from torch.utils.checkpoint import checkpoint

import torch_riemls as rl
from torch_riemls.linear.hessian import Hessian
from torch_riemls.solve.reasons import Reason
from torch_riemls.solve.trust_region import Newton


@pytest.fixture
def inspect(monkeypatch):
    """Runs `look(hessian)` where a first iteration would begin, and returns its result."""

    def inspect(look, closure, params, **options):
        seen = []

        def iterate(self, run):
            seen.append(look(Hessian(run.objective, run.here, self._graph, None, 0.0)))
            return Reason.STOPPED

        monkeypatch.setattr(Newton, "iterate", iterate)
        rl.RiemannianTrustRegion(params, **options).step(closure)
        return seen[0]

    return inspect


def rough(name, target):
    """A loss that is far from stationary, so that the curvature term is large."""

    def loss(x):
        difference = zoo.difference(name, x, target)
        weights = normal(*difference.shape, seed=3)
        return (weights * difference).sum() + (difference + weights).square().sum().sqrt() ** 3 / 9

    return loss


def retraction_and_acceleration(space, point, u, h=2e-5):
    """The retraction, and w ↦ ⟨c″, w⟩ for its curve c along u, by the Euler-Lagrange equation."""

    def curve(v):
        return space.path(point, v).at(1.0, 1.0)[0]

    def metric(at, a, b):
        return space.encode(at, a) @ space.lower(at, space.encode(at, b))

    def velocity(v, along):
        return (curve(v + h * along).x - curve(v - h * along).x) / (2 * h)

    def force(w):
        momenta = [
            metric(curve(t * u), velocity(t * u, u), velocity(t * u, w)) for t in (10 * h, -10 * h)
        ]
        energies = [
            metric(curve(t * w), velocity(t * w, u), velocity(t * w, u)) for t in (10 * h, -10 * h)
        ]
        return (momenta[0] - momenta[1] - (energies[0] - energies[1]) / 2) / (20 * h)

    return curve, force


def second_derivative_along_geodesic(hessian, loss, u, h=2e-4):
    """(f∘c)″ − ⟨grad f, c″⟩ for the retraction c."""
    space, here = hessian.space, hessian.here
    curve, force = retraction_and_acceleration(space, here.point, u)
    values = [loss(*space.layout.tensors(curve(t * u).x)) for t in (h, 0.0, -h)]
    along_curve = (values[0] - 2 * values[1] + values[2]) / h**2
    return along_curve - here.grad_norm * force(here.gradient / here.grad_norm)


CASES = [(name, "auto") for name in zoo.NAMES] + [
    (name, "retr")
    for name in ("Sphere", "CanonicalStiefel", "SymmetricPositiveDefinite", "PoincareBall")
    + ("Lorentz", "Grassmann", "ComplexStiefel")
]


@covering(1, case=CASES, is_exact=[True, False])
def test_the_hessian_is_the_second_derivative_along_geodesics(inspect, case, is_exact):
    name, retraction = case
    manifold, start, target = zoo.make(name)
    x, loss = parameter(start, manifold), rough(name, target)

    def look(hessian):
        u, w = (
            v / hessian.face.inner(v, v) ** 0.5
            for v in (hessian.random_vector(), hessian.random_vector())
        )
        hu, hw, inner = hessian(u), hessian(w), hessian.face.inner
        assert hessian.is_exact == is_exact
        close(inner(u, hu), second_derivative_along_geodesic(hessian, loss, u), 2e-5)
        close(inner(w, hu), inner(u, hw), 1e-7)
        close(hessian.face.project(hu), hu, 1e-7)

    inspect(look, (lambda: loss(x)) if is_exact else Closure(loss, x), [x], retraction=retraction)


@pytest.mark.parametrize("name", zoo.NAMES)
def test_the_basis_is_orthonormal_and_spans_the_tangent_space(inspect, name):
    manifold, start, target = zoo.make(name)
    x, bias = parameter(start, manifold), parameter(normal(2))

    def look(hessian):
        basis, v = hessian.face.basis(), hessian.random_vector()
        dual = hessian.here.lower(basis)
        close(basis @ dual.T, torch.eye(len(basis)))
        close((dual @ v) @ basis, v)
        close(hessian.face.project(basis), basis)

    inspect(look, lambda: rough(name, target)(x) + bias.sum(), [x, bias])


def test_the_rayleigh_quotient_has_the_textbook_hessian(inspect):
    a, x = definite(6), parameter(unit(6), geoopt.Sphere())
    v, got = inspect(lambda h: (v := h.random_vector(), h(v)), lambda: x @ a @ x, [x])
    close(got, 2 * (a @ v - x * (x @ a @ v) - (x @ a @ x) * v), 1e-13)


def test_weight_decay_and_maximize_are_part_of_it(inspect):
    a, x, v = definite(4), parameter(normal(4)), normal(4, seed=1)
    got = inspect(lambda h: h(v), lambda: x @ a @ x / 2, [x], maximize=True, weight_decay=0.3)
    close(got, 0.3 * v - a @ v, 1e-13)


@pytest.mark.parametrize("kind", ["ball", "lorentz"])
def test_on_a_wall_it_is_that_of_the_wall(inspect, kind):
    """A linear loss has the Hessian −⟨x,g⟩/‖x‖² on any sphere about the origin."""
    k, pull = torch.tensor(2.0, dtype=F64), normal(3, seed=4)
    manifold = geoopt.PoincareBall(k) if kind == "ball" else geoopt.Lorentz(k)
    x = parameter(manifold.origin(3 + (kind == "lorentz"), dtype=F64), manifold)
    with pytest.warns(rl.OptimizationWarning, match="wall"):
        rl.minimize(lambda: -x[-3:] @ pull, [x])
    turned = pull + 0.3 * normal(3, seed=5)

    def look(hessian):
        v = hessian.random_vector()
        u = hessian.space.decode(hessian.here.point, v)[-3:]
        return hessian.face.inner(v, hessian(v)), u @ u

    got, square = inspect(look, lambda: -x[-3:] @ turned, [x])
    assert got / (square * (x[-3:] @ turned) / x[-3:].square().sum()).item() == pytest.approx(
        1, 1e-4
    )


@pytest.mark.parametrize("is_central", [True, False])
@pytest.mark.parametrize("manifold", [rl.manifolds.Box(0, 1), rl.manifolds.Simplex()])
def test_differences_stay_within_bounds(inspect, manifold, is_central):
    a, x = definite(5), parameter([0.0, 0.0, 1e-13, 0.4, 0.6 - 1e-13], manifold)
    closure = Closure(lambda x: x @ a @ x / 2 - 50 * x[:2].sum(), x)

    def look(hessian):
        hessian.is_central, hessian.scale = is_central, a.diagonal().sqrt()
        v = hessian.face.project(torch.tensor([1.0, -1.0, -2.0, 0.5, 1.0], dtype=F64))
        close(hessian(v), hessian.face.project(a @ v), 1e-4)

    inspect(look, closure, [x])
    assert min(point.min() for (point,) in closure.points) >= 0


class OutsideTorch(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.value = x.detach().exp()
        return ctx.value.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.value


class OnceDifferentiable(OutsideTorch):
    backward = staticmethod(torch.autograd.function.once_differentiable(OutsideTorch.backward))


def envelope(x):
    """exp(x) is the maximum of yx − y·log y + y, so the best y may be detached."""
    y = x.detach().exp()
    return y * x - y * y.log() + y


def with_distances(x):
    """`cdist` has no second derivative. This one is 100 + x."""
    return (torch.cdist(x[:, None], x.new_full((1, 1), -100), p=3)[:, 0] - 100).exp()


EXPONENTIALS = {
    "custom function": OutsideTorch.apply,
    "once differentiable": OnceDifferentiable.apply,
    "detached": envelope,
    "no second derivative": with_distances,
    "reentrant checkpoint": lambda x: checkpoint(torch.exp, x, use_reentrant=True),
    "checkpoint": lambda x: checkpoint(torch.exp, x, use_reentrant=False),
    "compiled": lambda x: torch.compile(lambda x: x.exp(), backend="aot_eager")(x),
}


@covering(1, name=EXPONENTIALS, subproblem=["exact", "cg"])
def test_a_loss_without_second_derivatives_converges_as_fast(name, subproblem):
    x, rates = parameter([1.0, 2.0, 3.0]), torch.tensor([2.0, 5.0, 30.0], dtype=F64)

    def loss():
        return (EXPONENTIALS[name](x) - rates * x).sum()

    report = rl.minimize(loss, [x], method=rl.RiemannianTrustRegion, subproblem=subproblem)
    assert report.converged and report.iterations < 20
    close(x, rates.log(), 1e-12)
    close(rl.covariance(loss, [x]), torch.diag(1 / rates), 1e-8)


@pytest.mark.parametrize("style", ["no backward", "create_graph"])
@pytest.mark.filterwarnings("ignore:Using backward.. with create_graph")
def test_exact_products_cost_no_evaluations(style):
    a, x = definite(40), parameter(normal(40))

    def closure():
        loss = x @ a @ x / 2 + x.exp().sum()
        if style == "create_graph":
            loss.backward(create_graph=True)
        return loss

    optimizer = rl.RiemannianTrustRegion([x], max_iter=50)
    assert not optimizer.step(closure).requires_grad and not x.grad.requires_grad
    assert optimizer.report.converged and optimizer.report.evaluations < 40
    close(a @ x, -x.exp(), 1e-13)
