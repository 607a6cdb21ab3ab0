"""One suite over every manifold class, on the default path and through its own methods."""

import inspect
import math
from itertools import cycle

import geoopt
import pytest
import torch
import zoo
from helpers import OPTIMIZERS, Closure, Spy, normal, parameter, solve

import torch_riemls as rl
from torch_riemls.space.blocks import as_real

PATHS = {
    "default": {},
    "retr": {"retraction": "retr", "transport": "manifold"},
    "expmap": {"retraction": "expmap", "transport": "projection"},
}
# These run the same code as another entry of the zoo, with other numbers.
VARIANTS = ["Sphere-complement", "Stereographic-flat", "ComplexStiefel-unitary", "Lorentz-wide"]
VARIANTS += ["ComplexSphere-phases", "Scaled-ball", "SphereProjectionExact", "SphereExact"]
DISTINCT = [name for name in zoo.NAMES if name not in VARIANTS]
# One for each native class that has a correction of its own, and for each field.
CORRECTED = ["Euclidean", "Sphere-intersection", "CanonicalStiefel", "SymmetricPositiveDefinite"]
CORRECTED += ["PoincareBall", "Lorentz", "Rotations", "ComplexStiefel"]
NAMES_ON = {
    "default": zoo.NAMES,
    "retr": [name for name in DISTINCT if name != "ProductManifold"],  # that is its default
    "expmap": [*CORRECTED, "SphereProjection", "Grassmann", "ComplexSphere", "ProductManifold"],
}
CASES = [(name, path) for path, names in NAMES_ON.items() for name in names]
every_case = pytest.mark.parametrize(("name", "path"), CASES)


def distance_to(name, target):
    return lambda x: zoo.difference(name, x, target).square().sum()


def test_the_zoo_holds_every_class_that_is_exported():
    exported = {
        cls
        for cls in (vars(geoopt) | vars(rl.manifolds)).values()
        if inspect.isclass(cls) and issubclass(cls, geoopt.Manifold)
    }
    tested = {type(zoo.make(name)[0]) for name in zoo.NAMES}
    assert exported - tested == {geoopt.Manifold, geoopt.Stiefel}  # neither has instances


@every_case
def test_slope_is_the_derivative_of_value(name, path):
    manifold, start, target = zoo.make(name)
    x, weights = (
        parameter(start, manifold),
        normal(*zoo.difference(name, start, target).shape).exp(),
    )
    checked = []

    def compare(line):
        reach = min(line.initial_step, 0.9 * line.max_step)
        for step in (0.0, 0.3 * reach, reach):
            h = 1e-5 * reach
            difference = (line.value(step + h) - line.value(step - h)) / (2 * h)
            assert line.slope(step) == pytest.approx(difference, 1e-6, 1e-6 * -line.slope(0))
            checked.append(step)

    def loss(x):
        return (weights * zoo.difference(name, x, target).square()).sum()

    solve(rl.RiemannianLBFGS, loss, x, max_iter=3, line_search=Spy(compare), **PATHS[path])
    assert len(checked) == 9


@pytest.mark.parametrize(
    ("name", "path", "single"),
    [(name, "default", False) for name in zoo.NAMES]
    + [(name, "default", True) for name in [*CORRECTED, "Box", "Simplex", "Grassmann"]]
    + [(name, "retr", True) for name in [*CORRECTED, "BirkhoffPolytope", "BoundedDomain"]]
    + [(name, "expmap", False) for name in CORRECTED],
)
def test_lbfgs_reaches_a_target(name, path, single):
    goal, options = 1e-8 if single else 1e-12, PATHS[path]
    manifold, start, target = zoo.make(name, single)
    x = parameter(start, manifold)
    report = solve(rl.RiemannianLBFGS, distance_to(name, target), x, max_iter=200, **options)
    assert distance_to(name, target)(x) < goal
    assert report.converged
    assert manifold.check_point_on_manifold(x.detach())


@pytest.mark.parametrize(("name", "method"), list(zip(DISTINCT, cycle(OPTIMIZERS[1:]))))
def test_the_other_optimizers_reach_a_target(name, method):
    if name in ("ProductManifold", "UpperHalf"):  # ill-conditioned, and so slow for CG and GD
        method = rl.RiemannianQuasiNewton
    manifold, start, target = zoo.make(name)
    x = parameter(start, manifold)
    solve(method, distance_to(name, target), x, stop=rl.LossBelow(1e-12))
    assert distance_to(name, target)(x) < 1e-12


@every_case
def test_the_longest_step_is_sound_and_grad_is_untouched(name, path):
    manifold, start, _ = zoo.make(name)
    x, pull = parameter(start, manifold), normal(*as_real(start).shape)

    def go_far(line):
        assert math.isfinite(line.value(min(line.max_step, 1e3 * line.initial_step)))
        assert manifold.check_point_on_manifold(x.detach(), atol=1e-4)

    def loss(x):
        if name == "Grassmann":  # which takes only a function of the span
            return (x.mT @ pull).square().sum()
        return (pull * as_real(x)).sum()

    solve(rl.RiemannianGD, loss, x, max_iter=1, line_search=Spy(go_far, rl.Armijo()), **PATHS[path])
    assert torch.equal(x.grad, torch.autograd.grad(loss(x), x)[0])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("Sphere-intersection", "CanonicalStiefel", "Lorentz")),
        *((name, {}) for name in ("SymmetricPositiveDefinite", "PoincareBall")),
        *((name, PATHS["retr"]) for name in ("SphereExact", "EuclideanStiefelExact", "Lorentz")),
    ],
)
def test_no_drift_over_many_float32_steps(name, options):
    manifold, start, target = zoo.make(name, single=True)
    x = parameter(start, manifold)
    optimizer = rl.RiemannianGD([x], line_search=rl.Constant(0.05), **options)
    for _ in range(150):
        x.grad = x.detach() - target + torch.randn_like(target)
        optimizer.step()
    assert (x - start).norm() > 0.1
    assert manifold.check_point_on_manifold(x.detach(), atol=2e-6, rtol=2e-6)


@pytest.mark.parametrize(("name", "single"), list(zip(DISTINCT, cycle([True, False]))))
def test_the_checks_pass(name, single):
    manifold, start, target = zoo.make(name, single)
    x = parameter(start, manifold)
    assert rl.check_manifold(manifold, start).ok
    assert rl.check_gradient(lambda: distance_to(name, target)(x), [x]).ok


@pytest.mark.parametrize("name", zoo.NAMES)
def test_equal_parameters_move_as_their_batch_does(name):
    manifold, start, target = zoo.make(name)
    batch = parameter(start, manifold)
    singles = [parameter(point, zoo.make(name)[0]) for point in start]
    options = {"max_iter": 4, "initial_scale": 1.0}
    solve(rl.RiemannianLBFGS, distance_to(name, target), batch, **options)
    solve(
        rl.RiemannianLBFGS,
        lambda *xs: distance_to(name, target)(torch.stack(xs)),
        *singles,
        **options,
    )
    torch.testing.assert_close(torch.stack(singles), batch, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["UpperHalf", "BoundedDomain"])
def test_a_missing_method_is_named(name):
    manifold, start, target = zoo.make(name)
    x = parameter(start, manifold)
    with pytest.raises(ValueError, match=f"{name} does not implement expmap"):
        rl.RiemannianGD([x], retraction="expmap").step(Closure(distance_to(name, target), x))
    assert torch.equal(x, start)
