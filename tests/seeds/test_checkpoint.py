"""A checkpoint is never taken for another experiment's, nor refused to its own."""

import dataclasses
import json
import re
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.box import Box
from adagb2_jax.curvature.protocol import Operator
from adagb2_jax.point import Point
from adagb2_jax.seeds.checkpoint import archive, fingerprint, own_optimizers
from adagb2_jax.steps.direction import ADAM
from adagb2_jax.steps.subproblem import Subproblem, Work

pytestmark = pytest.mark.lenient
DATA = np.random.default_rng(0).normal(size=10_000).astype(np.float32)
OTHER_DATA = np.where(np.arange(10_000) % 200 == 7, 0, DATA)


def loss(x, batch, label):
    return jnp.mean((x["a"] - batch) ** 2) + jnp.sum((x["b"] - 1) ** 2)


def size(x, data, label):
    return jnp.abs(x["a"])


def noise(x, data, label):
    return jnp.exp(jnp.log(x["b"][0] + 2)) - x["b"][0] - 2


def adam(peak=1e-5, b2=0.999, drop_at=5000):
    warm_up = optax.linear_schedule(0.0, peak, 100)
    return optax.adam(lambda k: warm_up(k) * jnp.where(k < drop_at, 1.0, 0.1), b2=b2)


CALL = {
    "fun": ab.oracles.minibatch(loss, 4),
    "x0": {"a": 1.0, "b": np.ones(2)},
    "key": jax.random.key(0),
    "num_seeds": 3,
    "num_steps": 6,
    "lower": {"a": 0.0, "b": None},
    "args": (DATA, "first"),
    "optimizer": adam(),
    "metrics": {"size": size},
    "record_every": 10,
}


def run(**changes):
    return ab.monte_carlo(**CALL | changes)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoints")


@pytest.fixture
def path(folder, tmp_path):
    if not (folder / "run.npz").exists():
        run(num_steps=3, checkpoint=folder / "run.npz")
    return shutil.copy(folder / "run.npz", tmp_path / "run.npz")


