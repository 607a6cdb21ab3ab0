"""Asks the user's stopping rule, and lets the ranks agree on whether a step ends."""

from .. import stopping
from ..interop.ranks import Ranks, Topic
from ..report import Ending, Report, Status
from .calls import Calls

# When ranks or rules disagree on the status, the later one here stands.
_PRECEDENCE = [
    Status.RUNNING,
    *(status for status in Status if status not in (Status.RUNNING, Status.CONVERGED)),
    Status.CONVERGED,
]


def ask_rule(rule: stopping.StoppingRule, report: Report, calls: Calls) -> Ending | None:
    """The parameters must hold an accepted point."""
    report.evaluations, report.seconds = calls.count, calls.seconds
    met = calls.replay.call_without_grad(lambda: stopping.rules_met(rule, report))
    status = max((each.status for each in met), key=_PRECEDENCE.index, default=Status.RUNNING)
    if status is Status.RUNNING:
        return None
    return Ending(status, f"ended by {' and '.join(map(repr, met))}")


def agree(ranks: Ranks, end: Ending | None) -> Ending | None:
    """Clocks and callbacks differ between ranks. If the step ends on one, it ends on all."""
    if ranks.group is None:
        return end
    (codes,) = ranks.exchange(Topic.ENDING, _PRECEDENCE.index(end.status) if end else 0)
    status = _PRECEDENCE[int(max(codes))]
    if status is Status.RUNNING or (end and end.status is status):
        return end
    return Ending(status, "ended by a rule on another rank")
