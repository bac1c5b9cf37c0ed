"""The paper's formulas, and the inequalities that must hold along every path."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax import theory
from adagb2_jax.steps.subproblem import Work

CONSTANTS = {
    "n": 3,
    "gap": 7.0,
    "lipschitz": 5.0,
    "kappa_b": 2.0,
    "kappa_gg": 1.5,
    "kappa_s": 4.0,
    "tau": 0.5,
    "varsigma": 0.25,
}
AT_99 = {"k": 99, "kappa_conv": 30.0}
RELAXATION = {"kappa_q": 3.0, "q_sum": 5.0, "kappa_b": 2.0, "tau": 0.5, "varsigma": 0.25}
VALID = {
    theory.kappa_conv: CONSTANTS,
    theory.direction_bound: AT_99,
    theory.coherent_bound: {**AT_99, "kappa_opt": 1.5},
    theory.controlled_bound: {**AT_99, "kappa_err": 1.5},
    theory.probabilistic_bound: {**AT_99, "kappa_pec": 2.0, "kappa_err2": 8.0, "p": 0.75},
    theory.general_bound: {**AT_99, "mean_error": 0.25},
    theory.relaxed_bound: {**AT_99, **RELAXATION},
    theory.iteration_count: {"epsilon": 0.25, "delta": 0.5, "kappa_conv": 30.0, "kappa_1": 2.0},
}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        # kappa_* = 16 (2.25 + 3.5) = 92, and tau varsigma^2.5 = 1 / 64.
        (theory.kappa_conv, 256 * (8 + 6 * 92 * (math.log(8 * 3 * 92 * 2 * 64) - 1))),
        (theory.direction_bound, 3),
        (theory.coherent_bound, 4.5),
        (theory.controlled_bound, 7.5),
        (theory.probabilistic_bound, 9 + 2),
        (theory.general_bound, 3.25),
        (theory.relaxed_bound, 3 + 256 * 15 / 10),
        (theory.iteration_count, 480**2 + 1),
    ],
)
def test_worked_values(function, expected):
    assert function(**VALID[function]) == pytest.approx(expected, rel=1e-13)


def test_relaxed_bound_is_theorem_3_4_with_a_larger_gap():
    k = np.arange(50)
    q_sum = np.cumsum((k + 1.0) ** -0.75)
    constant = theory.kappa_conv(**CONSTANTS)
    found = theory.relaxed_bound(k=k, kappa_conv=constant, **{**RELAXATION, "q_sum": q_sum})
    larger = [theory.kappa_conv(**{**CONSTANTS, "gap": 7 + 3 * total}) for total in q_sum]
    np.testing.assert_allclose(found, larger / np.sqrt(k + 1), rtol=1e-13)


def test_huge_constants_do_not_overflow():
    constant = theory.kappa_conv(**{**CONSTANTS, "kappa_s": 1e12, "tau": 1e-3})
    count = theory.iteration_count(epsilon=1e-6, delta=0.01, kappa_conv=constant, kappa_1=1)
    # Markov's inequality turns this average into the corollary.
    assert theory.direction_bound(k=count, kappa_conv=constant) == pytest.approx(1e-8, rel=1e-12)
    assert theory.iteration_count(epsilon=1, delta=0.5, kappa_conv=2.0**999, kappa_1=1) > 2**2000
    assert theory.kappa_conv(**{**CONSTANTS, "kappa_s": 1e200, "varsigma": 1e-200}) == math.inf


def test_jax_scalars_are_widened():
    narrow = {**CONSTANTS, "kappa_s": jnp.float32(2.0**100), "kappa_b": jnp.float32(2)}
    assert theory.kappa_conv(**narrow) == theory.kappa_conv(**{**CONSTANTS, "kappa_s": 2.0**100})


@pytest.mark.parametrize("wrong", [-1, math.nan, math.inf, "1", None, 1j])
@pytest.mark.parametrize("function", VALID)
def test_every_argument_refuses_nonsense_by_name(function, wrong):
    for name in VALID[function]:
        with pytest.raises((TypeError, ValueError), match=f"^{name} "):
            function(**{**VALID[function], name: wrong})


@pytest.mark.parametrize(
    ("function", "name", "wrong"),
    [
        (theory.kappa_conv, "n", 0),
        (theory.kappa_conv, "gap", 0),
        (theory.kappa_conv, "kappa_b", 0.9),
        (theory.kappa_conv, "kappa_s", 0.9),
        (theory.kappa_conv, "tau", 0),
        (theory.kappa_conv, "tau", 1.1),
        (theory.kappa_conv, "varsigma", 0),
        (theory.kappa_conv, "varsigma", 1.1),
        (theory.direction_bound, "k", [1, 2.5]),
        (theory.coherent_bound, "kappa_opt", 0),
        (theory.probabilistic_bound, "p", 1),
        (theory.general_bound, "mean_error", np.ones(100)),
        (theory.iteration_count, "epsilon", 0),
        (theory.iteration_count, "delta", 0),
        (theory.iteration_count, "delta", 1),
    ],
)
def test_arguments_out_of_range_are_refused(function, name, wrong):
    with pytest.raises(ValueError, match=f"^{name} "):
        function(**{**VALID[function], name: wrong})


def test_traced_arguments_are_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda k: theory.direction_bound(k=k, kappa_conv=1.0))(3)


def _path(tx, fun, x0, noise):
    """x_k, g_k and s_k, for gradients with the rows of `noise` added."""

    def step(carry, error):
        x, state = carry
        grads = jax.grad(fun)(x) + error
        updates, state = tx.update(grads, state, x, value_fn=fun)
        return (optax.apply_updates(x, updates), state), (x, grads, updates)

    return map(np.asarray, jax.lax.scan(step, (x0, tx.init(x0)), noise)[1])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("varsigma", [0.25, 1.0])
@pytest.mark.parametrize("rule", ["linear", "cauchy", "safeguard"])
def test_lemma_3_1_holds_at_every_step_with_exact_gradients(rule, varsigma):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    hessian, pull = basis * np.array([-0.5, 0.1, 0.5, 1, 2, 3]) @ basis.T, rng.normal(size=6)
    model, kappa_b = (0 * hessian, 1) if rule == "linear" else (hessian, 3)
    kappa_s, tau = (2, 0.5) if rule == "safeguard" else (1, 1)
    # A proposal that climbs leaves the safeguard with no slack.
    uphill = ab.steps.safeguard(optax.scale(1.0), radius_factor=kappa_s, decrease_fraction=tau)
    tx = ab.adagb2(
        lower=-2.0,
        upper=2.0,
        curvature=None if rule == "linear" else ab.curvature.hessian(),
        step=uphill if rule == "safeguard" else None,
        initial_accumulator_value=varsigma,
    )
    x, g, s = _path(tx, lambda x: x @ hessian @ x / 2 - pull @ x, jnp.ones(6), jnp.zeros((60, 6)))

    d = np.clip(x - g, -2, 2) - x
    radius = np.abs(d) / np.sqrt(varsigma + np.cumsum(d**2, axis=0))
    decrease = tau * varsigma**2 / (2 * kappa_b) * np.sum(np.abs(d) * radius, axis=1)
    slope, rounding = np.sum(g * s, axis=1), 1e-13
    assert decrease[0] > 1e-3
    assert np.abs(x).max() == pytest.approx(2)
    assert np.all(slope <= kappa_s**2 * kappa_b / 2 * np.sum(radius**2, 1) - decrease + rounding)
    # The lemma is slack enough to hide a wrong step. The two facts that it adds up are not.
    assert np.all(slope + np.sum(s @ model * s, axis=1) / 2 <= -decrease + rounding)
    assert np.all(np.abs(s) <= kappa_s * radius + rounding)


@pytest.mark.usefixtures("x64")
def test_lemma_4_1_holds_at_every_step_and_is_sharp():
    def fun(x):
        return jnp.sum(jnp.cos(2 * x))

    noise = np.random.default_rng(0).normal(0.5, 1, size=(400, 2))
    x, g, _ = _path(ab.adagb2(lower=-1.0, upper=2.0), fun, jnp.array([-0.5, 0.5]), noise)
    criticality = jax.vmap(lambda x, g: ab.criticality(x, g, -1.0, 2.0))
    true, sampled = np.asarray(criticality(x, g - noise)), np.asarray(criticality(x, g))
    np.testing.assert_allclose(
        true, np.linalg.norm(np.clip(x + 2 * np.sin(2 * x), -1, 2) - x, axis=1), atol=1e-13
    )
    assert 0.99 < np.max(true / (sampled + np.linalg.norm(noise, axis=1))) <= 1 + 1e-13


@dataclasses.dataclass(frozen=True)
class _Shortened:
    """tau s^Q, which is admissible when B_k = 0."""

    tau: float

    def init(self, params):
        return None

    def choose(self, state, problem):
        return self.tau * problem.cauchy_step, state, Work()


@pytest.mark.usefixtures("x64")
def test_the_appendix_bound_is_false_without_its_factor():
    size, k, shared = 1e3, 999, {"kappa_b": 1, "tau": 0.1, "varsigma": 1}
    noise = np.random.default_rng(0).choice([-size, size], k + 1)
    tx = ab.adagb2(step=_Shortened(shared["tau"]), initial_accumulator_value=1.0)
    _, g, s = _path(tx, jnp.cos, jnp.array(1.0), noise)
    # |g| is within 1 of `size` whatever is drawn, so this Q_j bounds the expectation too.
    q = 1.01 * shared["tau"] * size / np.sqrt(np.arange(k + 1) + 1)
    assert np.all(np.abs(noise * s) <= q)

    constant = theory.kappa_conv(n=1, gap=2, lipschitz=1, kappa_gg=0, kappa_s=1, **shared)
    printed = (constant + q.sum()) / np.sqrt(k + 1)
    mended = theory.relaxed_bound(k=k, kappa_conv=constant, kappa_q=1, q_sum=q.sum(), **shared)
    assert 4 * printed < np.abs(g).mean() < mended
