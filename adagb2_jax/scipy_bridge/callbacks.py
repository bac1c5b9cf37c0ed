"""Lets a compiled solve call an `Objective`.

The solve knows the objective only by a number, so one compiled program serves every objective with
as many variables. It runs in a thread of its own, in float64. The user's functions run in the
caller's thread, with its settings, so they may raise, be interrupted, use JAX, and solve again.
"""

import concurrent.futures
import functools
import itertools
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.scipy_bridge.objective import Objective

_NUMBERS = itertools.count()
_CALLERS: "weakref.WeakValueDictionary[int, CallersThread]" = weakref.WeakValueDictionary()


class CallersThread:
    """Runs what the solve's thread asks of it."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.number, self._is_gone = objective, next(_NUMBERS) % 2**31, False
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        _CALLERS[self.number] = self

    def serve(self, solve: Callable[[], Any]) -> Any:
        """`solve()`, answering its requests meanwhile."""
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()

        def work() -> None:
            try:
                future.set_result(solve())
            except BaseException as error:
                future.set_exception(error)
            self._requests.put(None)

        try:
            threading.Thread(target=work).start()
            for request in iter(self._requests.get, None):
                self._answers.put(request())
            return future.result()
        finally:
            self._is_gone = True
            self._answers.put(None)

    def ask(self, request: Callable[[], Any], if_gone: Any) -> Any:
        """From the solve's thread: `request()` as the caller's thread computes it."""
        if self._is_gone:
            return if_gone
        self._requests.put(request)
        answer = self._answers.get()
        return if_gone if self._is_gone else answer


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def loss(x: jax.Array, number: jax.Array, order: str) -> jax.Array:
    """The objective of that number. It has derivatives up to the "first" or "second" `order`."""
    return _first_order(x, number)[0]


@loss.defjvp
def _loss_rule(order: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    both = (_second_order if order == "second" else _first_order)(*primals)
    return both[0], jnp.sum(both[1:] * tangents[0])


def _first_order(x: jax.Array, number: jax.Array) -> jax.Array:
    return _on_host(Objective.value_and_gradient, x.size + 1, number, x)


_second_order = jax.custom_jvp(_first_order)


@_second_order.defjvp
def _second_order_rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, number), vector = primals, tangents[0]
    both, product = _first_order(x, number), _on_host(Objective.product, x.size, number, x, vector)
    return both, jnp.append(jnp.sum(both[1:] * vector), product)


def _on_host(method: Callable[..., Any], size: int, number: jax.Array, *vectors: Any) -> jax.Array:
    """Floats travel as pairs of integers. In another thread, JAX would round them to float32."""

    def call(number: Any, _x: Any, *bits: Any) -> np.ndarray:
        caller = _CALLERS[int(number)]
        floats = [np.array(each).view(float).ravel() for each in bits]
        answer = caller.ask(lambda: method(caller.objective, *floats), np.full(size, np.nan))
        return np.array(answer).view(np.uint32).reshape(size, 2)

    bits = [jax.lax.bitcast_convert_type(vector, jnp.uint32) for vector in vectors]
    shape = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
    # x goes along as it is, so that JAX refuses a further derivative instead of taking it for 0.
    answer = jax.pure_callback(call, shape, number, vectors[0], *bits, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(answer, jnp.float64)
