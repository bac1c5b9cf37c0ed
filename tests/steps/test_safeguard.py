import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support


def one_update(optimizer, grads, **constants):
    tx, x = ab.adagb2(step=ab.steps.safeguard(optimizer, **constants)), jnp.zeros_like(grads)
    updates, state = tx.update(grads, tx.init(x), x)
    return updates, state.step


def proposing(step):
    return optax.stateless(lambda *_: jnp.asarray(step))


@pytest.mark.lenient
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.01),
        optax.lion(0.01),
        optax.contrib.muon(0.01),
        optax.chain(optax.clip_by_global_norm(0.1), optax.adamw(0.01)),
    ],
    ids=["adam", "lion", "muon", "chain"],
)
def test_an_admissible_proposal_is_left_as_it_is(optimizer):
    params = jax.tree.map(lambda x: x + 0.07, support.start())
    ours, state, _ = support.train(ab.adagb2(step=ab.steps.safeguard(optimizer)), params, 5)
    theirs = support.train(optax.with_extra_args_support(optimizer), params, 5)[0]
    chex.assert_trees_all_close(ours, theirs, atol=1e-6)
    assert (state.step.num_clipped, state.step.num_blended) == (0, 0)


def test_a_long_proposal_is_clipped_and_counted():
    updates, state = one_update(proposing([-9.0, -0.1]), jnp.array([3.0, 3.0]), radius_factor=2.0)
    np.testing.assert_allclose(updates, [-2 * 3 / np.sqrt(9.1), -0.1], rtol=1e-6)
    assert (state.num_clipped, state.num_blended) == (1, 0)


def test_an_uphill_proposal_is_blended_just_enough():
    grads = jnp.array([0.5, 0.0])
    updates, state = one_update(proposing([0.3, 0.3]), grads, decrease_fraction=0.25)
    np.testing.assert_allclose(updates, [0.25 * -0.5, 0], rtol=1e-3)
    assert state.num_blended == 1


def test_a_nan_proposal_gives_way_to_the_cauchy_step():
    updates, _ = one_update(proposing([np.nan, -0.25]), jnp.array([0.5, 0.5]))
    np.testing.assert_array_equal(updates, [-0.5, -0.25])


def test_the_optimizer_gets_the_keywords_of_update():
    tx = ab.adagb2(step=ab.steps.safeguard(optax.polyak_sgd(max_learning_rate=10.0)))
    x = jnp.array([1.0])
    np.testing.assert_allclose(tx.update(2 * x, tx.init(x), x, value=1.0)[0], [-0.5])


@pytest.mark.parametrize(
    ("optimizer", "constants", "message"),
    [
        (optax.adam, {}, "optax optimizer"),
        (optax.sgd(1.0), {"radius_factor": 0.5}, "radius_factor"),
        (optax.sgd(1.0), {"decrease_fraction": 0.0}, "decrease_fraction"),
        (optax.sgd(1.0), {"decrease_fraction": 1.5}, "decrease_fraction"),
    ],
)
def test_bad_settings_are_refused(optimizer, constants, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ab.steps.safeguard(optimizer, **constants)
