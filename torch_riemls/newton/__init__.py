"""The quadratic models of a trust region, and their minimizers. Its loop is in `solve/`."""
