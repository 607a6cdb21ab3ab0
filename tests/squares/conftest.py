import pytest

from torch_riemls.squares import problem


@pytest.fixture(params=["dense", "iterative"])
def either_model(request, monkeypatch):
    """Also solves a small problem as if it were too large for a matrix."""
    if request.param == "iterative":
        monkeypatch.setattr(problem, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(problem, "_DENSE_STEPS", (0, 0))
    return request.param
