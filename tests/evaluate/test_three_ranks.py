"""Whatever one of three gloo processes does, all end the step alike."""

from pathlib import Path

import pytest
import torch
from helpers import close, same
from processes import run_ranks

pytestmark = [pytest.mark.cpu_only, pytest.mark.xdist_group("three ranks")]
CLOSURE = "RuntimeError: The closure raised an exception on another rank."
OTHER = "RuntimeError: A callback or other code in the step raised an exception on another rank."


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks(Path(__file__).with_name("ranks_three.py"), folder, processes=3)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(3)]


def agreed(ranks, scenario):
    first, *others = (results[scenario] for results in ranks)
    for other in others:
        assert same(first["weights"], other["weights"]) and first.get("alike") == other.get("alike")
    return first


@pytest.mark.parametrize(
    ("scenario", "errors"),
    [
        ("first call", [CLOSURE, "KeyError: 'batch'", CLOSURE]),
        ("two at once", ["KeyError: 'a'", CLOSURE, CLOSURE]),
        ("only once", [CLOSURE, "RuntimeError: once", CLOSURE]),
        ("stopping rule", [OTHER, OTHER, "OSError: disk full"]),
    ],
)
def test_an_exception_is_raised_on_all_and_the_next_step_works(ranks, scenario, errors):
    agreed(ranks, scenario)
    endings = [results[scenario]["endings"] for results in ranks]
    assert [each[0] for each in endings] == errors
    assert all(later == "fine" for each in endings for later in each[1:])


def test_so_is_one_from_a_preconditioner(ranks):
    endings = [results["preconditioner"]["endings"][0] for results in ranks]
    assert ["another rank" in each for each in endings] == [True, False, True]
    assert same(*(results["preconditioner"]["weights"] for results in ranks[:2]))


def test_unequal_failures_shorten_the_step_on_all(ranks):
    result = agreed(ranks, "unequal limits")
    _, status, failed_trials, warnings = result["alike"]
    assert (result["endings"], status, warnings) == (["fine"], "max_iterations", 1)
    assert failed_trials >= 2


@pytest.mark.parametrize(
    ("scenario", "status"),
    [
        ("one rule", "max_iterations"),
        ("one budget", "max_evaluations"),
        ("clamp", "max_iterations"),
    ],
)
def test_what_one_rank_decides_holds_for_all(ranks, scenario, status):
    result = agreed(ranks, scenario)
    assert result["endings"] == ["fine", "fine"] and result["alike"][1] == status


def test_adam_takes_a_step_back_on_all(ranks):
    result = agreed(ranks, "adam")
    assert set(result["endings"]) == {"fine"} and result["alike"][-1] == 1


def test_unequal_changes_of_the_weights_are_refused(ranks):
    assert "differently on different ranks" in agreed(ranks, "unequal clamp")["endings"][0]


@pytest.mark.parametrize("scenario", ["forward", "static graph", "compiled", "buffers"])
def test_other_ways_to_call_the_wrapper_give_the_same_weights(ranks, scenario):
    pairs = zip(agreed(ranks, scenario)["weights"], agreed(ranks, "plain")["weights"], strict=True)
    for got, wanted in pairs:
        close(got, wanted, 1e-8)


@pytest.mark.parametrize("scenario", ["copy", "empty batch"])
def test_the_step_is_shared(ranks, scenario):
    assert agreed(ranks, scenario)["alike"] < 1


def test_replicas_that_part_are_noticed(ranks):
    assert all("not made the same step" in results["parted"]["endings"][0] for results in ranks)


def test_a_compiled_model_is_compiled_once(ranks):
    assert [results["compiled"]["graphs"] for results in ranks] == [1, 1, 1]


def test_all_calls_of_a_step_see_the_same_buffers(ranks):
    assert [results["buffers"]["distinct"] for results in ranks] == [2, 2, 2]


def test_a_second_optimizer_gets_averaged_gradients(ranks):
    agreed(ranks, "second optimizer")
    assert len({results["second optimizer"]["own"].item() for results in ranks}) == 3


def test_an_outer_no_sync_stays_in_force(ranks):
    assert agreed(ranks, "no_sync")["syncs"] is False


def test_sharding_is_refused_by_name_on_all(ranks):
    for results in ranks:
        names = ["FSDP", "FSDP", "ZeroRedundancyOptimizer", "different parameters"]
        for name, message in zip(names, results["refusals"], strict=True):
            assert message.startswith("ValueError") and name in message
