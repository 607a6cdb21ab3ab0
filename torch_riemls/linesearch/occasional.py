"""Optimizers that were pickled with release 0.2 look for their search here."""

from .fixed import Automatic

OccasionalSearch = Automatic
