"""The tolerances, budgets and stopping rules, asked for each member."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..report import Status
from ..stopping import StoppingRule, parts_of
from .report import EachReport, code_of

RUNNING, CONVERGED = code_of(Status.RUNNING), code_of(Status.CONVERGED)


@dataclass(frozen=True)
class Settings:
    """The checked options of `minimize_each`. A tolerance that is not given is 0."""

    tolerance_grad: float
    tolerance_change: float
    max_iter: int
    history_size: int | None
    stop: StoppingRule | None
    callback: Callable[[EachReport], Any] | None


def ended(codes: Tensor, which: Tensor, status: Status) -> Tensor:
    """The codes, with this status for those of these members that are still running."""
    return codes.masked_fill(which & (codes == RUNNING), code_of(status))


def codes_from_rule(rule: StoppingRule, report: EachReport) -> Tensor:
    """The status that the rule gives each member: `running` where it is not met."""
    if parts := parts_of(rule):
        first, second = (codes_from_rule(each, report) for each in parts[:2])
        needs_both = parts[2]
        either = torch.where((first == RUNNING) | (second == CONVERGED), second, first)
        if not needs_both:
            return either
        return either.masked_fill((first == RUNNING) | (second == RUNNING), RUNNING)
    answer = rule.is_met(report)  # type: ignore[arg-type]
    running = torch.full_like(report.iterations, RUNNING).unsqueeze(-1)
    return ended(running, as_mask(answer, report), rule.status)


def as_mask(answer: Any, report: EachReport) -> Tensor:
    """Whom a callback or a rule ends. It gives one answer for all members, or one for each."""
    mask = torch.zeros_like(report.iterations, dtype=torch.bool).unsqueeze(-1)
    if not isinstance(answer, Tensor) or answer.numel() == 1:
        return mask.fill_(bool(answer))
    if answer.shape != report.loss.shape or answer.dtype != torch.bool:
        raise ValueError(
            "A callback or a stopping rule must return None, a bool, or a mask of the shape "
            f"({len(mask)},), not a {answer.dtype} tensor of the shape {tuple(answer.shape)}."
        )
    return mask.copy_(answer.unsqueeze(-1))
