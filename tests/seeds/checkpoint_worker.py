"""The run of test_checkpoint_file.py. As `python -m <this> PATH`, it hangs in its third save."""

import io
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from adagb2_jax.seeds import stretches


def fun(x, key):
    return jnp.sum((x + jax.random.normal(key, x.shape)) ** 2)


def run(**changes):
    settings = {"key": jax.random.key(0), "num_seeds": 2, "num_steps": 400, "record_every": 400}
    return ab.monte_carlo(fun, np.ones(2), lower=-0.5, **settings | changes)


if __name__ == "__main__":
    savez, saves = np.savez, itertools.count(1)

    def hang_halfway(file, **arrays):
        if next(saves) < 3:
            return savez(file, **arrays)
        whole = io.BytesIO()
        savez(whole, **arrays)
        file.write(whole.getvalue()[: whole.tell() // 2])
        file.flush()
        print("saving", flush=True)
        sys.stdin.read()

    np.savez = hang_halfway
    stretches._LEAST_SECONDS_BETWEEN_SAVES = 0
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)
    run(checkpoint=sys.argv[1])
