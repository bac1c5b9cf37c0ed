"""`sweep` beside hand-written nested vmaps: from a cold start, once compiled, and as it grows."""

import concurrent.futures
import functools
import multiprocessing
import resource
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing

SEEDS, RATES, NOISES = 256, 8, [0.1, 0.3, 1.0]
BOX: dict[str, Any] = {"lower": -1.0, "upper": 1.0}
# Each method reads its rate. Neither side would run the cells of one that does not.
METHODS: dict[str, Callable[..., Any]] = {
    "adagb2": lambda rate, **box: ab.adagb2(rate, **box),
    "adam": lambda rate, **_: optax.adam(rate),
    "momentum": lambda rate, **_: optax.sgd(rate, momentum=0.9),
}


def loss(x: jax.Array) -> jax.Array:
    return jnp.sum((x - np.linspace(-2, 2, x.size, dtype=np.float32)) ** 2) / 2


def rates(count: int) -> np.ndarray:
    return np.geomspace(1e-3, 1, count)


def with_sweep(size: int, steps: int, num_rates: int = RATES, **options: Any) -> ab.Sweep:
    def setup(method: str, rate: float, noise: float) -> dict[str, Any]:
        optimizer = functools.partial(METHODS[method], rate)
        oracle = ab.oracles.noisy(loss, scale=noise)
        return {"fun": oracle, "x0": np.zeros(size), "optimizer": optimizer, **BOX}

    grid = {"method": list(METHODS), "rate": rates(num_rates), "noise": NOISES}
    options |= {"num_seeds": SEEDS, "num_steps": steps, "progress": False}
    return ab.sweep(setup, grid, key=jax.random.key(0), **options)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _nested_vmaps(method: str, size: int, steps: int, *axes: jax.Array) -> Any:
    """What a user would write, with two of sweep's four curves and no test for divergence."""

    def run(rate: jax.Array, noise: jax.Array, key: jax.Array) -> Any:
        tx = METHODS[method](rate, **BOX)

        def step(carry: Any, key: jax.Array) -> tuple[Any, Any]:
            x, state = carry
            value, grads = jax.value_and_grad(loss)(x)
            grads += noise * jax.random.normal(key, x.shape)
            updates, state = tx.update(grads, state, x)
            moved = jnp.clip(x + updates, BOX["lower"], BOX["upper"])
            return (moved, state), (value, ab.criticality(x, grads, **BOX))

        x = jnp.zeros(size)
        (x, _), curves = jax.lax.scan(step, (x, tx.init(x)), jax.random.split(key, steps))
        return x, curves

    over_seeds = jax.vmap(run, (None, None, 0))
    return jax.vmap(jax.vmap(over_seeds, (None, 0, None)), (0, None, None))(*axes)


def by_hand(size: int, steps: int) -> list[Any]:
    axes = rates(RATES), np.array(NOISES), jax.random.split(jax.random.key(0), SEEDS)
    return [jax.device_get(_nested_vmaps(method, size, steps, *axes)) for method in METHODS]


def first_call(call: Callable[[], Any]) -> dict[str, float]:
    """For a fresh process: the call's seconds, those of XLA's compiler, and the peak of memory."""
    compiles = []

    def note(event: str, duration_secs: float, **kwargs: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiles.append((kwargs.get("fun_name", ""), duration_secs))

    jax.block_until_ready(jax.random.key(0))  # Starting the back end is no part of either side.
    jax.monitoring.register_event_duration_secs_listener(note)
    seconds = timing.seconds(call)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "compiler": sum(each for _, each in compiles),
        "loops": sum("_advance" in name or "_nested_vmaps" in name for name, _ in compiles),
        "MB": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def in_fresh_process(call: Callable[[], Any]) -> dict[str, float]:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(first_call, call).result()


def compare(size: int, steps: int, rounds: int) -> reporting.Row:
    ours, theirs = (functools.partial(call, size, steps) for call in (with_sweep, by_hand))
    cold = [(in_fresh_process(ours), in_fresh_process(theirs)) for _ in range(rounds)]

    def median(side: int, name: str) -> float:
        return float(np.median([pair[side][name] for pair in cold]))

    # The two draw other numbers, so their mean losses agree only within the noise of the seeds.
    found = [runs.mean("loss")[-2] for runs in with_sweep(size, steps)]
    expected = np.ravel([curves[0][..., -1].mean(axis=-1) for _, curves in by_hand(size, steps)])
    np.testing.assert_allclose(found, expected, rtol=0.05)
    times = timing.interleave({"ours": ours, "theirs": theirs}, rounds)
    return {
        "variables": size,
        "loops compiled": int(median(0, "loops")),
        "cold, s": median(0, "seconds"),
        "cold / vmaps": float(np.median([a["seconds"] / b["seconds"] for a, b in cold])),
        "compiler, s": median(0, "compiler"),
        "compiler for vmaps, s": median(1, "compiler"),
        "compiled, s": float(np.median(times["ours"])),
        "compiled / vmaps": timing.ratio(times, "ours", "theirs"),
    }


def growth(size: int, steps: int, rounds: int) -> reporting.Row:
    """Ten times the rates, with one record at the end, so that memory shows what else is held."""
    few, many = (
        functools.partial(with_sweep, size, steps, count, record_every=steps)
        for count in (RATES, 10 * RATES)
    )
    peaks = [in_fresh_process(call)["MB"] for call in (few, many)]
    few(), many()
    times = timing.interleave({"few": few, "many": many}, rounds)
    return {
        "variables": size,
        "72 cells, s": float(np.median(times["few"])),
        "720 cells / 72": timing.ratio(times, "many", "few"),
        "peak of 72, MB": peaks[0],
        "peak of 720, MB": peaks[1],
    }


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--only", choices=["compare", "growth"], help="default: both")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 100], help="variables")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    for part in compare, growth:
        if options.only in (None, part.__name__):
            rows = [part(size, options.steps, options.rounds) for size in options.sizes]
            reporting.report(rows, options.output / f"study_speed_{part.__name__}.csv")


if __name__ == "__main__":
    main()
