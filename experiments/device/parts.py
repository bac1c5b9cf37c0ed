"""What is checked and timed. Each part gives a section of the report, and whether it passed."""

import functools
import importlib.metadata
import platform
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from experiments.accelerators import feasibility, workloads
from experiments.accelerators.workloads import PEAK, TARGET, TRAINERS, Gpt
from experiments.benchmarks import timing

Section = dict[str, Any]


class Size(NamedTuple):
    """`batch` is the rows and the length of a GPT's batch. Fits run a `slab` at a time."""

    leaves: tuple[int, ...]
    gpt: Gpt
    batch: tuple[int, int]
    seeds: int
    fits: int
    slab: int
    rounds: int


SIZES = {
    "small": Size(feasibility.SIZES[:1], Gpt(1, 64, 256, 32), (4, 32), 256, 512, 256, 5),
    "full": Size(feasibility.SIZES, Gpt(layers=2), (8, 1024), 2**16, 2**20, 2**16, 11),
}
_STEPS_OF_A_SEED, _STEPS_AT_THE_BOUNDS = 100, 12


def describe(size: str) -> Section:
    device = jax.devices()[0]
    size = size or ("small" if device.platform == "cpu" else "full")
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "optax")]
    lines = [
        f"**{device.device_kind}** ({device.platform}), the first of {jax.device_count()}.",
        f"adagb2_jax {ab.__version__}, {', '.join(versions)}, Python {platform.python_version()}, "
        f"{platform.system()} on {platform.machine()}. This is the {size} version.",
    ]
    if device.platform == "cpu":
        lines.append("JAX sees no accelerator here, so these are a CPU's figures.")
    return {"text": "\n".join(lines), "has_passed": True, "size": size}


def check_feasibility(size: Size) -> Section:
    def count(method: str, pairs: list[tuple[str, str]]) -> list[int]:
        return list(sum(np.array(_count_outside(method, n, pairs)) for n in size.leaves))

    pairs, doubles = list(feasibility.PAIRS), [("float64", "float64")]
    outside = {method: count(method, pairs) for method in feasibility.METHODS}
    if jax.default_backend() != "tpu":  # A TPU has no float64.
        pairs += doubles
        with jax.enable_x64(True):
            outside = {method: row + count(method, doubles) for method, row in outside.items()}
    rows = [[*pair, *counts] for pair, *counts in zip(pairs, *outside.values(), strict=True)]
    text = (
        "Entries outside the box, whose bounds are traced and range from subnormal to overflowing:"
    )
    table = _table(["weights", "gradients", *outside], rows)
    return {"text": f"{text}\n\n{table}", "has_passed": not np.any(list(outside.values()))}


def _count_outside(method: str, size: int, pairs: list[tuple[str, str]]) -> list[int]:
    case = first = feasibility.Case.drawn(size, pairs)
    state, path = feasibility.first_state(method, case), []
    step = jax.jit(functools.partial(feasibility.step, method))
    for index in range(_STEPS_AT_THE_BOUNDS):
        params, state = step(case, state)
        path.append(jax.device_get(params))
        grads = [-g for g in case.grads] if index == _STEPS_AT_THE_BOUNDS // 2 else case.grads
        case = case._replace(params=path[-1], grads=grads)
    first.check_that_it_moved(method, path[-1])
    return first.count_outside([np.stack(leaves) for leaves in zip(*path, strict=True)])


def time_gpt(size: Size) -> Section:
    rows, length = size.batch
    windows = jax.device_put(
        np.random.default_rng(0).integers(size.gpt.symbols, size=(rows, length + 1))
    )
    start, losses = size.gpt.drawn(np.float32), {name: [] for name in TRAINERS}  # type: ignore[var-annotated]

    def trainer(name: str) -> Callable[[], Any]:
        params = jax.tree.map(jnp.array, start)
        carry = [params, jax.jit(TRAINERS[name].tx.init)(params)]
        step = jax.jit(TRAINERS[name].gpt_step, donate_argnums=(0, 1))

        def call() -> Any:
            *carry[:], loss = step(*carry, windows)
            losses[name].append(loss)
            return carry

        return call

    table = _race({name: trainer(name) for name in TRAINERS}, 3 * size.rounds)
    count = sum(leaf.size for leaf in jax.tree.leaves(start))
    ends = {name: (float(each[0]), float(each[-1])) for name, each in losses.items()}
    falls = ", ".join(f"{name} from {a:.3f} to {b:.3f}" for name, (a, b) in ends.items())
    text = (
        f"One step of a GPT with {count:,} float32 weights in [-1, 1], on {rows} x {length} tokens:"
    )
    return {
        "text": f"{text}\n\n{table}\n\nThe loss of that batch went: {falls}.",
        "has_passed": all(last < first for first, last in ends.values()),
    }


def time_seeds(size: Size) -> Section:
    by_hand = jax.jit(functools.partial(workloads.by_hand, _STEPS_OF_A_SEED))
    calls = {
        "vmap of scan": lambda: jax.device_get(by_hand(np.arange(size.seeds, dtype=np.int32)))[0],
        "monte_carlo": lambda: workloads.by_monte_carlo(size.seeds, _STEPS_OF_A_SEED).x,
    }
    table = _race(calls, size.rounds)
    error = max(np.abs(call().mean(axis=0) - TARGET.clip(-1, 1)).max() for call in calls.values())
    text = f"{size.seeds:,} seeds of {_STEPS_OF_A_SEED} steps in {TARGET.size} variables:"
    return {
        "text": f"{text}\n\n{table}\n\nThe seeds' mean ends within {error:.3f} of the solution.",
        "has_passed": bool(error < 0.1),
    }


def time_fits(size: Size) -> Section:
    fit, seconds, good = jax.jit(workloads.fit_peaks), 0.0, 0
    first = timing.seconds(lambda: fit(PEAK.data(size.slab)))
    for seed in range(size.fits // size.slab):
        truths, data = PEAK.draw(size.slab, seed)
        (x, success), took = timing.timed(lambda data=data: jax.device_get(fit(data)))  # type: ignore[misc]
        seconds += took
        good += np.sum(
            success & (PEAK.sum_of_squares(x, data) <= PEAK.sum_of_squares(truths, data))
        )
    text = (
        f"{size.fits:,} fits of a peak with `least_squares`, {size.slab:,} at a time, from the host "
        f"and back: {seconds:.3g} s, or {size.fits / seconds:,.0f} a second. The first call, which "
        f"compiles, took {first:.3g} s. {good:,} succeeded and fit better than the true parameters."
    )
    return {"text": text, "has_passed": bool(good >= 0.99 * size.fits)}


def _race(calls: Mapping[str, Callable[[], Any]], rounds: int) -> str:
    """The first of `calls` is the peer."""
    first = {name: timing.seconds(call) for name, call in calls.items()}
    times, peer = timing.interleave(calls, rounds), next(iter(calls))
    rows = [
        [
            n,
            f"{1e3 * np.median(times[n]):.4g}",
            f"{timing.ratio(times, n, peer):.2f}",
            f"{first[n]:.1f}",
        ]
        for n in calls
    ]
    return _table(["method", "median, ms", f"/ {peer}", "first call, with compiling, s"], rows)


def _table(titles: list[str], rows: list[list[Any]]) -> str:
    lines: list[list[Any]] = [titles, ["---"] * len(titles), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


PARTS = {"feasibility": check_feasibility, "gpt": time_gpt, "seeds": time_seeds, "fits": time_fits}
