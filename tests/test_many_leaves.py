"""Cost follows the number of variables, and packing changes no result and gathers nothing."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import support

PACKED_PAIRS = [
    "hessian-cauchy",
    "hessian-checked",
    "none-safeguard",
    "lbfgs-newton",
    "finite_difference-newton",
    "barzilai_borwein-cauchy",
]


def tree_of(num_leaves):
    shapes = [(), (3,), (2, 2), (1, 5), (0,)]
    rng = np.random.default_rng(0)
    return {f"w{i:03}": jnp.asarray(rng.uniform(size=shapes[i % 5])) for i in range(num_leaves)}


def flat(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def loss(tree):
    x = flat(tree)
    return jnp.sum(jnp.cosh(x - jnp.roll(x, 1) / 2 - jnp.linspace(-1, 2, x.size, dtype=x.dtype)))


def optimizer(pair, lower=0.0, upper=1.0):
    return ab.adagb2(0.3, **{**support.settings(pair), "lower": lower, "upper": upper})


def kernels_for_each_leaf(function_and_inputs):
    def kernels(num_leaves):
        function, *inputs = function_and_inputs(tree_of(num_leaves))
        return jax.jit(function).lower(*inputs).compile().as_text().count(" fusion(")

    return (kernels(25) - kernels(5)) / 16  # Four of the twenty further leaves are empty.


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("pair", "most"), [("hessian-cauchy", 5), ("none-safeguard", 7), ("hessian-checked", 14)]
)
def test_a_leaf_adds_few_kernels_to_an_update(pair, most):
    """One for each array that the leaf has in the state, and a few to pack and to unpack."""
    tx = optimizer(pair)
    assert kernels_for_each_leaf(lambda x: (support.step_of(tx, loss), x, tx.init(x))) <= most


def test_the_proposing_optimizer_reads_no_slice_of_a_pack():
    """XLA would compile its kernels anew for each leaf."""
    tx, tree = optimizer("none-safeguard"), tree_of(5)
    moments = jax.jit(lambda x, state: tx.update(x, state, x)[1].step.inner)
    assert "slice" not in moments.lower(tree, tx.init(tree)).as_text()


@pytest.mark.parametrize("pair", PACKED_PAIRS)
def test_a_tree_takes_the_steps_of_its_flat_vector(x64, pair):
    tree = tree_of(7)
    lower = {name: [None, 0.1, leaf - 0.2][i % 3] for i, (name, leaf) in enumerate(tree.items())}
    filled = {
        n: jnp.full_like(x, -jnp.inf if lower[n] is None else lower[n]) for n, x in tree.items()
    }
    found, state, _ = support.train(optimizer(pair, lower), tree, 4, loss)
    expected, flat_state, _ = support.train(optimizer(pair, flat(filled)), flat(tree), 4, loss)
    np.testing.assert_allclose(flat(found), expected, atol=1e-6 if "finite" in pair else 1e-12)
    np.testing.assert_allclose(flat(state.sum_of_squares), flat_state.sum_of_squares, rtol=1e-6)


@pytest.mark.parametrize("pair", ["hessian-checked", "lbfgs-safeguard", "hessian-tuned"])
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_no_sharded_leaf_is_gathered(pair, kind):
    def separable(tree):
        return sum(jnp.sum(jnp.cosh(leaf - 2)) for leaf in jax.tree.leaves(tree))

    mesh, tx = jax.make_mesh((4,), ("model",), axis_types=(kind,)), optimizer(pair)
    specs = {"a": jax.P("model"), "b": jax.P("model"), "c": jax.P(), "d": jax.P()}
    tree = {
        n: jax.device_put(jnp.zeros((8, 2)), jax.NamedSharding(mesh, s)) for n, s in specs.items()
    }
    with jax.set_mesh(mesh):
        step = jax.jit(support.step_of(tx, separable)).lower(tree, tx.init(tree)).compile()
    assert "all-reduce" in step.as_text()
    for collective in "all-gather", "all-to-all", "collective-permute":
        assert collective not in step.as_text()


def test_the_users_own_parts_see_the_users_tree():
    tree, seen = tree_of(4), []

    def see(*trees):
        seen.extend(trees)
        return trees[0]

    @dataclasses.dataclass(frozen=True)
    class Rule:
        def init(self, params):
            return None

        def choose(self, state, problem):
            return see(problem.cauchy_step, problem.point.params), state, ab.steps.Work()

    inner = optax.GradientTransformation(lambda _: (), lambda g, state, x: (see(g, x), state))
    make = functools.partial(ab.adagb2, curvature=ab.curvature.operator(see))
    for rule in Rule(), ab.steps.safeguard(inner), ab.steps.newton_cg():
        seen.clear()
        jax.eval_shape(support.step_of(make(step=rule), loss), tree, make(step=rule).init(tree))
        chex.assert_trees_all_equal_shapes(tree, *seen)


@pytest.mark.parametrize("rate", [0.3, 0.0])
def test_small_and_large_trees_take_the_same_first_order_step(rate):
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.uniform(-0.5, 1.5, 40_000), jnp.float32)
    grads = jnp.asarray(rng.normal(size=x.size) * 10 ** rng.uniform(-3, 3, x.size), jnp.float32)
    grads = grads.at[:8].set(jnp.inf)
    tx = ab.adagb2(lambda _: rate, lower=1e-10, upper=0.7)
    large, small = (x[:n] + tx.update(grads[:n], tx.init(x[:n]), x[:n])[0] for n in (None, 5000))
    np.testing.assert_allclose(small, large[:5000], atol=3e-7)
    assert np.all((small >= 1e-10) & (small <= 0.7))


@pytest.mark.parametrize("has_loop", [False, True])
def test_the_default_product_on_a_wide_layer(has_loop):
    inputs = jax.random.normal(jax.random.key(0), (4, 512)) / 20

    @jax.custom_jvp
    def squash(z):
        return jnp.tanh(z)

    @squash.defjvp
    def squash_jvp(primals, tangents):
        # A while_loop in the gradient passes forward mode, and cannot be transposed.
        slope = 1 - jnp.tanh(primals[0]) ** 2
        if has_loop:
            slope = jax.lax.while_loop(lambda s: s.max() > 2, lambda s: s / 2, slope)
        return squash(primals[0]), slope * tangents[0]

    def layer_loss(kernel):
        return jnp.sum(1e3 * (squash(inputs @ kernel) - 0.1) ** 2)

    def gamma(model):
        return support.train(ab.adagb2(curvature=model), jnp.zeros((512, 512)), 1, layer_loss)[
            1
        ].gamma

    exact = ab.curvature.operator(lambda x, v: jax.jvp(jax.grad(layer_loss), (x,), (v,))[1])
    assert gamma(ab.curvature.hessian()) == pytest.approx(float(gamma(exact)), rel=1e-4)
    assert gamma(exact) < 0.1
