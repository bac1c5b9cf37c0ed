"""A million peaks, a slab at a time: on one device, and split over a mesh of all devices."""

import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks.many_fits.families import FAMILIES

SLAB, PEAK = 2**14, FAMILIES["peak"]


def fit(y: jax.Array) -> ab.Fit:
    return ab.least_squares(
        lambda p: PEAK.curve(jnp, p, PEAK.t) - y, PEAK.start, lower=PEAK.lower, upper=PEAK.upper
    )


def fit_slab(data: jax.Array) -> Any:
    fits = jax.vmap(fit)(data)
    return fits.x, fits.standard_errors, fits.success


def run(name: str, solve: Callable[..., Any], count: int) -> reporting.Row:
    seconds, successes = 0.0, 0
    jax.block_until_ready(solve(PEAK.data(SLAB)))
    for seed in range(count // SLAB):
        data = PEAK.data(SLAB, seed)
        began = time.perf_counter()
        successes += np.sum(jax.device_get(solve(data))[2])
        seconds += time.perf_counter() - began
    return {
        "placement": name,
        "fits": count,
        "succeeded": int(successes),
        "seconds": seconds,
        "peak memory so far, MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((jax.device_count(),), ("fits",), (jax.sharding.AxisType.Auto,))
    split = jax.shard_map(fit_slab, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"))
    solvers = {"one device": jax.jit(fit_slab), f"{mesh.size} devices": jax.jit(split)}
    rows = [run(name, solve, count) for name, solve in solvers.items() for count in (2**16, 2**20)]
    reporting.report(rows, output / "million_fits.csv")


if __name__ == "__main__":
    main()
