"""equinox, optimistix, numpyro and orbax."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab
from tests import support

SECOND_ORDER = {"curvature": ab.curvature.hessian(), "step": ab.steps.newton_cg(check_values=True)}
both_orders = pytest.mark.parametrize("settings", [{}, SECOND_ORDER], ids=["first", "second"])


@both_orders
def test_equinox(regression, bounded_fit, settings):
    eqx = pytest.importorskip("equinox")
    inputs, targets = regression
    model = eqx.nn.MLP(3, 1, width_size=1, depth=0, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(inputs) - targets) ** 2)

    lower = ab.by_path({"weight": 0.0})
    tx = ab.adagb2(lower=lower, **settings)
    layer = support.train(tx, ab.project(params, lower), 150, loss)[0].layers[0]
    np.testing.assert_allclose(layer.weight[0], bounded_fit[0], atol=2e-3)
    np.testing.assert_allclose(layer.bias, bounded_fit[1], atol=2e-3)


def test_an_equinox_model_is_a_tree_and_not_a_function():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    lower = eqx.tree_at(lambda m: (m.weight, m.bias), model, (jnp.ones((1, 2)), None))
    runs = ab.monte_carlo(
        lambda model, key: jnp.sum(model.weight**2) + jnp.sum((model.bias + 1) ** 2),
        model,
        key=jax.random.key(0),
        num_seeds=2,
        num_steps=50,
        lower=lower,
    )
    np.testing.assert_array_equal(runs.x.weight, np.ones((2, 1, 2)))
    np.testing.assert_allclose(runs.x.bias, -1, atol=1e-3)
    with pytest.raises(TypeError, match=r"params\.activation.*equinox\.filter"):
        ab.adagb2().init(eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0)))


@both_orders
def test_optimistix(regression, bounded_fit, settings):
    optx = pytest.importorskip("optimistix")

    def loss(params, data):
        return jnp.mean((data[0] @ params[0] + params[1] - data[1][:, 0]) ** 2)

    solver = optx.OptaxMinimiser(ab.adagb2(lower=(0.0, None), **settings), rtol=1e-6, atol=1e-6)
    solution = optx.minimise(loss, solver, (jnp.ones(3), jnp.zeros(())), regression, max_steps=999)
    np.testing.assert_allclose(solution.value[0], bounded_fit[0], atol=2e-3)


@pytest.mark.parametrize("curvature", [None, ab.curvature.lbfgs()], ids=["first", "lbfgs"])
def test_numpyro(regression, bounded_fit, curvature):
    numpyro = pytest.importorskip("numpyro")

    def model(inputs, targets):
        mean = inputs @ numpyro.param("weights", jnp.ones(3)) + numpyro.param("bias", 0.0)
        with numpyro.handlers.scale(scale=1 / len(inputs)):
            numpyro.sample("targets", numpyro.distributions.Normal(mean), obs=targets[:, 0])

    tx = ab.adagb2(lower=ab.by_path({"weights": 0.0}), curvature=curvature)
    svi = numpyro.infer.SVI(model, lambda *_: None, tx, numpyro.infer.Trace_ELBO())
    params = svi.run(jax.random.key(0), 200, *regression, progress_bar=False).params
    np.testing.assert_allclose(params["weights"], bounded_fit[0], atol=2e-3)


@pytest.mark.parametrize("pair", [*support.PAIRS, "lbfgs-checked"])
def test_orbax_five_steps_and_five_more_equal_ten(tmp_path, pair):
    ocp = pytest.importorskip("orbax.checkpoint")
    tx, params = ab.adagb2(0.1, **support.settings(pair)), support.start()
    step = jax.jit(support.step_of(tx))

    def five_steps(carry):
        for _ in range(5):
            carry = step(*carry)
        return carry

    fresh = params, tx.init(params)
    halfway = five_steps(fresh)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "halfway", halfway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "halfway", fresh)
    chex.assert_trees_all_equal(five_steps(restored), five_steps(halfway))
