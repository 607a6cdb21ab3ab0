"""The geometric mean of two matrices by Barzilai-Borwein steps, against its closed form."""

from pathlib import Path

import geoopt
import torch

import torch_riemls as rl
from torch_riemls import plot

torch.manual_seed(0)
factors = torch.randn(2, 20, 20, dtype=torch.float64)
a, b = matrices = factors @ factors.mT + 0.01 * torch.eye(20)
whiten = torch.linalg.cholesky(matrices).inverse()

# With a = LLᵀ the mean is L·(L⁻¹bL⁻ᵀ)^½·Lᵀ.
values, axes = torch.linalg.eigh(whiten[0] @ b @ whiten[0].T)
half = torch.linalg.cholesky(a) @ axes * values**0.25
answer = half @ half.T

reports = {}
for strategy in ("direct", "inverse", "alternating"):
    mean = geoopt.ManifoldParameter(
        torch.eye(20).double(), manifold=geoopt.SymmetricPositiveDefinite()
    )
    reports[strategy] = report = rl.minimize(
        lambda mean=mean: torch.linalg.eigvalsh(whiten @ mean @ whiten.mT).log().square().sum(),
        [mean],
        method=rl.RiemannianGD,
        line_search=rl.Nonmonotone(strategy),
        tolerance_grad=1e-8,
    )
    error = (mean - answer).norm() / answer.norm()
    print(f"{strategy:12} {report.evaluations} evaluations, error {error:.1e}")

ax = plot.convergence(reports)
ax.set_title("Geometric mean by Barzilai-Borwein steps")
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/geometric_mean.png")
