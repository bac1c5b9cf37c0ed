"""The temporary memory of a training step of a scanned transformer, as a multiple of Adam's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.models import gpt

LAYERS = 12
BOX: dict[str, Any] = {"lower": -1.0, "upper": 1.0}
OPTIMIZERS = {
    "Adam": optax.adam(1e-3),
    "steer": ab.steer(**BOX),
    "autotune": ab.autotune(**BOX),
    "hessian, cauchy": ab.adagb2(curvature=ab.curvature.hessian(), **BOX),
}


def temporary_bytes(name: str, loss: Callable[..., jax.Array], params: Any, batch: Any) -> int:
    """By XLA's own count. Nothing is run, so shapes will do for the arrays."""
    tx = optax.with_extra_args_support(OPTIMIZERS[name])

    def step(params: Any, state: Any, batch: Any) -> Any:
        keywords = {"value_fn": lambda p: loss(p, batch)}
        updates, state = tx.update(jax.grad(loss)(params, batch), state, params, **keywords)
        return optax.apply_updates(params, updates), state

    inputs = params, jax.eval_shape(tx.init, params), batch
    memory: Any = jax.jit(step, donate_argnums=(0, 1)).lower(*inputs).compile().memory_analysis()
    return memory.temp_size_in_bytes


def row(shape: tuple[int, int, int], is_checkpointed: bool) -> dict[str, Any]:
    """`shape` is the batch's size, its length and the width."""
    block, batch = gpt.Block(heads=4, rank=0), jax.ShapeDtypeStruct(shape, jnp.float32)
    keys = jax.random.split(jax.random.key(0), LAYERS)
    params = jax.eval_shape(jax.vmap(block.init, (0, None)), keys, batch)

    def layer(signal: jax.Array, params: Any) -> tuple[Any, None]:
        return block.apply(params, signal), None

    def loss(params: Any, signal: jax.Array) -> jax.Array:
        body = jax.checkpoint(layer) if is_checkpointed else layer
        return jnp.mean(jax.lax.scan(body, signal, params)[0] ** 2)

    adams, *others = (temporary_bytes(name, loss, params, batch) for name in OPTIMIZERS)
    setting = {"tokens": shape[0] * shape[1], "jax.checkpoint": is_checkpointed}
    ratios = {name: each / adams for name, each in zip(list(OPTIMIZERS)[1:], others, strict=True)}
    return setting | {"Adam, MB": adams / 1e6} | ratios


def main() -> None:
    options = reporting.parser(__doc__, "benchmarks").parse_args()
    rows = [row((size, 256, 256), flag) for size in (32, 2) for flag in (False, True)]
    reporting.report(rows, options.output / "memory.csv")


if __name__ == "__main__":
    main()
