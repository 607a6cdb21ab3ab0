"""What the loop makes of a contributor's direction."""

from helpers import bowl, close, normal, parameter, solve

import torch_riemls as rl
from torch_riemls.directions.base import Direction


def test_a_direction_without_memory_that_climbs_is_replaced():
    class Climbs(Direction):
        def propose(self, here, precondition):
            return here.gradient

    class Optimizer(rl.RiemannianGD):
        def make_direction(self, space, history_size):
            return Climbs()

    x = parameter(normal(3))
    report = solve(Optimizer, bowl, x, tolerance_grad=1e-6)
    assert report.nondescent_directions == report.iterations > 0
    close(x, 1, 1e-6)
