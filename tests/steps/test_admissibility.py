"""Step 2's three conditions, checked in NumPy, for every rule with every model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adagb2_jax as ab
from tests import reference

SIZE, CASES, STEPS = 5, 24, 8


@dataclasses.dataclass(frozen=True)
class Revealed:
    """An estimated model that also puts its dense B_k in the state."""

    model: ab.curvature.Model

    def init(self, params):
        return self.model.init(params), jnp.zeros((SIZE, SIZE))

    def build(self, state, point):
        operator, inner = self.model.build(state[0], point)
        return operator, (inner, jax.vmap(lambda v: operator.product(v)[0])(jnp.eye(SIZE)))


def quadratic(outputs, matrix, linear):
    return outputs @ matrix @ outputs / 2 + linear @ outputs


MODELS = {
    "none": None,
    "hessian": ab.curvature.hessian(),
    "finite_difference": ab.curvature.finite_difference(relative_step=1e-3),
    "gauss_newton": ab.curvature.gauss_newton(lambda x: x, quadratic),
    "operator": ab.curvature.operator(lambda x, v, matrix: matrix @ v),
    "barzilai_borwein": Revealed(ab.curvature.barzilai_borwein()),
    "lbfgs": Revealed(ab.curvature.lbfgs(memory_size=3)),
    "sketch": Revealed(ab.curvature.sketch(rank=2)),
}
RULES = {
    "cauchy": lambda **_: ab.steps.cauchy(),
    "newton": ab.steps.newton_cg,
    "checked": lambda **constants: ab.steps.newton_cg(check_values=True, **constants),
    "safeguard": lambda **constants: ab.steps.safeguard(optax.lion(0.7), **constants),
}


def random_case(rng, index):
    """Even cases are convex and odd ones indefinite. Noise makes the radius shrink, too."""
    basis = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    signs = rng.choice([-1, 1], SIZE) if index % 2 else 1
    lower, upper = -rng.uniform(0.1, 3, SIZE), rng.uniform(0.1, 3, SIZE)
    lower[0], upper[1], upper[2] = -np.inf, np.inf, lower[2] if index % 3 == 0 else upper[2]
    return {
        "matrix": basis * (signs * 10 ** rng.uniform(-2, 1.5, SIZE)) @ basis.T,
        "linear": rng.normal(size=SIZE),
        "lower": lower,
        "upper": upper,
        "x": rng.normal(size=SIZE).clip(lower, upper),
        "noise": rng.normal(size=(STEPS, SIZE)) * rng.choice([0, 0.1, 3]),
        "kappa": rng.choice([1.0, 3.0, 1e3]),
        "tau": rng.choice([1e-3, 0.3, 1.0]),
    }


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("model", MODELS)
def test_every_step_is_admissible(x64, model, rule):
    def run(matrix, linear, lower, upper, x, noise, kappa, tau):
        step = RULES[rule](radius_factor=kappa, decrease_fraction=tau)
        tx = ab.adagb2(lower=lower, upper=upper, curvature=MODELS[model], step=step)

        def scanned(carry, error):
            x, state = carry
            g = matrix @ x + linear + error
            s, state = tx.update(g, state, x, value_fn=quadratic, matrix=matrix, linear=linear)
            exact = 0 * matrix if model == "none" else matrix
            used = exact if state.curvature is None else state.curvature[1]
            return (x + s, state), (x, g, s, used)

        return jax.lax.scan(scanned, (x, tx.init(x)), noise)[1]

    rng = np.random.default_rng(0)
    cases = [random_case(rng, index) for index in range(CASES)]
    records = jax.jit(jax.vmap(run))(**jax.tree.map(lambda *rows: np.stack(rows), *cases))
    beyond_cauchy = 0
    for case, *record in zip(cases, *map(np.asarray, records), strict=True):
        w = np.full(SIZE, np.sqrt(0.1))
        for x, g, s, matrix in zip(*record, strict=True):
            w, delta, linear_step = reference.first_order_step(
                x, g, w, case["lower"], case["upper"]
            )
            cauchy_step = reference.gamma(g, linear_step, matrix) * linear_step
            wanted = case["tau"] * reference.model(g, matrix, cauchy_step)
            # The literal formulas lose an ulp of x in d_k.
            ulp = 1e-15 * (1 + np.abs(x))
            np.testing.assert_allclose(matrix, matrix.T, atol=1e-9 * (1 + np.abs(matrix).max()))
            assert np.all((case["lower"] <= x + s) & (x + s <= case["upper"]))
            assert np.all(np.abs(s) <= case["kappa"] * (delta * (1 + 1e-9) + 4 * ulp))
            assert reference.model(g, matrix, s) <= wanted * (1 - 1e-7) + np.abs(g) @ ulp
            beyond_cauchy += not np.allclose(s, cauchy_step, atol=1e-6)
    assert (beyond_cauchy > 20) == (rule != "cauchy")


@pytest.mark.parametrize("factor", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("factory", [ab.autotune, ab.steer])
def test_every_step_at_a_rate_that_was_found_is_admissible_without_curvature(x64, factory, factor):
    def run(matrix, linear, lower, upper, x, noise, **_):
        tx = factory(optax.lion(1.0, weight_decay=0), lower=lower, upper=upper, schedule=20.0)
        given = {"value_fn": quadratic, "matrix": factor * matrix, "linear": factor * linear}

        def scanned(carry, error):
            x, state = carry
            g = factor * (matrix @ x + linear + error)
            s, state = tx.update(g, state, x, **given)
            return (x + s, state), (x, g, s)

        return jax.lax.scan(scanned, (x, tx.init(x)), jnp.tile(noise, (30, 1)))[1]

    rng = np.random.default_rng(0)
    cases = [random_case(rng, index) for index in range(CASES)]
    records = jax.jit(jax.vmap(run))(**jax.tree.map(lambda *rows: np.stack(rows), *cases))
    for case, *record in zip(cases, *map(np.asarray, records), strict=True):
        w = np.full(SIZE, np.sqrt(0.1))
        for x, g, s in zip(*record, strict=True):
            # With these constants, the last two conditions come down to this, within rounding.
            d = np.clip(-g, case["lower"] - x, case["upper"] - x)
            assert np.all((case["lower"] <= x + s) & (x + s <= case["upper"]))
            assert np.all(s[d == 0] == 0)
            # The loss must fall wherever it can, by tau times what s^L gains at the least.
            w, _, linear_step = reference.first_order_step(x, g, w, case["lower"], case["upper"])
            assert g @ s <= 0.5e-20 * (g @ linear_step)
            assert g @ s < 0 or not d.any()
        # And by more than the floats can hide.
        start, *_, end = record[0]
        assert np.abs(end - start).max() > 1e-3
