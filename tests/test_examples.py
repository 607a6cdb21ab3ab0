"""Runs the examples and the code in the docs, and checks what they print."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest
import scipy.optimize
import torch
from helpers import parameter, rosenbrock
from processes import torchrun

import torch_riemls as rl
from torch_riemls import plot

matplotlib.use("Agg")
pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore:::lightning")]
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def figures(word, printed):
    return [float(number) for number in re.findall(rf"{word} ([\d.]+(?:e[-+]\d+)?)", printed)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("name", "count", "limit"),
    [("demo", 4, 1e-6), ("rosenbrock", 3, 1e-5), ("geometric_mean", 3, 1e-7)],
)
def test_examples_with_a_known_answer(run, name, count, limit):
    errors = figures("error", run(name))
    assert len(errors) == count and max(errors) < limit
    assert Path(f"output/{name}.png").stat().st_size > 10_000


def test_the_curve_fit_has_the_errors_of_scipy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = runpy.run_path(str(ROOT / "examples" / "curve_fit.py"))
    truth, errors = fit["TRUTH"].numpy(), fit["errors"].numpy()
    shift, covariance = scipy.optimize.curve_fit(
        lambda x, *z: fit["line"](truth + errors * z, x),
        fit["frequency"].numpy(),
        fit["measured"].numpy(),
        p0=[1.0] * 4,
        sigma=fit["noise"].numpy(),
        epsfcn=1e-8,
    )
    assert fit["fit"].converged
    assert (fit["fitted"].numpy() - truth) / errors == pytest.approx(shift, abs=0.01)
    assert covariance.diagonal() ** 0.5 == pytest.approx(1, rel=1e-3)
    assert Path("output/curve_fit.png").stat().st_size > 10_000


def test_the_lipschitz_classifier_is_certified(run):
    printed = run("lipschitz")
    assert figures("bound", printed)[0] < 1.0001 and figures("certified", printed)[0] > 0.95


def test_a_network_learns_through_the_karcher_mean(run):
    equal, learnt = figures("error", run("karcher_layer"))
    assert learnt < equal / 5


def test_the_errors_of_the_lifetime_map_cover_the_truth(run):
    printed = run("lifetime_map")
    assert "4,096 converged" in printed and 0.65 < figures("share", printed)[0] < 0.72


def test_the_drawn_step_ends_at_the_nearest_point_of_the_circle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    step = runpy.run_path(str(ROOT / "examples" / "one_step.py"))
    assert torch.allclose(step["arrival"], step["target"] / step["target"].norm(), atol=0.05)


def test_adam_then_lbfgs(run):
    after_adam, after_lbfgs = figures("loss", run("adam_then_lbfgs"))
    assert after_lbfgs < after_adam / 30


def test_a_manifold_of_ones_own(run):
    printed = run("own_manifold")
    assert "check_manifold: ok" in printed and figures("error", printed)[0] < 1e-10


@pytest.mark.parametrize("name", ["classifier", "lightning_classifier"])
def test_the_classifiers(run, name):
    printed = run(name)
    assert figures("accuracy", printed)[0] > 0.95 and figures("error", printed)[0] < 1e-5


def test_the_tree(run):
    assert figures("distortion", run("tree_embedding"))[0] < 0.1


def test_the_torchrun_job():
    printed = torchrun(ROOT / "examples" / "distributed.py")
    assert "converged" in printed and figures("error", printed)[0] < 1e-12


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_the_docs_code_runs(page, tmp_path, monkeypatch):
    """A page's blocks share one namespace. Their own assertions and any warning fail the test."""
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(code_of(page)), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [
        name
        for name in (*rl.__all__, *rl.manifolds.__all__)
        if not re.search(rf"(?m)^::: \S+\.{name}$", reference)
    ] == []


def test_troubleshooting_explains_every_status():
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    assert [status for status in rl.Status if f"`{status}`" not in page] == []


def test_the_summary_links_to_the_output_of_every_benchmark():
    scripts = {path.stem for path in ROOT.glob("benchmarks/*.py")} - {"gpu_check"}
    summary = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    assert set(re.findall(r"results/(\w+)\.md", summary)) == scripts


def test_the_plots_show_the_data():
    x = parameter([-1.2, 1.0])
    check = rl.check_gradient(lambda: rosenbrock(x), [x])
    assert plot.taylor(check).lines[0].get_ydata()[0] == check.errors[0]

    report = rl.minimize(lambda: rosenbrock(x), [x], stop=rl.LossBelow(1e-6))
    (curve,) = plot.convergence(report, optimum=0).lines
    assert list(curve.get_ydata()) == [entry.loss for entry in report.history]

    line = rl.Line.from_function(lambda t: ((t - 3) ** 2, 2 * (t - 3)), 0.1)
    ax = plot.line_search(line, rl.StrongWolfe(c2=0.1))
    assert list(ax.lines[2].get_xdata()) == list(line.trials)
    band = torch.tensor(ax.collections[0].get_paths()[0].vertices)[:, 0]
    assert (band.min(), band.max()) == pytest.approx((2.7, 3.3), abs=0.02)
