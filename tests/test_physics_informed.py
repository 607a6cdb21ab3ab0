"""Runs the physics-informed example, whose exact solution is known."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
EXAMPLE = Path(__file__).parents[1] / "examples" / "physics_informed.py"


@pytest.mark.cpu_only
def test_kronecker_factors_and_the_self_scaled_rule_end_far_below_torchs_lbfgs(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    rows = re.findall(r"(\S+): loss (\S+), largest error (\S+)", capsys.readouterr().out)
    losses = {name: float(loss) for name, loss, _ in rows}
    errors = {name: float(error) for name, _, error in rows}
    assert losses["SelfScaledBroyden"] < losses["torch.optim.LBFGS"] / 30
    assert losses["RiemannianLBFGS"] < losses["RiemannianLBFGS(scalar)"] / 10
    assert losses["RiemannianLBFGS"] < losses["torch.optim.LBFGS"] / 10
    assert errors["SelfScaledBroyden"] < 1e-4
    assert Path("output/physics_informed.png").stat().st_size > 10_000
