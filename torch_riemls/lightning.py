"""Callbacks for Lightning. They need the `lightning` extra."""

import math
import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from . import arguments
from .geometry.adapted.adapter import TOLERANCE
from .interop.kept import constraint_of
from .interop.sharding import whole
from .nn import project
from .nn.points import error
from .optimizers.base import LineSearchOptimizer
from .optimizers.training import TrainingOptimizer
from .report import OptimizationWarning, Report, Status

__all__ = ["LineSearchMonitor", "ManifoldCheck", "StopOnConvergence"]


class _ReportReader(Callback):
    """Asks the trainer for its optimizers at every batch, since callbacks can replace them."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._reports_before: tuple[Report, ...] = ()
        self._has_seen_one = False

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._reports_before = tuple(optimizer.report for optimizer in _ours(trainer))
        self._has_seen_one |= bool(self._reports_before)

    def _new_reports(self, trainer: Trainer) -> list[tuple[int, Report]]:
        """Under manual optimization an optimizer may sit a batch out."""
        return [
            (i, optimizer.report)
            for i, optimizer in enumerate(_ours(trainer))
            if optimizer.report.status not in (Status.SKIPPED, Status.NOT_STARTED)
            and not any(optimizer.report is old for old in self._reports_before)
        ]

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (self._has_seen_one or _ours(trainer)):
            warnings.warn(
                f"{type(self).__name__} needs a torch_riemls optimizer, and this fit had none. "
                "Return one from configure_optimizers, or remove the callback.",
                OptimizationWarning,
                stacklevel=2,
            )


def _ours(trainer: Trainer) -> list[LineSearchOptimizer]:
    unwrapped = (getattr(each, "optimizer", each) for each in trainer.optimizers)
    return [each for each in unwrapped if isinstance(each, LineSearchOptimizer)]


class LineSearchMonitor(_ReportReader):
    """Logs each step, protects the module's buffers, and refuses settings that corrupt a search.

    It logs `loss`, `step_size`, `grad_norm` and `evaluations` from each step's report, and the
    extremes of a training optimizer's `rates` as `min_rate` and `max_rate`. By contrast,
    `self.log` in `training_step` also sees every rejected trial. While another kind of
    optimizer is in use, it does nothing. Accumulation, clipping and a loss scaler are refused
    unless the optimizer is `LineSearchAdam` or `RiemannianSOAP`, with a step that needs no closure.

    An average of weights is not on their manifold. If another callback puts one in place, for
    validation or at the end of `fit`, this one moves it to the nearest valid point.

    Args:
        prefix: Goes before each name. With several optimizers, their index follows it.
    """

    def __init__(self, prefix: str = "line_search/") -> None:
        self._prefix = prefix

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _prepare(trainer, pl_module)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        super().on_train_batch_start(trainer, pl_module)
        _prepare(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        for i, report in self._new_reports(trainer):
            prefix = self._prefix + (f"{i}/" if len(_ours(trainer)) > 1 else "")
            names = "loss", "step_size", "grad_norm", "evaluations"
            values = {name: float(getattr(report, name)) for name in names}
            if isinstance(optimizer := _ours(trainer)[i], TrainingOptimizer) and optimizer.rates:
                rates = optimizer.rates.values()
                values |= {"min_rate": min(rates), "max_rate": max(rates)}
            for name, value in values.items():
                if math.isnan(value) and report.status is not Status.NON_FINITE:
                    continue  # a step without a closure sees no loss
                pl_module.log(prefix + name, value, on_step=True, on_epoch=False, batch_size=1)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        # Other callbacks swap their average in at the epoch's start, before or after this one.
        if batch_idx == 0 and _ours(trainer):
            _project_invalid(pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_fit_end(trainer, pl_module)
        if off := _project_invalid(pl_module):
            warnings.warn(
                f"At the end of fit, {', '.join(off)} had left the manifold by up to "
                f"{max(off.values()):.1e}, as an average of weights does. They were moved to the "
                "nearest valid point. Call torch_riemls.nn.project after loading a checkpoint.",
                OptimizationWarning,
                stacklevel=2,
            )


def _project_invalid(module: LightningModule) -> dict[str, float]:
    """Returns the errors of the weights that were off their manifolds."""
    off = {name: error for name, error in _errors(module).items() if error > TOLERANCE}
    if off:
        project(module)
    return off


def _prepare(trainer: Trainer, module: LightningModule) -> None:
    for optimizer in _ours(trainer):
        takes_any_gradient = (
            isinstance(optimizer, TrainingOptimizer) and not optimizer.line_search.needs_loss
        )
        if not (takes_any_gradient or _only_updates_statistics(trainer)):
            _refuse_harmful_settings(trainer)
        if optimizer.model is None:
            optimizer.model = module


def _only_updates_statistics(trainer: Trainer) -> bool:
    """`StochasticWeightAveraging` adds an epoch without `backward`, for BatchNorm's sake."""
    return getattr(trainer.fit_loop, "_skip_backward", False)


