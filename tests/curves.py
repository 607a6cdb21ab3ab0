"""A curve that the tests of least squares share, and SciPy's fit of it."""

import numpy as np
import scipy.optimize
import torch
from helpers import F64, normal

TRUTH, START = [5.0, 1.3, 0.7], [2.0, 0.5, 0.0]


def decay(p, t, exp=torch.exp):
    return p[0] * exp(-p[1] * t) + p[2]


def measurements(count=40, noise=0.05, seed=0):
    t = torch.linspace(0, 4, count, dtype=F64)
    return t, decay(TRUTH, t) + noise * normal(count, seed=seed)


def by_scipy(model, t, y, start=START, **options):
    """The parameters and their covariance, to many digits. The model takes NumPy's arrays."""
    tight = {"method": "trf", "jac": "cs", "ftol": None, "xtol": 1e-15, "gtol": None}
    with np.errstate(all="ignore"):
        found = scipy.optimize.curve_fit(
            lambda t, *p: model(p, t), t.cpu().numpy(), y.cpu().numpy(), start, **tight | options
        )
    return tuple(torch.tensor(each) for each in found)


def decay_by_scipy(t, y, **options):
    return by_scipy(lambda p, t: decay(p, t, np.exp), t, y, **options)


def agree(found, wanted, tolerance=1e-6):
    """Entry by entry, relative to each one's size."""
    wanted = torch.as_tensor(wanted, dtype=F64)
    torch.testing.assert_close(found.detach().to(F64), wanted, rtol=tolerance, atol=0)


def dense_covariance(residuals, x):
    """The textbook's formula, with torch's own Jacobian."""
    r, jacobian = residuals(x.detach()), torch.autograd.functional.jacobian(residuals, x.detach())
    jacobian = jacobian.reshape(r.numel(), -1)
    return (jacobian.T @ jacobian).inverse() * r.square().sum() / (r.numel() - x.numel())
