"""One of the two processes of test_processes.py: python -m <this> PORT INDEX FOLDER."""

import functools
import pathlib
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm

import adagb2_jax as ab
from adagb2_jax.seeds.checkpoint import lock
from tests.training import network

BATCHES = network.batches(8)


def loss(x, batch):
    return jnp.mean((batch @ x - 1) ** 2)


def run(mesh=None, **changes):
    data = np.random.default_rng(0).normal(size=(32, 4)).astype(np.float32)
    if mesh is not None and "data" in mesh.axis_names:
        sharding = jax.NamedSharding(mesh, jax.P("data"))
        data = jax.make_array_from_callback(data.shape, sharding, data.__getitem__)
    settings = {"key": jax.random.key(0), "num_seeds": 6, "num_steps": 12, "lower": np.zeros(4)}
    settings["optimizer"] = functools.partial(ab.adagb2, curvature=ab.curvature.hessian())
    oracle = ab.oracles.minibatch(loss, 8)
    return ab.monte_carlo(oracle, jnp.ones(4), args=(data,), mesh=mesh, **settings | changes)


def study(**changes):
    def setup(rate):
        start, optimizer = jnp.ones(4), functools.partial(ab.adagb2, rate)
        return {"fun": lambda x, key: jnp.sum(x**2), "x0": start, "optimizer": optimizer}

    sizes = {"key": jax.random.key(0), "num_seeds": 5, "num_steps": 6}
    return np.array(
        [runs.x for runs in ab.sweep(setup, {"rate": [0.1, 0.2, 0.3]}, **sizes | changes)]
    )


def replicas(name, share):
    """Trains on this process's share of each batch, split again among its devices."""

    def replica(share):
        tx = network.FACTORIES[name](axis_name="data", **network.BOX)
        params = network.train(tx, share, average=lambda g: jax.lax.pmean(g, "data"))[0]
        return params["hidden"]["kernel"]

    return jax.pmap(replica, "data")(share)


def interrupt_one_process(patch, index):
    """Ctrl-C reaches the process that does not write, after the first stretch of steps."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if index == 1:
        patch.setattr(tqdm.tqdm, "update", lambda *_: signal.raise_signal(signal.SIGINT))


if __name__ == "__main__":
    port, index, folder = sys.argv[1], int(sys.argv[2]), pathlib.Path(sys.argv[3])
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    seeds = jax.make_mesh((4,), ("seeds",))
    run(num_steps=3 + index, checkpoint=folder / f"own{index}.npz")
    with lock.locked(taken := folder / f"taken{index}.npz"), pytest.warns(match="saves nothing"):
        run(num_steps=3, checkpoint=taken)
    with pytest.raises(RuntimeError, match="do not see the same file"):
        run(seeds, num_steps=4, checkpoint=folder / f"own{index}.npz")
    with pytest.MonkeyPatch.context() as patch:
        interrupt_one_process(patch, index)
        with pytest.raises(KeyboardInterrupt):
            run(seeds, checkpoint=folder / "run.npz")
    interrupted = ab.Runs.load(folder / "run.npz").num_steps if index == 0 else 4
    resumed = run(seeds, checkpoint=folder / "run.npz")
    split_data = run(jax.make_mesh((2, 2), ("data", "seeds")), chunk_size=4)
    share = tuple(np.split(np.stack(np.split(c, 4, axis=1)), 2)[index] for c in BATCHES)
    kernels = {name: replicas(name, share) for name in ("autotune", "steer")}
    found = {"resumed": resumed.history["loss"], "split_data": split_data.x, **kernels}
    found["interrupted"] = interrupted
    found["study"] = study(mesh=seeds, chunk_size=8, checkpoint=folder / "study.npz")
    np.savez(folder / f"{index}.npz", **found)
    jax.distributed.shutdown()
