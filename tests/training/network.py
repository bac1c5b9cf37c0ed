"""A 6-32-1 tanh network with large targets, and every optimizer that trains it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab

BOX = {"lower": -8.0, "upper": 8.0}
RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(256, 6)).astype(np.float32)
TARGETS = (30 * np.tanh(INPUTS @ RNG.normal(size=6) / 2) + RNG.normal(size=256)).astype(np.float32)
DATA = INPUTS, TARGETS
START = {
    "hidden": {"kernel": RNG.normal(0, 0.4, (6, 32)), "bias": np.zeros(32)},
    "head": {"kernel": RNG.normal(0, 0.2, 32), "bias": np.zeros(())},
}
START = jax.tree.map(lambda leaf: leaf.astype(np.float32), START)


def loss(params, batch):
    hidden, head = (optax.tree.cast(params[name], "float32") for name in ("hidden", "head"))
    signal = jnp.tanh(batch[0] @ hidden["kernel"] + hidden["bias"][None])
    return jnp.mean((signal @ head["kernel"] + head["bias"] - batch[1]) ** 2)


def batches(num_steps):
    rows = np.random.default_rng(1).integers(len(TARGETS), size=(num_steps, 32))
    return INPUTS[rows], TARGETS[rows]


def safeguard(optimizer=None, **settings):
    optimizer = optax.adam(0.03) if optimizer is None else optimizer
    return ab.adagb2(step=ab.steps.safeguard(optimizer), **settings)


HESSIAN = ab.curvature.hessian()
FACTORIES = {
    "adagb2": functools.partial(ab.adagb2, 0.1),
    "cauchy": functools.partial(ab.adagb2, curvature=HESSIAN),
    "safeguard": safeguard,
    "autotune": ab.autotune,
    "steer": functools.partial(ab.steer, num_steps=10),
}


def step(tx, carry, batch, average=lambda grads: grads, loss=loss):
    params, state = carry
    value_fn = functools.partial(loss, batch=batch)
    grads = average(jax.grad(value_fn)(params))
    updates, state = tx.update(grads, state, params, value_fn=value_fn)
    return optax.apply_updates(params, updates), state


def train(tx, batches, params=START, **options):
    """The last parameters and state."""
    carry = params, tx.init(params)
    return jax.lax.scan(lambda *pair: (step(tx, *pair, **options), None), carry, batches)[0]
