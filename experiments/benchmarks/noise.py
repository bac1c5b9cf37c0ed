"""Models and rules under minibatch noise, all at their default settings, on problems of several
scales. Each entry is the median over seeds of (f - f*) / (f_0 - f*) after the same number of steps.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import adagb2_jax as ab
from experiments import reporting

SEEDS, STEPS, BATCH = 5, 500, 32


class Task(NamedTuple):
    name: str
    loss: Callable[..., jax.Array]
    x0: Any
    data: Any
    lower: float
    upper: float | None

    def keywords(self) -> dict[str, Any]:
        return {"x0": self.x0, "lower": self.lower, "upper": self.upper, "args": (self.data,)}


def squares(x: jax.Array, batch: Any) -> jax.Array:
    return jnp.mean((batch[0] @ x - batch[1]) ** 2) / 2


def cross_entropy(layers: list[jax.Array], batch: Any) -> jax.Array:
    signal = batch[0]
    for layer in layers[:-1]:
        signal = jnp.tanh(signal @ layer)
    return optax.softmax_cross_entropy_with_integer_labels(signal @ layers[-1], batch[1]).mean()


def tasks() -> Iterator[Task]:
    rng = np.random.default_rng(0)
    regressions: dict[str, tuple[Any, float]] = {
        "plain": (1.0, 1.0),
        "uneven": (np.geomspace(0.03, 3, 20), 1.0),
        "steep": (100.0, 0.01),
        "far": (0.01, 100.0),
    }
    for name, (column_scale, solution_scale) in regressions.items():
        features = rng.normal(size=(4000, 20)) * column_scale
        targets = features @ (solution_scale * rng.normal(0.5, 1, 20)) + 0.3 * rng.normal(size=4000)
        yield Task(name, squares, jnp.zeros(20), (features, targets), 0.0, None)
    images, labels = load_digits(return_X_y=True)
    digits = images / 16, labels
    yield Task("logistic", cross_entropy, [jnp.zeros((64, 10))], digits, -0.5, 0.5)
    layers = [0.1 * rng.normal(size=shape) for shape in [(64, 16), (16, 10)]]
    yield Task("network", cross_entropy, layers, digits, -0.5, 0.5)


def _adagb2(curvature: Any = None, step: Any = None) -> Any:
    return functools.partial(ab.adagb2, curvature=curvature, step=step)


_HESSIAN = ab.curvature.hessian()
OPTIMIZERS = {
    "first order": _adagb2(),
    "hessian": _adagb2(_HESSIAN),
    "barzilai_borwein": _adagb2(ab.curvature.barzilai_borwein()),
    "lbfgs": _adagb2(ab.curvature.lbfgs()),
    "lbfgs, same batch": _adagb2(ab.curvature.lbfgs(same_batch=True)),
    "sketch": _adagb2(ab.curvature.sketch()),
    "hessian, newton_cg": _adagb2(_HESSIAN, ab.steps.newton_cg()),
    "hessian, newton_cg with values": _adagb2(_HESSIAN, ab.steps.newton_cg(check_values=True)),
    "lbfgs, newton_cg": _adagb2(ab.curvature.lbfgs(), ab.steps.newton_cg()),
    "newton_cg alone": _adagb2(step=ab.steps.newton_cg()),
    "safeguard(adam(0.01))": _adagb2(step=ab.steps.safeguard(optax.adam(0.01))),
}


def main() -> None:
    parser = reporting.parser(__doc__, "benchmarks")
    parser.add_argument("--only", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    options = parser.parse_args()
    problems = {task.name: task for task in tasks()}

    def setup(optimizer: str, problem: str) -> dict[str, Any]:
        task = problems[problem]
        keywords = {"fun": ab.oracles.minibatch(task.loss, BATCH), **task.keywords()}
        return keywords | {"optimizer": OPTIMIZERS[optimizer], "metrics": {"full": task.loss}}

    grid = {"optimizer": options.only, "problem": list(problems)}
    study = ab.sweep(
        setup, grid, key=jax.random.key(0), num_seeds=SEEDS, num_steps=STEPS, record_every=STEPS
    )
    least = {
        name: float(ab.minimize(task.loss, max_evaluations=3000, **task.keywords()).value)
        for name, task in problems.items()
    }
    rows = []
    for optimizer in options.only:
        cells = {name: study.sel(optimizer=optimizer, problem=name) for name in problems}
        gaps = {
            name: np.median(cells[name].history["full"], axis=0) - least[name] for name in cells
        }
        cost = np.mean([runs.mean("evaluations")[-1] for runs in cells.values()]) / STEPS
        shares = {name: float(gap[-1] / gap[0]) for name, gap in gaps.items()}
        rows.append({"optimizer": optimizer, **shares, "evaluations a step": float(cost)})
    reporting.report(rows, options.output / "noise.csv")


if __name__ == "__main__":
    main()
