import csv
import subprocess
import sys

import lightning.pytorch as pl
import pytest
import torch
from helpers import F32, OPTIMIZERS, close, same
from lit import Module, halves, loader, loss_of, plain_loop, trainer

import torch_riemls as rl
from torch_riemls.lightning import LineSearchMonitor, ManifoldCheck, StopOnConvergence

pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore:::lightning")]


def test_the_package_imports_no_extra():
    code = "import sys, torch_riemls; assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("method", OPTIMIZERS)
def test_fit_gives_the_plain_loops_iterates(method, manual):
    module = Module(method, manual, max_iter=3)
    trainer(max_epochs=2, callbacks=[LineSearchMonitor(), ManifoldCheck()]).fit(
        module, loader(halves())
    )
    assert same(module.parameters(), plain_loop(method, 2 * halves(), max_iter=3).parameters())
    assert not manual or module.report.iterations == 3


@pytest.mark.parametrize("method", OPTIMIZERS)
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


def test_the_callbacks_need_one_of_our_optimizers():
    with pytest.warns(rl.OptimizationWarning, match="needs a torch_riemls optimizer"):
        trainer(max_epochs=1, callbacks=[StopOnConvergence()]).fit(
            Module(torch.optim.Adam), loader(halves())
        )


def test_fit_stops_on_convergence():
    def steps(patience):
        fit = trainer(max_epochs=200, callbacks=[StopOnConvergence(patience)])
        fit.fit(Module(tolerance_grad=1e-3), loader(halves()[:1]))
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
