"""An application, the optimizers that race on it, and one timed run of each."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments.peers import compiling, optimizers, solvers

_CHECKS_IN_A_RUN = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Application:
    """A problem for each seed, and how results are judged.

    Attributes:
        instance: maps a seed to (x0, data).
        loss: `loss(params, data)`.
        error: `error(params, data)`, which is to reach `target`.
        target: None is 3 % above where tuned projected Adam ends.
        quality: `quality(params, data)`, what the user cares about in the end.
        minibatch: `minibatch(key, data)`.
    """

    instance: Callable[[int], tuple[Any, Any]]
    loss: Callable[[Any, Any], jax.Array]
    lower: Any
    upper: Any
    error_name: str
    error: Callable[[Any, Any], jax.Array]
    target: float | None
    quality_name: str
    quality: Callable[[Any, Any], jax.Array]
    minibatch: Callable[[jax.Array, Any], Any] | None = None


class Setting(NamedTuple):
    """A budget and what a grid varies. A run that passes its deadline has lost, and is given up."""

    steps: int
    rate: float = 1.0
    decays: bool = False
    sampled: bool = False
    deadline: float = np.inf
    warms_up: bool = False

    def __str__(self) -> str:
        decay = f", cosine over {self.steps}" * self.decays
        return f"{self.rate:g}" + ", warm-up" * self.warms_up + decay


class Curve:
    """Errors against the time spent in the optimizer alone."""

    def __init__(self, application: Application, data: Any) -> None:
        self._application, self._data = application, data
        self.seconds: list[float] = []
        self.evaluations: list[int] = []
        self.errors: list[float] = []
        self.violation, self.x = 0.0, None

    def record(self, x: Any, seconds: float, evaluations: int) -> bool:
        """Returns whether the run is over."""
        error, violation = map(float, _judge(self._application.error, x, self._data, *self._box))
        self.seconds.append(seconds)
        self.evaluations.append(evaluations)
        self.errors.append(error if np.isfinite(error) else np.inf)
        self.violation, self.x = max(self.violation, violation), x
        return not np.isfinite(error) or error <= (self._application.target or -np.inf)

    def cost_to(self, target: float) -> tuple[float, float]:
        """Seconds and evaluations until the error first met `target`; infinite if it never did."""
        hits = np.flatnonzero(np.array(self.errors) <= target)
        return (self.seconds[hits[0]], self.evaluations[hits[0]]) if hits.size else (np.inf, np.inf)

    @property
    def _box(self) -> tuple[Any, Any]:
        return self._application.lower, self._application.upper


@functools.partial(jax.jit, static_argnums=0)
def _judge(error: Callable[..., Any], x: Any, data: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    outside = optax.tree.sub(x, ab.project(x, lower, upper))
    return error(x, data), optax.tree.norm(outside, ord="inf")


@dataclasses.dataclass(frozen=True, eq=False)
class Optax:
    """A first-order `optimizer(schedule)`, on the application's loss unless it has its own.

    Attributes:
        widens: `settings` is a grid of decays, which tuning extends until its best is inside.
    """

    name: str
    optimizer: Callable[[optax.Schedule], optax.GradientTransformation]
    settings: Sequence[Setting]
    projected: bool = False
    loss: Callable[[Any, Any], jax.Array] | None = None
    widens: bool = False
    _programs: dict[Any, Callable[..., Any]] = dataclasses.field(default_factory=dict, init=False)

    def run(self, application: Application, setting: Setting, seed: int) -> Curve:
        x, data = application.instance(seed)
        state = self.optimizer(lambda _: 0.0).init(x)
        warm_up = optimizers.WARM_UP_SHARE * setting.steps * setting.warms_up
        rates = setting.rate, warm_up, setting.steps, 0.0 if setting.decays else 1.0
        stretch, case = max(setting.steps // _CHECKS_IN_A_RUN, 1), (application, setting.sampled)
        if case not in self._programs:
            inputs = data, seed, rates, 0, stretch, x, state
            self._programs[case] = compiling.fastest(
                functools.partial(self._advance, *case), *inputs
            )
        advance = functools.partial(self._programs[case], data, seed)
        jax.block_until_ready(advance(rates, 0, 0, x, state))
        curve, seconds, step = Curve(application, data), 0.0, 0
        while step < setting.steps:
            end = min(step + stretch, setting.steps)
            began = time.perf_counter()
            x, state = jax.block_until_ready(advance(rates, step, end, x, state))
            seconds, step = seconds + time.perf_counter() - began, end
            if curve.record(x, seconds, step) or step >= setting.deadline:
                break
        return curve

    def _advance(
        self, application: Application, sampled: bool, data: Any, seed: int, rates: Any, *span: Any
    ) -> Any:
        (peak, warm_up, steps, floor), (begin, end, x, state) = rates, span

        def decay(count: Any) -> jax.Array:
            return floor + (1 - floor) * (1 + jnp.cos(jnp.pi * count / steps)) / 2

        tx = self.optimizer(optimizers.warmed(peak, warm_up, decay))
        loss = self.loss or application.loss

        def step(index: jax.Array, carry: Any) -> Any:
            (x, state), batch = carry, data
            if sampled and application.minibatch:
                batch = application.minibatch(jax.random.fold_in(jax.random.key(seed), index), data)
            updates, state = tx.update(jax.grad(loss)(x, batch), state, x)
            x = optax.apply_updates(x, updates)
            return ab.project(
                x, application.lower, application.upper
            ) if self.projected else x, state

        return jax.lax.fori_loop(begin, end, step, (x, state))


@dataclasses.dataclass(frozen=True)
class Lbfgsb:
    """SciPy's L-BFGS-B on the full problem, with a compiled gradient. Its steps are evaluations."""

    settings: Sequence[Setting]
    memory: int

    @property
    def name(self) -> str:
        return f"SciPy L-BFGS-B, {self.memory} pairs"

    def run(self, application: Application, setting: Setting, seed: int) -> Curve:
        x0, data = application.instance(seed)
        flat, unravel = jax.flatten_util.ravel_pytree(x0)
        value_and_grad = jax.value_and_grad(lambda v, data: application.loss(unravel(v), data))
        gradient = compiling.fastest(value_and_grad, np.asarray(flat), data)
        ends = (optax.tree.full_like(x0, end) for end in (-np.inf, np.inf))
        box = (ab.project(end, application.lower, application.upper) for end in ends)
        lower, upper = (jax.flatten_util.ravel_pytree(end)[0] for end in box)
        curve, calls, iterations, began = Curve(application, data), 0, 0, time.perf_counter()

        def fun(v: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal calls
            calls += 1
            value, grads = gradient(v.astype(flat.dtype), data)
            return float(value), np.asarray(grads, float)

        def check(v: Any) -> None:
            nonlocal iterations, began
            iterations += 1
            if iterations % 5 == 1:
                seconds = time.perf_counter() - began
                if curve.record(unravel(v.astype(flat.dtype)), seconds, calls):
                    raise StopIteration
                began = time.perf_counter() - seconds

        found = solvers.scipy_minimize(
            "L-BFGS-B", fun, flat, (lower, upper), setting.steps, self.memory, check
        )
        curve.record(unravel(found.x.astype(flat.dtype)), time.perf_counter() - began, calls)
        return curve


@dataclasses.dataclass(frozen=True, eq=False)
class Minimize:
    """`ab.minimize`, untuned. Its time includes the inspection that ends it.

    Attributes:
        options: further keywords for it.
        better_start: `better_start(data)` replaces the application's start, and is timed too.
    """

    tol: float
    settings: Sequence[Setting]
    name: str = "minimize"
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    better_start: Callable[[Any], Any] | None = None

    def run(self, application: Application, setting: Setting, seed: int) -> Curve:
        x0, data = application.instance(seed)
        options = {"lower": application.lower, "upper": application.upper, **self.options}

        curve, began = Curve(application, data), 0.0

        def solve(**more: Any) -> None:
            start = x0 if self.better_start is None else self.better_start(data)
            ab.minimize(application.loss, start, args=(data,), tol=self.tol, **options, **more)

        def record(result: ab.Result) -> bool:
            nonlocal began
            seconds = time.perf_counter() - began
            is_over = curve.record(result.x, seconds, int(result.num_evaluations))
            began = time.perf_counter() - seconds
            return is_over

        solve(max_evaluations=1, callback=lambda _: None)
        began = time.perf_counter()
        solve(max_evaluations=setting.steps, callback=record)
        return curve
