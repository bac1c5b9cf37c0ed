"""Files that a released version wrote must open in every later one.

The fixtures are never regenerated. `python -m tests.test_stored_formats` only adds missing ones, as
for a new model or rule. A change of layout needs a migration, and these tests must still pass.
"""

import pathlib
import pickle
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab
from tests import support

FOLDER = pathlib.Path(__file__).parent / "fixtures"
PAIRS = [*support.PAIRS, "lbfgs_same_batch-newton"]


def optimizer(pair):
    return ab.adagb2(0.2, **support.settings(pair))


def by_name(tree):
    paths = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in paths}


def noisy_loss(x, key):
    return jnp.sum((x - jnp.array([-1.0, 0.5]) + jax.random.normal(key, (2,))) ** 2)


def monte_carlo(**options):
    key = jax.random.key(0)
    return ab.monte_carlo(
        noisy_loss, [1, 1], key=key, num_seeds=3, lower=0, record_every=2, **options
    )


@pytest.mark.parametrize("pair", PAIRS)
def test_a_saved_state_opens_whole_and_continues(pair):
    with np.load(FOLDER / f"{pair}.npz") as file:
        saved = dict(file)
    params = support.start()
    fresh = {"params": params, "state": optimizer(pair).init(params), "next": params}
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, by_name(fresh))
    loaded = jax.tree.unflatten(jax.tree.structure(fresh), [saved[name] for name in by_name(fresh)])
    params, state = jax.jit(support.step_of(optimizer(pair)))(loaded["params"], loaded["state"])
    chex.assert_trees_all_close(params, loaded["next"], atol=2e-3 if "finite" in pair else 1e-5)
    assert state.count == 3


def test_pickled_states_find_their_classes():
    saved = pickle.loads((FOLDER / "states_v1.pickle").read_bytes())
    assert len(saved) == 11
    for pair in saved:
        fresh = optimizer(pair).init(support.start())
        assert jax.tree.structure(saved[pair]) == jax.tree.structure(fresh)


@pytest.mark.core
def test_a_saved_monte_carlo_run_continues(tmp_path):
    path = shutil.copy(FOLDER / "monte_carlo_v1.npz", tmp_path)
    with np.load(path) as saved:
        assert saved["history/loss"].shape == (3, 3)
    found, expected = monte_carlo(num_steps=10, checkpoint=path), monte_carlo(num_steps=10)
    chex.assert_trees_all_close(vars(found), vars(expected), atol=1e-5)


if __name__ == "__main__":
    for pair in PAIRS:
        if not (FOLDER / f"{pair}.npz").exists():
            params, state, _ = support.train(optimizer(pair), support.start(), 2)
            after = jax.jit(support.step_of(optimizer(pair)))(params, state)[0]
            np.savez(FOLDER / pair, **by_name({"params": params, "state": state, "next": after}))
    if not (FOLDER / "monte_carlo_v1.npz").exists():
        monte_carlo(num_steps=5, checkpoint=FOLDER / "monte_carlo_v1.npz")
