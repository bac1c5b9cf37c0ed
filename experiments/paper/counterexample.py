"""Section 4.1: an unbiased oracle for which E|d_k| / E|Xi_k| goes to 0.

On [0, 1], g is 1 with probability G = x + x^2 and otherwise 0, so |Xi| = x and E|d| = x G. The
paper prescribes the iterates. ADAGB2's own, which move only when g is 1, do the same.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.paper.audit import at_least, at_most, audit, log_steps
from experiments.paper.findings import Findings, label, late_exponent
from experiments.paper.trial import FIRST_ORDER, complete

# The paper's k = 1. At its k = 0, G would be no probability.
START = 0.5
DRAWS = 8192


@dataclasses.dataclass(frozen=True)
class Coin(ab.oracles.Oracle):
    def value_fn(
        self, draw: ab.oracles.Draw, params: jax.Array, *args: Any
    ) -> Callable[[jax.Array], jax.Array]:
        slope = jax.random.bernoulli(draw.key, true_grads(params)).astype(params.dtype)
        return lambda x: slope * x


def true_grads(x: Any) -> Any:
    return x + x**2


def true_criticality(x: jax.Array) -> jax.Array:
    return ab.criticality(x, true_grads(x), lower=0.0)


def prescribed(lower: Any, upper: Any) -> optax.GradientTransformationExtraArgs:
    """From 1 / (k + 1) to 1 / (k + 2), whatever the gradient."""
    return optax.with_extra_args_support(optax.stateless(lambda _, x: x / (1 + x) - x))


def prescribed_means(num_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """E|Xi_k| and E|d_k| for k = 1, 2, ..., as the paper gives them."""
    k = np.arange(1.0, num_steps + 2)
    return 1 / (k + 1), 1 / (k + 1) ** 2 + 1 / (k + 1) ** 3


def adagb2_means(num_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for ADAGB2, exactly: x depends only on how many times g has been 1."""
    places, w_squared = [START], 1.0
    for _ in range(num_steps):
        w_squared += places[-1] ** 2
        places.append(places[-1] * (1 - w_squared**-0.5))
    x, shares, means = np.array(places), np.eye(1, len(places))[0], []
    for _ in range(num_steps + 1):
        moving = shares * true_grads(x)
        means.append((shares @ x, moving @ x))
        shares = shares - moving + np.r_[0, moving[:-1]]
    xi, d = np.transpose(means)
    return xi, d


def _start(key: jax.Array) -> jax.Array:
    return jnp.full((), START, float)


def run(*, num_seeds: int = 16384, num_steps: int = 200) -> Findings:
    figure, panels = reporting.new_figure(2)
    findings, steps = Findings(figure), log_steps(num_steps, 20)
    k = np.arange(1, num_steps + 2)
    cases: dict[str, Any] = {
        "the paper's iterates": (prescribed, prescribed_means),
        "ADAGB2's iterates": (FIRST_ORDER, adagb2_means),
    }

    def keywords(case: str) -> dict[str, Any]:
        return {"lower": 0.0, "upper": None, "args": (), "optimizer": cases[case][0]}

    study = ab.sweep(
        lambda case: {"fun": Coin(), "x0": _start, **keywords(case)},
        {"case": list(cases)},
        key=jax.random.key(0),
        num_seeds=num_seeds,
        num_steps=num_steps,
        metrics={"xi": true_criticality},
    )
    for (case, (_, exact_means)), axes in zip(cases.items(), panels, strict=True):
        runs, shared = complete(study.sel(case=case)), {"num_steps": num_steps, **keywords(case)}
        (xi, d), drawn_xi, drawn_d = exact_means(num_steps), *map(runs.mean, ["xi", "criticality"])
        for name, exact, drawn, color in [
            (r"$E|\Xi_k|$", xi, drawn_xi, "C0"),
            ("$E|d_k|$", d, drawn_d, "C1"),
            ("their ratio", d / xi, drawn_d / drawn_xi, "C2"),
        ]:
            findings.line(axes, k, exact, f"{name}, exact", color=color)
            findings.line(
                axes,
                k[steps],
                drawn[steps],
                f"{name}, simulated",
                label=None,
                color=color,
                ls="",
                marker="o",
                markersize=3,
            )
        label(axes, f"{case} (dots: simulated)", "k", "mean over seeds")

        # Late in a run few seeds draw a 1 at any one step, so the comparison pools steps.
        late = k > num_steps / 2
        ratio, drawn_ratio = (
            a[late].sum() / b[late].sum() for a, b in [(d, xi), (drawn_d, drawn_xi)]
        )
        found = audit(Coin(), _start, true_grads=true_grads, num_draws=DRAWS, **shared).found
        chance = true_grads(found.true_criticality)
        deviations = found.bias / np.sqrt(chance * (1 - chance) / DRAWS)
        first, last = np.median(found.kappa_gg[:, [0, -1]], axis=0)
        findings.summary.append(
            {
                "case": case,
                "late ratio, exact": ratio,
                "simulated": drawn_ratio,
                "exponent of the exact ratio": late_exponent(k, d / xi),
                "first kappa_gg": first,
                "last kappa_gg": last,
            }
        )
        findings.claims += [
            at_most(case, "RMS of bias / standard error", np.sqrt(np.mean(deviations**2)), 1.5),
            at_most(case, "relative miss of the exact ratio", abs(drawn_ratio / ratio - 1), 0.1),
            at_least(case, "growth of kappa_gg", last / first, 2),
        ]
    return findings
