"""Callbacks for Lightning. They need the `lightning` extra."""

import math
from collections.abc import Iterator
from typing import Any

import torch

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_riemls.lightning needs Lightning: pip install lightning"
    ) from error

from . import arguments
from .geometry.adapted.corrections import adapt
from .optimizers.base import LineSearchOptimizer
from .report import Report, Status
from .space.blocks import manifold_of

__all__ = ["LineSearchMonitor", "ManifoldCheck", "StopOnConvergence"]


class _ReportReader(Callback):
    def __init__(self) -> None:
        self._optimizers: list[LineSearchOptimizer] = []
        self._seen: list[Report] = []

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._optimizers = [o for o in trainer.optimizers if isinstance(o, LineSearchOptimizer)]
        if not self._optimizers:
            raise ValueError(
                f"{type(self).__name__} needs a torch_riemls optimizer. Return one from "
                "configure_optimizers, or remove the callback."
            )
        self._seen = [optimizer.report for optimizer in self._optimizers]

    def _new_reports(self) -> Iterator[tuple[int, Report]]:
        """Under manual optimization an optimizer may sit a batch out."""
        for i, optimizer in enumerate(self._optimizers):
            report, seen = optimizer.report, self._seen[i]
            self._seen[i] = report
            if report is not seen and report.status is not Status.SKIPPED:
                yield i, report


class LineSearchMonitor(_ReportReader):
    """Logs each step, protects the module's buffers, and refuses settings that corrupt a search.

    It logs `loss` (at the accepted point), `step_size`, `grad_norm` and `evaluations`. By
    contrast, `self.log` in `training_step` also sees every rejected trial.

    Args:
        prefix: Goes before each name. With several optimizers, their index follows it.
    """

    def __init__(self, prefix: str = "line_search/") -> None:
        super().__init__()
        self._prefix = prefix

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_fit_start(trainer, pl_module)
        _refuse_harmful_settings(trainer)
        for optimizer in self._optimizers:
            if optimizer.model is None:
                optimizer.model = pl_module

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _refuse_harmful_settings(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        for i, report in self._new_reports():
            prefix = self._prefix + (f"{i}/" if len(self._optimizers) > 1 else "")
            for name in ("loss", "step_size", "grad_norm", "evaluations"):
                value = float(getattr(report, name))
                pl_module.log(prefix + name, value, on_step=True, on_epoch=False, batch_size=1)


def _refuse_harmful_settings(trainer: Trainer) -> None:
    schedules = (getattr(c, "scheduling", {}) for c in getattr(trainer, "callbacks", ()))
    if max([trainer.accumulate_grad_batches, *(n for s in schedules for n in s.values())]) > 1:
        raise ValueError(
            "Gradient accumulation (accumulate_grad_batches) does not work with a line search, "
            "whose trials would see only the last batch. Use a larger batch, or loop over "
            "micro-batches inside the closure under manual optimization."
        )
    if trainer.gradient_clip_val:
        raise ValueError(
            "Gradient clipping (gradient_clip_val) makes the slopes disagree with the loss. Remove "
            "it: the search already limits each step, and its max_step can limit it further."
        )
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError(
            'A loss scaler (precision="16-mixed") steps without the closure that a search needs. '
            'Use precision="bf16-mixed" or "32-true".'
        )


class StopOnConvergence(_ReportReader):
    """Ends `fit`, on all ranks together, once the optimizers report `converged`.

    Args:
        patience: For how many steps in a row they must. A step converges on its own batch, so
            with mini-batches ask for at least an epoch's worth.
    """

    def __init__(self, patience: int = 1) -> None:
        super().__init__()
        self._patience = arguments.count("patience", patience)
        self._streak = 0

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if list(self._new_reports()):
            converged = all(optimizer.report.converged for optimizer in self._optimizers)
            self._streak = self._streak + 1 if converged else 0
        if trainer.strategy.reduce_boolean_decision(self._streak >= self._patience, all=True):
            trainer.should_stop = True

    def state_dict(self) -> dict[str, Any]:
        return {"streak": self._streak}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._streak = state_dict["streak"]


class ManifoldCheck(Callback):
    """Logs `manifold/error`, the worst constraint error among the module's parameters.

    Args:
        tolerance: Past this error it raises a `RuntimeError` that names the parameter.
        every_n_steps: How often it checks.
    """

    def __init__(self, tolerance: float = 1e-4, every_n_steps: int = 1) -> None:
        self._tolerance = arguments.number("tolerance", tolerance, ends="[]")
        self._every_n_steps = arguments.count("every_n_steps", every_n_steps)

    @torch.no_grad()
    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step % self._every_n_steps:
            return
        errors = {}
        for name, param in pl_module.named_parameters():
            manifold, folded = manifold_of(param)
            if manifold is not None:
                error = adapt(manifold, param).error(folded.fold(param) if folded else param)
                errors[name] = error.nan_to_num(math.inf, math.inf).item()
        worst = max(errors.values(), default=0.0)
        pl_module.log("manifold/error", worst, on_step=True, on_epoch=False, batch_size=1)
        if worst > self._tolerance:
            raise RuntimeError(
                f"{max(errors, key=errors.__getitem__)} is off its manifold by {worst:.1e}, past "
                f"the tolerance {self._tolerance:g}. Does an ordinary optimizer, weight averaging "
                "or other code change it? Apply manifold.projx after any such change."
            )
