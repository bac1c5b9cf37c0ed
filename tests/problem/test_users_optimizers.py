"""Line searches, accumulated gradients and bad rates in the drivers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support

pytestmark = pytest.mark.lenient
KEY, UPPER = jax.random.key(0), np.array([0.5, 1], np.float32)


@pytest.fixture
def watched():
    """Rosenbrock's function, and the points at which it has been evaluated."""
    points = []

    def loss(x, _key=None):
        jax.debug.callback(points.append, x)
        return support.rosenbrock(x)

    def seen():
        jax.effects_barrier()
        return np.array(points)

    return loss, seen


def test_a_line_search_in_minimize_stays_in_the_box(watched):
    loss, seen = watched
    result = ab.minimize(loss, [-1.2, 1], upper=UPPER, optimizer=optax.lbfgs(), max_steps=40)
    assert result.value < 1
    assert np.all(seen() <= UPPER)


def test_a_safeguarded_line_search_stays_in_the_box(watched):
    loss, seen = watched
    tx = ab.adagb2(upper=UPPER, step=ab.steps.safeguard(optax.lbfgs()))

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(loss)(x)
        keywords = {"value": value, "grad": grad, "value_fn": lambda x, weight: weight * loss(x)}
        updates, state = tx.update(grad, state, x, weight=1.0, **keywords)
        return x + updates, state

    x = jnp.array([-1.2, 1])
    state = tx.init(x)
    for _ in range(40):
        x, state = step(x, state)
    assert x[0] == pytest.approx(0.5, abs=0.05)
    assert np.all(seen() <= UPPER)


def accumulated(lower, upper):
    return optax.MultiSteps(
        ab.adagb2(curvature=ab.curvature.hessian(), lower=lower, upper=upper), 32
    )


def test_multi_steps_gets_the_loss_its_turns_and_a_true_count():
    def solve(**options):
        return ab.minimize(jnp.cosh, 2.0, lower=-1, optimizer=accumulated, **options)

    assert solve().success
    assert solve(max_steps=64).num_evaluations == 1 + 64 * 3  # A gradient, B's pass, a product.


def test_a_ready_made_multi_steps_is_taken():
    def run(optimizer, num_steps):
        options = {"key": KEY, "num_seeds": 1, "num_steps": num_steps, "optimizer": optimizer}
        return ab.monte_carlo(lambda x, _: jnp.cosh(x), 2.0, **options).x

    adam = optax.adam(0.1)
    np.testing.assert_allclose(run(optax.MultiSteps(adam, 2), 20), run(adam, 10), rtol=1e-6)


@pytest.mark.parametrize("as_pair", [False, True])
@pytest.mark.parametrize(
    "holder", [lambda inner: ab.adagb2(step=ab.steps.safeguard(inner)), ab.autotune]
)
def test_a_multi_steps_inside_a_rule_gets_the_keywords(holder, as_pair):
    def keep_tag(grads, state, params, *, tag, **_):
        return -grads, jnp.asarray(tag)

    inner = optax.MultiSteps(optax.GradientTransformationExtraArgs(jnp.zeros_like, keep_tag), 1)
    tx, x = holder(inner.gradient_transformation() if as_pair else inner), jnp.float32(2)
    update = functools.partial(tx.update, value_fn=jnp.cosh, tag=7.0)
    _, state = jax.jit(update)(jnp.sinh(x), tx.init(x), x)
    assert state.step.inner.inner_opt_state == 7


def test_a_plain_transformation_that_forwards_whatever_it_gets_is_given_no_keywords():
    plain = optax.scale(-0.1)
    forwarding = optax.GradientTransformation(plain.init, lambda *a, **k: plain.update(*a, **k))
    options = {"key": KEY, "num_seeds": 1, "num_steps": 1, "optimizer": forwarding}
    np.testing.assert_allclose(ab.monte_carlo(lambda x, _: x**2, 1.0, **options).x, [0.8])


def test_a_traced_negative_rate_is_reported_as_invalid():
    def status(rate):
        return ab.minimize(
            jnp.cosh, 1.0, optimizer=functools.partial(ab.adagb2, rate), max_evaluations=10**9
        ).status

    statuses = jax.vmap(status)(jnp.array([0.5, -0.5]))
    assert statuses.tolist() == [ab.Status.CONVERGED, ab.Status.INVALID_BOUNDS]
    assert "rate is negative" in ab.Status.INVALID_BOUNDS.message
