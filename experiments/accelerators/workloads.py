"""A GPT, a noisy loss for many seeds, and a batch of fits. They need only JAX and optax."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments.benchmarks.many_fits.families import FAMILIES

BOX: dict[str, Any] = {"lower": -1.0, "upper": 1.0}
PEAK = FAMILIES["peak"]
TARGET = np.linspace(-2, 2, 100, dtype=np.float32)
_HEAD_WIDTH = 64


class Gpt(NamedTuple):
    """GPT-2, by default with four of its layers. A normalization's gain is 1 plus its weight."""

    layers: int = 4
    width: int = 768
    symbols: int = 50304
    positions: int = 1024

    def shapes(self, dtype: Any) -> Any:
        def array(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        def dense(inputs: int, outputs: int) -> Any:
            return array(inputs * self.width, outputs * self.width), array(outputs * self.width)

        norm = array(self.width), array(self.width)
        block = {"norms": (norm, norm), "qkv": dense(1, 3), "mix": dense(1, 1)}
        return {
            "tokens": array(self.symbols, self.width),
            "places": array(self.positions, self.width),
            "blocks": [block | {"up": dense(1, 4), "down": dense(4, 1)}] * self.layers,
            "norm": norm,
        }

    def drawn(self, dtype: Any) -> Any:
        rng = np.random.default_rng(0)

        def on_leaf(leaf: Any) -> np.ndarray:
            size = 0.02 * (leaf.ndim == 2)
            return (size * rng.standard_normal(leaf.shape, np.float32)).astype(leaf.dtype)

        return jax.tree.map(on_leaf, self.shapes(dtype))


def gpt_loss(params: Any, windows: jax.Array) -> jax.Array:
    """The mean cross-entropy of each token after a window's first."""

    def dense(x: jax.Array, weights: Any) -> jax.Array:
        return x @ weights[0] + weights[1]

    def norm(x: jax.Array, weights: Any) -> jax.Array:
        standard = jax.nn.standardize(x.astype(jnp.float32)).astype(x.dtype)
        return standard * (1 + weights[0]) + weights[1]

    x = params["tokens"][windows[:, :-1]] + params["places"][: windows.shape[1] - 1]
    for block in params["blocks"]:
        qkv = dense(norm(x, block["norms"][0]), block["qkv"])
        q, k, v = jnp.split(qkv.reshape(*x.shape[:2], -1, _HEAD_WIDTH), 3, axis=2)
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x += dense(attended.reshape(x.shape), block["mix"])
        x += dense(jax.nn.gelu(dense(norm(x, block["norms"][1]), block["up"])), block["down"])
    logits = (norm(x, params["norm"]) @ params["tokens"].T).astype(jnp.float32)
    return optax.softmax_cross_entropy_with_integer_labels(logits, windows[:, 1:]).mean()


class Trainer(NamedTuple):
    """An optimizer. One that knows no bounds `clips` its iterates into the box."""

    tx: optax.GradientTransformationExtraArgs
    clips: bool = False

    def update(self, params: Any, state: Any, grads: Any, **keywords: Any) -> tuple[Any, Any]:
        updates, state = self.tx.update(grads, state, params, **keywords)
        params = optax.apply_updates(params, updates)
        if self.clips:
            params = jax.tree.map(lambda x: jnp.clip(x, *BOX.values()), params)
        return params, state

    def gpt_step(self, params: Any, state: Any, windows: jax.Array) -> tuple[Any, Any, jax.Array]:
        value, grads = jax.value_and_grad(gpt_loss)(params, windows)
        return *self.update(params, state, grads), value


TRAINERS = {
    "AdamW": Trainer(optax.adamw(3e-4), clips=True),
    "adagb2": Trainer(ab.adagb2(0.01, **BOX)),
    "steer": Trainer(ab.steer(num_steps=1000, **BOX)),
}


def noisy_loss(x: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.sum((x - TARGET + 0.1 * jax.random.normal(key, x.shape)) ** 2) / 2


def by_monte_carlo(num_seeds: int, num_steps: int) -> ab.Runs:
    counts: dict[str, Any] = {"num_seeds": num_seeds, "num_steps": num_steps, "progress": False}
    return ab.monte_carlo(noisy_loss, 0 * TARGET, key=jax.random.key(0), **counts, **BOX)


def by_hand(num_steps: int, seeds: jax.Array) -> Any:
    """What a user would write in place of `monte_carlo`, with its two main curves."""
    trainer, start = Trainer(ab.adagb2(**BOX)), jnp.zeros_like(TARGET)

    def step(carry: Any, key: jax.Array) -> Any:
        value, grads = jax.value_and_grad(noisy_loss)(carry[0], key)
        return trainer.update(*carry, grads), (value, ab.criticality(carry[0], grads, **BOX))

    def run(seed: jax.Array) -> Any:
        keys = jax.random.split(jax.random.key(seed), num_steps)
        (x, _), curves = jax.lax.scan(step, (start, trainer.tx.init(start)), keys)
        return x, curves

    return jax.vmap(run)(seeds)


def peak_residuals(params: jax.Array, y: jax.Array) -> jax.Array:
    return PEAK.curve(jnp, params, PEAK.t) - y


def fit_peaks(data: jax.Array) -> tuple[jax.Array, jax.Array]:
    def fit(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        box: dict[str, Any] = {"lower": PEAK.lower, "upper": PEAK.upper}
        found = ab.least_squares(peak_residuals, PEAK.start, args=(y,), **box)
        return found.x, found.success

    return jax.vmap(fit)(data)
