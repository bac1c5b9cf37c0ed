"""Measures, along real runs, whether an oracle meets the assumptions that are claimed for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from adagb2_jax.oracles import Diagnosis
from experiments.reporting import Row

# Below this ||Xi||, g - G is the rounding error of float64 and no longer the oracle's.
_ROUNDING = 1e-10


class Audit(NamedTuple):
    """Diagnoses of shape (runs, steps), which are NaN where a run has converged to rounding."""

    steps: np.ndarray
    found: Diagnosis

    def largest(self, name: str) -> float:
        return float(np.nanmax(getattr(self.found, name)))

    def least_share_within(self, kappa_pec: float) -> float:
        """The lowest, over all points, of the probability that ||g - G|| <= kappa_pec ||d||."""
        shares = np.mean(self.found.relative_errors <= kappa_pec, axis=-1)
        return float(shares[np.isfinite(self.found.rmse)].min())


def audit(
    oracle: ab.oracles.Oracle,
    start: Callable[[jax.Array], jax.Array],
    *,
    true_grads: Callable[..., jax.Array],
    optimizer: Callable[..., optax.GradientTransformationExtraArgs],
    lower: float | None,
    upper: float | None,
    args: tuple[Any, ...],
    num_steps: int,
    num_runs: int = 8,
    num_draws: int = 256,
) -> Audit:
    """Diagnoses the oracle at 16 steps of each run, spaced evenly in log k.

    AS.5 is conditional on the optimizer's state, which `monte_carlo` does not hand out. So these
    are further runs of the same process.
    """
    steps = log_steps(num_steps, 16)
    keys = jax.random.split(jax.random.key(1), num_runs)
    setting = (oracle, start, true_grads, optimizer, lower, upper, num_draws)
    found = jax.device_get(_diagnose_runs(keys, steps, args, setting))
    if not np.all(np.isfinite(found.rmse)):
        raise FloatingPointError("An audited run stopped being finite.")
    converged = found.true_criticality < _ROUNDING
    return Audit(steps, jax.tree.map(lambda v: np.where(converged.T, np.nan, v.T).T, found))


def log_steps(num_steps: int, count: int) -> np.ndarray:
    """At most `count` steps from 0 to `num_steps`, spaced evenly in log(k + 1)."""
    return np.unique(np.geomspace(1, num_steps + 1, count).round().astype(np.int32)) - 1


def at_most(case: str, quantity: str, measured: float, limit: float) -> Row:
    return _claim(case, f"{quantity} <= {limit:g}", measured, measured <= limit)


def at_least(case: str, quantity: str, measured: float, limit: float) -> Row:
    return _claim(case, f"{quantity} >= {limit:g}", measured, measured >= limit)


def _claim(case: str, claim: str, measured: float, holds: bool) -> Row:
    return {"case": case, "claim": claim, "measured": float(measured), "holds": bool(holds)}


@functools.partial(jax.jit, static_argnames="setting")
def _diagnose_runs(
    keys: jax.Array, steps: jax.Array, args: tuple[Any, ...], setting: tuple[Any, ...]
) -> Diagnosis:
    oracle, start, true_grads, optimizer, lower, upper, num_draws = setting
    tx, box = optimizer(lower=lower, upper=upper), {"lower": lower, "upper": upper}

    def run(key: jax.Array) -> Diagnosis:
        start_key, run_key, probe_key = jax.random.split(key, 3)

        def step(k: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, state, draw = carry
            _, grads, draw = oracle.sample(draw, x, jax.random.fold_in(run_key, k), *args, **box)
            updates, state = tx.update(grads, state, x, value_fn=oracle.value_fn(draw, x, *args))
            return optax.apply_updates(x, updates), state, draw

        def visit(carry: tuple[Any, ...], stretch: jax.Array) -> tuple[tuple[Any, ...], Diagnosis]:
            x, state, draw = carry = jax.lax.fori_loop(stretch[0], stretch[1], step, carry)
            return carry, ab.oracles.diagnose(
                oracle,
                x,
                key=jax.random.fold_in(probe_key, stretch[1]),
                true_grads=true_grads(x, *args),
                num_draws=num_draws,
                args=args,
                optimizer=optimizer,
                opt_state=state,
                draw=draw,
                **box,
            )

        x = ab.project(start(start_key), **box)
        stretches = jnp.stack([jnp.roll(steps, 1).at[0].set(0), steps], axis=1)
        return jax.lax.scan(visit, (x, tx.init(x), oracle.init(x)), stretches)[1]

    return jax.vmap(run)(keys)
