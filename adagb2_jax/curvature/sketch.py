"""B_k from a random sketch of the Hessian."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.curvature.hessian import hessian
from adagb2_jax.curvature.one_loss import OfTheLoss, gradient_behind
from adagb2_jax.curvature.protocol import Count, Model, Operator, Packable, build_packed
from adagb2_jax.point import Point
from adagb2_jax.settings import check_count
from adagb2_jax.vectors import Tree, control, stacks, trees


def sketch(*, rank: int = 8, model: Model | None = None, seed: int = 0) -> Model:
    """The Hessian H on its dominant subspace, found afresh at each step from random probes.

    Q is an orthonormal basis of H times `rank` Gaussian vectors, and
    B_k = Q (Q'HQ) Q' + sigma (I - QQ'), where sigma >= 0 is the mean curvature of the probes
    outside Q. Entries that rest on a bound are left out of H.
    So ||B_k|| <= ||H||, and B_k = H once `rank` reaches the number of parameters.
    It costs 2 `rank` Hessian-vector products a step, however many products the rule then takes.

    Args:
        rank: the number of probes.
        model: what is sketched. None is `hessian()`.
        seed: with the step count, it fixes the probes. A `key` keyword of `update`, which the
            drivers give, takes its place, so that runs under `vmap` draw different probes.
    """
    check_count("rank", rank)
    check_count("seed", seed, at_least=0)
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be a curvature model such as hessian(), got {model!r}.")
    return _Sketch(rank, hessian() if model is None else model, seed)


@dataclasses.dataclass(frozen=True)
class _Sketch(Packable, OfTheLoss):
    rank: int
    model: Model
    seed: int

    def init(self, params: Tree) -> Any:
        return self.model.init(params)

    def loss_gradient(self, point: Point) -> Tree | None:
        return gradient_behind(self.model, point)

    def build(self, state: Any, point: Point) -> tuple[Operator, Any]:
        full, state = build_packed(self.model, state, point)

        def multiply(vector: Tree) -> tuple[Tree, Count]:
            image, cost = full.product(vector)
            return _movable(image, point), cost

        probes = self._probes(point)
        images, first_cost = jax.lax.map(multiply, probes)
        basis = self._orthonormalize(images)
        basis_images, second_cost = jax.lax.map(multiply, basis)

        def gram(left: Tree, right: Tree) -> jax.Array:
            return jax.lax.map(lambda vector: stacks.dots(right, vector), left)

        core = gram(basis, basis_images)
        core = (core + core.T) / 2

        def mix(matrix: jax.Array, weights: jax.Array) -> jax.Array:
            return jnp.sum(matrix * weights[None, :], axis=1)

        # The trace of z'Hz and of z'z over the parts z of the probes that lie outside Q.
        overlap, probed = gram(probes, basis), trees.dot(probes, probes)
        curvature = trees.dot(probes, images) + jnp.sum(
            overlap * (jax.vmap(mix, (None, 0))(core, overlap) - 2 * gram(images, basis))
        )
        outside = probed - jnp.sum(overlap**2)
        has_outside = outside > trees.resolution(probes) ** 0.5 * probed
        sigma = jnp.where(has_outside, jnp.maximum(curvature / outside, 0), 0)

        def product(vector: Tree) -> tuple[Tree, int]:
            inside = stacks.dots(basis, vector)
            within = stacks.combine(mix(core, inside) - sigma * inside, basis)
            return trees.add_scaled(within, sigma, vector), 0

        cost = jnp.sum(first_cost + second_cost, dtype=jnp.int32)
        return Operator(product, full.evaluations + cost, full.products + 2 * self.rank), state

    def _probes(self, point: Point) -> Tree:
        key = point.keyword("key")
        key = jax.random.fold_in(jax.random.key(self.seed) if key is None else key, point.count)
        zeros = stacks.zeros(self.rank, point.unpacked.params)
        keys = optax.tree.split_key_like(key, zeros)
        noise = jax.tree.map(lambda z, k: z + jax.random.normal(k, z.shape, z.dtype), zeros, keys)
        return jax.vmap(lambda vector: _movable(vector, point))(point.packing.pack(noise))

    def _orthonormalize(self, stack: Tree) -> Tree:
        """Gram-Schmidt, twice over. A vector that adds nothing new becomes zero."""

        def add_vector(basis: Tree, index: jax.Array) -> tuple[Tree, None]:
            vector = stacks.get(stack, index)
            threshold = trees.resolution(vector) ** 0.75 * trees.norm(vector)
            for _ in range(2):
                inside = stacks.combine(stacks.dots(basis, vector), basis)
                vector = trees.add_scaled(vector, -1, inside)
            length = trees.norm(vector)
            unit = trees.scale(jnp.where(length > threshold, 1 / length, 0), vector)
            return stacks.put(basis, index, unit), None

        empty = control.varying_like(trees.working_zeros(stack), stack)
        return jax.lax.scan(add_vector, empty, jnp.arange(self.rank, dtype=jnp.int32))[0]


def _movable(vector: Tree, point: Point) -> Tree:
    """No probe is spent on an entry that rests on a bound, where H may also be infinite."""
    return jax.tree.map(
        lambda v, g, down, up: jnp.where(((down == 0) & (g >= 0)) | ((up == 0) & (g <= 0)), 0, v),
        vector,
        point.grads,
        *point.box.room(point.params),
    )
