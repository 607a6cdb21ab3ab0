"""Bad options fail in the constructor, by name."""

import pytest
from helpers import (
    OPTIMIZERS,
    parameter,
)

import torch_riemls as rl


@pytest.mark.parametrize(
    "options",
    [
        {"line_search": "strongwolfe"},
        {"line_search": rl.Armijo},
        {"lr": -1},
        {"max_iter": 1.5},
        {"max_eval": 0},
        {"tolerance_grad": "small"},
        {"retraction": "qr"},
        {"transport": "parallel"},
        {"preconditioner": 1},
        {"stop": 5},
        {"model": "net"},
    ],
    ids=str,
)
@pytest.mark.parametrize("method", OPTIMIZERS)
def test_bad_options_fail_in_the_constructor(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        method([parameter([1.0])], **options)


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (rl.RiemannianLBFGS, {"history_size": 0}),
        (rl.RiemannianLBFGS, {"nondescent": "skip"}),
        (rl.RiemannianLBFGS, {"initial_scale": 0}),
        (rl.RiemannianLBFGS, {"cautious": 0.1}),
        (rl.RiemannianQuasiNewton, {"update": "bfgs"}),
        (rl.RiemannianCG, {"beta": "powell"}),
    ],
)
def test_bad_options_of_one_method(cls, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cls([parameter([1.0])], **options)
