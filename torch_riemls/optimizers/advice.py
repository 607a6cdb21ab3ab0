"""What to tell the user about a step that could not do what was asked."""

from ..evaluate.calls import Calls
from ..report import Report, Status
from ..solve.ending import ON_WALL

_SEARCH_FAILED = (
    "away from a stationary point; the weights are at the last accepted one. Run "
    "torch_riemls.check_gradient: the gradient may not match the loss, or the loss may be "
    "non-smooth, unbounded or too noisy here, as it is in bfloat16 and TF32. Return a float32 "
    "loss as it is: as a Python float or cast to float64, it seems to have more digits than it has."
)
_NOT_FINITE = "so the weights are unchanged. Check the inputs and the starting weights."
_NO_TRIAL = (
    "one evaluation (max_eval=1) leaves none for a trial, so no step can ever move. Allow at least "
    "two, or use line_search=Constant(step), which makes no trials."
)
# With a closure that changes the weights, the start takes two calls and a trial up to three.
_CALLS_FOR_ONE_TRIAL = 5
_NO_ROOM = (
    "max_eval leaves no room for a trial, since the closure changes the weights. Raise it to at "
    f"least {_CALLS_FOR_ONE_TRIAL}."
)


def about_ending(report: Report, calls: Calls, changes_weights: bool) -> dict[str, str]:
    """The warning, by its kind, that the ending calls for, if any."""
    if report.status is Status.NON_FINITE:
        return {"not finite": f"{report.message}, {_NOT_FINITE}"}
    if report.status is Status.MAX_EVALUATIONS and calls.cap == 1 and not report.iterations:
        return {"no trial": _NO_TRIAL}
    if report.status is Status.MAX_EVALUATIONS and changes_weights and not report.iterations:
        return {"no trial": _NO_ROOM} if calls.cap < _CALLS_FOR_ONE_TRIAL else {}
    if report.message == ON_WALL.message:
        return {
            "wall": f"{report.message}. Use float64, or a penalty that keeps the points nearer."
        }
    # With a closure that changes the weights this is the usual end, and the user has been told.
    if report.status in (Status.SEARCH_FAILED, Status.STEP_TOO_SMALL) and not changes_weights:
        return {"search failed": f"{report.message}, {_SEARCH_FAILED}"}
    return {}
