"""Compiled code is reused where it may be, is never stale, and goes when its function does."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.oracles.protocol import as_oracle
from adagb2_jax.problem.definition import Code, Problem


class Experiment:
    def __init__(self, target):
        self.target = target

    def loss(self, x):
        return (x - self.target[0]) ** 2


@dataclasses.dataclass(frozen=True)
class Settings:
    target: object


def with_settings(x, settings):
    return (x - settings["target"][0]) ** 2


def calling(x, function):
    return function(x)


def reading(x, settings):
    return (x - settings.target[0]) ** 2


# Each makes a call's function and args anew, from a list or an array that is changed in place.
CALLS = {
    "a bound method": lambda kept: (kept.experiment.loss, ()),
    "a partial of a dict": lambda kept: (functools.partial(with_settings, settings=kept.dict), ()),
    "a partial of an array": lambda kept: (functools.partial(Experiment.loss, kept.in_numpy), ()),
    "a bound method in args": lambda kept: (calling, (kept.method,)),
    "a partial in args": lambda kept: (calling, (kept.partial,)),
    "a frozen list in args": lambda kept: (reading, (kept.settings,)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_changed_problem_gets_a_new_answer(call):
    target, array = [1.0], np.ones(1, np.float32)
    experiment = Experiment(target)
    kept = types.SimpleNamespace(
        experiment=experiment,
        method=experiment.loss,
        dict={"target": target},
        partial=functools.partial(with_settings, settings={"target": target}),
        in_numpy=Experiment(array),
        settings=Settings(target),
    )
    for value in 1.0, 5.0:
        target[0] = array[0] = value
        fun, args = call(kept)
        assert ab.minimize(fun, 0.0, args=args).x == pytest.approx(value)


def shelf(fun=calling, optimizer=None, args=()):
    code = Code(as_oracle(fun, takes_key=False), optimizer)
    return Problem.of(code, np.zeros(1, np.float32), None, None, args).static.entry


@pytest.mark.core
@pytest.mark.parametrize(
    "make",
    [
        lambda: {"args": (jnp.tanh, jnp.add, jax.nn.relu, np.sin, calling, "a", None, jnp.float32)},
        lambda: {"args": (Settings((1, "a")), functools.partial(jax.nn.gelu, approximate=False))},
        lambda: {"optimizer": functools.partial(ab.adagb2, 0.1, step=ab.steps.newton_cg())},
        lambda: {"fun": ab.oracles.noisy(ab.oracles.minibatch(calling, 4), scale=0.1)},
    ],
)
def test_what_cannot_change_shares_its_code(make):
    assert shelf(**make()) is shelf(**make())


@pytest.mark.parametrize(("a", "b"), [(0.0, -0.0), (1, 1.0), (1, True), ((1,), (1, 1))])
def test_settings_that_differ_do_not(a, b):
    assert shelf(args=(Settings(a),)) is not shelf(args=(Settings(b),))


def test_a_function_or_a_module_in_args_is_traced_once():
    equinox, traces = pytest.importorskip("equinox"), []

    def loss(x, activation, network):
        traces.append(1)
        return jnp.sum((activation(x) - network(jnp.ones(1)) / 10) ** 2)

    for seed in range(2):
        traces.clear()
        network = equinox.nn.MLP(1, 1, 2, 1, key=jax.random.key(seed))
        result = ab.minimize(loss, 0.0, args=(jnp.tanh, network))
        assert jnp.tanh(result.x) == pytest.approx(float(network(jnp.ones(1))[0]) / 10, rel=1e-4)
    assert not traces


def many_seeds(loss):
    key = jax.random.key(0)
    ab.monte_carlo(
        lambda x, _: loss(x), 0.0, key=key, num_seeds=2, num_steps=2, metrics={"m": loss}
    )


@pytest.mark.parametrize(
    "solve",
    [
        pytest.param(lambda loss: ab.minimize(loss, 0.0), marks=pytest.mark.core),
        lambda loss: ab.least_squares(loss, 0.0),
        lambda loss: ab.minimize(loss, 0.0, optimizer=optax.sgd(0.1)),
        lambda loss: jax.grad(lambda end: ab.minimize(loss, 0.0, upper=end).x)(0.5),
        many_seeds,
    ],
)
def test_a_dropped_loss_frees_its_data(solve):
    def solve_and_drop():
        data = jnp.linspace(1, 2, 1000)
        solve(lambda x: jnp.mean((x - data) ** 2))
        return weakref.ref(data)

    data = solve_and_drop()
    for _ in range(3):  # Each round frees what the last one's callbacks let go of.
        gc.collect()
    assert data() is None


def test_new_bounds_trace_again_as_new_arguments_do_in_jit():
    target = [1.0]

    def loss(x):
        return (x - target[0]) ** 2

    jax.eval_shape(lambda: ab.minimize(loss, 0.0))
    target[0] = 5.0
    assert ab.minimize(loss, 0.0, lower=-10.0).x == pytest.approx(5)
