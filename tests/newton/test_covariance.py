import math

import geoopt
import pytest
import torch
from helpers import F32, F64, close, definite, normal, orthonormal, parameter, same, unit, values

import torch_riemls as rl
from torch_riemls import covariance
from torch_riemls.manifolds import Box, Simplex


def fit(loss, *params):
    assert rl.minimize(loss, params, method=rl.RiemannianTrustRegion).converged


class OnlyOnce(torch.autograd.Function):
    """The identity, with no second derivative."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient.detach()


each_kind = pytest.mark.parametrize(
    "seen", [lambda x: x, OnlyOnce.apply], ids=["autograd", "differences"]
)


def assert_same_errors(got, wanted, tolerance):
    """Each entry, relative to the standard errors of its row and column."""
    errors = wanted.diagonal().sqrt()
    close(got / errors / errors[:, None], wanted / errors / errors[:, None], tolerance)


@each_kind
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-7), (F32, 2e-3)])
def test_linear_regression_in_units_far_apart(seen, dtype, tolerance):
    features, y = normal(50, 3) + 0.5, 3 * normal(50, seed=1)
    units = torch.tensor([1e-6, 1, 1e6], dtype=F64)
    w = parameter(torch.linalg.lstsq(features, y[:, None]).solution[:, 0] / units, dtype=dtype)
    design = (features * units).to(dtype)
    got = covariance(lambda: ((design @ seen(w) - y.to(dtype)) / 3).square().sum() / 2, [w])
    assert got.dtype is dtype and not got.requires_grad and torch.equal(got, got.T)
    wanted = 9 * torch.linalg.inv(features.T @ features) / units / units[:, None]
    assert_same_errors(got.double(), wanted, tolerance)


@each_kind
@pytest.mark.parametrize(("center", "spread"), [(0.0, 1e-6), (1e6, 1.0), (0.0, 1e6)])
def test_the_mean_and_the_deviation_of_a_normal_sample(seen, center, spread):
    data = normal(200)
    data = center + spread * (data - data.mean())
    mean, sigma = parameter(data.mean()), parameter(data.std(correction=0))
    got = covariance(
        lambda: -torch.distributions.Normal(seen(mean), seen(sigma)).log_prob(data).sum(),
        [mean, sigma],
    )
    assert_same_errors(got, torch.diag(torch.stack([sigma**2 / 200, sigma**2 / 400])), 1e-6)


@each_kind
@pytest.mark.parametrize("spread", [1e-6, 1e6])
@pytest.mark.parametrize("rest", [0.0, 1e-25, 1e-17, 1e-9])
def test_the_mean_of_centered_data(seen, spread, rest):
    """The fitted value is rounding, and says nothing of the units."""
    data = spread * (normal(50) - normal(50).mean())
    mean = parameter([rest * spread])
    got = covariance(lambda: ((data - seen(mean)) / spread).square().sum() / 2, [mean])
    close(got / spread**2, 1 / 50, 1e-7)


@each_kind
def test_a_mean_direction_on_the_sphere(seen):
    """The loss is linear, so all of the Hessian is the sphere's curvature."""
    total = 20 * (unit(30, 4) + 1).sum(0)
    x = parameter(total / total.norm(), geoopt.Sphere())
    got = covariance(lambda: -total @ seen(x), x)
    close(got * total.norm(), torch.eye(4) - x.outer(x))


@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), geoopt.EuclideanStiefel()])
def test_on_stiefel_it_does_not_depend_on_the_metric(manifold):
    """For the loss κ‖x − m‖²/2 it is the projector on the tangent space, over κ."""
    mode = orthonormal(5, 2)
    x = parameter(mode, manifold)
    rows = geoopt.EuclideanStiefel().proju(mode, torch.eye(10, dtype=F64).view(10, 5, 2))
    close(covariance(lambda: 7 * (x - mode).square().sum() / 2, [x]), rows.view(10, 10) / 7)


def test_a_covariance_matrix_has_wisharts():
    s, count = definite(3), 80
    x = parameter(s, geoopt.SymmetricPositiveDefinite())
    got = covariance(lambda: count * (x.logdet() + torch.linalg.solve(x, s).trace()) / 2, [x])
    wanted = torch.einsum("ik,jl->ijkl", s, s) + torch.einsum("il,jk->ijkl", s, s)
    close(got, wanted.reshape(9, 9) / count)


