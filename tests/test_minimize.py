import io
import sys

import pytest
from helpers import parameter, rosenbrock

import torch_riemls as rl

runs_out = pytest.mark.filterwarnings("ignore:minimize did not converge")


def run(**options):
    x = parameter([-1.2, 1.0])
    return rl.minimize(lambda: rosenbrock(x), [x], **options)


def test_the_history_has_one_entry_for_each_iteration():
    report = run()
    assert report.converged and report.loss < 1e-25
    assert [entry.iterations for entry in report.history] == list(range(1, report.iterations + 1))
    losses = [entry.loss for entry in report.history]
    assert losses == sorted(losses, reverse=True) and losses[-1] == report.loss


def test_it_warns_once_when_the_default_budget_ends():
    with pytest.warns(rl.OptimizationWarning, match="did not converge") as caught:
        report = run(method=rl.RiemannianGD, line_search=rl.Constant(1e-5))
    assert (len(caught), report.iterations, len(report.history)) == (1, 1000, 1000)


@runs_out
def test_a_rule_replaces_the_default_budget():
    search = rl.Constant(1e-5)
    assert (
        run(method=rl.RiemannianGD, line_search=search, stop=rl.MaxIterations(1100)).iterations
        == 1100
    )


@runs_out
@pytest.mark.parametrize(
    ("rule", "status", "is_met"),
    [
        (rl.MaxIterations(7), "max_iterations", lambda r: r.iterations == 7),
        (rl.GradientNormBelow(0.5), "converged", lambda r: r.grad_norm < 0.5),
        (rl.LossBelow(0.1), "converged", lambda r: r.loss < 0.1),
        (rl.LossChangeBelow(1e-3), "converged", lambda r: r.loss_change > -1e-3),
        (rl.StepSizeBelow(0.1), "converged", lambda r: r.step_size < 0.1),
    ],
)
def test_each_rule_ends_the_run_at_its_first_chance(rule, status, is_met):
    report = run(stop=rule)
    assert report.iterations == next(r.iterations for r in run().history if is_met(r))
    assert report.status == status and repr(rule) in str(report)


@runs_out
def test_time_runs_out():
    report = run(stop=rl.MaxTime(0))
    assert (report.status, report.iterations) == ("max_time", 0)


@runs_out
def test_rules_combine():
    low, late = rl.LossBelow(0.1), rl.MaxIterations(3)
    either, both = run(stop=low | late), run(stop=low & late)
    assert either.iterations == 3 and "LossBelow" not in either.message
    assert both.iterations == run(stop=low).iterations and both.converged
    assert run(stop=rl.MaxEvaluations(3) & rl.MaxIterations(9)).iterations == 9


def test_the_callback_sees_the_accepted_point_and_can_stop():
    x, seen = parameter([-1.2, 1.0]), []

    def callback(report):
        seen.append(report.loss == rosenbrock(x).item())
        return report.iterations == 4

    report = rl.minimize(lambda: rosenbrock(x), x, callback=callback)
    assert (report.status, report.converged, seen) == ("stopped", False, [True] * 4)


@pytest.mark.parametrize(
    ("terminal", "progress", "drawn"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_the_progress_bar(terminal, progress, drawn, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("torch_riemls.whole_runs._QUIET_SECONDS", 0)
    run(progress=progress)
    assert ("RiemannianLBFGS" in stream.getvalue()) == drawn


@pytest.mark.parametrize(
    ("options", "words"),
    [({"method": "lbfgs"}, "optimizer class"), ({"stop": 10}, "stopping rule")],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        run(**options)


@pytest.mark.parametrize(
    ("loss", "words"), [(lambda x: x, "scalar"), (lambda x: x.detach().sum(), "depend")]
)
def test_bad_losses(loss, words):
    x = parameter([1.0, 2.0])
    with pytest.raises(ValueError, match=words):
        rl.minimize(lambda: loss(x), [x])
