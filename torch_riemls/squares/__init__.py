"""Nonlinear least squares by Levenberg and Marquardt's method. Start reading at `loop.py`.

As in `each/`, everything is written for a batch, with a row for each member. A single fit is a
batch of one. Each member has m residuals and n entries. Points, residuals and Jacobians are tensors
on the parameters' device. What is only as large as n or n² is an `Array` on the host.
"""

from .report import Fit, Fits

__all__ = ["Fit", "Fits"]
