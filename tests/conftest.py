import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


@pytest.fixture(autouse=True, params=DEVICES)
def device(request):
    """Every test runs on each device that is present, as torch's default device."""
    torch.manual_seed(0)
    if request.param == "cpu":
        yield torch.device("cpu")
        return
    if request.node.get_closest_marker("cpu_only"):
        pytest.skip("does not depend on the device, or needs the CPU")
    with torch.device(request.param) as default:
        yield default
