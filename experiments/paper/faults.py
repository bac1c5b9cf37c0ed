"""One oracle with every kind of error, so that all of them share one compiled loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import adagb2_jax as ab
from experiments.paper.problems import Problem


class Faults(NamedTuple):
    """What is wrong with g_k. Noise has a random direction and bias a fixed one; sizes are norms.

    Attributes:
        relative_noise: as a multiple of ||Xi_k||.
        relative_bias: likewise.
        noise: at k = 0. It then falls like (k + 1)^-decay.
        decay: see `noise`.
        bias: at every k.
        dropout: the probability that g_k is 0.
        threshold: entries of g_k that are smaller than this become 0.
    """

    relative_noise: float = 0.0
    relative_bias: float = 0.0
    noise: float = 0.0
    decay: float = 0.0
    bias: float = 0.0
    dropout: float = 0.0
    threshold: float = 0.0


# ||g - G|| <= ||Xi|| / 2, so by Lemma 4.1 ||g - G|| <= ||d|| at every draw: kappa_err = 1.
CONTROLLED = Faults(relative_noise=0.3, relative_bias=0.2)


@dataclasses.dataclass(frozen=True)
class Faulty(ab.oracles.Oracle):
    """The problem's gradient, spoiled by its one extra argument. The Hessian stays exact."""

    problem: Problem

    def sample(
        self, draw: ab.oracles.Draw, params: jax.Array, key: jax.Array, *args: Any, **bounds: Any
    ) -> tuple[jax.Array, jax.Array, ab.oracles.Draw]:
        """ADAGB2 never reads the loss, so ||g - G|| takes its place, and is recorded as "loss"."""
        draw = draw.next(key)
        grads = self._grads(draw, params, *args)
        return jnp.linalg.norm(grads - self.true_grads(params, *args)), grads, draw

    def value_fn(
        self, draw: ab.oracles.Draw, params: jax.Array, *args: Any
    ) -> Callable[[jax.Array], jax.Array]:
        error = self._grads(draw, params, *args) - self.true_grads(params, *args)
        return lambda x: self.problem.loss(x) + error @ (x - params)

    def true_loss(self, x: jax.Array, _: Faults) -> jax.Array:
        return self.problem.loss(x)

    def true_grads(self, x: jax.Array, _: Faults) -> jax.Array:
        return jax.grad(self.problem.loss)(x)

    def true_criticality(self, x: jax.Array, faults: Faults) -> jax.Array:
        return ab.criticality(x, self.true_grads(x, faults), self.problem.lower, self.problem.upper)

    def _grads(self, draw: ab.oracles.Draw, x: jax.Array, faults: Faults) -> jax.Array:
        noise_key, dropout_key = jax.random.split(draw.key)
        signs = jax.random.rademacher(noise_key, x.shape, x.dtype)
        truth, xi = self.true_grads(x, faults), self.true_criticality(x, faults)
        fading = draw.count.astype(x.dtype) ** -faults.decay
        noise = faults.relative_noise * xi + faults.noise * fading
        grads = truth + (noise * signs + faults.relative_bias * xi + faults.bias) / x.size**0.5
        dropped = jax.random.uniform(dropout_key) < faults.dropout
        return jnp.where(dropped | (jnp.abs(grads) < faults.threshold), 0, grads)
