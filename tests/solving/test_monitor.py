"""Callbacks, the progress bar and Ctrl-C."""

import functools
import signal
import threading
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab
from tests import support


def residuals(x):
    return 10 * (x[1:] - x[:-1] ** 2), 1 - x


LONG = functools.partial(ab.minimize, support.rosenbrock, np.full(20_000, -1.0), upper=2)
SOLVES = {
    "dense": functools.partial(ab.minimize, support.rosenbrock, [-1.2, 1]),
    "newton-cg": functools.partial(LONG, max_steps=20),
    "least_squares": functools.partial(ab.least_squares, residuals, [-1.2, 1]),
}
every_solve = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)


@every_solve
def test_a_callback_sees_each_step_and_changes_none(solve):
    history = []
    result = solve(callback=history.append)
    assert [int(r.num_steps) for r in history] == list(range(1, int(result.num_steps) + 1))
    assert np.all(np.diff([r.value for r in history]) <= 0)
    assert history[0].status == ab.Status.STOPPED
    chex.assert_trees_all_close(tuple(result), tuple(solve()), atol=1e-5)


def test_a_callback_that_is_falsy_sees_each_step_on_a_clock_that_stands_still(monkeypatch):
    class Recorder(list):
        __call__ = list.append

    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    result = SOLVES["dense"](callback=(history := Recorder()))
    assert len(history) == result.num_steps


def test_a_callback_sees_the_point_below_a_saddle():
    result = ab.minimize(jnp.cos, 0.0, callback=lambda _: True)
    assert result.num_steps == 1
    assert result.value == pytest.approx(np.cos(result.x))
    assert result.value < 1


@every_solve
def test_a_callback_can_stop_the_solve(solve):
    def raising(result):
        if result.num_steps == 3:
            raise StopIteration
        return 17  # As file.write does.

    for callback in raising, lambda result: result.num_steps == 3:
        result = solve(callback=callback)
        assert (result.num_steps, result.status, result.success) == (3, ab.Status.STOPPED, False)


@every_solve
def test_the_bar_shows_the_loss_and_the_criticality(solve, capsys):
    result = solve(progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith(f"{result.num_steps} steps")
    assert f"loss={result.value:.6g}, criticality={result.criticality:.3g}" in last


def test_ctrl_c_ends_a_long_solve_and_keeps_its_point():
    LONG(max_steps=1)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt, match=r"sys\.last_value\.result") as caught:
            LONG(max_steps=10**6, max_evaluations=10**8)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    result = caught.value.result
    assert result.status == ab.Status.STOPPED
    assert result.value == pytest.approx(float(support.rosenbrock(result.x)), rel=1e-4)


def test_the_start_and_the_bounds_survive_the_stretches():
    x0, upper = jnp.full(20_000, -1.0), jnp.array(2.0)
    ab.minimize(support.rosenbrock, x0, upper=upper, max_steps=2)
    assert (x0.sum(), upper) == (-20_000, 2)


@pytest.mark.parametrize("options", [{"callback": print}, {"progress": True}])
def test_no_solve_can_be_watched_under_jit(options):
    with pytest.raises(TypeError, match="Leave them out"):
        jax.jit(lambda: SOLVES["dense"](**options))()
