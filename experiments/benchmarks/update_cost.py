"""The cost of an update beside optax's, of a second-order training step, and Newton-CG's memory."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.benchmarks import timing

BOUND = 0.5


class Stepper:
    """A compiled step that is fed its own donated parameters and state."""

    def __init__(self, step: Callable[..., Any], params: Any, state: Any, *inputs: Any) -> None:
        began = time.perf_counter()
        self.compiled = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, *inputs).compile()
        self.compile_seconds = time.perf_counter() - began
        self.carry, self.inputs = jax.tree.map(jnp.copy, (params, state)), inputs

    def __call__(self) -> Any:
        self.carry = self.compiled(*self.carry, *self.inputs)
        return self.carry

    @property
    def memory(self) -> Any:
        return self.compiled.memory_analysis()


def updater(tx: optax.GradientTransformation, clip: bool, params: Any, grads: Any) -> Stepper:
    def step(params: Any, state: Any, grads: Any) -> tuple[Any, Any]:
        updates, state = tx.update(grads, state, params)
        params = optax.apply_updates(params, updates)
        return optax.tree.clip(params, -BOUND, BOUND) if clip else params, state

    return Stepper(step, params, tx.init(params), grads)


def update_row(size: int, leaves: int) -> reporting.Row:
    rng = np.random.default_rng(0)
    params, grads = (
        [jnp.asarray(rng.uniform(-BOUND, BOUND, size // leaves), "float32") for _ in range(leaves)]
        for _ in range(2)
    )

    def bare_pass(params: Any, state: Any, grads: Any) -> tuple[Any, Any]:
        return optax.tree.add(params, grads), optax.tree.add(state, grads)

    calls = {
        "adagb2": updater(ab.adagb2(0.01, lower=-BOUND, upper=BOUND), False, params, grads),
        "adagrad": updater(optax.adagrad(0.01), True, params, grads),
        "adam": updater(optax.adam(0.01), True, params, grads),
        "bare pass": Stepper(bare_pass, params, params, grads),
    }
    times = timing.interleave(calls, rounds=int(np.clip(1e9 / size, 40, 1000)))
    return {
        "parameters": f"{size:.0e}",
        "leaves": leaves,
        "ns a parameter": float(np.median(times["adagb2"])) * 1e9 / size,
        **{f"/ {peer}": timing.ratio(times, "adagb2", peer) for peer in list(calls)[1:]},
        "temporary bytes": calls["adagb2"].memory.temp_size_in_bytes,
        "compile, s": calls["adagb2"].compile_seconds,
        "adagrad's compile, s": calls["adagrad"].compile_seconds,
    }


def network_loss(layers: list[jax.Array], batch: Any) -> jax.Array:
    signal, labels = batch
    for layer in layers[:-1]:
        signal = jnp.tanh(signal @ layer)
    return optax.softmax_cross_entropy_with_integer_labels(signal @ layers[-1], labels).mean()


def trainer(
    tx: Any, loss: Callable[..., jax.Array], params: Any, *inputs: Any, clip: bool = False
) -> Stepper:
    tx = optax.with_extra_args_support(tx)

    def step(params: Any, state: Any, *inputs: Any) -> tuple[Any, Any]:
        def value_fn(params: Any) -> jax.Array:
            return loss(params, *inputs)

        updates, state = tx.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
        params = optax.apply_updates(params, updates)
        return optax.tree.clip(params, -BOUND, BOUND) if clip else params, state

    return Stepper(step, params, tx.init(params), *inputs)


def training_row(widths: list[int], batch_size: int) -> reporting.Row:
    rng = np.random.default_rng(0)
    shapes = list(itertools.pairwise(widths))
    params = [jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5, "float32") for shape in shapes]
    inputs = jnp.asarray(rng.normal(size=(batch_size, widths[0])), "float32")
    batch = inputs, jnp.asarray(rng.integers(widths[-1], size=batch_size))
    make = functools.partial(ab.adagb2, 0.01, lower=-BOUND, upper=BOUND)
    models = {
        "first order": None,
        "forward": ab.curvature.hessian(),
        "reverse": ab.curvature.hessian(mode="reverse"),
    }
    calls = {n: trainer(make(curvature=m), network_loss, params, batch) for n, m in models.items()}
    times = timing.interleave(calls, rounds=30)
    return {
        "network": "-".join(map(str, widths)),
        "parameters": optax.tree.size(params),
        "batch": batch_size,
        "first order, ms": float(np.median(times["first order"])) * 1e3,
        "forward / first order": timing.ratio(times, "forward", "first order"),
        "reverse / first order": timing.ratio(times, "reverse", "first order"),
    }


def memory_row(size: int, memory_size: int, max_products: int) -> reporting.Row:
    rule = ab.steps.newton_cg(memory_size=memory_size, max_products=max_products)
    tx = ab.adagb2(lower=0.0, curvature=ab.curvature.hessian(), step=rule)
    x = jnp.linspace(0, 1, size)
    stepper = trainer(tx, lambda x: jnp.sum(jnp.cosh(x - jnp.roll(x, 1)) - x / size), x)
    jax.block_until_ready(stepper())
    return {
        "variables": f"{size:.0e}",
        "memory_size": memory_size,
        "max_products": max_products,
        "state, in vectors": round(optax.tree.size(stepper.carry[1]) / size),
        "temporaries, in vectors": round(stepper.memory.temp_size_in_bytes / x.nbytes),
    }


def main() -> None:
    output = reporting.parser(__doc__, "benchmarks").parse_args().output
    sizes = [10**4, 10**5, 10**6, 10**7, 3 * 10**7]
    updates = [update_row(size, leaves) for leaves in (1, 50) for size in sizes]
    reporting.report(updates, output / "update_cost.csv")
    networks = [([784, 64, 10], 128), ([784, 512, 512, 10], 128), ([784, 2800, 2800, 10], 128)]
    reporting.report([training_row(*each) for each in networks], output / "training_step.csv")
    cases = [(10**6, 5, 10), (10**6, 5, 250), (4 * 10**6, 5, 10), (10**6, 0, 250)]
    reporting.report([memory_row(*each) for each in cases], output / "newton_memory.csv")


if __name__ == "__main__":
    main()
