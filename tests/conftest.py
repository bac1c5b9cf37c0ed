"""Every test runs with strict promotion rules, four CPU devices and warnings as errors."""

import gc
import importlib.metadata
import os
import tempfile

import jax
import pytest

# Compiling takes nearly all of the tests' time. Hoisting out of loops is a quarter of it, and the
# older code generator of some versions is four times as fast. No core is spare to share the work.
FLAGS = [
    os.environ.get("XLA_FLAGS", ""),
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if importlib.metadata.version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
# XLA reads its flags once. So `./dev test` runs the tests that are marked `optimized` in a second
# pytest, which has XLA's defaults as users do. A plain `pytest` runs all tests with the flags.
PART = os.environ.get("TEST_PART")
if PART != "optimized":
    os.environ["XLA_FLAGS"] = " ".join(FLAGS)

jax.config.update("jax_num_cpu_devices", 4)
# JAX's caches hold millions of objects, which each full collection would walk.
gc.set_threshold(100_000, 50, 100)


def pytest_configure(config):
    # Many tests trace the same program anew. A cache for each process, since writes are not atomic.
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    jax.config.update("jax_compilation_cache_dir", cache.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    config.addinivalue_line("markers", "core: also runs on the oldest and the newest jax in CI")
    config.addinivalue_line("markers", "optimized: compiled as users' code is, and more slowly")
    config.addinivalue_line("markers", "lenient: code of other libraries needs implicit promotion")


def pytest_collection_modifyitems(items):
    if PART:
        is_wanted = PART == "optimized"
        items[:] = [i for i in items if bool(i.get_closest_marker("optimized")) == is_wanted]


@pytest.fixture(autouse=True)
def strict_promotion(request):
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def quick_compilation(request):
    is_quick = not request.node.get_closest_marker("optimized")
    jax.config.update("jax_disable_most_optimizations", is_quick)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
