"""An exception at a trial: a shorter step if the weights caused it, and else the user's to see."""

import traceback
from functools import partial

import gpytorch
import pytest
import torch
from helpers import F32, F64, OPTIMIZERS, Closure, bowl, close, normal, parameter, solve

import torch_riemls as rl


class Mine(Exception):
    pass


def barrier(error):
    """Least at 0.1. The first trial from 0.5 is at −0.5."""

    def loss(x):
        if x <= 0:
            raise error
        return (10 * x - x.log()).sum()

    return loss


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize(
    "kind", [ValueError, RuntimeError, OverflowError, AssertionError, torch.linalg.LinAlgError]
)
def test_an_error_that_the_weights_cause_shortens_the_step(method, kind):
    x = parameter([0.5])
    optimizer, closure = method([x], max_iter=200), Closure(barrier(kind("too low\nmore")), x)
    with pytest.warns(rl.OptimizationWarning, match=rf"{kind.__name__} \(too low\)") as caught:
        optimizer.step(closure)
        report = optimizer.report
        x.data.fill_(0.5)
        optimizer.step(Closure(closure.loss, x))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert report.converged and report.evaluations == closure.calls
    assert report.failed_trials == len({p.item() for (p,) in closure.points if p <= 0}) > 0
    close(x, 0.1, 1e-8)


@pytest.mark.parametrize(
    "error",
    [
        Mine(),
        TypeError(),
        KeyError(),
        MemoryError(),
        NotImplementedError(),
        torch.cuda.OutOfMemoryError(),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
    ids=repr,
)
def test_other_kinds_are_raised_at_once(error):
    x = parameter([0.5])
    closure = Closure(barrier(error), x)
    with pytest.raises(type(error)):
        rl.RiemannianLBFGS([x]).step(closure)
    assert (closure.calls, x.item()) == (2, 0.5)


@pytest.mark.parametrize("failing", [[4], range(4, 99)], ids=["once", "from then on"])
def test_an_error_that_the_weights_did_not_cause_keeps_its_traceback(failing):
    x = parameter(normal(6))

    def faulty(x):
        if closure.calls in failing:
            raise RuntimeError(f"call {closure.calls}")
        return bowl(x)

    optimizer, closure = rl.RiemannianLBFGS([x]), Closure(faulty, x)
    with pytest.raises(RuntimeError, match="call 4") as caught:
        optimizer.step(closure)
    assert traceback.extract_tb(caught.tb)[-1].name == "faulty" and closure.calls <= 6
    twin = parameter(normal(6))
    solve(rl.RiemannianLBFGS, bowl, twin, max_iter=optimizer.report.iterations)
    assert torch.equal(x, twin)


@pytest.mark.parametrize(("kind", "cap"), [(torch.linalg.LinAlgError, None), (RuntimeError, 3)])
def test_an_error_in_all_calls_but_the_first_is_raised_soon(kind, cap):
    def loss(x):
        if closure.calls > 1:
            raise kind("always")
        return bowl(x)

    closure = Closure(loss, x := parameter(normal(3)))
    with pytest.raises(kind, match="always"):
        rl.RiemannianLBFGS([x], max_eval=cap).step(closure)
    assert closure.calls <= 5 and torch.equal(x, normal(3))


@pytest.mark.filterwarnings("ignore:.*at a trial point")
@pytest.mark.parametrize("cap", [2, 3, 4, 5])
def test_the_checks_stay_within_max_eval(cap):
    x = parameter([0.5])
    report = solve(rl.RiemannianLBFGS, barrier(ValueError()), x, max_eval=cap)
    assert report.evaluations == cap and x > 0


@pytest.mark.filterwarnings("ignore:.*at a trial point")
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_distribution_that_rejects_a_negative_scale(dtype):
    data = 0.3 * normal(200, dtype=dtype) + 0.1
    mean, scale = parameter(0.0, dtype=dtype), parameter(0.5, dtype=dtype)
    law = partial(torch.distributions.Normal, validate_args=True)  # compiling turns it off
    report = rl.minimize(lambda: -law(mean, scale).log_prob(data).mean(), [mean, scale])
    assert report.converged and report.failed_trials
    close(torch.stack([mean, scale]), torch.stack([data.mean(), data.std(correction=0)]), 1e-5)


def gaussian_process(x, y):
    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.level = gpytorch.means.ConstantMean()
            shape = gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[1])
            self.kernel = gpytorch.kernels.ScaleKernel(shape)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.level(x), self.kernel(x))

    model = Model().to(x.dtype)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return model, lambda: -evidence(model(x), y)


@pytest.mark.filterwarnings("ignore")
def test_gpytorch_fits_survive_trials_that_are_not_definite():
    failed_trials = 0
    for fit in range(24):
        if fit >= 4 and failed_trials:  # rounding decides which fits meet such a trial
            break
        x = torch.rand(40, 1)
        model, loss = gaussian_process(x, 30 * x[:, 0] + fit % 4)
        report = rl.minimize(loss, model.parameters(), stop=rl.MaxIterations(60))
        assert report.loss == loss().item() < -2
        failed_trials += report.failed_trials
    assert failed_trials


@pytest.mark.filterwarnings("ignore:::linear_operator")
def test_the_lengthscale_of_an_unused_feature_is_not_chased():
    x = torch.rand(40, 2, dtype=F64)
    y = (6 * x[:, 0]).sin() + 0.1 * torch.randn(40, dtype=F64)
    (model, loss), (reduced, reduced_loss) = gaussian_process(x, y), gaussian_process(x[:, :1], y)
    report = rl.minimize(loss, model.parameters())
    assert report.converged and report.evaluations < 100
    assert 1e3 < model.kernel.base_kernel.lengthscale.max() < 1e7
    close(report.loss, rl.minimize(reduced_loss, reduced.parameters()).loss, 1e-9)
