"""Classify handwritten digits with non-negative, bounded weights, over 16 seeds at once.

The weights of each class form a template that can only vote for ink, never against it. One
run of `steer` stands beside projected Adam at each rate of a grid.
"""

from collections.abc import Callable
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


def trainer(make: Callable[[Any], Any], data: Any, num_steps: int) -> Callable[..., Any]:
    """From a rate and keys to each key's last parameters and curve. One compile serves any rate."""

    def train(rate: Any, key: jax.Array) -> tuple[Params, jax.Array]:
        tx = make(rate)

        def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
            def value_fn(params: Params) -> jax.Array:
                return loss(params, (data[0][rows], data[1][rows]))

            params, state = carry
            updates, state = tx.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)
            # Only Adam needs the projection: steer's steps end inside the box.
            return (ab.project(optax.apply_updates(params, updates), LOWER, UPPER), state), None

        def stretch(carry: Any, batches: jax.Array) -> tuple[Any, jax.Array]:
            carry, _ = jax.lax.scan(step, carry, batches)
            return carry, loss(carry[0], data)

        start_key, batch_key = jax.random.split(key)
        params, shape = start(start_key), (num_steps // RECORD_EVERY, RECORD_EVERY, BATCH_SIZE)
        batches = jax.random.randint(batch_key, shape, 0, len(data[1]))
        (params, _), curve = jax.lax.scan(stretch, (params, tx.init(params)), batches)
        return params, curve

    return jax.jit(jax.vmap(train, in_axes=(None, 0)))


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

    decay = optax.cosine_decay_schedule(1.0, options.steps)
    steer = trainer(
        lambda _: ab.steer(lower=LOWER, upper=UPPER, num_steps=options.steps), data, options.steps
    )
    adam = trainer(lambda rate: optax.adam(lambda k: rate * decay(k)), data, options.steps)
    keys = jax.random.split(jax.random.key(0), options.seeds)
    runs = {"steer": steer(None, keys)}
    runs |= {f"Adam at {rate:g}": adam(float(rate), keys) for rate in options.rates}

    figure, (left, right) = reporting.new_figure(columns=2)
    rows: list[reporting.Row] = []
    for name, (params, curves) in runs.items():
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
        steps = np.arange(1, curves.shape[1] + 1) * RECORD_EVERY
        reporting.plot_band(left, steps, np.asarray(curves), name, **style)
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
