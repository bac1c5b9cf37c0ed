"""`monte_carlo` beside a hand-written jit(vmap(scan)) and a Python loop, and how it scales."""

import concurrent.futures
import functools
import multiprocessing
import resource
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing

SEEDS, STEPS, SIZE = 1024, 200, 100
TARGET = np.linspace(-2, 2, SIZE, dtype=np.float32)


def fun(x: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.sum((x - TARGET + 0.1 * jax.random.normal(key, x.shape)) ** 2) / 2


def driver(seeds: int = SEEDS, steps: int = STEPS, **options: Any) -> Any:
    settings = {"num_seeds": seeds, "num_steps": steps, "progress": False, **options}
    key = jax.random.key(0)
    return ab.monte_carlo(fun, jnp.zeros(SIZE), key=key, lower=-1.0, upper=1.0, **settings).x


def one_seed(key: jax.Array) -> tuple[jax.Array, Any]:
    """What a user would write, with the same two curves."""
    tx = ab.adagb2(lower=-1.0, upper=1.0)

    def step(carry: Any, key: jax.Array) -> tuple[Any, Any]:
        x, state = carry
        value, grads = jax.value_and_grad(fun)(x, key)
        updates, state = tx.update(grads, state, x)
        return (optax.apply_updates(x, updates), state), (value, ab.criticality(x, grads, -1, 1))

    x = jnp.zeros(SIZE)
    (x, _), curves = jax.lax.scan(step, (x, tx.init(x)), jax.random.split(key, STEPS))
    return x, curves


def compare() -> list[reporting.Row]:
    keys = jax.random.split(jax.random.key(0), SEEDS)
    batched, single = jax.jit(jax.vmap(one_seed)), jax.jit(one_seed)
    calls = {
        "monte_carlo": driver,
        "jit(vmap(scan))": lambda: batched(keys),
        "Python loop of jit(scan)": lambda: [single(key) for key in keys],
    }
    first = {name: timing.seconds(call) for name, call in calls.items()}
    times = timing.interleave(calls, rounds=9)
    return [
        {
            "method": name,
            "seconds": float(np.median(times[name])),
            "/ jit(vmap(scan))": timing.ratio(times, name, "jit(vmap(scan))"),
            "first call, s": first[name],
        }
        for name in calls
    ]


def scaling_row(seeds: int, steps: int, record_every: int) -> reporting.Row:
    call = functools.partial(driver, seeds, steps, record_every=record_every)
    seconds = min(timing.seconds(call) for _ in range(3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seeds": seeds,
        "steps": steps,
        "record_every": record_every,
        "seconds": seconds,
        "peak memory of the process, MB": round(
            peak / (2**20 if sys.platform == "darwin" else 2**10)
        ),
    }


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    cases = [
        (SEEDS, STEPS, 1),
        (10 * SEEDS, STEPS, 1),
        (SEEDS, 10 * STEPS, 1),
        (SEEDS, 10 * STEPS, 10),
    ]
    # A fresh process for each case, since a peak cannot be reset.
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rows = [pool.submit(scaling_row, *case).result() for case in cases]
    reporting.report(rows, output / "many_seeds_scaling.csv")
    reporting.report(compare(), output / "many_seeds.csv")


if __name__ == "__main__":
    main()
