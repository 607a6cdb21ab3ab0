import csv
from functools import partial

import geoopt
import lightning.pytorch as pl
import pytest
import torch
from emulation import tf32
from helpers import ALL_OPTIMIZERS, F32, close, same
from lit import Module, halves, loader, loss_of, plain_loop, trainer

import torch_riemls as rl
from torch_riemls.lightning import LineSearchMonitor, ManifoldCheck, StopOnConvergence

pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore:::lightning")]


@pytest.mark.parametrize(
    ("method", "manual"),
    [(method, False) for method in ALL_OPTIMIZERS]
    + [(rl.RiemannianLBFGS, True), (rl.RiemannianSOAP, True)],
)
def test_fit_gives_the_plain_loops_iterates(method, manual):
    module = Module(method, manual, max_iter=3)
    trainer(max_epochs=2, callbacks=[LineSearchMonitor(), ManifoldCheck()]).fit(
        module, loader(halves())
    )
    assert same(module.parameters(), plain_loop(method, 2 * halves(), max_iter=3).parameters())
    assert not manual or module.report.iterations == 3


@pytest.mark.parametrize("method", ALL_OPTIMIZERS)
def test_resuming_from_a_checkpoint(method, tmp_path):
    first = trainer(max_epochs=2)
    first.fit(Module(method, max_iter=3), loader(halves()[:1]))
    first.save_checkpoint(tmp_path / "two.ckpt")
    torch.load(tmp_path / "two.ckpt", weights_only=True)
    module = Module(method, max_iter=3)
    trainer(max_epochs=4).fit(module, loader(halves()[:1]), ckpt_path=tmp_path / "two.ckpt")
    assert same(module.parameters(), plain_loop(method, 4 * halves()[:1], max_iter=3).parameters())


@pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")
@pytest.mark.parametrize("manual", [False, True])
def test_bfloat16(manual):
    module, batch = Module(manual=manual).float(), halves(F32)[0]
    before = loss_of(module.net, batch)
    trainer(max_epochs=3, precision="bf16-mixed", callbacks=[ManifoldCheck(1e-5)]).fit(
        module, loader([batch])
    )
    assert loss_of(module.net, batch) < before / 10


def test_a_skipped_batch():
    class Skips(Module):
        def training_step(self, batch, index):
            return super().training_step(batch, index) if index else None

    module = Skips()
    trainer(max_epochs=1, callbacks=[LineSearchMonitor()]).fit(module, loader(halves()))
    assert same(module.parameters(), plain_loop(rl.RiemannianLBFGS, halves()[1:]).parameters())


def test_the_monitor_logs_accepted_points_and_protects_buffers(tmp_path):
    module, logger = Module(batch_norm=True, max_iter=4), pl.loggers.CSVLogger(tmp_path)
    fit = trainer(max_epochs=1, logger=logger, log_every_n_steps=1, callbacks=[LineSearchMonitor()])
    fit.fit(module, loader(halves()))
    assert module.net[1].num_batches_tracked == 2
    with open(f"{logger.log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2
    close(float(rows[1]["line_search/loss"]), loss_of(module.net, halves()[1]), 1e-6)
    for name in ("step_size", "grad_norm", "evaluations"):
        close(float(rows[1][f"line_search/{name}"]), getattr(fit.optimizers[0].report, name), 1e-6)


def test_the_monitor_logs_the_rates():
    fit = trainer(max_epochs=2, callbacks=[LineSearchMonitor()])
    fit.fit(Module(rl.LineSearchAdam), loader(halves()))
    rates = fit.optimizers[0].rates.values()
    close(fit.callback_metrics["line_search/min_rate"] / min(rates), 1, 1e-6)
    close(fit.callback_metrics["line_search/max_rate"] / max(rates), 1, 1e-6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (lambda: {"accumulate_grad_batches": 2}, "micro-batches inside the closure"),
        (
            lambda: {"callbacks": [pl.callbacks.GradientAccumulationScheduler({3: 2})]},
            "accumulation",
        ),
        (lambda: {"gradient_clip_val": 1.0}, "clipping.*Remove"),
        (
            lambda: {
                "plugins": pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
            },
            "bf16",
        ),
    ],
)
def test_the_monitor_refuses_harmful_settings(settings, words):
    settings, module = settings(), Module()
    settings["callbacks"] = [LineSearchMonitor(), *settings.get("callbacks", ())]
    with pytest.raises(ValueError, match=words):
        trainer(max_epochs=1, **settings).fit(module, loader(halves()))
    assert same(module.parameters(), Module().parameters())


