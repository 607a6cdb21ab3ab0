"""`minimize_each` treats each member as `minimize` would."""

import pytest
import torch
from helpers import F32, F64, covering, normal, parameter

import torch_riemls as rl

pytestmark = pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")


def residuals(x):
    return x @ normal(3, 20).to(x) - normal(20, seed=1).to(x)


LOSSES = {
    "smooth": (lambda x: residuals(x).cosh().sum(-1), "converged"),
    "valley": (
        lambda x: 100 * (x[..., 1] - x[..., 0] ** 2) ** 2 + (1 - x[..., 0]) ** 2,
        "converged",
    ),
    "flat bottom": (lambda x: (x - 1).pow(4).sum(-1), "converged"),
    "drift": (lambda x: 1 + (x[..., 1:] - 1).square().sum(-1) + x[..., 0].exp(), "converged"),
    "kink at the minimum": (lambda x: 1 + (x[..., 0] - 0.3).abs(), "converged"),
    "cone": (lambda x: 1 + (x - 0.3).norm(dim=-1), "converged"),
    "ridges": (lambda x: residuals(x).abs().sum(-1), "step_too_small"),
    "largest residual": (lambda x: residuals(x).abs().amax(-1), "step_too_small"),
    "wrong gradient": (lambda x: (2 * x.detach() - x).square().sum(-1), "search_failed"),
    "unbounded": (lambda x: x.sum(-1), "search_failed"),
    "not finite": (lambda x: (-1 - x.square()).sqrt().sum(-1), "non_finite"),
}


@covering(1, name=LOSSES, dtype=[F64, F32])
def test_the_same_status_for_the_same_reason(name, dtype):
    (loss, status), starts = LOSSES[name], normal(2, 3, seed=2, dtype=dtype)
    x = parameter(starts)
    together = rl.minimize_each(lambda: loss(x), [x])
    alone = [rl.minimize(lambda row=row: loss(row), [row]) for row in map(parameter, starts)]
    assert together.status == [report.status for report in alone] == [status] * 2
    if status == "converged":
        wanted = [report.loss for report in alone]
        assert together.loss.tolist() == pytest.approx(wanted, abs=1e-9 if dtype is F64 else 1e-4)


def test_no_member_crawls_on_the_pairs_of_a_stiff_start():
    """Atoms that start almost on top of each other, with a steep repulsion."""
    x = parameter(0.5 * normal(200, 6, 3))
    i, j = torch.triu_indices(6, 6, 1)

    def energies():
        distances = (x[:, i] - x[:, j]).norm(dim=-1)
        return (distances**-12 - 2 * distances**-6).sum(-1)

    assert rl.minimize_each(energies, [x], max_eval=500).converged.all()
