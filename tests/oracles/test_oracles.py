import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab

ROWS = 1003
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(ROWS, 3)).astype(np.float32)
DATA = {"a": FEATURES, "b": FEATURES @ np.float32([1, -2, 3]) + RNG.normal(size=ROWS).astype("f")}
KEYS = jax.random.split(jax.random.key(0), 2000)


def loss(x, batch):
    return jnp.mean((batch["a"] @ x - batch["b"]) ** 2) / 2


def samples(oracle, x, *args, **bounds):
    return jax.jit(jax.vmap(lambda key: oracle.sample(oracle.init(x), x, key, *args, **bounds)))(
        KEYS
    )


def test_minibatches_are_unbiased_with_the_textbook_variance():
    x = jnp.zeros(3)
    _, grads, draws = samples(ab.oracles.minibatch(loss, 16), x, DATA)
    per_row = -FEATURES * DATA["b"][:, None]
    np.testing.assert_allclose(grads.mean(0), per_row.mean(0), atol=0.1)
    np.testing.assert_allclose(grads.var(0), per_row.var(0) / 16, rtol=0.15)
    assert jnp.all(draws.num_samples == 16)


@pytest.mark.parametrize(
    "oracle",
    [
        ab.oracles.minibatch(loss, 4),
        ab.oracles.adaptive(loss, block_size=4),
        ab.oracles.noisy(ab.oracles.minibatch(loss, 4), scale=1.0, bias=0.5),
    ],
    ids=["minibatch", "adaptive", "noisy"],
)
@pytest.mark.core
def test_value_fn_is_the_sample_that_gave_the_gradient(oracle):
    @jax.jit
    def probe(x, v, data):
        value, grads, draw = oracle.sample(oracle.init(x), x, KEYS[0], data)
        value_fn = oracle.value_fn(draw, x, data)
        product = jax.linearize(jax.grad(value_fn), x)[1](v)
        return (value, grads), jax.value_and_grad(value_fn)(x), product, jax.grad(value_fn)(x + v)

    v = jnp.array([1.0, 2.0, -1.0])
    sampled, again, product, further = probe(jnp.zeros(3), v, DATA)
    np.testing.assert_allclose(again[0], sampled[0], rtol=1e-5)
    np.testing.assert_allclose(again[1], sampled[1], rtol=1e-5)
    np.testing.assert_allclose(product, further - sampled[1], atol=1e-4)
    assert not np.allclose(product, FEATURES.T @ FEATURES @ v / ROWS, atol=1e-2)


def test_noise_and_bias_follow_their_schedules():
    oracle = ab.oracles.noisy(
        lambda x: x @ x / 2, scale=lambda k: 2 / (k + 1), bias=lambda k: jnp.array([1.0, 0]) * k
    )
    x = jnp.array([3.0, 4.0])
    values, first, draws = samples(oracle, x)
    second = jax.vmap(lambda draw, key: oracle.sample(draw, x, key)[1])(draws, KEYS)
    np.testing.assert_array_equal(values, 12.5)
    np.testing.assert_allclose([first.mean(0), first.std(0)], [[3, 4], [2, 2]], atol=0.15)
    np.testing.assert_allclose([second.mean(0), second.std(0)], [[4, 4], [1, 1]], atol=0.1)


@pytest.mark.parametrize("kappa", [0.1, 0.4])
def test_adaptive_sampling_controls_the_error(kappa):
    x = jnp.array([0.5, 0.0, 2.0])
    _, grads, draws = samples(ab.oracles.adaptive(loss, kappa=kappa), x, DATA, lower=0.0)
    errors = jnp.linalg.norm(grads - jax.grad(loss)(x, DATA)[None], axis=1)
    directions = jax.vmap(lambda g: ab.criticality(x, g, lower=0.0))(grads)
    assert 0.5 * kappa < jnp.sqrt(jnp.mean((errors / directions) ** 2)) < 1.3 * kappa
    assert jnp.mean(errors <= 2 * kappa * directions) > 0.95
    assert draws.size.mean() < 0.7 * ROWS


@pytest.mark.parametrize("rows", [1, 15, 16, 96, 1003])
def test_adaptive_sampling_ends_with_every_row_once(rows):
    x, data = jnp.zeros(3), jax.tree.map(lambda leaf: leaf[:rows], DATA)
    oracle = ab.oracles.adaptive(loss, kappa=0.0)
    value, grads, draw = oracle.sample(oracle.init(x), x, KEYS[0], data)
    assert draw.size == rows
    np.testing.assert_allclose(value, loss(x, data), rtol=1e-5)
    np.testing.assert_allclose(grads, jax.grad(loss)(x, data), rtol=1e-4)


def test_adaptive_sampling_touches_only_the_rows_that_it_reports():
    seen = []

    def watched(x, batch):
        jax.debug.callback(lambda rows: seen.extend(rows.tolist()), batch["row"])
        return loss(x, batch)

    oracle, x = ab.oracles.adaptive(watched), jnp.zeros(3)
    draw = oracle.sample(oracle.init(x), x, KEYS[0], {**DATA, "row": np.arange(ROWS)})[2]
    jax.effects_barrier()
    assert len(seen) == len(set(seen)) == draw.size < ROWS // 5


