"""Line-search optimizers on Riemannian manifolds, for PyTorch."""

import warnings as _warnings

with _warnings.catch_warnings():  # geoopt compiles its functions with the deprecated TorchScript
    _warnings.filterwarnings("ignore", ".*torch.jit.script")
    import geoopt as _geoopt  # noqa: F401

from . import manifolds as manifolds
from . import nn as nn
from .checkpoint import old_names as _old_names
from .covariance import covariance
from .diagnostics import check_gradient, check_manifold
from .directions.self_scaled import SelfScaledBFGS, SelfScaledBroyden
from .directions.updates import BFGS, DFP, SR1, Broyden, UpdateRule
from .each import minimize_each
from .implicit import implicit
from .least_squares import least_squares, least_squares_each
from .linesearch import (
    Armijo,
    Backtracking,
    BinaryWolfe,
    Constant,
    Decreasing,
    Exact,
    HagerZhang,
    LineSearch,
    Nonmonotone,
    StochasticArmijo,
    StrongWolfe,
    Wolfe,
)
from .linesearch.conditions import Curvature, SufficientDecrease
from .linesearch.line import Line
from .minimize import minimize
from .optimizers.adam import LineSearchAdam
from .optimizers.gradient import RiemannianCG, RiemannianGD
from .optimizers.lbfgs import RiemannianLBFGS
from .optimizers.quasi_newton import RiemannianQuasiNewton
from .optimizers.soap import RiemannianSOAP
from .optimizers.trust_region import RiemannianTrustRegion
from .report import OptimizationWarning, Report, Status
from .stopping import (
    GradientNormBelow,
    LossBelow,
    LossChangeBelow,
    MaxEvaluations,
    MaxIterations,
    MaxTime,
    StepSizeBelow,
    StoppingRule,
)

_old_names.register()

__all__ = [
    "Armijo",
    "BFGS",
    "Backtracking",
    "BinaryWolfe",
    "Broyden",
    "Constant",
    "Curvature",
    "DFP",
    "Decreasing",
    "Exact",
    "GradientNormBelow",
    "HagerZhang",
    "Line",
    "LineSearch",
    "LineSearchAdam",
    "LossBelow",
    "LossChangeBelow",
    "MaxEvaluations",
    "MaxIterations",
    "MaxTime",
    "Nonmonotone",
    "OptimizationWarning",
    "Report",
    "RiemannianCG",
    "RiemannianGD",
    "RiemannianLBFGS",
    "RiemannianQuasiNewton",
    "RiemannianSOAP",
    "RiemannianTrustRegion",
    "SR1",
    "SelfScaledBFGS",
    "SelfScaledBroyden",
    "Status",
    "StepSizeBelow",
    "StochasticArmijo",
    "StoppingRule",
    "StrongWolfe",
    "SufficientDecrease",
    "UpdateRule",
    "Wolfe",
    "check_gradient",
    "check_manifold",
    "covariance",
    "implicit",
    "least_squares",
    "least_squares_each",
    "minimize",
    "minimize_each",
]
