"""The trust region of Newton-CG: a cube within the box, and the step inside it (Steihaug 1983).

The subproblem is posed in the variables x / scale, for the loss divided by a unit. Both are powers
of two, so scaling adds no rounding error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adagb2_jax.box import Box
from adagb2_jax.contract import Goal, Trial
from adagb2_jax.curvature import Model, Operator, lbfgs
from adagb2_jax.curvature.damped_lbfgs import DampedLbfgs
from adagb2_jax.point import Point, bind
from adagb2_jax.problem import Problem, Run
from adagb2_jax.solving import scaling
from adagb2_jax.steps import agreement
from adagb2_jax.steps.newton_cg import active_set_cg, truncation, users_preconditioner
from adagb2_jax.steps.newton_cg.preconditioner import MEMORY_SIZE, Preconditioner
from adagb2_jax.steps.newton_cg.radius import Radius
from adagb2_jax.steps.subproblem import Work
from adagb2_jax.vectors import Tree, trees

# A step that has been rejected this often is given up. It is then below 1e-11 of its first length.
_MOST_ATTEMPTS = 20


class Step(NamedTuple):
    """A step s in the scaled variables, with the model's g's and s'Bs.

    Attributes:
        radius: the one in which it was proposed, or to which it has been shortened.
        attempt: 1 for a new step, and one more after each rejection; 0 if no step is pending.
    """

    vector: Tree
    slope: jax.Array
    curvature: jax.Array
    radius: jax.Array
    attempt: jax.Array

    @property
    def prediction(self) -> jax.Array:
        """The decrease that the model predicts."""
        return -self.slope - self.curvature / 2

    def shortened(self, radius: jax.Array) -> "Step":
        """The step cut to `radius`, or to 0 if it is given up."""
        share = radius / trees.largest(self.vector)
        is_descent = self.slope + share * self.curvature / 2 < 0
        share = jnp.where(is_descent & (self.attempt < _MOST_ATTEMPTS), share, 0)
        model = share * self.slope, share**2 * self.curvature
        return Step(trees.scale(share, self.vector), *model, radius, self.attempt + 1)


class TrustRegion(NamedTuple):
    """The region, the step that was last proposed in it, and what earlier steps have shown.

    Attributes:
        first_gradient_norm: the first that was not 0. CG's tolerance tightens as the norm falls.
        memory: preconditions CG; None if the user does that.
        pairs: the state of the quasi-Newton model; None if B comes from derivatives.
    """

    scale: Tree
    unit: jax.Array
    radius: Radius
    step: Step
    first_gradient_norm: jax.Array
    memory: Preconditioner | None
    pairs: Any

    @classmethod
    def first(cls, problem: Problem, grads: Tree, scale: Tree) -> "TrustRegion":
        """A region of radius 1 in about this `scale`."""
        scale = jax.tree.map(scaling.power_of_two, scaling.prefer_given(problem.scale, scale))
        slopes = trees.multiply(trees.widen(grads), scale)
        slopes = trees.zero_where(jax.tree.map(jnp.isinf, slopes), slopes)
        unit, none = scaling.power_of_two(trees.largest(slopes)), jnp.int32(0)
        zero, one, is_given = 0 * unit, jnp.ones_like(unit), problem.code.preconditioner is not None
        return cls(
            scale=scale,
            unit=unit,
            radius=Radius(one, none, none),
            step=Step(trees.working_zeros(scale), zero, zero, one, none),
            first_gradient_norm=zero,
            memory=None if is_given else Preconditioner.identity(MEMORY_SIZE, scale),
            pairs=_quasi_newton(problem).init(scale) if problem.is_quasi_newton else None,
        )

    def trial_point(self, problem: Problem, x: Tree) -> Tree:
        def on_leaf(x: jax.Array, s: jax.Array, scale: jax.Array, *room: Any) -> jax.Array:
            s = jnp.where(self.step.attempt > 0, s * scale, 0)
            return (trees.widen(x) + scaling.past_bounds(s, *room)).astype(x.dtype)

        rows = x, self.step.vector, self.scale, *problem.box.room(x)
        return problem.box.project(jax.tree.map(on_leaf, *rows))

    def moves(self, problem: Problem, x: Tree) -> jax.Array:
        """Whether the step is long enough to change x."""
        return trees.some(jax.tree.map(jnp.not_equal, x, self.trial_point(problem, x)))

    def review(self, before: Trial, after: Trial) -> tuple[jax.Array, Step]:
        """Whether to accept the step, and that step with the next radius, or else a shorter one."""
        step, vector = self.step, trees.multiply(self.step.vector, self.scale)
        ratio = agreement.ratio(
            vector, step.prediction * self.unit, before, after, allows_offsets=True
        )
        has_moved = trees.some(jax.tree.map(jnp.not_equal, before.params, after.params))
        is_accepted = (ratio >= agreement.ACCEPTABLE) | ~has_moved
        length = jnp.where(step.attempt > 0, trees.largest(step.vector), 0)
        radius = agreement.next_radius(step.radius, length, ratio)
        accepted = step._replace(radius=radius, attempt=0 * step.attempt)
        return is_accepted, trees.select(is_accepted, accepted, step.shortened(radius))

    def scaled(self, grads: Tree) -> Tree:
        return trees.scale(1 / self.unit, trees.multiply(trees.widen(grads), self.scale))

    def propose(
        self, problem: Problem, run: Run, curvature: Operator | None, goal: Goal
    ) -> tuple["TrustRegion", Work]:
        """Minimizes the model at the run's point. With no `curvature`, B is quasi-Newton."""
        grads, pairs = self.scaled(run.grads), self.pairs
        room = tuple(self._over_scale(side) for side in scaling.room(problem.box, run.x))
        # An entry whose gradient is exactly 0 is not pressed. Were it held, a flat region of an
        # obstacle problem would start to move by only one grid point in each step.
        is_pressed = problem.box.is_pressed(run.x, run.grads)
        limits = trees.zero_where(is_pressed, room[0]), trees.zero_where(is_pressed, room[1])
        # The derivative of a root may be infinite at a bound.
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isinf(g), jnp.sign(g), g), grads)
        gradient = trees.zero_where(is_pressed, gradient)
        is_first, norm = self.first_gradient_norm == 0, trees.norm(gradient)
        first_norm = jnp.where(is_first, norm, self.first_gradient_norm)

        if curvature is None:
            value, count = run.value.astype(norm.dtype) / self.unit, jnp.int32(~is_first)
            y = self._over_scale(trees.widen(run.x))
            point = Point(y, grads, Box(None, None), count, {"value": value})
            matrix, pairs = _quasi_newton(problem).build(pairs, point)

        def product(vector: Tree) -> tuple[Tree, Work]:
            if curvature is None:
                return matrix.product_at_bounds(vector)[0], Work(1, 0)
            image, cost = curvature.product_at_bounds(trees.multiply(vector, self.scale))
            return self.scaled(image), Work(1, cost)

        # Near the end, CG would follow the gradient's rounding error along B's null space.
        eps = trees.resolution(gradient)
        forcing = truncation.forcing(norm / first_norm, eps ** (1 / 3))
        target = (eps**0.5 if curvature is None else forcing) * norm
        # If the scaled criticality is below this, the user's is below tol.
        tol = goal.tol / trees.largest(jax.tree.map(jnp.reciprocal, self.scale)) / self.unit

        def wants_more(at: active_set_cg.Solution, work: Work) -> jax.Array:
            is_wanted = truncation.is_rough(at.residual_norm, work, target, tol)
            is_wanted &= curvature is None or truncation.stay_pressed(grads, room, at, work)
            is_wanted &= work.evaluations < goal.spare_evaluations
            return is_wanted & (work.products < truncation.MOST_PRODUCTS)

        radius = scaling.or_else(self.radius.size, 1)
        found, work = active_set_cg.solve(
            product,
            gradient,
            limits,
            wants_more,
            radius=radius,
            ends_at_radius=curvature is not None,
            precondition=self._preconditioner(problem, run.x),
        )
        vector, image = found.step, trees.add_scaled(found.residual, -1, gradient)
        memory = None if self.memory is None else self.memory.remember(vector, image)

        # If CG could not move, as when B is not finite, the step is one of steepest descent.
        rate = jnp.fmin(radius / trees.largest(gradient), 1)
        descent = jax.tree.map(jnp.clip, trees.scale(-rate, gradient), *limits)
        vector, along = trees.select(
            trees.dot(vector, trees.add(gradient, found.residual)) < 0,
            (vector, trees.dot(vector, image)),
            (descent, 0 * rate),
        )
        step = Step(vector, trees.dot(gradient, vector), along, radius, jnp.int32(1))
        changes = {"first_gradient_norm": first_norm, "memory": memory, "pairs": pairs}
        return self._replace(step=step, **changes), work

    def _over_scale(self, vector: Tree) -> Tree:
        return jax.tree.map(jnp.divide, vector, self.scale)

    def _preconditioner(self, problem: Problem, x: Tree) -> Callable[[Tree], tuple[Tree, Any]]:
        if (memory := self.memory) is not None:
            return lambda vector: (memory.apply(vector), True)
        packing, users = (
            problem.packing,
            bind(problem.code.preconditioner, 2, {"args": problem.args}),
        )

        def apply(vector: Tree) -> tuple[Tree, jax.Array]:
            params = packing.unpack(x)
            image = users(problem.whole(params), packing.unpack(self._over_scale(vector)))
            image = self._over_scale(users_preconditioner.packed_image(image, params, packing))
            return users_preconditioner.checked(vector, trees.scale(self.unit, image))

        return apply


def _quasi_newton(problem: Problem) -> Model:
    return DampedLbfgs() if problem.is_deterministic else lbfgs()
