"""Two real gloo processes on the loopback interface, against one that has all the data."""

from pathlib import Path

import lit
import pytest
import torch
from helpers import ALL_OPTIMIZERS, close, same
from processes import run_ranks

import torch_riemls as rl

pytestmark = [pytest.mark.cpu_only, pytest.mark.xdist_group("two ranks")]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks(Path(__file__).with_name("ranks_two.py"), folder)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


def agreed(ranks, scenario):
    first, second = (results[scenario] for results in ranks)
    assert same(first["weights"], second["weights"])
    for key in ("calls", "loss", "status", "steps"):
        assert first.get(key) == second.get(key)
    for key in ("gradients", "later gradients"):
        assert same(first.get(key, []), second.get(key, []))
    return first


@pytest.mark.parametrize(
    ("scenario", "method"),
    [
        *((method.__name__, method) for method in ALL_OPTIMIZERS),
        *((scenario, rl.RiemannianLBFGS) for scenario in ("python reducer", "replicate")),
        *(
            (scenario, rl.RiemannianLBFGS)
            for scenario in ("given group", "micro-batches", "lightning", "lightning manual")
        ),
    ],
)
def test_two_shards_equal_all_the_data(ranks, scenario, method):
    wanted = lit.plain_loop(method, 2 * [lit.data()], max_iter=4).parameters()
    for got, weight in zip(agreed(ranks, scenario)["weights"], wanted, strict=True):
        close(got, weight, 1e-8)


@pytest.mark.parametrize("scenario", ["nan", "linalg"])
def test_a_bad_trial_on_one_rank_shortens_the_step_on_both(ranks, scenario):
    result = agreed(ranks, scenario)
    assert result["status"] == "max_iterations" and not result["errors"]
    assert result["loss"] < lit.loss_of(lit.network(), lit.data())


def test_an_exception_on_one_rank_is_raised_on_both(ranks):
    assert agreed(ranks, "exception")["errors"] == [
        "The closure raised an exception on another rank."
    ]
    assert len(ranks[1]["exception"]["errors"]) == 1


@pytest.mark.parametrize("scenario", ["slow", "one clock"])
def test_a_time_limit_ends_both_together(ranks, scenario):
    assert agreed(ranks, scenario)["status"] == "max_time"


def test_a_rank_alone_does_not_wait(ranks):
    wanted = lit.plain_loop(rl.RiemannianLBFGS, 2 * lit.halves()[:1], max_iter=4)
    assert same(ranks[0]["alone"]["weights"], wanted.parameters())


def test_convergence_ends_fit_on_both(ranks):
    assert 1 <= agreed(ranks, "lightning stop")["steps"] < 100


def test_sharded_parameters_are_refused(ranks):
    assert "sharded" in ranks[0]["sharded"]