def test_multinomial_shares():
    counts = torch.tensor([5.0, 20.0, 75.0], dtype=F64)
    p = parameter(counts / 100, Simplex())
    close(covariance(lambda: -counts @ p.log(), [p]), (torch.diag(p) - p.outer(p)) / 100)


def test_entries_come_in_the_order_of_the_parameters():
    """The flat vector groups them by manifold, and a transposed weight has another layout."""
    a, x = parameter(normal(3, 2).T), parameter([1.0, 0.0], geoopt.Sphere())
    frozen, b = parameter([1.0]).requires_grad_(False), parameter([1.0, 2.0], Box([0, 2], 2))
    z = parameter(torch.zeros(1, dtype=torch.complex128))
    weights, center = torch.arange(1.0, 7).view(2, 3), a.detach().clone()

    def loss():
        squares = (weights * (a - center) ** 2).sum() + 8 * (b[0] - 1) ** 2
        return (squares + 9 * z.real**2 + 10 * z.imag**2) / 2 - 7 * x[0] * frozen

    precisions = [1, 2, 3, 4, 5, 6, math.inf, 7, math.inf, 8, math.inf, 9, 10]
    got = covariance(loss, [{"params": [a, x, frozen]}, {"params": b}, {"params": [z]}])
    close(got, torch.diag(1 / torch.tensor(precisions, dtype=F64)))


@pytest.mark.parametrize("kind", ["decay", "direction"])
def test_it_is_the_spread_of_fits_to_simulated_data(kind):
    """The fits are independent, so one batch makes them all."""
    runs, t = 3000, torch.linspace(0, 4e3, 30, dtype=F64)
    if kind == "decay":
        truth, manifold = torch.tensor([5e3, 1e-3], dtype=F64), None
        sigma = 50

        def model(p):
            return p[..., :1] * (-p[..., 1:] * t).exp()
    else:
        truth, manifold = unit(3), geoopt.Sphere()
        sigma, sensors = 0.1, normal(3, 30, seed=1) * torch.tensor([[1], [2], [4]])

        def model(p):
            return p @ sensors

    units = truth if manifold is None else 1.0
    data = model(truth) + sigma * normal(runs, 30, seed=2)
    fits = parameter((truth / units).expand(runs, -1), manifold)
    rl.minimize_each(lambda: ((model(fits * units) - data) / sigma).square().sum(1), [fits])
    p = parameter(truth, manifold)

    def loss():
        return ((model(p) - data[0]) / sigma).square().sum() / 2

    fit(loss, p)
    assert_same_errors(covariance(loss, [p]), (fits * units).detach().T.cov(), 0.1)


@each_kind
@pytest.mark.parametrize("shift", [0.0, 1.0], ids=["result", "error"])
def test_weights_and_gradients_stay_as_they_were(seen, shift):
    x, y = parameter(1.000001 * unit(3), geoopt.Sphere()), parameter([shift])
    other, direction = parameter([2.0]), unit(3)
    x.grad = gradient = normal(3)
    before = values([x, y, gradient])
    try:
        covariance(lambda: other * (seen(y).cosh() - seen(x) @ direction), [x, y])
    except ValueError:
        assert shift
    assert same([x, y, gradient], before)
    assert x.grad is gradient and y.grad is None and other.grad is None


def test_buffers_stay_as_they_were():
    model, data, x = torch.nn.BatchNorm1d(2).double(), normal(9, 2), parameter([0.0])
    before = values(model.buffers())
    covariance(lambda: (model(data) - x).square().sum(), [x], model=model)
    assert same(model.buffers(), before)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_where_autograd_is_off(mode):
    params = torch.nn.ParameterDict({"x": parameter([0.0])})
    with mode():
        close(covariance(lambda: 2 * params["x"].square().sum(), params), 0.25)


