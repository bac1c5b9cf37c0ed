"""The study that the tests of `sweep` share. `python -m <this> PATH CACHE` hangs once saved."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from adagb2_jax.seeds import stretches
from adagb2_jax.seeds.checkpoint import archive

TARGET = np.array([2.0, -1.0], np.float32)
METHODS = {"adagb2": lambda rate: functools.partial(ab.adagb2, rate), "sgd": optax.sgd}
# At the last rate, SGD overflows within a few steps.
GRID = {"rate": [0.1, 0.5, 1e12], "method": list(METHODS), "noise": [0, 0.3]}
SGD_GRID = {**GRID, "method": ["sgd"]}
SIZES = {"num_seeds": 4, "num_steps": 12, "record_every": 3}


def loss(x, target):
    return jnp.sum((x - target) ** 2) / 2


def setup(rate, method, noise):
    return {
        "fun": ab.oracles.noisy(loss, scale=noise),
        "x0": [1 + noise, 3],
        "lower": [-np.inf, -noise] if method == "adagb2" else None,
        "args": (TARGET + noise,),
        "optimizer": METHODS[method](rate),
    }


def run(setup=setup, grid=GRID, **changes):
    return ab.sweep(setup, grid, **{"key": jax.random.key(0), **SIZES, **changes})


def arrays(runs):
    return runs.x, runs.status, runs.num_steps, runs.steps, runs.history


if __name__ == "__main__":
    write = archive.write

    def write_and_hang(path, header, contents):
        write(path, header, contents)
        if header["step"]:
            print("saved", flush=True)
            sys.stdin.read()

    archive.write, stretches._LEAST_SECONDS_BETWEEN_SAVES = write_and_hang, 0
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    run(grid=SGD_GRID, checkpoint=sys.argv[1])
