"""Algorithm 2.1 of Bellavia, Gratton, Morini and Toint (arXiv:2505.06374)."""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adagb2_jax.box import Box
from adagb2_jax.contract import REQUEST, Reporter, Trial
from adagb2_jax.curvature.one_loss import rescaled
from adagb2_jax.curvature.protocol import Model, Packable, build_packed
from adagb2_jax.point import Point
from adagb2_jax.replicas import Replicas
from adagb2_jax.settings import check_number, check_part, check_schedule, scheduled_rate
from adagb2_jax.steps.cauchy import cauchy
from adagb2_jax.steps.protocol import Rule
from adagb2_jax.steps.subproblem import Subproblem
from adagb2_jax.vectors import Tree, control, trees
from adagb2_jax.vectors.checks import check_real_floats, check_same_shapes
from adagb2_jax.vectors.entries import at_least, divide
from adagb2_jax.vectors.packing import Packing

_SMALL_TREE = 2**15


class Adagb2State(NamedTuple):
    """The state of `adagb2`. The counters are totals, and stop at the largest int32.

    Attributes:
        count: the steps taken.
        sum_of_squares: w_k^2, in at least float32.
        gamma: gamma_k of the last step; 1 in first order, and NaN if the rate was negative.
        num_products: products with B_k.
        num_evaluations: values, gradients and Hessian-vector products that `update` computed.
        num_fallbacks: steps taken with B_k = 0 because the curvature was not finite.
        curvature: the state of the curvature model, or None.
        step: the state of the step rule, or None.
    """

    count: jax.Array  # type: ignore[assignment]
    sum_of_squares: Tree
    gamma: jax.Array
    num_products: jax.Array
    num_evaluations: jax.Array
    num_fallbacks: jax.Array
    curvature: Any
    step: Any