def test_accumulation_is_refused_without_the_monitor_too():
    with pytest.raises(ValueError, match="accumulate_grad_batches"):
        trainer(max_epochs=2, accumulate_grad_batches=2).fit(Module(), loader(halves()))


def test_convergence_on_one_of_many_batches_does_not_end_the_fit():
    module, batches = Module(tolerance_grad=3e-2, max_iter=500), halves()
    (fit := trainer(max_epochs=3, callbacks=[StopOnConvergence()])).fit(module, loader(batches))
    assert fit.global_step == len(batches)


def test_the_callbacks_need_one_of_our_optimizers():
    with pytest.warns(rl.OptimizationWarning, match="needs a torch_riemls optimizer"):
        trainer(max_epochs=1, callbacks=[StopOnConvergence()]).fit(
            Module(torch.optim.Adam), loader(halves())
        )


def test_fit_stops_on_convergence():
    def steps(patience):
        fit = trainer(max_epochs=200, callbacks=[StopOnConvergence(patience)])
        fit.fit(Module(tolerance_grad=3e-2, max_iter=3), loader(halves()[:1]))
        assert fit.optimizers[0].report.converged
        return fit.global_step

    assert 1 < steps(1) == steps(3) - 2 < 100


def test_the_manifold_check_logs_and_raises():
    fit = trainer(max_epochs=1, callbacks=[ManifoldCheck()])
    fit.fit(Module(), loader(halves()))
    assert fit.callback_metrics["manifold/error"] < 1e-14
    with pytest.raises(RuntimeError, match="net.0.weight is off its manifold"):
        trainer(max_epochs=1, callbacks=[ManifoldCheck()]).fit(
            Module(torch.optim.Adam), loader(halves())
        )


class Replace(pl.Callback):
    """At the start of the third epoch."""

    def __init__(self, action):
        self.action = action

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 2:
            self.action(trainer, module)


def to_lbfgs(trainer, module):
    trainer.optimizers = [rl.RiemannianLBFGS(module.parameters(), tolerance_grad=1e-2)]


@pytest.mark.parametrize("switch_first", [True, False])
@pytest.mark.parametrize(
    ("first", "action"),
    [
        (partial(geoopt.optim.RiemannianAdam, lr=0.01), to_lbfgs),
        (rl.RiemannianGD, to_lbfgs),
        (
            partial(rl.RiemannianLBFGS, tolerance_grad=1e-2, max_iter=2),
            lambda trainer, module: trainer.strategy.setup_optimizers(trainer),
        ),
    ],
)
def test_the_callbacks_follow_a_replaced_optimizer(first, action, switch_first):
    callbacks = [Replace(action), LineSearchMonitor(), StopOnConvergence()]
    fit = trainer(max_epochs=200, callbacks=callbacks if switch_first else callbacks[::-1])
    fit.fit(module := Module(first, batch_norm=True), loader(halves()[:1]))
    report = fit.optimizers[0].report
    assert report.converged and 2 < fit.global_step == module.net[1].num_batches_tracked < 200
    close(fit.callback_metrics["line_search/loss"], report.loss, 1e-6)


def test_a_second_fit_starts_its_own_streak():
    callbacks, steps = [LineSearchMonitor(), StopOnConvergence(3)], []
    for _ in range(2):
        fit = trainer(max_epochs=9, callbacks=callbacks)
        fit.fit(module := Module(batch_norm=True, tolerance_grad=1e3), loader(halves()[:1]))
        steps += [fit.global_step, module.net[1].num_batches_tracked]
    assert steps == [3] * 4


