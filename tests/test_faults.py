"""Feasibility and degenerate problems, with every model and rule."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support

ROTATION = np.array([[1, 9, 0], [-9, 1, 9], [0, -9, 1]], np.float32)


def parts(pair):
    settings = support.settings(pair)
    return {"curvature": settings["curvature"], "step": settings["step"]}


def generic(pairs):
    """Without the models that are tied to the shared problem."""
    return [pair for pair in pairs if not pair.startswith(("gauss_newton", "operator"))]


def path_of(tx, x, num_steps, loss, has_value_fn=True):
    """The last iterate and all of them, from a loop around a jitted step."""

    @jax.jit
    def step(x, state):
        keywords = {"value_fn": loss} if has_value_fn else {}
        updates, state = tx.update(jax.grad(loss)(x), state, x, **keywords)
        return optax.apply_updates(x, updates), state

    state, path = tx.init(x), []
    for _ in range(num_steps):
        x, state = step(x, state)
        path.append(np.asarray(x))
    return path[-1], np.stack(path)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("dtype", "has_value_fn"), [(jnp.float16, False), (jnp.bfloat16, True), (jnp.float32, False)]
)
def test_steer_never_leaves_a_box_that_the_dtype_cannot_hold(dtype, has_value_fn):
    rng = np.random.default_rng(0)
    wider = np.float64 if dtype == jnp.float32 else np.float32
    # Each entry heads for a bound that is much nearer to zero, since such a step rounds badly.
    side = rng.choice([-1, 1], 4000).astype(np.float32)
    near = (rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-4, -1, 4000)).astype(wider)
    far = (side * rng.uniform(1, 2, 4000)).astype(wider)
    lower, upper = np.minimum(near, far), np.maximum(near, far)
    assert np.mean(near.astype(dtype).astype(wider) != near) > 0.99

    def loss(x):
        return jnp.sum((x.astype(jnp.float32) + 3 * side) ** 2)

    with jax.enable_x64(wider == np.float64):
        x = ab.project((far * rng.uniform(0.2, 1, 4000)).astype(dtype), lower, upper)
        ends = np.asarray(ab.project((-side).astype(dtype), lower, upper))
        _, path = path_of(ab.steer(lower=lower, upper=upper), x, 200, loss, has_value_fn)
    assert path.dtype == dtype
    assert np.all((lower <= np.float64(path)) & (np.float64(path) <= upper))
    assert np.mean(path[-1] == ends) > 0.9, "they must have reached their bounds"
    naive = np.float64(np.asarray(x) + (ends - np.asarray(x)))
    assert np.sum(side * naive < side * near) > 1000, (
        "the cases must be ones where rounding matters"
    )


@pytest.mark.optimized
@pytest.mark.parametrize("pair", generic([*support.PAIRS, "lbfgs_same_batch-checked"]))
def test_nothing_is_evaluated_outside_the_box_and_pinned_entries_stay(pair):
    seen = []
    lower, upper = np.float32([0.1, 0.1, 0.7, 0.1]), np.float32([0.9, 0.9, 0.7, 0.9])

    def loss(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum((x - jnp.array([-1, 2, 0, 0.4])) ** 2) + 0.1 * (x[0] - x[1]) ** 2

    tx = ab.adagb2(0.3, lower=lower, upper=upper, **parts(pair))
    x, path = path_of(tx, np.float32([0.5, 0.5, 0.7, 0.9]), 150, loss)
    jax.effects_barrier()
    assert len(seen) >= 150
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
    assert np.all(path[:, 2] == np.float32(0.7))
    np.testing.assert_allclose(x, [0.1, 0.9, 0.7, 0.4], atol=5e-3)


@pytest.mark.optimized
@pytest.mark.parametrize("pair", generic(support.PAIRS))
def test_degenerate_problems_give_finite_feasible_steps(pair):
    """g = 0 and H = 0; H = 0; H = -I; all pinned; an infinite gradient against a bound."""

    @jax.jit
    def run(slope, bend, root, width):
        def loss(x):
            singular = jnp.sqrt(jnp.where(root > 0, x[0], 1.0))
            return slope * jnp.sum(x) + bend * jnp.sum(x**2) + singular + root * (x[1] - 0.75) ** 2

        tx = ab.adagb2(lower=0.0, upper=width, **parts(pair))
        return support.train(tx, width * jnp.array([0.0, 0.5, 0.5]), 120, loss)

    for case, expected in {
        (0.0, 0.0, 0.0, 1.0): [0, 0.5, 0.5],
        (1.0, 0.0, 0.0, 1.0): [0, 0, 0],
        (0.0, -0.5, 0.0, 1.0): [0, 1, 1],
        (1.0, 1.0, 0.0, 0.0): [0, 0, 0],
        (0.0, 0.0, 0.5, 1.0): [0, 0.75, 0.5],
    }.items():
        x, state, path = jax.device_get(run(*case))
        assert np.all((path >= 0) & (path <= case[-1])), case
        np.testing.assert_allclose(x, expected, atol=2e-3, err_msg=str(case))
        assert np.isfinite(state.gamma)


@pytest.mark.parametrize("rule", support.RULES)
def test_a_product_that_is_not_symmetric_still_ends(rule):
    model = ab.curvature.operator(lambda x, v: ROTATION @ v)
    tx = ab.adagb2(lower=-1.0, upper=1.0, curvature=model, step=support.RULES[rule])
    x, state, path = support.train(tx, jnp.array([0.9, -0.5, 0.3]), 20, lambda x: x @ x / 2)
    assert jnp.all(jnp.abs(path) <= 1)
    assert x @ x < 0.5
    assert state.num_products <= 20 * 251


@pytest.mark.parametrize("rule", support.RULES)
def test_curvature_that_is_not_finite_gives_a_counted_first_order_step(rule):
    x = jnp.array([0.5, -0.25])

    @jax.jit
    def run(fault):
        model = ab.curvature.operator(lambda x, v: fault * v)
        tx = ab.adagb2(lower=-0.3, curvature=model, step=support.RULES[rule])
        return support.train(tx, x, 1, lambda x: x @ x / 4)

    first_order = ab.adagb2(lower=-0.3, step=support.RULES[rule] if rule == "safeguard" else None)
    expected = support.train(first_order, x, 1, lambda x: x @ x / 4)[0]
    for fault in np.nan, np.inf, -np.inf:
        after, state, _ = run(fault)
        np.testing.assert_allclose(after, expected, err_msg=str(fault))
        assert (state.num_fallbacks, state.gamma) == (1, 1), fault
        chex.assert_tree_all_finite(state)


@support.every_pair
def test_a_nan_gradient_shows_and_apply_if_finite_skips_it(pair):
    params = support.start()
    grads = {**params, "bias": params["bias"].at[1].set(jnp.nan)}
    tx = optax.apply_if_finite(ab.adagb2(**support.settings(pair)), max_consecutive_errors=1)
    update = jax.jit(lambda state: tx.update(grads, state, params, value_fn=support.loss))
    skipped, state = update(tx.init(params))
    chex.assert_trees_all_equal(skipped, optax.tree.zeros_like(params))
    chex.assert_trees_all_equal(state.inner_state, tx.init(params).inner_state)
    # The second in a row is let through to adagb2.
    assert jnp.isnan(update(state)[0]["bias"][1])
