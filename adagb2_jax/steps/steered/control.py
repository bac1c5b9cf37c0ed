"""The length that all entries' steps share, and the scalars that steer it.

With the anchor a, an average of recent iterates, p_i = -g_i (x_i - a_i) is positive where going
farther the same way would pay. Prodigy (arXiv:2306.06101) and Mechanic (arXiv:2306.00144) use the
sum of these terms, with the start as the anchor. Here it is divided by the sum of their magnitudes.
That *coherence* lies in [-1, 1] whatever the units are, and a wild batch counts as any other.

docs/algorithm.md has the equations. Every size here is a root mean square over entries.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adagb2_jax.steps.steered.shape import Shape
from adagb2_jax.steps.steered.timing import Timing
from adagb2_jax.vectors import trees

# The first length, as a share of the parameters' size. A start at 0 has no size, so it is given a
# network's usual one and a smaller share.
FIRST_SHARE, _FIRST_SHARE_AT_ZERO, _SIZE_AT_ZERO = 1e-4, 1e-5, 0.3
# Usual initializers give a small network larger weights than this. One with smaller ones starts on
# a plateau, which it would leave only slowly with steps that suit its size.
_TINY_SIZE = 0.01
# Usual first weights fall as 1 / sqrt(width). With this many parameters they are _SIZE_AT_ZERO.
_SMALL_NETWORK = 1000
# After exact convergence the length must not vanish, or it could not come back.
_LEAST_SHARE = 1e-12
# While all batches agree, the logarithm of the length grows by up to _CLIMB in one time scale.
_CLIMB = 100.0
# The memory of the running means, and the mean vote that chance alone may reach.
_MEMORY, _CHANCE = 0.9, 0.25
# A batch's terms are compared with their mean over about 50 steps, in which one wild batch counts
# as at most ten usual ones.
_MAGNITUDE_WEIGHT, _WILDEST = 0.02, 10.0
# The feedback on the coherence has the gain _GAIN / (age + _DELAY T + 3), after Robbins and Monro.
_GAIN, _DELAY = 8.0, 0.03
# A model with many parameters always has directions that are still far from settled. It learns best
# at a negative coherence, since the decay later removes the noise of long steps. The tolerance for
# that rises with the number of parameters, and has half of this value at _MANY.
_TOLERANCE, _MANY = 0.6, 150
# No step is longer than about _CAP / sqrt(k) of the parameters' size. That cap rises with the
# coherence. It also rises while the batches' votes are split, as they are on a plateau, which only
# long steps leave.
_CAP, _GREATEST_LIFT, _PLATEAU_LIFT = 0.24, 3.0, 8.0
# x - a is a sum of many steps, in which noise and oscillation cancel. Each new step adds this
# multiple of their mean. That is a slow momentum, as in AdEMAMix (Pagliardini et al.,
# arXiv:2409.03137), and it speeds up the flat directions alone.
_SLOW_MOMENTUM = 0.3
# A negative coherence says that the anchor is better than x, since its noise is averaged out. So as
# the decay nears 0, x is drawn toward it, the more the lower the coherence is.
_RETREAT, _RETREAT_POWER = 30.0, 5
# Steps of one length add nearly the same amount to all weights. If a network must grow far beyond
# its start, that drowns the random differences between its units, and they never part again. So
# while it grows, up to this share of a step is in proportion to the entry, which keeps them.
_MOST_PROPORTIONAL = 0.98


class Sums(NamedTuple):
    """What one step shows. They are taken in the pass that makes it, and steer the next.

    Attributes:
        agreement: the sum of p. The step that measures has no p yet. It gives the sum of |g| over
            the biases instead, which are the leaves with fewer than two axes.
        magnitude: the sum of |p|, or in that step the sum of |g| over the matrices.
        direction_squares: the sum of u^2 over the moving entries. Until the orientation is known,
            a term counts as negative if it leads uphill.
        moving: the number of entries that move, which leaves out frozen and unused ones.
        squares: the sum of x^2.
        sized: the number of entries in that sum.
    """

    agreement: jax.Array
    magnitude: jax.Array
    direction_squares: jax.Array
    moving: jax.Array
    squares: jax.Array
    sized: jax.Array


class Control(NamedTuple):
    """The scalars from which a step follows.

    Attributes:
        steps: the number of steps that had a direction, and a decay above 0.
        orientation: positive if u points downhill, negative if uphill, and 0 until that is known.
        length: that of a step whose direction has the usual scale, before the decay.
        scale: the usual size of u; 0 until a step has measured it.
        size: the greatest size of x so far, or the one that a tiny start was given.
        start_size: the first value of `size`.
        began_at_zero: 1 if all parameters did, and else 0.
        coherence: its running mean.
        vote: the running mean of its sign, in which a faint batch counts less if it agrees.
        magnitude: the running mean of the sum of |p|.
        forgotten: the steps that no longer count toward the run's age.
    """

    steps: jax.Array
    orientation: jax.Array
    length: jax.Array
    scale: jax.Array
    size: jax.Array
    start_size: jax.Array
    began_at_zero: jax.Array
    coherence: jax.Array
    vote: jax.Array
    magnitude: jax.Array
    forgotten: jax.Array

    @property
    def is_measuring(self) -> jax.Array:
        return self.scale == 0

    @property
    def unit(self) -> jax.Array:
        """The size, or 1 until it has been measured."""
        return jnp.where(self.size > 0, self.size, 1)

    def cap(self, timing: Timing, shape: Shape) -> jax.Array:
        """The longest step, as a share of the size of what it moves."""
        lift = _PLATEAU_LIFT ** (shape.boldness * (1 - jnp.abs(self.vote)))
        lift /= jnp.maximum(1 - self.coherence, 1 / _GREATEST_LIFT)
        return _CAP * shape.boldness * timing.noise_factor * lift * timing.cap_factor

    def extrapolation(self, timing: Timing) -> jax.Array:
        """The multiple of x - a that a step adds. It is negative while x retreats to the anchor."""
        decay, weight = jnp.minimum(timing.decay, 1), timing.anchor_weight
        retreat = -_RETREAT * timing.decayed**_RETREAT_POWER * weight * self.coherence
        factor = _SLOW_MOMENTUM * decay * weight - jnp.clip(retreat, 0, 1 / 2)
        return jnp.where(decay > 0, factor, 0)

    @property
    def proportional_share(self) -> jax.Array:
        """It follows the coherence, and comes in as the parameters double in size."""
        growth = self.size / jnp.where(self.start_size > 0, self.start_size, jnp.inf) - 1
        return jnp.clip(self.coherence, 0, _MOST_PROPORTIONAL) * jnp.clip(growth, 0, 1)

    def after(self, sums: Sums, timing: Timing, shape: Shape) -> "Control":
        weight, count = 2 / (timing.age + 2), jnp.maximum(sums.moving, 1)
        scale = jnp.sqrt(jnp.abs(sums.direction_squares) / count)
        # The scale follows a rise in one step, and a fall slowly. So the calm before a burst of
        # large gradients does not magnify it.
        scale = jnp.maximum(scale, self.scale ** (1 - weight) * scale**weight)
        scale = jnp.where(sums.moving > 0, scale, self.scale)
        size = jnp.maximum(self.size, jnp.sqrt(sums.squares / jnp.maximum(sums.sized, 1)))
        # The first direction shows the sign best, even if a schedule lets it take no step.
        seen = jnp.nan_to_num(jnp.sign(sums.direction_squares))
        old = self._replace(orientation=jnp.where(self.orientation == 0, seen, self.orientation))
        known = old._replace(steps=optax.safe_increment(self.steps), scale=scale, size=size)
        begun, steered = known._begun(sums, shape), known._steered(sums, timing, shape)
        new = trees.select(self.is_measuring, begun, steered)
        least, greatest = new.size * _LEAST_SHARE, new.size * new.cap(timing, shape)
        new = new._replace(length=jnp.clip(new.length, least, greatest))
        return trees.select((scale > 0) & (scale < jnp.inf) & (timing.decay > 0), new, old)

    def _begun(self, sums: Sums, shape: Shape) -> "Control":
        """Sets the first size and length.

        The start's own size is used, unless it is 0 or is that of a network on the plateau around
        0. There the weights are tiny, and so is their gradient beside that of the biases.
        """
        is_zero, on_biases, on_matrices = self.size == 0, sums.agreement, sums.magnitude
        is_tiny_network = (self.size < _TINY_SIZE) & (on_matrices > 0)
        share = jnp.where(is_tiny_network, jnp.nan_to_num(on_biases / (on_biases + on_matrices)), 0)
        usual = _SIZE_AT_ZERO * min(_SMALL_NETWORK / shape.num_entries, 1) ** 0.25
        size = self.size ** (1 - share) * usual**share
        size = jnp.where(is_zero, _SIZE_AT_ZERO, size)
        first = size * jnp.where(is_zero, _FIRST_SHARE_AT_ZERO, FIRST_SHARE)
        # A length that is already there is from release 0.3, and is a Euclidean norm.
        kept = self.length / jnp.sqrt(jnp.maximum(sums.moving, 1))
        return self._replace(
            length=jnp.where(self.length > 0, kept, first),
            size=size,
            start_size=size,
            began_at_zero=is_zero.astype(size.dtype),
        )

    def _steered(self, sums: Sums, timing: Timing, shape: Shape) -> "Control":
        k, horizon = timing.step, timing.horizon
        # If no entry has a vote, the common steps were too short to show.
        coherence = jnp.nan_to_num(sums.agreement / sums.magnitude, nan=1)
        weight = jnp.maximum(1 - _MEMORY, 1 / jnp.maximum(k - 1, 1))
        # Where the noise is skewed, most batches are faint and agree, and a few strong ones undo
        # them all. So a faint batch has less of a vote for longer steps.
        usual = jnp.where(self.magnitude > 0, self.magnitude, sums.magnitude)
        strength = jnp.nan_to_num(sums.magnitude / usual, nan=1).clip(max=_WILDEST)
        ballot = jnp.minimum(jnp.sign(coherence), jnp.where(strength > 0, strength, 1))
        vote = self.vote + weight * (ballot - self.vote)
        evidence = jnp.where(coherence > 0, jnp.maximum(vote - _CHANCE, 0) / (1 - _CHANCE), 0)
        # In a large model the coherence stays slightly negative however long the steps are. So far
        # below the cap its bonus only cancels that, or it would raise the length without end.
        many = shape.num_entries / (shape.num_entries + _MANY)
        tolerance = _TOLERANCE * many * timing.noise_factor * jnp.minimum(timing.decay, 1)
        nearness = jnp.minimum(self.length / (self.size * self.cap(timing, shape)), 1)
        bonus = jnp.clip(-self.coherence, nearness ** (1 - shape.boldness) * tolerance, tolerance)
        climb = jnp.minimum(_CLIMB / timing.time_scale, 1) * evidence
        feedback = _GAIN * (coherence + bonus) / (timing.age + _DELAY * horizon + 3)
        return self._replace(
            length=self.length * jnp.exp(shape.boldness * (climb + feedback)),
            coherence=self.coherence + weight * (coherence - self.coherence),
            vote=vote,
            magnitude=jnp.nan_to_num(usual * (1 + _MAGNITUDE_WEIGHT * (strength - 1)), posinf=0),
            # Batches that agree late in a run say that the task has changed. So the age falls as
            # fast as the length climbs, much as in Kesten's rule (Ann. Math. Statist. 29, 1958).
            forgotten=self.forgotten + climb * timing.forgettable,
        )