@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="came with Lightning 2.6")
def test_averaged_weights_are_projected_or_refused():
    def fit(*callbacks):
        callbacks = [ManifoldCheck(), *callbacks, pl.callbacks.WeightAveraging()]
        trainer(max_epochs=4, callbacks=callbacks).fit(
            module := Module(max_iter=3), loader(halves())
        )
        return module.net[0].weight

    with pytest.raises(RuntimeError, match="net.0.weight is off its manifold"):
        fit()
    with pytest.warns(rl.OptimizationWarning, match="net.0.weight had left the manifold"):
        weight = fit(LineSearchMonitor())
    close(weight @ weight.T, torch.eye(4))


class Validated(Module):
    def validation_step(self, batch, index):
        weight = self.net[0].weight
        self.seen = (weight @ weight.T - torch.eye(4)).abs().max().item()


def fit_with_averaging(*callbacks, validates=True, **options):
    callbacks = [*callbacks, pl.callbacks.WeightAveraging()]
    fit = trainer(max_epochs=2, callbacks=callbacks, **options)
    module, data = Validated(max_iter=3), loader(halves())
    fit.fit(module, data, data if validates else None)
    return fit, module


def test_the_manifold_check_reports_the_average_that_is_validated():
    fit, module = fit_with_averaging(ManifoldCheck(tolerance=10))
    assert module.seen > 0.01
    close(fit.callback_metrics["manifold/error"], module.seen, 1e-6)
    with pytest.raises(RuntimeError, match="net.0.weight is off its manifold"):
        trainer(callbacks=[ManifoldCheck()]).validate(module, loader(halves()))


def test_the_manifold_check_reports_the_average_that_is_saved(tmp_path):
    saving = {"enable_checkpointing": True, "default_root_dir": tmp_path}
    with pytest.raises(RuntimeError, match="net.0.weight is off .* in the last checkpoint"):
        fit_with_averaging(ManifoldCheck(), validates=False, **saving)
    assert list(tmp_path.rglob("*.ckpt"))


def test_the_monitor_projects_the_average_that_is_validated_and_saved(tmp_path):
    saving = {"enable_checkpointing": True, "default_root_dir": tmp_path}
    fit, module = fit_with_averaging(ManifoldCheck(), LineSearchMonitor(), **saving)
    weight = torch.load(fit.checkpoint_callback.best_model_path)["state_dict"]["net.0.weight"]
    assert module.seen < 1e-12
    close(weight @ weight.T, torch.eye(4))


def test_a_manual_step_without_a_closure():
    class Plain(Module):
        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(loss_of(self.net, batch))
            self.optimizers().step()

    module = Plain(rl.RiemannianGD, manual=True, line_search=rl.Constant(0.1))
    trainer(max_epochs=2).fit(module, loader(halves()))
    wanted = plain_loop(rl.RiemannianGD, 2 * halves(), line_search=rl.Constant(0.1))
    for got, weight in zip(module.parameters(), wanted.parameters(), strict=True):
        close(
            got, weight, 1e-7
        )  # only a closure lets the start be evaluated again once it is exact
    with pytest.raises(ValueError, match=r"step\(closure=closure\)"):
        trainer(max_epochs=1).fit(Plain(manual=True), loader(halves()))


def test_the_manifold_check_is_not_misled_by_tf32():
    with tf32():
        fit = trainer(max_epochs=1, callbacks=[ManifoldCheck()])
        fit.fit(Module(max_iter=3).float(), loader(halves(F32)))
    assert fit.callback_metrics["manifold/error"] < 1e-6


@pytest.mark.filterwarnings("ignore:.*(no gradient|left the manifold)")
def test_stochastic_weight_averaging_with_batch_norm():
    module = Module(rl.LineSearchAdam, batch_norm=True)
    averaging = pl.callbacks.StochasticWeightAveraging(0.5, swa_epoch_start=2, device=None)
    trainer(max_epochs=8, callbacks=[LineSearchMonitor(), averaging]).fit(module, loader(halves()))
    assert module.net[1].num_batches_tracked == 2  # those of the epoch that renews the statistics
    close(module.net[0].weight @ module.net[0].weight.T, torch.eye(4), 1e-4)