class TestRefusals:
    def named(self, a=1.0, b=1.0, manifold=None):
        self.a, self.b, self.c = parameter(a), parameter([0.5, b], manifold), parameter(0.0)
        return {"a": self.a, "b": self.b, "c": self.c}

    def rest(self):
        return (self.b[0] - 0.5) ** 2 + self.c**2

    @each_kind
    def test_a_redundant_pair(self, seen):
        params = self.named()
        with pytest.raises(ValueError, match=r"singular.* 'a'; Parameter 'b' at \[1\], alone"):
            covariance(
                lambda: (seen(self.a) + 1e6 * (self.b[1] - 1) - 1) ** 2 + self.rest(), params
            )

    @pytest.mark.parametrize("gap", [0.0, 1e-12, -1e-12, 1e-9, -1e-9, 1e-3])
    def test_a_curved_valley_that_the_fit_has_all_but_reached(self, gap):
        params = self.named(2.0, 0.5 - gap)
        with pytest.raises(
            ValueError, match=r"(singular|indefinite).* 'a'; Parameter 'b' at \[1\]"
        ):
            covariance(lambda: (self.a * self.b[1] - 1) ** 2 + self.rest(), params)

    def test_a_symmetry_on_a_manifold(self):
        x, a = parameter(orthonormal(5, 2), geoopt.Stiefel()), definite(5, 3)
        rl.minimize(lambda: (x * (a @ x)).sum(), [x])
        with pytest.raises(ValueError, match="singular.*Parameter 0"):
            covariance(lambda: (x * (a @ x)).sum(), [x])

    def test_an_unused_parameter(self):
        params = self.named().items()
        with pytest.raises(ValueError, match="singular.*determine Parameter 'a', alone"):
            covariance(lambda: (self.b[1] - 1) ** 2 + self.rest(), params)

    def test_a_saddle(self):
        params = self.named()
        with pytest.raises(ValueError, match="indefinite.* in Parameter 'a'. Fit"):
            covariance(
                lambda: (self.b[1] - 1) ** 2 - 1e-12 * (self.a - 1) ** 2 + self.rest(), params
            )

    def test_a_slope(self):
        params = self.named()
        with pytest.raises(ValueError, match="no minimum: Parameter 'a' must still move, by 3 st"):
            covariance(lambda: (self.b[1] - 1) ** 2 + (self.a - 4) ** 2 / 2 + self.rest(), params)

    @pytest.mark.parametrize("best", [1.0, 2.0])
    def test_an_active_bound(self, best):
        params = self.named(manifold=Box(0, 1))
        with pytest.raises(ValueError, match=r"bound is active at Parameter 'b' at \[1\], where"):
            covariance(lambda: (self.b[1] - best) ** 2 + (self.a - 1) ** 2 + self.rest(), params)

    def test_a_large_model(self):
        model = torch.nn.Linear(100, 100)
        with pytest.raises(ValueError, match=r"10,100 entries.*too large.*'weight' \(10,000\)"):
            covariance(lambda: model.weight.sum(), model.named_parameters())

    @pytest.mark.parametrize(
        ("loss", "words"),
        [
            (lambda x: x, "one scalar"),
            (lambda x: x.sum() / 0, "loss is not finite"),
            (lambda x: x.sqrt().sum(), r"gradient in Parameter 0 at \[0\]"),
            (lambda x: x.detach().sum(), "does not depend on a trainable"),
        ],
    )
    def test_a_bad_loss(self, loss, words):
        x = parameter([0.0, 1.0])
        with pytest.raises(ValueError, match=words):
            covariance(lambda: loss(x), [x])

    @pytest.mark.parametrize(
        ("given", "words"),
        [
            (lambda x: torch.nn.Linear(2, 1), r"model.named_parameters\(\)"),
            (lambda x: [x[:1]], "Parameter 0 is computed from other tensors"),
            (lambda x: [{"params": [x], "weight_decay": 0.1}], "group's weight_decay"),
        ],
    )
    def test_bad_parameters(self, given, words):
        x = parameter([0.0, 0.0])
        with pytest.raises(ValueError, match=words):
            covariance(lambda: x @ x, given(x))

    def test_a_loss_in_place_of_its_function(self):
        x = parameter([0.0])
        with pytest.raises(ValueError, match="must be a function"):
            covariance(x @ x, [x])
