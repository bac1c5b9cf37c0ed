"""Two real processes under jax.distributed.

Gloo, which carries the CPU collectives, listens on the address that the host's name resolves to.
So the processes get namespaces of their own, in which loopback is the only interface.
"""

import os
import pathlib
import shutil
import subprocess
import sys

import numpy as np
import pytest

import adagb2_jax as ab
from tests.seeds import process_worker
from tests.training import network

ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--fork", "--kill-child"]
SET_UP = "ip link set lo up && hostname localhost"
BOTH = """
"$0" -m tests.seeds.process_worker 23456 0 "$1" & first=$!
"$0" -m tests.seeds.process_worker 23456 1 "$1" && wait $first
"""


def can_isolate():
    if not all(map(shutil.which, ["unshare", "ip", "hostname"])):
        return False
    return subprocess.run([*ISOLATED, "sh", "-c", SET_UP], capture_output=True).returncode == 0


def test_two_processes_agree_with_one_device(tmp_path):
    if not can_isolate():
        pytest.skip("needs Linux network namespaces, with the unshare and ip commands")
    finished = subprocess.run(
        [*ISOLATED, "sh", "-c", f"{SET_UP} || exit 1\n{BOTH}", sys.executable, tmp_path],
        cwd=pathlib.Path(__file__).parents[2],
        env={name: value for name, value in os.environ.items() if "proxy" not in name.lower()},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert finished.returncode == 0, finished.stderr[-4000:]
    expected, study = process_worker.run(), process_worker.study()
    for index in 0, 1:
        with np.load(tmp_path / f"{index}.npz") as found:
            np.testing.assert_allclose(found["resumed"], expected.history["loss"], rtol=1e-4)
            np.testing.assert_allclose(found["split_data"], expected.x, atol=1e-5)
            np.testing.assert_allclose(found["study"], study, rtol=1e-5)
            assert (found["interrupted"] == 4).all()
        assert (ab.Runs.load(tmp_path / f"own{index}.npz").num_steps == 3 + index).all()
    for name in "autotune", "steer":
        with np.load(tmp_path / "0.npz") as first, np.load(tmp_path / "1.npz") as second:
            kernels = np.concatenate([first[name], second[name]])
        params = network.train(network.FACTORIES[name](**network.BOX), process_worker.BATCHES)[0]
        np.testing.assert_array_equal(kernels[1:], kernels[:-1])
        np.testing.assert_allclose(kernels[0], params["hidden"]["kernel"], atol=1e-5)