def test_minimize_with_adaptive_sampling_reaches_the_exact_solution():
    result = ab.minimize(ab.oracles.adaptive(loss), [0, 0, 0], args=(DATA,), key=KEYS[0], tol=1e-4)
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(FEATURES, DATA["b"])[0], atol=2e-4)


def test_adaptive_sampling_keeps_an_infinite_gradient_against_a_bound():
    oracle = ab.oracles.adaptive(lambda x, batch: loss(x, batch) + jnp.sqrt(x[0]))
    x = jnp.zeros(3)
    _, grads, draw = oracle.sample(oracle.init(x), x, KEYS[0], DATA, lower=0.0)
    assert grads[0] == jnp.inf
    assert jnp.isfinite(grads[1:]).all()
    assert draw.size < ROWS


def test_gauss_newton_in_a_driver_uses_the_oracles_batch():
    def final(model):
        optimizer = functools.partial(ab.adagb2, 5.0, curvature=model)
        settings = {"key": KEYS[0], "num_seeds": 2, "num_steps": 4, "optimizer": optimizer}
        return ab.monte_carlo(ab.oracles.minibatch(loss, 4), [0, 0, 0], args=(DATA,), **settings).x

    model = ab.curvature.gauss_newton(
        lambda x, *args: args[0]["a"] @ x, lambda y, *args: jnp.mean((y - args[0]["b"]) ** 2) / 2
    )
    np.testing.assert_allclose(final(model), final(ab.curvature.hessian()), rtol=1e-4)


def test_monte_carlo_counts_the_samples():
    runs = ab.monte_carlo(
        ab.oracles.minibatch(loss, 8),
        [0, 0, 0],
        key=KEYS[0],
        num_seeds=2,
        num_steps=3,
        args=(DATA,),
        optimizer=functools.partial(ab.adagb2, curvature=ab.curvature.hessian()),
    )
    assert runs.mean("samples").tolist() == [8, 16, 24, 32]


@pytest.mark.parametrize("kind", [ab.oracles.minibatch, ab.oracles.adaptive])
def test_explicitly_sharded_data_gives_the_same_gradient(kind):
    oracle = kind(loss, 8) if kind is ab.oracles.minibatch else kind(loss)
    x, data = jnp.zeros(3), jax.tree.map(lambda leaf: leaf[:1000], DATA)

    def gradient(data):
        return oracle.sample(oracle.init(np.zeros(3)), np.zeros(3, "f"), jax.random.key(0), data)[1]

    expected = np.asarray(gradient(data))
    with jax.set_mesh(jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Explicit,))):
        found = jax.jit(gradient)(jax.device_put(data, jax.P("data")))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert found.shape == x.shape


@pytest.mark.parametrize(
    ("oracle", "args", "message"),
    [
        (ab.oracles.minibatch(loss, 2), (), r"args=\(data,\)"),
        (ab.oracles.adaptive(loss), ({"a": FEATURES, "b": np.zeros(3)},), "one row for each"),
        (ab.oracles.noisy(loss, bias=jnp.zeros(2)), (DATA,), "bias does not fit"),
    ],
)
def test_data_that_does_not_fit_is_refused(oracle, args, message):
    with pytest.raises(ValueError, match=message):
        oracle.sample(oracle.init(jnp.zeros(3)), jnp.zeros(3), KEYS[0], *args)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ab.oracles.minibatch(loss, 0),
        lambda: ab.oracles.noisy(loss, scale=-1.0),
        lambda: ab.oracles.adaptive(loss, kappa=-1.0),
        lambda: ab.oracles.adaptive(loss, min_blocks=1),
    ],
)
def test_bad_settings_are_refused(build):
    with pytest.raises(ValueError, match="must be"):
        build()


@pytest.mark.core
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_lanes_of_rbg_keys_are_their_solo_runs(kind):
    oracle, x = ab.oracles.minibatch(loss, 4), jnp.zeros(3)
    keys = jax.random.split(jax.random.key(0, impl=kind), (2, 2))

    def stream(key):
        return oracle.sample(oracle.init(x), x, key, DATA)[2].key_data

    solo = [[jax.random.bits(key, (2,), jnp.uint32) for key in row] for row in keys]
    np.testing.assert_array_equal(jax.jit(stream)(keys[1, 1]), solo[1][1])
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(stream)))(keys), solo)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("sizes", "rtol"),
    [
        (np.full(10**6, 100), 0),
        (np.repeat([100, 3], 10**6 // 2), 2e-6),
        (np.random.default_rng(1).choice([100, 108, 132], 10**6), 1e-4),
    ],
    ids=["constant", "switched", "varying"],
)
def test_the_count_of_samples_does_not_drift(sizes, rtol):
    def add(draw, size):
        return draw.next(KEYS[0]).with_rows(size), None

    first = ab.oracles.minibatch(loss, 4).init(jnp.zeros(3))
    last, _ = jax.lax.scan(add, first, sizes.astype(np.int32))
    assert last.num_samples.dtype == jnp.float32
    np.testing.assert_allclose(float(last.num_samples), sizes.sum(), rtol=rtol)