@pytest.fixture
def upgraded(path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_source_digest", lambda: "a later release")


def assert_refused(path, names, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=re.escape(f"saved with different {names}. The file")):
        run(checkpoint=path, **changes)
    assert path.read_bytes() == before


CHANGES = {
    "key": {"key": jax.random.key(1)},
    "record_every": {"record_every": 20},
    "args[0]": {"args": (OTHER_DATA, "first")},
    "num_seeds": {"num_seeds": 2},
    "lower['a'], lower['b'], args[1]": {"lower": {"a": None, "b": 0.0}, "args": (DATA, "second")},
    "x0['b']": {"x0": {"a": 1.0, "b": np.array([1.0, 2.0])}},
    "optimizer": {"optimizer": adam(b2=0.9)},
    "fun, optimizer, metrics['size']": {
        "fun": ab.oracles.noisy(CALL["fun"], bias=0.1),
        "optimizer": adam(peak=5e-5),
        "metrics": {"size": lambda *a: 1000 * size(*a)},
    },
}


@pytest.mark.parametrize("names", CHANGES)
def test_even_after_an_upgrade_a_refusal_names_what_changed(path, upgraded, names):
    assert_refused(path, names, **CHANGES[names])


def test_what_no_probe_meets_is_found_in_the_code(path):
    names = "optimizer (a number in its code, or an array that it closes over)"
    assert_refused(path, names, optimizer=adam(drop_at=5001))


def test_the_last_bit_of_data_counts_only_in_the_same_environment(path, request):
    args = (np.nextafter(DATA, np.float32(9)), "first")
    assert_refused(path, "args[0]", args=args)
    request.getfixturevalue("upgraded")
    assert (run(checkpoint=path, args=args).num_steps == 6).all()


def test_the_same_experiment_in_other_words_and_chunks_resumes(path):
    def reworded(params, rows, _):
        penalty = jnp.sum((params["b"] - 1) ** 2)
        return penalty + jnp.mean((params["a"] - rows) ** 2)

    same = {"fun": ab.oracles.minibatch(reworded, 4), "args": (np.float64(DATA), "first")}
    chex.assert_trees_all_equal(vars(run(checkpoint=path, chunk_size=2, **same)), vars(run()))


def test_another_mesh_resumes(path):
    found = run(checkpoint=path, mesh=jax.make_mesh((2,), ("seeds",)))
    chex.assert_trees_all_close(vars(found), vars(run()))


def test_half_precision_and_rounding_noise_resume_but_closed_over_data_count(tmp_path, monkeypatch):
    def experiment(data, spread=1.0, metric=noise):
        def fun(x, key, *_):
            return (x["a"].astype("f") - jax.random.choice(key, data)) ** 2

        def x0(key):
            return {"a": jnp.bfloat16(1), "b": spread * jax.random.uniform(key, (2,))}

        return {"fun": fun, "x0": x0, "optimizer": None, "metrics": {"noise": metric}}

    def other_noise(x, *_):
        return jnp.sqrt(x["b"][0] + 2) ** 2 - x["b"][0] - 2

    path, first = tmp_path / "run.npz", experiment(DATA)
    saved = run(checkpoint=path, **first)
    names = "fun (a number in its code, or an array that it closes over)"
    assert_refused(path, names, **experiment(OTHER_DATA))
    monkeypatch.setattr(fingerprint, "_source_digest", lambda: "a later release")
    found = run(checkpoint=path, **experiment(DATA, metric=other_noise))
    chex.assert_trees_all_equal(vars(found), vars(saved))
    assert_refused(path, "x0", **experiment(DATA, spread=2.0))


def test_an_older_file_of_a_foreign_optimizer_is_still_refused(path, upgraded):
    saved = archive.read(path)
    np.savez(path, header=json.dumps(saved.header | {"format_version": 2}), **saved.arrays)
    assert_refused(path, "optimizer", **CHANGES["optimizer"])


def wrapped(clip=1.0, rate=1e-3):
    def optimizer(**box):
        def ours(rate):
            return ab.adagb2(step=ab.steps.safeguard(optax.sgd(rate)), **box)

        chain = optax.chain(optax.clip(clip), optax.inject_hyperparams(ours)(rate))
        return optax.MultiSteps(chain, every_k_schedule=8)

    return {"optimizer": optimizer, "metrics": None}


def test_only_the_users_parts_are_probed_around_ours_and_inside_it(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    run(checkpoint=path, **wrapped())
    monkeypatch.setattr(fingerprint, "_source_digest", lambda: "a later release")
    monkeypatch.setattr(Subproblem, "around", None)  # Any step of ours would now fail.
    assert_refused(path, "optimizer", **wrapped(clip=2.0))
    assert_refused(path, "optimizer.step.optimizer", **wrapped(rate=2e-3))


@dataclasses.dataclass
class OwnModel:
    factor: float

    def init(self, params):
        return None

    def build(self, state, point):
        return Operator(lambda v: (self.factor * v, 0)), state


@dataclasses.dataclass
class OwnRule:
    factor: float

    def init(self, params):
        return None

    def choose(self, state, problem):
        return self.factor * problem.cauchy_step, state, Work()


def test_each_kind_of_the_users_code_becomes_an_optimizer_that_shows_it():
    x = jnp.ones(2)
    point = Point(x, x / 4, Box.around(x, None, None), jnp.int32(0), {})
    product = ab.curvature.operator(lambda _, v: 3 * v)
    cases = {
        "learning_rate": (lambda count: 3.0 + count, 3),
        "curvature": (OwnModel(3.0), 3),
        "curvature.model": (ab.curvature.sketch(model=product), 3),
        "step": (OwnRule(0.5), -0.5),
        "step.preconditioner": (ab.steps.newton_cg(preconditioner=lambda _, v: 3 * v), 3),
    }
    for name, (value, factor) in cases.items():
        settings = {"curvature": None, name.partition(".")[0]: value}
        assert dict(own_optimizers.describe(settings, point))[name] == own_optimizers.PROBED
        part = own_optimizers.as_optimizer(settings, name, point)
        updates, _ = jax.jit(part.update)(point.grads, part.init(x), x)
        np.testing.assert_allclose(updates, factor * point.grads)


def test_a_default_direction_and_a_new_setting_of_none_are_not_stored():
    def described(**fields):
        rule = dataclasses.make_dataclass("Rule", fields)
        rule.__module__ = "adagb2_jax.steps"
        point = Point(1.0, 1.0, None, 0, {})
        return own_optimizers.describe({"step": rule(**fields)}, point)

    assert described(size=1) == described(size=1.0, added=None, optimizer=ADAM)
    assert described(size=1) != described(size=1, added=0)
