"""Classify handwritten digits with non-negative, bounded weights, over 64 seeds at once.

The weights of each class form a template that can only vote for ink, never against it.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import adagb2_jax as ab
from experiments import reporting

Params = dict[str, jax.Array]


def logits(params: Params, images: jax.Array) -> jax.Array:
    return images @ params["weights"] + params["bias"][None]


def loss(params: Params, batch: Any) -> jax.Array:
    images, labels = batch
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def start(key: jax.Array) -> Params:
    return {"weights": jax.random.uniform(key, (64, 10), maxval=0.1), "bias": jnp.zeros(10)}


def main(argv: list[str] | None = None) -> list[reporting.Row]:
    parser = reporting.parser(__doc__, "quickstart")
    parser.add_argument("--seeds", type=int, default=64)
    parser.add_argument("--steps", type=int, default=400)
    options = parser.parse_args(argv)
    images, labels = load_digits(return_X_y=True)
    images = (images / 16).astype(np.float32)
    train, test = (images[:1500], labels[:1500]), (images[1500:], labels[1500:])

    def accuracy(params: Params, _: Any) -> jax.Array:
        return jnp.mean(logits(params, test[0]).argmax(axis=1) == test[1])

    optimizers = {
        "first order": functools.partial(ab.adagb2, 3.0),
        "gamma step": functools.partial(ab.adagb2, 3.0, curvature=ab.curvature.hessian()),
    }
    figure, (left, right) = reporting.new_figure(columns=2)
    rows: list[reporting.Row] = []
    for name, optimizer in optimizers.items():
        began = time.perf_counter()
        runs = ab.monte_carlo(
            ab.oracles.minibatch(loss, batch_size=64),
            start,
            key=jax.random.key(0),
            num_seeds=options.seeds,
            num_steps=options.steps,
            lower=ab.by_path({"weights": 0.0}),
            upper=ab.by_path({"weights": 2.0}),
            args=(train,),
            optimizer=optimizer,
            metrics={"training loss": loss, "test accuracy": accuracy},
            record_every=5,
        )
        rows.append(
            {
                "optimizer": name,
                "training loss": runs.mean("training loss")[-1],
                "test accuracy": runs.mean("test accuracy")[-1],
                "least weight": runs.x["weights"].min(),
                "greatest weight": runs.x["weights"].max(),
                "seconds": time.perf_counter() - began,
            }
        )
        for axes, curve in (left, "training loss"), (right, "test accuracy"):
            reporting.plot_band(axes, runs.steps, runs.history[curve], name)
            axes.set(xlabel="step", ylabel=curve)
    left.set_yscale("log")
    left.legend(title=f"median and 10-90 % of {options.seeds} seeds")
    reporting.report(rows, options.output / "digits.csv")
    reporting.save_figure(figure, options.output / "digits.png")
    return rows


if __name__ == "__main__":
    main()
