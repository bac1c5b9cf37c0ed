"""One training run of a task, the same for every optimizer."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments.peers import optimizers as peers

# A run is compiled as stretches of this many steps, so that one program serves any length.
STRETCH = 10


class Task(NamedTuple):
    """A model to train in float32.

    Attributes:
        loss: `loss(params, rows of data, *frozen)`.
        start: `start(rng)` draws the parameters.
        batch_size: None takes all rows in every step.
        decays: whether the rate follows a cosine from 1 to 0, or is constant.
        held_out: the rows to score on. None scores on `data`.
        score: stands in for `loss` in scoring.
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


class Trainer:
    """An optimizer on a task. Peers are projected after each step."""

    def __init__(self, task: Task, make: peers.Maker, gives_value_fn: bool = True) -> None:
        self.task, self._make, self._gives_value_fn = task, make, gives_value_fn
        self._data, self._frozen = jax.device_put((task.data, task.frozen))
        self._init, self._score = jax.jit(self._begin), jax.jit(task.score or task.loss)
        self._advance = jax.jit(self._stretch, donate_argnums=0)

    def run(self, setting: peers.Setting, seed: int, num_steps: int | None = None) -> float:
        """The final score."""
        *_, last = self.stretches(setting, seed, num_steps)
        return self.score(*last)

    def score(self, params: Any, state: Any) -> float:
        rows = self._data if self.task.held_out is None else self.task.held_out
        value = self._score(peers.answer(params, state), rows, *self._frozen)
        return float(np.nan_to_num(value, nan=np.inf))

    def stretches(
        self, setting: peers.Setting, seed: int, num_steps: int | None = None
    ) -> Iterator[tuple[Any, Any]]:
        """The parameters and the state, at the start and after each stretch, until the next."""
        task, rng, num_steps = (
            self.task,
            np.random.default_rng(seed),
            num_steps or self.task.num_steps,
        )
        plan = jax.tree.map(jnp.float32, (setting, num_steps))
        params = jax.tree.map(lambda leaf: np.asarray(leaf, "float32"), task.start(rng))
        yield (carry := self._init(params, plan))
        shape = num_steps // STRETCH, STRETCH, task.batch_size or 0
        for batches in rng.integers(len(jax.tree.leaves(task.data)[0]), size=shape):
            yield (carry := self._advance(carry, batches, plan, self._data, self._frozen))

    def compile(self) -> Any:
        """The compiled program of a stretch, which later runs reuse."""
        plan = jax.tree.map(jnp.float32, (peers.Setting(), self.task.num_steps))
        batches = np.zeros((STRETCH, self.task.batch_size or 0), int)
        carry = next(self.stretches(peers.Setting(), 0))
        return self._advance.lower(carry, batches, plan, self._data, self._frozen).compile()

    def _optimizer(self, setting: peers.Setting, num_steps: jax.Array) -> Any:
        def decay(count: Any) -> Any:
            return (1 + jnp.cos(jnp.pi * count / num_steps)) / 2 if self.task.decays else 1.0

        return optax.with_extra_args_support(self._make(setting, decay))

    def _begin(self, params: Any, plan: Any) -> tuple[Any, Any]:
        params = ab.project(params, self.task.lower, self.task.upper)
        return params, self._optimizer(*plan).init(params)

    def _stretch(self, carry: Any, batches: jax.Array, plan: Any, data: Any, frozen: Any) -> Any:
        task, tx = self.task, self._optimizer(*plan)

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


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def best_rate(loss_at: Callable[[float], float], start: float, margin: int) -> float:
    """The best of a grid in factors of 2 from `start`, with `margin` worse rates on each side."""
    losses: dict[int, float] = {}
    best = 0
    while missing := [i for i in range(best - margin, best + margin + 1) if i not in losses]:
        losses |= {index: loss_at(start * 2.0**index) for index in missing}
        best = min(losses, key=losses.__getitem__)
    return start * 2.0**best
