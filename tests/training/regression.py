"""A noisy non-negative regression, whose solution SciPy gives, and a loop that trains it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

STEPS = 400
DECAY = optax.cosine_decay_schedule(1.0, STEPS)
RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(500, 8)).astype(np.float32)
TARGETS = (INPUTS @ RNG.normal(0.5, 1, 8) + 0.3 * RNG.normal(size=500)).astype(np.float32)
SOLUTION = scipy.optimize.nnls(INPUTS, TARGETS)[0]
BATCHES = RNG.integers(len(TARGETS), size=(STEPS, 32)).astype(np.int32)


def squares(x, batch):
    return jnp.mean((batch[0] @ x.astype(jnp.float32) - batch[1]) ** 2)


def rows_of(rows):
    return jnp.asarray(INPUTS)[rows], jnp.asarray(TARGETS)[rows]


def train(tx, x0, loss=squares, keywords=lambda value_fn: {"value_fn": value_fn}):
    """The last point, the last state, and the rate of each step."""

    def step(carry, rows):
        def value_fn(x):
            return loss(x, rows_of(rows))

        x, state = carry
        updates, state = tx.update(jax.grad(value_fn)(x), state, x, **keywords(value_fn))
        return (optax.apply_updates(x, updates), state), optax.tree.get(state, "rate")

    (x, state), rates = jax.lax.scan(step, (x0, tx.init(x0)), BATCHES)
    return x, state, rates
