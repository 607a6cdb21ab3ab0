"""A member that fails harms no other, and every member is left at an accepted point."""

import functools
import math

import pytest
import torch
from helpers import F32, F64, close, normal, parameter

import torch_riemls as rl
from torch_riemls.each import minimize_each

STARTS = [[-1.2, 1.0], [0.5, -0.3], [2.0, 1.5], [0.1, 0.9]]


def valley(x):
    return 10 * (x[:, 1] - x[:, 0].square()).square() + (1 - x[:, 0]).square()


@functools.cache
def solved_valley(dtype, device):
    x = parameter(STARTS, dtype=dtype)
    return x, minimize_each(lambda: valley(x), x)


def with_first_replaced(loss, dtype=F64, **options):
    """Solves the valley, but for member 0. The others must end as if that were sound too."""
    x = parameter(STARTS, dtype=dtype)
    sound, wanted = solved_valley(dtype, x.device)
    report = minimize_each(lambda: torch.cat([loss(x[:1]), valley(x[1:])]), x, **options)
    assert torch.equal(x[1:], sound[1:]) and report.converged[1:].all()
    assert torch.equal(report.iterations[1:], wanted.iterations[1:])
    return report, x.detach()[:1]


@pytest.mark.parametrize("history_size", [None, 100])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x: valley(x) * math.nan,
        lambda x: valley(x) + math.inf,
        lambda x: valley(x) + (0 * x[:, 0]).sqrt(),
        lambda x: torch.linalg.cholesky(x[:, :1, None]).flatten(),
    ],
    ids=["nan", "inf", "gradient", "cholesky"],
)
def test_a_start_that_is_not_finite(loss, history_size):
    x = parameter(STARTS)
    with pytest.warns(rl.OptimizationWarning, match="1 of 4 problems .* 1 non_finite") as caught:
        report = minimize_each(
            lambda: torch.cat([loss(x[:1]), valley(x[1:])]), x, history_size=history_size
        )
    assert len(caught) == 1 and caught[0].filename == __file__
    assert report.status == ["non_finite"] + 3 * ["converged"] and x[0].tolist() == STARTS[0]
    close(x[1:], 1)


@pytest.mark.parametrize(
    "barrier",
    [
        lambda t: t.log(),
        lambda t: (t * (t > 0)).sqrt().mul(0) + t.where(t > 0, 1e-40).log(),
        lambda t: 2 * torch.linalg.cholesky(t[:, None, None]).flatten().log(),
    ],
    ids=["loss", "gradient", "cholesky"],
)
def test_a_trial_that_is_not_finite_shortens_only_that_members_step(barrier):
    beyond = []

    def loss(x):
        beyond.append(bool(x[0, 0] > -1))
        return -100 * x[:, 0] - barrier(-1 - x[:, 0]) + x[:, 1].square()

    report, x = with_first_replaced(loss)
    assert any(beyond) and report.converged.all()
    close(x, [-1.01, 0])


@pytest.mark.parametrize(
    "inverse",
    [
        torch.linalg.inv,
        torch.Tensor.inverse,
        lambda a: torch.linalg.solve(a, torch.ones_like(a)),
        lambda a: torch.linalg.solve(a, torch.ones_like(a[:, 0])),
    ],
)
def test_a_trial_at_a_singular_matrix(inverse):
    x = parameter([1.0, 3.0, 0.1])  # the first step has the length 1
    report = minimize_each(lambda: 16 * x**2 + inverse(x[:, None, None]).flatten() ** 2, x)
    assert report.converged.all()
    close(x.abs(), 0.5)


def test_a_factorization_that_fails_for_many_costs_one_more_call():
    def solve(root):
        x = parameter(torch.linspace(0.2, 3, 300, dtype=F64))
        return minimize_each(lambda: 10 * x - root(x).log(), x).evaluations, x

    calls, x = solve(lambda x: torch.linalg.cholesky(x[:, None, None]).flatten())
    assert calls <= solve(torch.sqrt)[0] + 3
    close(x, 0.05)


def test_any_other_error_of_a_trial_is_traced_to_its_member():
    def loss(x):
        return -torch.distributions.Normal(x[:, 1], -1 - x[:, 0], True).log_prob(noise).sum(0)

    noise = 1 + torch.tensor([[-0.01], [0.01]], dtype=F64)
    with pytest.warns(rl.OptimizationWarning, match="raised ValueError .Expected parameter scale"):
        _, x = with_first_replaced(loss)
    close(x, [-1.01, 1])


def test_more_members_raise_than_can_be_traced():
    x = parameter(torch.linspace(0.2, 0.9, 120, dtype=F64))

    def losses():
        assert x.min() > 0
        return 10 * x - x.log()

    with pytest.warns(rl.OptimizationWarning, match="raised AssertionError"):
        assert minimize_each(losses, x).converged.all()
    close(x, 0.1)


@pytest.mark.parametrize("dtype", [F64, F32])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x: valley(2 * x.detach() - x),
        lambda x: valley(x.detach() + (x - x.detach()).flip(-1)),
        lambda x: 10 * (x[:, 1] - x[:, 0].square()).abs() + (1 - x[:, 0]).square(),
        lambda x: 1e3 * (x[:, 1] - x[:, 0].square()).relu() + (x - 5).square().sum(-1).log(),
        lambda x: x.sum(-1),
        lambda x: -x.square().sum(-1),
        lambda x: (x + 5).sqrt().sum(-1),
    ],
    ids=["negated", "swapped", "kink", "lopsided-kink", "linear", "concave", "cliff"],
)
def test_what_is_no_minimizer_is_not_called_converged(loss, dtype):
    with pytest.warns(rl.OptimizationWarning, match="1 of 4 problems did not converge"):
        report, x = with_first_replaced(loss, dtype, max_eval=100 if dtype is F64 else 150)
    assert not report.converged[0]
    assert report.loss[0] == loss(x) <= loss(torch.tensor(STARTS[:1], dtype=dtype))


