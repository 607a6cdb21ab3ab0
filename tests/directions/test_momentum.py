"""The momentum of `StochasticArmijo` on an embedding."""

import geoopt
import pytest
import torch
from helpers import F32, Closure, close, normal, parameter, saved_memory

import torch_riemls as rl


def test_a_point_loses_momentum_with_the_distance_it_moves():
    x = parameter([[1.0, 0], [1, 0]], geoopt.Sphere())
    search = rl.StochasticArmijo(initial_step=1)
    optimizer = rl.RiemannianGD([x], line_search=search)
    optimizer.step(Closure(lambda x: -0.1 * x[0, 1] - 0.3 * x[1, 1], x))
    last = saved_memory(optimizer)["direction"]["last"]
    close(last, [0, 0.1 / 2, 0, 0.3 / 4])


@pytest.mark.parametrize("cls", [geoopt.PoincareBall, geoopt.Lorentz])
@pytest.mark.filterwarnings("ignore:.*stationary point")  # the distance is noisy at the wall
def test_a_ranking_loss_falls_and_stays_down(cls):
    manifold, children = cls(), torch.arange(1, 31)
    x = parameter(manifold.projx(1e-3 * normal(31, 5, dtype=F32)), manifold)

    def loss(rows, strangers):
        others = torch.cat([(rows[:, None] - 1) // 2, strangers], 1)
        return -(-manifold.dist(x[rows, None], x[others])).log_softmax(1)[:, 0].mean()

    def draw(rows):
        return (rows[:, None] + torch.randint(1, 31, (len(rows), 6))) % 31

    optimizer, losses = rl.RiemannianGD([x], line_search="stochastic_armijo"), []
    for _ in range(160):
        rows = children[torch.randperm(30)[:8]]
        strangers = draw(rows)
        losses.append(optimizer.step(Closure(lambda x, a=rows, b=strangers: loss(a, b), x)).item())
    assert sum(losses[-40:]) / 40 < 0.5 * losses[0]
