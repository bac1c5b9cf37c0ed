"""Fine-tune distilgpt2 within a given distance of each pretrained weight, and see what it forgets.

The new text is Python's language reference. The other is prose of another kind: the Apache licence.
"""

import functools
import pathlib
from typing import Any

import jax
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.models import gpt
from experiments.saved import Saved

WINDOW, BATCH_SIZE, HELD_OUT = 32, 4, 64
LICENCE = pathlib.Path(__file__).parents[2] / "LICENSE"


def bounded(pretrained: Any, distance: Any, num_steps: int) -> Any:
    return ab.steer(
        lower=jax.tree.map(lambda weight: weight - distance, pretrained),
        upper=jax.tree.map(lambda weight: weight + distance, pretrained),
        num_steps=num_steps,
    )


@functools.partial(jax.jit, static_argnames=("model", "num_steps"), donate_argnames="carry")
def step(
    carry: Any, batch: jax.Array, pretrained: Any, distance: Any, model: gpt.Gpt, num_steps: int
) -> Any:
    """The bounds are built here from an argument, or they would be compiled in as constants."""
    params, state = carry
    tx = bounded(pretrained, distance, num_steps)
    updates, state = tx.update(jax.grad(model.loss)(params, batch), state, params)
    return optax.apply_updates(params, updates), state


def fine_tune(loaded: gpt.Pretrained, distance: float, num_steps: int) -> reporting.Row:
    model, pretrained, (new, other) = loaded.model, jax.device_put(loaded.params), loaded.windows
    params = jax.tree.map(jax.numpy.array, pretrained)
    carry, rng = (params, ab.steer().init(params)), np.random.default_rng(0)
    for _ in range(num_steps if distance else 0):
        batch = rng.choice(new[HELD_OUT:], BATCH_SIZE)
        carry = step(carry, batch, pretrained, distance, model, num_steps)
    moves = [np.abs(leaf) for leaf in jax.tree.leaves(optax.tree.sub(carry[0], pretrained))]
    near_a_bound = sum(np.sum(move > 0.99 * distance) for move in moves) / optax.tree.size(moves)
    return {
        "distance": distance,
        "loss on the new text": float(jax.jit(model.loss)(carry[0], new[:HELD_OUT])),
        "loss on the other": float(jax.jit(model.loss)(carry[0], other[:HELD_OUT])),
        "greatest move": float(max(move.max() for move in moves)),
        "% near a bound": float(100 * near_a_bound),
    }


def main(argv: list[str] | None = None) -> list[reporting.Row]:
    parser = reporting.parser(__doc__, "applications")
    distances = [0, 1e-4, 3e-4, 1e-3, 3e-3, np.inf]
    parser.add_argument("--distances", type=float, nargs="+", default=distances)
    parser.add_argument("--steps", type=int, default=120)
    options = parser.parse_args(argv)
    texts = gpt.python_reference(), " ".join(LICENCE.read_text().split())
    loaded, saved = gpt.distilgpt2(texts, WINDOW), Saved(options.output / "fine_tuning.jsonl")
    rows = [
        saved.get(
            f"within {distance:g}, {options.steps} steps",
            functools.partial(fine_tune, loaded, float(distance), options.steps),
        )
        for distance in options.distances
    ]
    reporting.report(rows, options.output / "fine_tuning.csv")

    figure, (axes,) = reporting.new_figure()
    points = [(row["loss on the new text"], row["loss on the other"]) for row in rows]
    axes.plot(*np.transpose(points), "o-")
    for distance, point in zip(options.distances, points, strict=True):
        label = {0: "pretrained", np.inf: "no bounds"}.get(distance, f"± {distance:g}")
        axes.annotate(label, point, (5, 5), textcoords="offset points")
    axes.margins(0.35, 0.15)
    axes.set(xlabel="held-out loss on Python's reference", ylabel="loss on the Apache licence")
    reporting.save_figure(figure, options.output / "fine_tuning.png")
    return rows


if __name__ == "__main__":
    main()