@pytest.mark.parametrize("power", [-12, 0, 12])
@pytest.mark.parametrize("loss", [lambda x: valley(2 * x.detach() - x), lambda x: x.sum(-1)])
def test_a_hopeless_member_gives_up_soon(loss, power):
    with pytest.warns(rl.OptimizationWarning, match="1 search_failed"):
        report, _ = with_first_replaced(lambda x: 10.0**power * loss(x), F32)
    assert report.evaluations < 60


@pytest.mark.parametrize("call", [1, 2, 9])
@pytest.mark.parametrize(
    ("error", "recurs"),
    [(KeyboardInterrupt, False), (KeyError, True), (RuntimeError, False), (RuntimeError, True)],
)
def test_an_exception_leaves_the_accepted_points(error, recurs, call):
    x, calls = parameter(STARTS), []
    accepted = [x.detach().clone()]

    def losses():
        calls.append(None)
        if len(calls) == call or (recurs and len(calls) > call):
            raise error("from the function")
        return valley(x)

    with pytest.raises(error, match="from the function"):
        minimize_each(losses, x, callback=lambda report: accepted.append(x.clone()))
    assert torch.equal(x, accepted[-1]) and len(calls) <= call + 2 and torch.is_grad_enabled()


def test_an_interrupt_within_the_optimizers_own_arithmetic():
    class Interrupting(torch.overrides.TorchFunctionMode):
        def __init__(self, countdown):
            super().__init__()
            self.countdown = countdown

        def __torch_function__(self, func, types, args=(), kwargs=None):
            self.countdown -= 1
            if not self.countdown:
                raise KeyboardInterrupt
            return func(*args, **(kwargs or {}))

    def solve(**options):
        minimize_each(lambda: valley(torch.stack(params, -1)), params, **options)

    starts = torch.tensor(STARTS, dtype=F64)
    params, accepted = [parameter(column) for column in starts.T], [starts]
    solve(callback=lambda report: accepted.append(torch.stack(params, -1)))
    for countdown in range(100, 3000, 149):
        params = [parameter(column) for column in starts.T]
        with pytest.raises(KeyboardInterrupt), Interrupting(countdown):
            solve()
        assert any(torch.equal(torch.stack(params, -1), points) for points in accepted)
        assert torch.is_grad_enabled()


@pytest.mark.parametrize("start", [1.0, -0.5], ids=["later", "at-once"])
@pytest.mark.parametrize("view", [torch.Tensor.detach, lambda x: x.data], ids=["detach", "data"])
def test_a_function_that_clamps_the_parameters_is_refused_at_once(view, start):
    x, clamped = parameter([[start, 2.0], [3.0, 1.0]]), []

    def losses():
        clamped.append(bool(x.min() < 0))
        view(x).clamp_(min=0)
        return (x + 5).square().sum(1)

    with pytest.raises(ValueError, match="changes the parameters.*Box"):
        minimize_each(losses, x)
    assert x.tolist() == [[start, 2], [3, 1]] and sum(clamped) == 1


def test_a_start_of_nan_is_no_change_of_the_parameters():
    x = parameter([math.nan, 3.0])
    with pytest.warns(rl.OptimizationWarning, match="1 non_finite"):
        assert minimize_each(lambda: (x - 1).square(), x).converged.tolist() == [False, True]


def batch_norm(x):
    return torch.nn.functional.batch_norm(x, None, None, training=True)


@pytest.mark.parametrize("count", [2, 1000])
@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize(
    "losses",
    [
        lambda x, targets: (batch_norm(x) - targets).square().sum(-1),
        lambda x, targets: (x - x.mean(0) - targets).square().sum(-1),
        lambda x, targets: ((x - x.mean(0)).square() + (x - targets).square()).sum(-1),
        lambda x, targets: ((x - x.roll(1, 0)).square() + (x - targets).square()).sum(-1),
    ],
    ids=["batch-norm", "centred", "consensus", "chain"],
)
def test_members_that_depend_on_each_other_are_refused(losses, is_symmetric, count):
    x, targets = parameter(normal(count, 2) * (not is_symmetric)), normal(count, 2, seed=1)
    start = x.detach().clone()
    with pytest.raises(ValueError, match="not independent.*BatchNorm"):
        minimize_each(lambda: losses(x, targets), x)
    assert torch.equal(x, start)


@pytest.mark.parametrize("dtype", [F64, F32])
def test_dropout_and_a_dependence_that_cancels_raise_no_alarm(dtype):
    x, targets = parameter(normal(50, 4), dtype=dtype), normal(50, 4, seed=1, dtype=dtype)
    backward_passes = []
    x.register_hook(lambda gradient: backward_passes.append(None))

    def losses():
        top = x.max()
        kept = torch.nn.functional.dropout(torch.ones_like(x))
        return ((x - top + top - targets).square() * (1 + kept)).sum(-1)

    report = minimize_each(losses, x)
    assert report.converged.all()
    assert len(backward_passes) <= report.evaluations + 2 * report.evaluations.bit_length()
    close(x, targets, 1e-5)


def test_a_graph_that_allows_only_one_backward_pass_is_solved_unchecked(monkeypatch):
    def grad(outputs, inputs, weights, retain_graph, **options):
        if retain_graph:
            raise RuntimeError("This backward function was compiled with donated buffers")
        return original(outputs, inputs, weights, **options)

    original, x = torch.autograd.grad, parameter(STARTS)
    monkeypatch.setattr(torch.autograd, "grad", grad)
    assert minimize_each(lambda: valley(x), x).converged.all()
