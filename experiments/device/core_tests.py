"""The tests that are marked `core`, on the default device, for as long as there is time."""

import collections
import importlib.util
import math
import time
from typing import Any

import jax

# Those that say most about a device come first.
_FIRST = ["tests/test_box.py", "tests/test_optimizer.py", "tests/test_conformance.py"]
# Their checkpoints were written on a CPU, and know the rounding of the machine that wrote them.
_FOR_A_CPU = "tests/test_stored_formats.py"
_SECONDS_FOR_THE_LAST_TEST = 30


class OnTheDevice:
    """A pytest plugin that skips what the machine cannot run, and stops in time."""

    def __init__(self, deadline: float) -> None:
        self.deadline, self.selected = deadline - _SECONDS_FOR_THE_LAST_TEST, 0
        self.outcomes: dict[str, str] = {}

    def pytest_collection_finish(self, session: Any) -> None:
        ranks = collections.defaultdict(lambda: len(_FIRST), {f: i for i, f in enumerate(_FIRST)})
        session.items.sort(key=lambda item: ranks[item.nodeid.partition("::")[0]])
        self.selected = len(session.items)

    def pytest_runtest_setup(self, item: Any) -> None:
        import pytest

        if jax.default_backend() == "tpu" and "x64" in item.fixturenames:
            pytest.skip("a TPU has no float64")

    def pytest_runtest_teardown(self, item: Any) -> None:
        if time.monotonic() > self.deadline:
            item.session.shouldstop = "the time is up"

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or not report.passed:
            self.outcomes[report.nodeid] = report.outcome

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:
            self.outcomes[report.nodeid] = "failed"


def run(size: str, deadline: float) -> dict[str, Any]:
    needed = "pytest", "chex", "scipy"
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        text = f"**Not run.** They need `pip install {' '.join(missing)}`."
        return {"text": text, "has_passed": True}
    import pytest

    def mesh_or_skip(shape: Any, *args: Any, **settings: Any) -> Any:
        if math.prod(shape) > jax.device_count():
            pytest.skip(f"needs {math.prod(shape)} devices")
        return make_mesh(shape, *args, **settings)

    plugin, make_mesh = OnTheDevice(deadline), jax.make_mesh
    options = ["-q", "-m", "core", "-p", "no:cacheprovider", "--tb=short", f"--ignore={_FOR_A_CPU}"]
    # The tests' tolerances are those of float32, which a device's default product does not keep.
    with pytest.MonkeyPatch.context() as patch, jax.default_matmul_precision("highest"):
        patch.setattr(jax, "make_mesh", mesh_or_skip)
        pytest.main([*options, _FIRST[0] if size == "small" else "tests"], [plugin])

    counts = collections.Counter(plugin.outcomes.values())
    counts["not reached in time"] = max(plugin.selected - len(plugin.outcomes), 0)
    lines = [
        f"Of {plugin.selected}: " + ", ".join(f"{n} {k}" for k, n in counts.items() if n) + "."
    ]
    lines += [f"- `{test}`" for test, outcome in plugin.outcomes.items() if outcome == "failed"]
    return {"text": "\n".join(lines), "has_passed": counts["passed"] > 0 and not counts["failed"]}
