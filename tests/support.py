"""A small problem, every model and rule, and a training loop, for many tests to share."""

import jax
import jax.numpy as jnp
import optax
import pytest

import adagb2_jax as ab
from adagb2_jax.steps.steered import Steered
from adagb2_jax.steps.tuned import Tuned

LOWER, UPPER = -0.25, {"bias": None, "kernel": 0.75}


def start(kernel_dtype=jnp.float32, bias_dtype=jnp.float32):
    kernel = jnp.array([[0.5, 0.25], [0.0, 0.5], [0.125, 0.25], [0.5, 0.0]], kernel_dtype)
    return {"bias": jnp.array([0.5, 0.25, 0.0, 1.0], bias_dtype), "kernel": kernel}


def residuals(params):
    dtype = jnp.float64 if _has_float64(params) else jnp.float32
    kernel, bias = params["kernel"].astype(dtype), params["bias"].astype(dtype)
    return kernel[:, 0] + jnp.sin(bias) - 1.5, 2 * kernel[:, 1] + kernel[:, 0], bias - 0.5


def _has_float64(params):
    return any(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(params))


def half_squares(outputs):
    return sum(jnp.sum(output**2) for output in outputs) / 2


def loss(params):
    return half_squares(residuals(params))


def _own_product(params, vector):
    return jax.jvp(jax.grad(loss), (params,), (vector,))[1]


MODELS = {
    "none": None,
    "hessian": ab.curvature.hessian(),
    "hessian_reverse": ab.curvature.hessian(mode="reverse"),
    "finite_difference": ab.curvature.finite_difference(),
    "gauss_newton": ab.curvature.gauss_newton(residuals, half_squares),
    "barzilai_borwein": ab.curvature.barzilai_borwein(),
    "lbfgs": ab.curvature.lbfgs(memory_size=3),
    "lbfgs_same_batch": ab.curvature.lbfgs(memory_size=3, same_batch=True),
    "sketch": ab.curvature.sketch(rank=3),
    "operator": ab.curvature.operator(_own_product),
}
RULES = {
    "cauchy": ab.steps.cauchy(),
    "newton": ab.steps.newton_cg(),
    "checked": ab.steps.newton_cg(check_values=True),
    "safeguard": ab.steps.safeguard(optax.adam(0.05)),
}
# Each model and each rule at least once; all pairs would take too long to compile.
PAIRS = [
    "none-cauchy",
    "hessian-cauchy",
    "hessian-checked",
    "hessian_reverse-safeguard",
    "finite_difference-newton",
    "gauss_newton-cauchy",
    "barzilai_borwein-cauchy",
    "lbfgs-cauchy",
    "sketch-cauchy",
    "operator-cauchy",
    "hessian-tuned",
    "hessian-steered",
]
# These go through most shared mechanisms, and so also run on the oldest and the newest jax.
CORE_PAIRS = ["none-cauchy", "hessian-checked"]
every_pair = pytest.mark.parametrize(
    "pair", [pytest.param(p, marks=[pytest.mark.core] * (p in CORE_PAIRS)) for p in PAIRS]
)
# A rule sees a model only through its products, so these hold all the code that any pair has.
COVERING_PAIRS = [f"{model}-cauchy" for model in MODELS]
COVERING_PAIRS += [f"{model}-{rule}" for model in ("none", "hessian") for rule in list(RULES)[1:]]
COVERING_PAIRS += ["hessian-tuned", "hessian-steered"]


HURRIED = optax.exponential_decay(8.0, 1, 0.7, end_value=0.5)


def settings(pair):
    model, rule = pair.split("-")
    if rule in ("tuned", "steered"):  # Those of autotune and steer, hurried to show progress.
        parts = optax.adam(1.0), HURRIED, MODELS[model]
        step = Tuned(*parts, 20) if rule == "tuned" else Steered(*parts)
        return {"lower": LOWER, "upper": UPPER, "curvature": None, "step": step}
    return {"lower": LOWER, "upper": UPPER, "curvature": MODELS[model], "step": RULES[rule]}


def step_of(tx, fun=loss):
    def step(params, state):
        updates, state = tx.update(jax.grad(fun)(params), state, params, value_fn=fun)
        return optax.apply_updates(params, updates), state

    return step


def train(tx, params, num_steps, fun=loss):
    """The final parameters and state, and the parameters after each step."""

    def scanned(carry, _):
        carry = step_of(tx, fun)(*carry)
        return carry, carry[0]

    (params, state), path = jax.lax.scan(scanned, (params, tx.init(params)), length=num_steps)
    return params, state, path


def is_inside(params):
    above = all(bool(jnp.all(leaf >= LOWER)) for leaf in jax.tree.leaves(params))
    return above and bool(jnp.all(params["kernel"] <= UPPER["kernel"]))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
