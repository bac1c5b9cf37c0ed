"""One training run of a task, the same for every optimizer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments.benchmarks.training.tasks import Task

# From a setting, such as the peak rate, and the cosine decay from 1 to 0.
Maker = Callable[[Any, optax.Schedule], optax.GradientTransformation]


def trainer(task: Task, make: Maker) -> Callable[[Any, int], float]:
    """A function from a setting and a seed to the final loss on all of the data."""
    data = jax.tree.map(jnp.asarray, task.data)
    num_rows = len(jax.tree.leaves(data)[0])

    @jax.jit
    def train(setting: Any, params: Any, batches: jax.Array, data: Any) -> jax.Array:
        tx = optax.with_extra_args_support(
            make(setting, optax.cosine_decay_schedule(1, len(batches)))
        )

        def step(carry: tuple[Any, Any], rows: jax.Array) -> tuple[Any, None]:
            def value_fn(params: Any) -> jax.Array:
                return task.loss(params, jax.tree.map(lambda column: column[rows], data))

            params, state = carry
            updates, state = tx.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
            params = optax.apply_updates(params, updates)
            is_ours = isinstance(state, ab.Adagb2State)
            return (params if is_ours else ab.project(params, task.lower, task.upper), state), None

        params = ab.project(params, task.lower, task.upper)
        return task.loss(jax.lax.scan(step, (params, tx.init(params)), batches)[0][0], data)

    def run(setting: Any, seed: int) -> float:
        rng = np.random.default_rng(seed)
        params = jax.tree.map(lambda leaf: np.asarray(leaf, "float32"), task.start(rng))
        batches = rng.integers(num_rows, size=(task.num_steps, task.batch_size))
        return float(np.nan_to_num(train(setting, params, batches, data), nan=np.inf))

    return run


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def tune_adam(task: Task, seeds: range) -> tuple[float, Callable[[Any, int], float]]:
    """The best rate of a grid in factors of 2, with two worse ones on each side, and the trainer.

    The grid is centred on the best power of ten from 1e-6 to 100.
    """
    run = trainer(task, lambda rate, decay: optax.adam(lambda count: rate * decay(count)))
    centre = min((10.0**power for power in range(-6, 3)), key=lambda rate: run(rate, seeds[0]))
    losses: dict[int, float] = {}
    best = 0
    while missing := [index for index in range(best - 2, best + 3) if index not in losses]:
        for index in missing:
            losses[index] = geometric_mean([run(centre * 2.0**index, seed) for seed in seeds])
        best = min(losses, key=losses.__getitem__)
    return centre * 2.0**best, run
