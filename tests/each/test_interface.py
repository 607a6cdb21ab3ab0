"""Options, the report, refused input, devices, and the example."""

import re
from pathlib import Path

import geoopt
import matplotlib
import pytest
import torch
import zoo
from helpers import F32, F64, close, gradient_of, normal, orthonormal, parameter, unit
from torch.overrides import TorchFunctionMode

import torch_riemls as rl
from torch_riemls import manifolds
from torch_riemls.each import minimize_each


def valley(x):
    return 10 * (x[:, 1] - x[:, 0].square()).square() + (1 - x[:, 0]).square()


def solve(**options):
    x = parameter(normal(8, 2))
    return minimize_each(lambda: valley(x), x, **options), x


def test_the_report_describes_the_parameters():
    x, calls = parameter(normal(8, 2)), []
    report = minimize_each(lambda: calls.append(None) or valley(x), x, tolerance_grad=1e-3)
    assert report.evaluations == len(calls) and report.status == 8 * [rl.Status.CONVERGED]
    assert torch.equal(report.loss, valley(x)) and report.iterations.shape == (8,)
    close(report.grad_norm, gradient_of(lambda x: valley(x).sum(), x).norm(dim=-1))
    assert 1e-9 < report.grad_norm.min() <= report.grad_norm.max() <= 1e-3
    assert str(report).startswith("8 problems: 8 converged\n") and len(repr(report)) < 200


def test_the_callback_sees_accepted_points_and_finished_members_stay():
    x, seen = parameter(orthonormal(12, 4, 2), geoopt.Stiefel()), []
    targets = normal(12, 4, 2, seed=1)

    def losses():
        return (x - targets).square().sum((1, 2))

    def callback(report):
        assert torch.equal(report.loss, losses())
        seen.append((report, x.clone()))

    last = minimize_each(losses, x, callback=callback)
    assert any(report.converged.any() and "running" in report.status for report, _ in seen)
    for report, points in seen:
        assert torch.equal(points[report.converged], x[report.converged])
    assert torch.equal(seen[-1][0].iterations, last.iterations)


def test_a_callback_ends_all_members_or_some():
    report, _ = solve(callback=lambda report: report.evaluations >= 5)
    assert report.status == 8 * ["stopped"] and report.evaluations == 5
    report, _ = solve(callback=lambda report: torch.arange(8) < 3)
    assert report.status == 3 * ["stopped"] + 5 * ["converged"]


@pytest.mark.parametrize(
    ("options", "is_met"),
    [
        ({"tolerance_grad": 0.1}, lambda r: r.grad_norm <= 0.1),
        ({"tolerance_change": 1e-4}, lambda r: r.loss_change.abs() < 1e-4),
        ({"stop": rl.LossBelow(0.01) | rl.MaxTime(60)}, lambda r: r.loss < 0.01),
        ({"stop": rl.LossChangeBelow(0.01)}, lambda r: r.loss_change.abs() < 0.01),
        ({"stop": rl.StepSizeBelow(2)}, lambda r: r.iterations > 0),
        (
            {"stop": rl.MaxIterations(9) & rl.GradientNormBelow(1)},
            lambda r: (r.iterations >= 9) & (r.grad_norm < 1),
        ),
    ],
)
def test_each_member_ends_as_soon_as_it_meets_the_goal(options, is_met):
    def callback(report):
        assert torch.equal(report.converged, is_met(report))

    report, _ = solve(callback=callback, **options)
    assert report.converged.all() and is_met(report).all()


@pytest.mark.parametrize(
    ("options", "status", "count"),
    [
        ({"max_iter": 3}, "max_iterations", 3),
        ({"max_iter": 0}, "max_iterations", 0),
        ({"stop": rl.MaxIterations(3)}, "max_iterations", 3),
        ({"max_eval": 1}, "max_evaluations", 1),
        ({"stop": rl.MaxEvaluations(6) | rl.LossBelow(-1)}, "max_evaluations", 6),
        ({"stop": rl.MaxTime(0)}, "max_time", 0),
    ],
)
def test_budgets(options, status, count):
    with pytest.warns(rl.OptimizationWarning, match=f"8 of 8 problems .* 8 {status}"):
        report, x = solve(**options)
    assert report.has_status(status).all() and torch.equal(report.loss, valley(x))
    if status == "max_evaluations":
        assert report.evaluations == count
    else:
        assert (report.iterations == count).all()


def test_the_bar_counts_the_members(capsys):
    solve(progress=True)
    assert "/8" in capsys.readouterr().err
    solve()
    assert not capsys.readouterr().err


def test_frozen_and_unused_parameters_stay_as_they_are():
    x, frozen = parameter(normal(5, 2)), normal(2)
    unused = parameter(unit(5, 3), geoopt.Sphere())
    assert minimize_each(lambda: valley(x - frozen), [unused, frozen, x]).converged.all()
    assert torch.equal(unused, unit(5, 3)) and torch.equal(frozen, normal(2))
    close(x, 1 + frozen)


def test_an_embedding_with_sparse_gradients():
    table = torch.nn.Embedding(5, 2, sparse=True).double()
    minimize_each(lambda: valley(table(torch.arange(5))), table.parameters())
    close(table.weight, 1)


