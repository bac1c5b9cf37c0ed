"""Lets a compiled solve call an `Objective`.

The solve knows the objective only by a number, so one compiled program serves all of a size. It
runs in a thread of its own, in float64, and the user's functions run in the caller's thread, with
the caller's settings. So they may raise, be interrupted, use JAX, and solve again.
"""

import functools
import itertools
import queue
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.scipy_bridge.objective import Objective

_NUMBERS = itertools.count()
_OPEN: dict[int, "Tunnel"] = {}


class Tunnel:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.number = objective, next(_NUMBERS) % 2**31
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_abandoned = False

    def serve(self, solve: Callable[[], Any]) -> Any:
        """`solve()`, answering its requests meanwhile."""
        outcome: dict[str, Any] = {}

        def work() -> None:
            try:
                with jax.enable_x64(True):
                    outcome["result"] = solve()
            except BaseException as error:
                outcome["error"] = error
            self._requests.put(None)
            del _OPEN[self.number]

        _OPEN[self.number] = self
        worker = threading.Thread(target=work)
        try:
            worker.start()
            for request in iter(self._requests.get, None):
                self._answers.put(request())
        except BaseException:
            self._is_abandoned = True
            self._answers.put(None)
            raise
        if "error" in outcome:
            raise outcome["error"]
        return outcome["result"]

    def ask(self, request: Callable[[], Any], if_abandoned: Any) -> Any:
        """From the solve's thread: `request()` as the caller's thread computes it."""
        if self._is_abandoned:
            return if_abandoned
        self._requests.put(request)
        answer = self._answers.get()
        return if_abandoned if self._is_abandoned else answer


def loss_with_gradient(x: jax.Array, number: jax.Array) -> jax.Array:
    return _value(x, number, False)


def loss_with_hessian(x: jax.Array, number: jax.Array) -> jax.Array:
    return _value(x, number, True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _value(x: jax.Array, number: jax.Array, has_hessian: bool) -> jax.Array:
    return _first_order(x, number)[0]


@_value.defjvp
def _value_rule(has_hessian: bool, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    both = (_second_order if has_hessian else _first_order)(*primals)
    return both[0], jnp.sum(both[1:] * tangents[0])


def _first_order(x: jax.Array, number: jax.Array) -> jax.Array:
    return _on_host(Objective.value_and_gradient, x.size + 1, number, x)


@jax.custom_jvp
def _second_order(x: jax.Array, number: jax.Array) -> jax.Array:
    return _first_order(x, number)


@_second_order.defjvp
def _second_order_rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, number), vector = primals, tangents[0]
    both, product = _first_order(x, number), _on_host(Objective.product, x.size, number, x, vector)
    return both, jnp.append(jnp.sum(both[1:] * vector), product)


def _on_host(method: Callable[..., Any], size: int, number: jax.Array, *vectors: Any) -> jax.Array:
    """Floats travel as pairs of integers. In another thread, JAX would round them to float32."""

    def call(number: Any, _x: Any, *bits: Any) -> np.ndarray:
        tunnel = _OPEN[int(number)]
        floats = [np.array(each).view(float).ravel() for each in bits]
        answer = tunnel.ask(lambda: method(tunnel.objective, *floats), np.full(size, np.nan))
        return np.array(answer).view(np.uint32).reshape(size, 2)

    bits = [jax.lax.bitcast_convert_type(vector, jnp.uint32) for vector in vectors]
    shape = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
    # x goes along as it is, so that JAX refuses a further derivative instead of taking it for 0.
    answer = jax.pure_callback(call, shape, number, vectors[0], *bits, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(answer, jnp.float64)
