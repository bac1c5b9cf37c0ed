"""Classify handwritten digits with non-negative, bounded weights, over 16 seeds at once.

The weights of each class form a template that can only vote for ink, never against it. One
run of `autotune` stands beside projected Adam at each rate of a grid.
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
    parser.add_argument("--rates", type=float, nargs="+", default=[0.01, 0.03, 0.1, 0.3, 1])
    options = parser.parse_args(argv)
    images, labels = load_digits(return_X_y=True)
    images = (images / 16).astype(np.float32)
    train, test = (images[:1500], labels[:1500]), (images[1500:], labels[1500:])

    def accuracy(params: Params, _: Any) -> jax.Array:
        return jnp.mean(logits(params, test[0]).argmax(axis=1) == test[1])

    decay = optax.cosine_decay_schedule(1.0, options.steps)
    optimizers: dict[str, Any] = {"autotune": functools.partial(ab.autotune, schedule=decay)}
    for rate in options.rates:
        optimizers[f"Adam at {rate:g}"] = optax.chain(optax.adam(decay), optax.scale(rate))
    figure, (left, right) = reporting.new_figure(columns=2)
    rows: list[reporting.Row] = []
    for name, optimizer in optimizers.items():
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
            record_every=10,
        )
        rows.append(
            {
                "optimizer": name,
                "training loss": runs.mean("training loss")[-1],
                "test accuracy": runs.mean("test accuracy")[-1],
                "least weight": runs.x["weights"].min(),
                "greatest weight": runs.x["weights"].max(),
            }
        )
        style = {"color": "black", "zorder": 3} if name == "autotune" else {"linewidth": 1}
        reporting.plot_band(left, runs.steps, runs.history["training loss"], name, **style)
    left.set(xlabel="step", ylabel="training loss", yscale="log")
    left.legend(title=f"median and 10-90 % of {options.seeds} seeds", fontsize="small")
    right.loglog(options.rates, [row["training loss"] for row in rows[1:]], "o-", label="Adam")
    right.axhline(rows[0]["training loss"], color="black", label="autotune, which has no rate")
    right.set(xlabel="Adam's peak rate", ylabel="final training loss")
    right.legend()
    reporting.report(rows, options.output / "digits.csv")
    reporting.save_figure(figure, options.output / "digits.png")
    return rows


if __name__ == "__main__":
    main()
