"""One training run of a task, the same for every optimizer."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments.peers import optimizers as peers


class Task(NamedTuple):
    """A model to train in float32.

    Attributes:
        loss: `loss(params, rows of data, *frozen)`.
        start: `start(rng)` draws the parameters.
        batch_size: None takes all rows in every step.
        decays: whether the rate follows a cosine from 1 to 0, or is constant.
        held_out: the rows to score on. None scores on `data`.
        score: stands in for `loss` in scoring.
        stretch: the steps in one compiled call. On a CPU, a convolution's gradient is several
            times slower inside a loop, so those tasks take 1.
        weight_decay: AdamW's, for every method that has one.
    """

    loss: Callable[..., jax.Array]
    start: Callable[[np.random.Generator], Any]
    data: Any
    lower: Any
    upper: Any
    batch_size: int | None = 32
    num_steps: int = 600
    decays: bool = True
    held_out: Any = None
    score: Callable[..., jax.Array] | None = None
    frozen: tuple[Any, ...] = ()
    stretch: int = 10
    weight_decay: float = 0.0


class Trainer:
    """An optimizer on a task. Peers are projected after each step."""

    def __init__(self, task: Task, make: peers.Maker, gives_value_fn: bool = False) -> None:
        self.task, self._make, self._gives_value_fn = task, make, gives_value_fn
        self._data, self._frozen = jax.device_put((task.data, task.frozen))
        self._init, self._score = jax.jit(self._begin), jax.jit(task.score or task.loss)
        self._advance = jax.jit(self._stretch, donate_argnums=0)

    def run(self, setting: peers.Setting, seed: int) -> float:
        """The final score."""
        *_, last = self.stretches(setting, seed)
        return self.score(*last)

    def score(self, params: Any, state: Any) -> float:
        rows = self._data if self.task.held_out is None else self.task.held_out
        value = self._score(peers.answer(params, state), rows, *self._frozen)
        return float(np.nan_to_num(value, nan=np.inf))

    def stretches(self, setting: peers.Setting, seed: int) -> Iterator[tuple[Any, Any]]:
        """The parameters and the state, at the start and after each stretch, until the next."""
        task, rng = self.task, np.random.default_rng(seed)
        setting = jax.tree.map(jnp.float32, setting)
        params = jax.tree.map(lambda leaf: np.asarray(leaf, "float32"), task.start(rng))
        yield (carry := self._init(params, setting))
        shape = task.num_steps // task.stretch, task.stretch, task.batch_size or 0
        for batches in rng.integers(len(jax.tree.leaves(task.data)[0]), size=shape):
            yield (carry := self._advance(carry, batches, setting, self._data, self._frozen))

    def compile(self) -> Any:
        """The compiled program of a stretch, which later runs reuse."""
        setting = jax.tree.map(jnp.float32, peers.Setting())
        batches = np.zeros((self.task.stretch, self.task.batch_size or 0), int)
        carry = next(self.stretches(setting, 0))
        return self._advance.lower(carry, batches, setting, self._data, self._frozen).compile()

    def _optimizer(self, setting: peers.Setting) -> Any:
        def decay(count: Any) -> Any:
            share = count / self.task.num_steps
            return (1 + jnp.cos(jnp.pi * share)) / 2 if self.task.decays else 1.0

        return optax.with_extra_args_support(self._make(setting, decay))

    def _begin(self, params: Any, setting: peers.Setting) -> tuple[Any, Any]:
        params = ab.project(params, self.task.lower, self.task.upper)
        return params, self._optimizer(setting).init(params)

    def _stretch(
        self, carry: Any, batches: jax.Array, setting: peers.Setting, data: Any, frozen: Any
    ) -> Any:
        task, tx = self.task, self._optimizer(setting)

        def step(carry: tuple[Any, Any], rows: jax.Array) -> tuple[Any, None]:
            batch = jax.tree.map(lambda column: column[rows], data) if task.batch_size else data

            def value_fn(params: Any) -> jax.Array:
                return task.loss(params, batch, *frozen)

            params, state = carry
            keywords = {"value_fn": value_fn} if self._gives_value_fn else {}
            updates, state = tx.update(jax.grad(value_fn)(params), state, params, **keywords)
            params = optax.apply_updates(params, updates)
            is_ours = isinstance(state, ab.Adagb2State)
            return (params if is_ours else ab.project(params, task.lower, task.upper), state), None

        return jax.lax.scan(step, carry, batches)[0]
