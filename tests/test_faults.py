"""Degenerate problems, with every model and rule."""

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


@pytest.mark.parametrize("pair", generic([*support.PAIRS, "lbfgs_same_batch-checked"]))
def test_nothing_is_evaluated_outside_the_box_and_pinned_entries_stay(pair):
    seen = []
    lower, upper = np.float32([0.1, 0.1, 0.7, 0.1]), np.float32([0.9, 0.9, 0.7, 0.9])

    def loss(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum((x - jnp.array([-1, 2, 0, 0.4])) ** 2) + 0.1 * (x[0] - x[1]) ** 2

    tx = ab.adagb2(0.3, lower=lower, upper=upper, **parts(pair))
    x, _, path = support.train(tx, jnp.array([0.5, 0.5, 0.7, 0.9]), 150, loss)
    jax.effects_barrier()
    assert len(seen) >= 150
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
    assert jnp.all(path[:, 2] == 0.7)
    np.testing.assert_allclose(x, [0.1, 0.9, 0.7, 0.4], atol=5e-3)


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
        x, state, path = run(*case)
        assert jnp.all((path >= 0) & (path <= case[-1])), case
        np.testing.assert_allclose(x, expected, atol=2e-3, err_msg=str(case))
        assert jnp.isfinite(state.gamma)


@pytest.mark.parametrize("rule", support.RULES)
def test_a_product_that_is_not_symmetric_still_ends(rule):
    model = ab.curvature.operator(lambda x, v: ROTATION @ v)
    tx = ab.adagb2(lower=-1.0, upper=1.0, curvature=model, step=support.RULES[rule])
    x, state, path = support.train(tx, jnp.array([0.9, -0.5, 0.3]), 20, lambda x: x @ x / 2)
    assert jnp.all(jnp.abs(path) <= 1)
    assert x @ x < 0.5
    assert state.num_products <= 20 * 251


@pytest.mark.parametrize("rule", support.RULES)
@pytest.mark.parametrize("fault", [np.nan, np.inf, -np.inf])
def test_curvature_that_is_not_finite_gives_a_counted_first_order_step(rule, fault):
    x, model = jnp.array([0.5, -0.25]), ab.curvature.operator(lambda x, v: fault * v)
    tx = ab.adagb2(lower=-0.3, curvature=model, step=support.RULES[rule])
    after, state, _ = support.train(tx, x, 1, lambda x: x @ x / 4)
    first_order = ab.adagb2(lower=-0.3, step=support.RULES[rule] if rule == "safeguard" else None)
    np.testing.assert_allclose(after, support.train(first_order, x, 1, lambda x: x @ x / 4)[0])
    assert (state.num_fallbacks, state.gamma) == (1, 1)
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
