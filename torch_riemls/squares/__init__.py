"""Nonlinear least squares by Levenberg and Marquardt's method. Start reading at `loop.py`.

As in `each/`, everything is written for a batch: a vector has a row for each member, and a number
or a flag is a column. A single fit is a batch of one. Each member has m residuals and n entries.
"""

from .report import Fit, Fits

__all__ = ["Fit", "Fits"]
