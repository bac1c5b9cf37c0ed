"""Every test runs with strict promotion rules, four CPU devices and warnings as errors."""

import gc
import importlib.metadata
import os
import tempfile

import jax
import pytest
from jax._src import compiler

# Compiling takes nearly all of the tests' time. Hoisting out of loops is a quarter of it, and the
# older code generator of some versions is four times as fast. No core is spare to share the work.
# Tests that are marked `optimized` get the defaults back.
FLAGS = [
    os.environ.get("XLA_FLAGS", ""),
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    "--xla_cpu_parallel_codegen_split_count=1",
]
DEFAULTS = {"xla_cpu_parallel_codegen_split_count": 32}
if importlib.metadata.version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
    DEFAULTS["xla_cpu_use_fusion_emitters"] = True
os.environ["XLA_FLAGS"] = " ".join(FLAGS)

# This is part of the key of JAX's caches, which the compiler's settings are not. Without it, an
# optimized test would run whatever an earlier test had compiled quickly.
IS_OPTIMIZED = jax.make_user_context(False)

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


@pytest.fixture(autouse=True)
def strict_promotion(request):
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def without_flags(get_compile_options):
    """Undoes `FLAGS`, which XLA reads only once. Options that are given to a `jit` still hold."""

    def get(*args, env_options_overrides=None, **kwargs):
        overrides = DEFAULTS | (env_options_overrides or {})
        options = get_compile_options(*args, env_options_overrides=overrides, **kwargs)
        # An override could only add to this list.
        options.executable_build_options.debug_options.xla_disable_hlo_passes = ""
        return options

    return get


@pytest.fixture(autouse=True)
def compilation(request):
    is_quick = not request.node.get_closest_marker("optimized")
    jax.config.update("jax_disable_most_optimizations", is_quick)
    if is_quick:
        yield
        return
    # JAX has no public way to give options to a scan or to an operation outside of any jit.
    with pytest.MonkeyPatch.context() as patch, IS_OPTIMIZED(True):
        patch.setattr(compiler, "get_compile_options", without_flags(compiler.get_compile_options))
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
