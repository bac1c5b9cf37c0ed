"""Classify handwritten digits with non-negative, bounded weights, over 16 seeds at once.

The weights of each class form a template that can only vote for ink, never against it. One
run of `steer` stands beside projected Adam at each rate of a grid.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import adagb2_jax as ab
from experiments import reporting

Params = dict[str, jax.Array]

LOWER, UPPER = ab.by_path({"weights": 0.0}), ab.by_path({"weights": 2.0})
BATCH_SIZE, RECORD_EVERY = 64, 10


def logits(params: Params, images: jax.Array) -> jax.Array:
    return images @ params["weights"] + params["bias"][None]


def loss(params: Params, batch: Any) -> jax.Array:
    images, labels = batch
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def start(key: jax.Array) -> Params:
    return {"weights": jax.random.uniform(key, (64, 10), maxval=0.1), "bias": jnp.zeros(10)}


def main(argv: list[str] | None = None) -> list[reporting.Row]:
    parser = reporting.parser(__doc__, "quickstart")
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.01, 0.03, 0.1, 0.3, 1, 3])
    options = parser.parse_args(argv)
    if options.steps <= 0 or options.steps % RECORD_EVERY:
        parser.error(f"--steps must be a positive multiple of {RECORD_EVERY}")
    images, labels = load_digits(return_X_y=True)
    images, labels = jnp.asarray(images / 16, jnp.float32), jnp.asarray(labels)
    data, test = (images[:1500], labels[:1500]), (images[1500:], labels[1500:])

    def setup(rate: Any) -> dict[str, Any]:
        if rate is None:
            optimizer: Any = functools.partial(ab.steer, num_steps=options.steps)
        else:
            optimizer = optax.adam(optax.cosine_decay_schedule(rate, options.steps))
        problem = {"fun": ab.oracles.minibatch(loss, BATCH_SIZE), "x0": start, "args": (data,)}
        return {**problem, "lower": LOWER, "upper": UPPER, "optimizer": optimizer}

    study = ab.sweep(
        setup,
        {"rate": [None, *map(float, options.rates)]},
        key=jax.random.key(0),
        num_seeds=options.seeds,
        num_steps=options.steps,
        metrics={"training loss": loss},
        record_every=RECORD_EVERY,
    )

    figure, (left, right) = reporting.new_figure(columns=2)
    rows: list[reporting.Row] = []
    for runs in study:
        rate, params, curves = runs.settings["rate"], runs.x, runs.history["training loss"]
        name = "steer" if rate is None else f"Adam at {rate:g}"
        guesses = jax.vmap(logits, in_axes=(0, None))(params, test[0]).argmax(axis=2)
        rows.append(
            {
                "optimizer": name,
                "training loss": float(curves[:, -1].mean()),
                "test accuracy": float(np.mean(guesses == test[1][None])),
                "least weight": float(params["weights"].min()),
                "greatest weight": float(params["weights"].max()),
            }
        )
        style = {"color": "black", "zorder": 3} if name == "steer" else {"linewidth": 1}
        reporting.plot_band(left, runs.steps, curves, name, **style)
    left.set(xlabel="step", ylabel="training loss", yscale="log")
    left.legend(title=f"median and 10-90 % of {options.seeds} seeds", fontsize="small")
    right.loglog(options.rates, [row["training loss"] for row in rows[1:]], "o-", label="Adam")
    right.axhline(rows[0]["training loss"], color="black", label="steer, which has no rate")
    right.set(xlabel="Adam's peak rate", ylabel="final training loss")
    right.legend()
    reporting.report(rows, options.output / "digits.csv")
    reporting.save_figure(figure, options.output / "digits.png")
    return rows


if __name__ == "__main__":
    main()
