"""How many copies of the parameters a step holds."""

import geoopt
import pytest
import torch
from emulation import Peak
from helpers import F32, Closure, close, gradient_of, normal, orthonormal, parameter, unit

import torch_riemls as rl

ROWS, COLUMNS = 2**14 + 4, 8


def peak_copies(method, params, **options):
    """With `grad`. The closure makes no tensors, so all else is the optimizer's."""
    targets = [p.detach() + 1e-3 * normal(*p.shape, seed=1, dtype=F32) for p in params]
    weights = [normal(*p.shape, seed=2, dtype=F32).exp() for p in params]
    buffers = [(torch.empty_like(t), torch.empty_like(t)) for t in targets]

    @torch.no_grad()
    def closure():
        loss = 0.0
        for p, target, weight, (error, grad) in zip(params, targets, weights, buffers, strict=True):
            p.grad = torch.mul(torch.sub(p, target, out=error), weight, out=grad)
            loss += (error.flatten() @ grad.flatten()).item() / 2
        return loss

    optimizer = method(params, **options)
    with Peak() as peak:
        optimizer.step(closure)
    assert optimizer.report.iterations == options["max_iter"]
    return 1 + peak.bytes / sum(p.nbytes for p in params)


def point(values, manifold=None):
    return parameter(values, manifold, F32)


KINDS = {
    "flat": lambda: [point(normal(ROWS, COLUMNS))],
    "several": lambda: [point(normal(ROWS, seed=seed)) for seed in range(COLUMNS)],
    "many": lambda: [point(normal(ROWS // 8, seed=seed)) for seed in range(8 * COLUMNS)],
    "sphere": lambda: [point(unit(ROWS // 8, 8 * COLUMNS), geoopt.Sphere())],
    "ball": lambda: [point(unit(ROWS // 8, 8 * COLUMNS) / 2, geoopt.PoincareBall())],
    "stiefel": lambda: [point(orthonormal(ROWS, COLUMNS), geoopt.Stiefel())],
}


@pytest.mark.parametrize("kind", KINDS)
def test_lbfgs_holds_its_history_and_ten_more_vectors(kind):
    copies = peak_copies(rl.RiemannianLBFGS, KINDS[kind](), history_size=3, max_iter=9)
    assert copies > 2 * 3 + 4 and round(copies) <= 2 * 3 + 10


class Tries(rl.LineSearch):
    """Tries the steps in turn, and takes the first."""

    def __init__(self, *steps):
        self.steps = steps

    def search(self, line):
        for step in self.steps:
            line.value(step)
        return self.steps[0]


@pytest.mark.parametrize("kind", ["flat", "stiefel"])
def test_trials_do_not_pile_up(kind):
    few, many = (
        peak_copies(rl.RiemannianGD, KINDS[kind](), max_iter=1, line_search=Tries(*steps))
        for steps in ([0.1, 0.01], [0.1 / k for k in range(1, 21)])
    )
    assert many < few + 0.1


@pytest.mark.parametrize(
    ("size", "steps", "calls"),
    [(5, [0.1, 0.2, 0.3], 4), (2**17, [0.3, 0.2, 0.1], 4), (2**17, [0.1, 0.2, 0.3], 5)],
    ids=["small", "large and the best", "large and dropped"],
)
def test_an_earlier_trial_is_accepted_whole(size, steps, calls):
    start, target = unit(size), unit(size, seed=1)

    def loss(x):
        return (x - target).square().sum() / 2

    x = parameter(start, sphere := geoopt.Sphere())
    optimizer, closure = rl.RiemannianGD([x], line_search=Tries(*steps)), Closure(loss, x)
    optimizer.step(closure)
    close(x, sphere.retr(start, -steps[0] * sphere.proju(start, start - target)))
    close(x.grad, gradient_of(loss, x))
    close(optimizer.report.loss, loss(x))
    close(optimizer.report.grad_norm, sphere.proju(x, x.grad).norm())
    assert closure.calls == calls
