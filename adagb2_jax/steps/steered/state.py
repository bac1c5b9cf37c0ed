"""The state of `steer`, in the layout that release 0.3 fixed.

Users restore a state into `init`'s tree, so its fields keep their names, shapes and dtypes. Only
this file knows which field holds what. The rule works on a `Control`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.steps.steered.control import Control
from adagb2_jax.vectors import Tree, trees


class Search(NamedTuple):
    """The first three hold the forgotten steps, the start's size and the usual magnitude."""

    distance: jax.Array
    stride: jax.Array
    gamma_length: jax.Array
    mean_slope: jax.Array
    num_slopes: jax.Array
    doubt: jax.Array


class Probes(NamedTuple):
    """`lengths` holds the coherence, the vote and `began_at_zero`. `model` is unused."""

    lengths: jax.Array
    model: Any


class Pace(NamedTuple):
    """`usual_norm` holds the scale, and `first_size` the size. `greatest_decay` is unused.

    `first_norm` is -1 once this rule has written the state. Release 0.3 kept a norm there.
    """

    steps: jax.Array
    search: Search
    length: jax.Array
    usual_norm: jax.Array
    first_norm: jax.Array
    first_size: jax.Array
    greatest_decay: jax.Array


class SteeredState(NamedTuple):
    """The state of `steer`'s rule.

    Attributes:
        rate: the factor on the direction in the last step, with the decay. It is the common one. A
            leaf, an entry in a narrow box and an entry that travels far may each have another.
        started_by_gamma: False, unless release 0.3 began the run from the curvature.
        inner: the state of the optimizer that gives the direction.
        displacement: x less the anchor, which is an average of recent iterates.
        orientation: its sign turns the direction downhill.
    """

    rate: jax.Array
    started_by_gamma: jax.Array
    inner: optax.OptState
    displacement: Tree
    orientation: jax.Array
    pace: Pace
    probes: Probes

    @classmethod
    def fresh(cls, params: Tree, inner: optax.OptState, model: Any) -> "SteeredState":
        dtype = trees.scalar_dtype(params)

        def zeros(number: int) -> list[jax.Array]:
            return [jnp.zeros((), dtype) for _ in range(number)]

        return cls(
            rate=jnp.zeros((), dtype),
            started_by_gamma=jnp.zeros((), bool),
            inner=inner,
            displacement=trees.working_zeros(params),
            orientation=jnp.zeros((), dtype),
            pace=Pace(jnp.zeros((), jnp.int32), Search(*zeros(6)), *zeros(5)),
            probes=Probes(jnp.zeros(3, dtype), model),
        )

    def control(self) -> Control:
        """Of release 0.3's state the length goes on. The next step only measures the rest anew."""
        pace, is_current = self.pace, self._is_current()
        coherence, vote, began_at_zero = jnp.where(is_current, self.probes.lengths, 0)
        forgotten, start_size, magnitude = (jnp.where(is_current, v, 0) for v in pace.search[:3])
        return Control(
            steps=pace.steps,
            orientation=self.orientation,
            length=pace.length,
            scale=jnp.where(is_current, pace.usual_norm, 0),
            size=jnp.where(is_current, pace.first_size, 0),
            start_size=start_size,
            began_at_zero=began_at_zero,
            coherence=coherence,
            vote=vote,
            magnitude=magnitude,
            forgotten=forgotten,
        )

    def from_anchor(self) -> Tree:
        """x less the anchor. Release 0.3 kept x - x0, so there the anchor starts anew at x."""
        is_current = self._is_current()

        def on_leaf(leaf: jax.Array) -> jax.Array:
            # The states of many runs, as `vmap` returns them, have a flag for each.
            axes = tuple(range(jnp.ndim(is_current), jnp.ndim(leaf)))
            return jnp.where(jnp.expand_dims(is_current, axes), leaf, 0)

        return jax.tree.map(on_leaf, self.displacement)

    def holding(self, control: Control) -> "SteeredState":
        search = self.pace.search._replace(
            distance=control.forgotten, stride=control.start_size, gamma_length=control.magnitude
        )
        pace = self.pace._replace(
            steps=control.steps,
            search=search,
            length=control.length,
            usual_norm=control.scale,
            first_norm=jnp.full_like(self.pace.first_norm, -1),
            first_size=control.size,
        )
        others = jnp.stack([control.coherence, control.vote, control.began_at_zero])
        probes = self.probes._replace(lengths=others)
        return self._replace(orientation=control.orientation, pace=pace, probes=probes)

    def _is_current(self) -> jax.Array:
        # flax's nnx.Optimizer wraps each array of a state in a node of its own.
        return jax.tree.leaves(self.pace.first_norm)[0] < 0
