"""What to try when a search fails, or when the steps no longer lower the loss."""

import math

from .. import criteria
from ..report import Status
from . import ending, stationarity
from .memory import Memory
from .outcome import Ending, Outcome, Step
from .proposal import steepest_descent
from .run import Run
from .search import Search

# A search that the budget cuts short resumes at this share of its shortest trial.
_RESUMED_SHARE = 0.25
# One deep cut can be bad luck. This many in a row show that the memory is spoilt.
_MOST_DEEP_CUTS = 2


def after_failure(run: Run, search: Search) -> Outcome:
    """Try each remedy in turn, until one gives a step or ends the run."""
    searches = [search]  # the remedies look at the last one, and may add another
    for remedy in _REMEDIES:
        if outcome := remedy(run, searches) or ending.test_budget(run):
            return outcome
    search = searches[-1]
    # The trials that failed along the gradient are evidence too.
    tried = [size for size, (value, _) in search.line.trials.items() if value < math.inf]
    end = _test_stationarity(run, min(tried, default=math.inf) * search.ray.length)
    if end.status is Status.CONVERGED:
        return end
    end = ending.STEP_TOO_SMALL if search.line.reached_min_step else end
    return ending.test_budget(run) or ending.give_up(run, end)


def _take_best_trial(run: Run, searches: list[Search]) -> Step | None:
    """The lowest trial with sufficient decrease, though it failed the search's other tests."""
    line = searches[-1].line
    slope = line.origin[1]
    sufficient = [
        size
        for size in line.trials
        if size > 0 > slope
        and line.change(size) <= criteria.SUFFICIENT_DECREASE * size * slope
        and not line.is_unverifiable(size)
    ]
    step = searches[-1].take(min(sufficient, key=line.change, default=0.0))
    if step is None and run.objective.remaining < 1:
        _remember_where_to_resume(run, searches[-1])
    return step


def _remember_where_to_resume(run: Run, search: Search) -> None:
    """`max_eval` has cut the search short. The next `step` goes on below its trials."""
    if trials := search.line.trials:
        run.memory.progress.searches.next_trial = _RESUMED_SHARE * min(trials) / run.settings.lr


def _test_stationarity_early(run: Run, searches: list[Search]) -> Outcome | None:
    """If even the first trial promised no visible decrease, a second search is likely wasted."""
    search = searches[-1]
    if (
        search.relies_on_memory
        and abs(search.line.initial_step * search.ray.slope) < search.ray.noise
    ):
        end = _test_stationarity(run)
        return end if end.status is Status.CONVERGED else None
    return None


def _search_along_gradient(run: Run, searches: list[Search]) -> Outcome | None:
    """Drop the memory, which may be to blame, and search once more."""
    if not searches[-1].relies_on_memory:
        return None
    run.memory.restart()
    searches[-1].ray.release()
    searches.append(Search(run, steepest_descent(run)))
    return searches[-1].find_step() or _take_best_trial(run, searches)


_REMEDIES = _take_best_trial, _test_stationarity_early, _search_along_gradient


def after_stall(run: Run) -> Outcome | None:
    """If the steps have long been in vain: test for a minimizer, restart once, then give up.

    `None` means that the iteration goes on with a search.
    """
    stall = run.memory.progress.stall
    if not stall.is_stalled:
        return None
    end = _test_stationarity(run)
    if end.status is Status.CONVERGED:
        return end
    if spent := ending.test_budget(run):
        return spent
    if stall.has_restarted:
        return ending.give_up(run, ending.STALLED if end is ending.STEP_TOO_SMALL else end)
    run.memory.restart()
    stall.record_restart()
    return None


def after_deep_cuts(memory: Memory) -> None:
    """Drop the memory if the searches keep only a tiny part of each quasi-Newton step.

    One pair from a very long move can make every direction far too long while it is kept.
    """
    if memory.progress.searches.deep_cuts >= _MOST_DEEP_CUTS:
        memory.restart()


def _test_stationarity(run: Run, shortest_failure: float = math.inf) -> Ending:
    if not run.objective.calls.has_closure:
        return ending.SEARCH_FAILED
    return stationarity.test(run.objective, run.here, shortest_failure)
