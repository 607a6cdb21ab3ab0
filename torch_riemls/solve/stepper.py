"""The part of an iteration that a method may replace."""

from ..report import Status
from . import burn_in, confirmation, ending, remedies
from .outcome import Ending, Outcome, Step
from .proposal import Proposal, propose
from .run import Run
from .search import Search


class Stepper:
    """Searches along the direction's proposal. It lasts for one call of `step`."""

    def find_step(self, run: Run) -> Outcome:
        burn_in.update(run)
        run.restore_parameters()  # a user's preconditioner may read them
        return self.search_along(run, propose(run))

    def search_along(self, run: Run, proposal: Proposal) -> Outcome:
        search = Search(run, proposal)
        return search.find_step() or remedies.after_failure(run, search)

    def review(self, run: Run, end: Ending) -> Step | Ending | None:
        """Has the last word on an ending. With a step or `None`, the run goes on."""
        if (end.status is Status.CONVERGED or ending.is_dead_end(end)) and burn_in.end(run):
            return None
        reviewed = confirmation.review(run, end)
        return reviewed and confirmation.conclude(run, reviewed)
