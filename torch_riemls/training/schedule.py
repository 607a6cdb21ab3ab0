"""What the optimizer has seen of `lr`: whether it is scheduled, and whether it makes sense."""

from dataclasses import dataclass
from typing import Any

# Adam's customary rates are below this, and a deliberate multiplier of all the rates seldom is.
LEAST_LR = 0.05
# A pretrained part may well be meant to move slowly. This is the least share of the largest `lr`.
LEAST_GROUP_SHARE = 0.005
# A small `lr` that has stood still for so many steps is no stage of a warm-up.
_LONGEST_PAUSE = 100
# Under a scheduler, which will lower `lr` itself, our own decay goes no lower than this.
LEAST_SCHEDULED_DECAY = 0.1
# A scheduler sets the shape of a run, but the longer the run, the lower its best peak. So the decay
# goes on under a scheduler, with each step counting for the first value. A long warm-up announces
# a long run, so its steps count for the second.
SCHEDULED_AGEING, WARM_UP_AGEING = 0.4, 2.0


@dataclass
class Schedule:
    """The optimizer decays the rates itself: quickly while `lr` stands still, and else slowly.

    Attributes:
        iteration: Those that were completed.
        lr: The largest of the groups' in the last step.
        highest_lr: That of all steps.
        groups: How many there were.
        steps_at_lr: For how many steps `lr` has stood still.
        is_external: Whether there is a scheduler, or code that sets `lr` itself.
        has_fallen: Whether `lr` has ever been lowered.
        failures_in_a_row: The last steps whose loss or gradient was not finite.
    """

    iteration: int = 0
    lr: float = 0.0
    highest_lr: float = 0.0
    groups: int = 0
    steps_at_lr: int = 0
    is_external: bool = False
    has_fallen: bool = False
    failures_in_a_row: int = 0

    @property
    def ageing(self) -> float:
        """For how much the present step counts in the decay of the rates."""
        if self.has_fallen:
            return SCHEDULED_AGEING
        return 1.0 if self.steps_at_lr else WARM_UP_AGEING

    @property
    def least_decay(self) -> float:
        return LEAST_SCHEDULED_DECAY if self.is_external else 0.0

    def observe(self, groups: list[dict[str, Any]]) -> None:
        """Call once in each step. A new group's `lr` is no sign of a schedule."""
        rates = [float(group["lr"]) for group in groups]
        known = max(rates[: self.groups], default=0.0)
        has_changed = bool(known and self.lr) and known != self.lr
        self.is_external |= has_changed or any("initial_lr" in group for group in groups)
        self.has_fallen |= has_changed and known < self.lr
        self.steps_at_lr = 0 if has_changed else self.steps_at_lr + 1
        self.lr, self.groups = max(rates) or self.lr, len(rates)
        self.highest_lr = max(self.highest_lr, self.lr)

    def final_peak(self, groups: list[dict[str, Any]]) -> float | None:
        """The highest `lr` that the run will have; `None` while that is unknown."""
        if all("max_lr" in group for group in groups):  # as `OneCycleLR` sets it
            return max(float(group["max_lr"]) for group in groups)
        has_scheduler = any("initial_lr" in group for group in groups)
        if self.has_fallen or (self.steps_at_lr > _LONGEST_PAUSE and not has_scheduler):
            return self.highest_lr
        return None


def refuse_habitual_lr(lr: float, least: float = LEAST_LR) -> None:
    """Raise if it looks like one of Adam's learning rates, and not like a multiplier."""
    if 0 < lr < least:
        raise ValueError(
            f"lr={lr:g} would learn next to nothing. Here lr multiplies rates that the optimizer "
            "finds by itself. Leave lr at 1, also where a trainer sets it for you, and let a "
            f"scheduler peak at 1. A slow group needs at least {LEAST_GROUP_SHARE}. "
            "To make lr the rate itself, as in Adam, pass line_search=Constant(1)."
        )