def _refuse_harmful_settings(trainer: Trainer) -> None:
    factors = [trainer.accumulate_grad_batches]
    for callback in getattr(trainer, "callbacks", ()):
        schedule = getattr(callback, "scheduling", {})
        factors += [factor for epoch, factor in schedule.items() if epoch >= trainer.current_epoch]
    if max(factors) > 1:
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
        patience: For how many steps in a row they must. A step converges on its own batch, so the
            default is the number of batches in an epoch.
    """

    def __init__(self, patience: int | None = None) -> None:
        self._patience = None if patience is None else arguments.count("patience", patience)
        self._streak = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._counted: tuple[int, ...] = ()  # the ids of the optimizers that the streak belongs to

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        optimizers = _ours(trainer)
        ids = tuple(map(id, optimizers))
        if self._counted and ids != self._counted:
            self._streak = 0
        self._counted = ids
        if self._new_reports(trainer):
            converged = all(optimizer.report.converged for optimizer in optimizers)
            self._streak = self._streak + 1 if converged else 0
        patience = self._patience or trainer.num_training_batches
        if patience == math.inf:
            raise ValueError(
                "The number of batches in an epoch is unknown, so StopOnConvergence cannot tell "
                "when all of them are fitted. Give it a patience."
            )
        if trainer.strategy.reduce_boolean_decision(self._streak >= patience, all=True):
            trainer.should_stop = True

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_fit_end(trainer, pl_module)
        self._streak = 0

    def state_dict(self) -> dict[str, Any]:
        return {"streak": self._streak}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._streak = state_dict["streak"]


class ManifoldCheck(Callback):
    """Logs `manifold/error`, the worst constraint error among the module's parameters.

    It checks the weights that are trained, validated, tested and saved, which differ under weight
    averaging, and those that are left at the very end of `fit`. A checkpoint is written first.

    Args:
        tolerance: Past this error it raises a `RuntimeError` that names the parameter.
        every_n_steps: How often it checks during training.
    """

    def __init__(self, tolerance: float = 1e-4, every_n_steps: int = 1) -> None:
        self._tolerance = arguments.number("tolerance", tolerance, ends="[]")
        self._every_n_steps = arguments.count("every_n_steps", every_n_steps)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._checkpoint: dict[str, Any] = {}

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step % self._every_n_steps == 0:
            self._log_and_check(pl_module, on_step=True)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        out: Any,
        batch: Any,
        index: int,
        *_: Any,
    ) -> None:
        if index == 0:
            self._log_and_check(pl_module, on_step=False)

    def on_test_batch_end(self, trainer: Trainer, pl_module: LightningModule, *rest: Any) -> None:
        self.on_validation_batch_end(trainer, pl_module, *rest)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._checkpoint = checkpoint  # a later callback may still put other weights into it

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._check_checkpoint(pl_module)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._check_checkpoint(pl_module)
            self._check(_errors(pl_module))

    def _log_and_check(self, module: LightningModule, on_step: bool) -> None:
        errors = _errors(module)
        worst = max(errors.values(), default=0.0)
        options: dict[str, Any] = {"on_epoch": not on_step, "sync_dist": not on_step}
        module.log("manifold/error", worst, on_step=on_step, batch_size=1, **options)
        self._check(errors)

    def _check_checkpoint(self, module: LightningModule) -> None:
        saved, self._checkpoint = self._checkpoint.get("state_dict"), {}
        if saved:
            self._check(_errors(module, saved), " in the last checkpoint")

    def _check(self, errors: dict[str, float], where: str = "") -> None:
        worst = max(errors.values(), default=0.0)
        if worst > self._tolerance:
            raise RuntimeError(
                f"{max(errors, key=errors.__getitem__)} is off its manifold by {worst:.1e}{where}, "
                f"past the tolerance {self._tolerance:g}. Does an ordinary optimizer, weight "
                "averaging or other code change it? Call torch_riemls.nn.project after any such "
                "change. LineSearchMonitor does so for an average that is validated."
            )


@torch.no_grad()
def _errors(module: LightningModule, saved: dict[str, Any] | None = None) -> dict[str, float]:
    """How far each constrained parameter is from its manifold, or its value in a `state_dict`."""
    errors = {}
    for name, param in module.named_parameters():
        values = param if saved is None else saved.get(name)
        if (manifold := constraint_of(param)) and values is not None:
            distance = error(whole(values), manifold)
            errors[name] = distance.nan_to_num(math.inf, math.inf).to(module.device)
    numbers = torch.stack(list(errors.values())).tolist() if errors else []
    return dict(zip(errors, numbers, strict=True))