def adagb2(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    lower: Any = None,
    upper: Any = None,
    curvature: Model | None = None,
    step: Rule | None = None,
    initial_accumulator_value: float = 0.1,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """ADAGB2: AdaGrad with bound constraints and second-order information.

    With rate eta, entry by entry::

        d     = clip(-g, (lower - x) / eta, (upper - x) / eta)
        w^2  += d^2
        Delta = eta |d| / w
        s^L   = eta d / max(w, 1)

    Then, for the whole tree, gamma = min(1, -g's^L / s^L'B s^L) gives the Cauchy step
    s^Q = gamma s^L, and the step rule picks any s that stays in the box, has
    |s| <= kappa_s Delta, and lowers g's + s'Bs / 2 by tau times what s^Q does.

    `lower <= x <= upper` holds exactly after `optax.apply_updates`. Put this last in a chain,
    since a later member could undo that. `update` needs `params`, and `value_fn=` if the
    curvature model differentiates the loss.

    Args:
        learning_rate: eta >= 0, or a schedule. 1 is the paper. Another constant is the paper in
            the variables x / eta; a schedule is outside its theorem.
        lower: None, a number, an array, a prefix or full tree of those, or `by_path(...)`.
        upper: likewise. Entries of both may be infinite, or equal.
        curvature: B_k, from `adagb2_jax.curvature`. None is B_k = 0.
        step: how s_k is chosen, from `adagb2_jax.steps`. None is `steps.cauchy()`.
        initial_accumulator_value: the paper's varsigma, in (0, 1].
        axis_name: the axis of `pmap` or `shard_map` over which you have averaged the gradients.
            The loss's values and curvature are then averaged over it too.

    Example:
        >>> import jax, jax.numpy as jnp, optax, adagb2_jax as ab
        >>> loss = lambda x: jnp.sum((x - jnp.array([-1.0, 0.5])) ** 2)
        >>> tx = ab.adagb2(lower=0.0, curvature=ab.curvature.hessian())
        >>> x = jnp.ones(2)
        >>> state = tx.init(x)
        >>> for _ in range(20):
        ...     updates, state = tx.update(jax.grad(loss)(x), state, x, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [0.  0.5]
    """
    check_schedule("learning_rate", learning_rate)
    check_number("initial_accumulator_value", initial_accumulator_value, above=0, at_most=1)
    check_part("curvature", curvature, Model, "ab.curvature.hessian()")
    check_part("step", step, Rule, "ab.steps.newton_cg()")
    rule = cauchy() if step is None else step
    settings = {
        "learning_rate": learning_rate,
        "initial_accumulator_value": initial_accumulator_value,
        "curvature": curvature,
        "step": rule,
    }

    is_separable = curvature is None and rule == cauchy()

    def typed_for(params: Tree, state: Adagb2State) -> Adagb2State:
        """Under `shard_map`, what sums over `params` varies as they do, from the start."""
        if is_separable:
            return state
        return control.varying_like(state, params)._replace(count=state.count)

    def init(params: Tree) -> Adagb2State:
        Box.around(params, lower, upper)  # Only to raise early: the state holds no bounds.
        state = Adagb2State(
            count=jnp.zeros((), jnp.int32),
            sum_of_squares=jax.tree.map(
                lambda zero: zero + jnp.asarray(initial_accumulator_value, zero.dtype),
                trees.working_zeros(params),
            ),
            gamma=jnp.ones((), trees.scalar_dtype(params)),
            num_products=jnp.zeros((), jnp.int32),
            num_evaluations=jnp.zeros((), jnp.int32),
            num_fallbacks=jnp.zeros((), jnp.int32),
            curvature=None if curvature is None else curvature.init(params),
            step=rule.init(params),
        )
        return typed_for(params, state)

    def update(
        updates: Tree, state: Adagb2State, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Adagb2State]:
        box = _checked_box(updates, state, params, lower, upper)
        request, replicas = extra_args.pop(REQUEST, None), Replicas(axis_name)
        user = Point(
            params=trees.cast_like(params, params),
            grads=trees.widen(updates, params),
            box=box,
            count=state.count,
            keywords=replicas.averaged_keywords(extra_args),
            request=request,
            replicas=replicas,
            is_multiplied_once=rule == cauchy(),
        )
        if not jax.tree.leaves(params):  # An empty group of optax.partition.
            return updates, state._replace(count=_add(state.count, 1))
        if request and request.stand_in and (answer := request.stand_in(settings, state, user)):
            return answer
        # Without sums over the tree, each leaf is two kernels, and packing would only add copies.
        is_packed = isinstance(rule, Packable) and not is_separable
        point = user.packed(_packing(user, updates, state)) if is_packed else user
        x, g, box, packing = point.params, point.grads, point.box, point.packing
        eta = scheduled_rate(learning_rate, state.count, trees.scalar_dtype(x))

        # Step 1: d_k, w_k, Delta_k and s^L.
        w_squared = _accumulated(state.sum_of_squares, user, eta)
        packed_w_squared = packing.pack(w_squared)
        if not packing.is_identity:
            # If the step does not wait for each leaf's own sum, a GPU writes both in one kernel.
            again = _accumulated(packing.pack(state.sum_of_squares), point, eta)
            packed_w_squared = trees.select(_is_on_a_cpu(), packed_w_squared, again)
        w = jax.tree.map(jnp.sqrt, packed_w_squared)
        radius, linear_step = _radius_and_linear_step(point, w, eta)

        def unpacked_linear_step() -> Tree:
            return _radius_and_linear_step(user, jax.tree.map(jnp.sqrt, w_squared), eta)[1]

        # Step 2: B_k, gamma_k and s^Q, then an admissible s_k.
        operator, model_state = None, None
        if curvature is not None:
            operator, model_state = build_packed(curvature, state.curvature, point)
            if not _are_same_arrays(updates, user.keyword("grad")):  # A chain may have scaled g.
                operator = rescaled(operator, curvature, point)
        problem = Subproblem.around(point, linear_step, radius, operator, unpacked_linear_step)
        s, rule_state, work = rule.choose(state.step, problem)
        work = work.plus(problem.work)

        # Step 3 is optax.apply_updates, whose rounded sum must be inside the box.
        if is_separable and optax.tree.size(x) <= _SMALL_TREE:
            s = box.landing_linear_step(x, g, w, eta, like=updates)  # The same step, sooner.
        else:
            s = packing.unpack(box.landing_step(x, s, like=packing.pack(updates)))
        # With B = 0, gamma stays 1. Were the old one unused, jit would pair every later scalar of a
        # donated state with its neighbour's buffer, and a GPU would copy each in a kernel.
        gamma = state.gamma if curvature is None else problem.gamma
        state = Adagb2State(
            count=_add(state.count, 1),
            sum_of_squares=w_squared,
            gamma=jnp.where(jnp.isnan(eta), jnp.nan, gamma),
            num_products=_add(state.num_products, work.products),
            num_evaluations=_add(state.num_evaluations, work.evaluations),
            num_fallbacks=_add(state.num_fallbacks, problem.fell_back),
            curvature=model_state,
            step=rule_state,
        )
        return s, typed_for(params, state)

    return optax.GradientTransformationExtraArgs(init, update)


def last_trial(state: optax.OptState) -> Trial | None:
    """The next point and its evaluation, if the step rule reports them and nothing comes after."""
    while type(state) is tuple and state:
        state = state[-1]  # The last member of a chain.
    state = state.step if isinstance(state, Adagb2State) else state
    return state.last_trial() if isinstance(state, Reporter) else None


def _accumulated(sum_of_squares: Tree, point: Point, eta: jax.Array) -> Tree:
    return trees.add(sum_of_squares, point.box.squared_direction(point.params, point.grads, eta))


@jax.jit
def _is_on_a_cpu() -> jax.Array:
    """A constant for the compiler, which then drops the side of a selection that is not taken."""
    return jax.lax.platform_dependent(cpu=lambda: True, default=lambda: False)


def _radius_and_linear_step(point: Point, w: Tree, eta: jax.Array) -> tuple[Tree, Tree]:
    eta_d = point.box.scaled_direction(point.params, point.grads, eta)
    return (
        jax.tree.map(lambda d, w: divide(jnp.abs(d), w), eta_d, w),
        jax.tree.map(lambda d, w: divide(d, at_least(w, 1)), eta_d, w),
    )


def _checked_box(grads: Tree, state: Adagb2State, params: Tree, lower: Any, upper: Any) -> Box:
    if params is None:
        raise ValueError(
            "adagb2 needs params to see the bounds: call update(grads, state, params)."
        )
    box = Box.around(params, lower, upper)
    check_same_shapes(grads, params, "grads")
    check_real_floats(grads, "grads")
    check_same_shapes(state.sum_of_squares, params, "state")
    return box


def _are_same_arrays(first: Tree, second: Tree) -> bool:
    pairs = itertools.zip_longest(jax.tree.leaves(first), jax.tree.leaves(second))
    return all(a is b for a, b in pairs)


def _packing(point: Point, grads: Tree, state: Adagb2State) -> Packing:
    others = state.sum_of_squares, point.box.lower, point.box.upper
    return Packing.of(point.params, grads, *others)


def _add(counter: jax.Array, amount: ArrayLike) -> jax.Array:
    if isinstance(amount, int) and amount == 0:
        return counter
    return counter + jnp.minimum(jnp.asarray(amount, jnp.int32), jnp.iinfo(jnp.int32).max - counter)
