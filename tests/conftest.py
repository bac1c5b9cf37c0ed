"""Every test runs with strict promotion rules, four CPU devices and warnings as errors."""

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 4)


def pytest_configure(config):
    config.addinivalue_line("markers", "lenient: code of other libraries needs implicit promotion")


@pytest.fixture(autouse=True)
def strict_promotion(request):
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