@pytest.mark.filterwarnings("ignore:minimize_each")
def test_only_a_start_that_is_slightly_off_its_manifold_is_moved():
    start = unit(50, 7)
    start[0] *= 1 + 1e-6
    x = parameter(start, geoopt.Sphere())
    report = minimize_each(lambda: x[:, 0] + 0, x, max_iter=0)
    assert torch.equal(x[1:], start[1:]) and torch.equal(report.loss, x[:, 0])
    close(x[0].norm(), 1, 1e-15)


def folded_weight():
    layer = torch.nn.Conv2d(2, 3, 2)
    rl.nn.constrain(layer, "weight", geoopt.Stiefel())
    return layer.weight


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [parameter(normal(3, 2)), parameter(normal(4))], r"first axis.* 3, .*\(4,\)"),
        (lambda: [parameter(1.0)], r"first axis.*shape \(\)"),
        (lambda: [parameter(unit(3), geoopt.Sphere())], "first axis belongs to that point"),
        (lambda: [parameter(orthonormal(3, 2), geoopt.Stiefel())], "first axis belongs"),
        (lambda: [folded_weight()], "first axis belongs"),
        (lambda: [parameter(*zoo.make("BirkhoffPolytope")[1::-1])], "Birkhoff.*not support"),
        (lambda: [parameter(2 * unit(3, 2), geoopt.Sphere())], "not on its manifold"),
        (lambda: [parameter(-torch.ones(3), manifolds.Box(0, 1))], "not on its manifold"),
        (lambda: [parameter(normal(3), dtype=torch.bfloat16)], "half precision"),
        (lambda: 2 * [parameter(normal(3))], "given twice"),
        (lambda: [2 * parameter(normal(3))], "computed from other tensors"),
        (lambda: [{"params": [parameter(normal(3))], "weight_decay": 1}], "weight_decay"),
        (lambda: [normal(3)], "No parameter can move"),
    ],
)
def test_refused_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        minimize_each(lambda: pytest.fail("must not be called"), make())


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        (lambda x: x.sum(), r"shape \(3,\), but returned .* shape \(\)"),
        (lambda x: x, r"but returned .* shape \(3, 1\)"),
        (lambda x: x[:, 0] * 1j, "real loss"),
        (lambda x: None, "but returned NoneType"),
        (lambda x: x.detach()[:, 0], "does not depend on a trainable parameter"),
    ],
)
def test_refused_losses(losses, message):
    x = parameter(normal(3, 1))
    with pytest.raises(ValueError, match=message):
        minimize_each(lambda: losses(x), x)


@pytest.mark.parametrize(
    "option", ["tolerance_grad", "max_iter", "max_eval", "history_size", "stop", "callback"]
)
def test_refused_options(option):
    with pytest.raises(ValueError, match=option):
        solve(**{option: "many"})


@pytest.mark.cpu_only
def test_the_function_keeps_the_users_mode_and_the_points_their_precision():
    x, targets = parameter(orthonormal(6, 4, 2), geoopt.Stiefel(), F32), normal(6, 4, 2, dtype=F32)

    def losses():
        assert torch.is_autocast_enabled("cpu") and torch.is_grad_enabled()
        return (x - targets.flip(0)).square().sum((1, 2))

    with torch.autocast("cpu"), torch.no_grad():
        assert minimize_each(losses, x).converged.all()
        assert torch.is_autocast_enabled("cpu") and not torch.is_grad_enabled()
    close(x.mT @ x, torch.eye(2), 1e-6)


class Watching(TorchFunctionMode):
    READS = {"item", "tolist", "numpy", "cpu", "equal", "nonzero"}
    READS |= {"__bool__", "__float__", "__int__", "__index__"}

    def __init__(self):
        super().__init__()
        self.reads, self.calls, self.kinds = 0, 0, set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.reads, self.calls = self.reads + (func.__name__ in self.READS), self.calls + 1
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.kinds |= {result.dtype, result.device.type}
        return result


@pytest.mark.cpu_only
@pytest.mark.parametrize("history_size", [None, 8])
def test_host_reads_and_torch_calls_do_not_grow_with_the_members(history_size):
    def watch(copies):
        x = parameter(normal(4, 2).repeat(copies, 1), manifolds.Box(-3, 3), F32)
        axes = parameter(orthonormal(4, 3, 2).repeat(copies, 1, 1), geoopt.Stiefel(), F32)
        with torch.device("meta"), Watching() as seen:
            report = minimize_each(
                lambda: valley(x) + axes[:, 0, 0], [x, axes], history_size=history_size
            )
        assert report.converged.all() and seen.kinds.isdisjoint({F64, "meta"})
        return seen.reads / report.evaluations, seen.calls / report.evaluations

    (few_reads, few_calls), (many_reads, many_calls) = watch(1), watch(20)
    assert max(few_reads, many_reads) <= 6 and many_calls <= 1.1 * few_calls


@pytest.mark.cpu_only
def test_the_example_finds_the_wave(tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    code = (Path(__file__).parents[2] / "examples" / "basins.py").read_text(encoding="utf-8")
    exec(code.replace("SIDE = 200", "SIDE = 30"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert float(re.search(r"error (\S+)", printed)[1]) < 0.05
    assert 0.05 < float(re.search(r"share (\S+)", printed)[1]) < 0.6
    assert Path("output/basins.png").stat().st_size > 10_000
