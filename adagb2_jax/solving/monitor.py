"""The host's side of a solve outside `jit`: a callback, a progress bar, and Ctrl-C.

A compiled loop cannot be interrupted, so the solve runs in stretches of a fraction of a second.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tqdm

from adagb2_jax.problem.status import Status
from adagb2_jax.settings import check_callable
from adagb2_jax.solving.result import Result

_SECONDS_A_STRETCH, _MOST_GROWTH = 0.2, 16
# What a CPU reads and writes in the time of a stretch, at the least.
_ENTRIES_A_STRETCH = 2**25


@dataclasses.dataclass
class Pace:
    """How many evaluations a stretch may begin steps for. It follows the speed that is seen."""

    evaluations: float
    is_fixed: bool

    def pause_after(self, done: Any) -> np.ndarray:
        """The count of evaluations at which to pause."""
        return np.asarray(min(int(done) + max(self.evaluations, 1), 2**31 - 1), np.int32)

    def observe(self, evaluations: int, seconds: float) -> None:
        if not self.is_fixed:
            growth = min(_SECONDS_A_STRETCH / max(seconds, 1e-9), _MOST_GROWTH)
            self.evaluations = growth * max(evaluations, min(self.evaluations, 1))


@dataclasses.dataclass(frozen=True)
class Watch:
    callback: Callable[[Result], Any] | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.callback is not None:
            check_callable("callback", self.callback, "of the result so far")

    @property
    def is_wanted(self) -> bool:
        return self.callback is not None or bool(self.progress)

    def refuse_if_wanted(self) -> None:
        if self.is_wanted:
            raise TypeError(
                "callback and progress need a solve that Python can look at, which one under "
                "jit, vmap or grad, or over several processes, is not. Leave them out there; "
                "jax.debug.print in the loss still works."
            )

    def follow(
        self,
        stretches: Callable[[Pace], Iterator[Result]],
        entries_an_evaluation: float,
        shown: Callable[[Result], Result],
    ) -> Result:
        """The last result. All before it are `STOPPED`, and the user sees them as `shown`."""
        is_stepping = self.callback is not None
        pace = Pace(1 if is_stepping else _ENTRIES_A_STRETCH / entries_an_evaluation, is_stepping)
        latest, steps, evaluations = None, 0, 0
        try:
            with tqdm.tqdm(unit=" steps") if self.progress else contextlib.nullcontext() as bar:
                began = time.monotonic()
                for latest in stretches(pace):
                    steps, before = int(latest.num_steps), steps
                    evaluations, spent = int(latest.num_evaluations), evaluations
                    pace.observe(evaluations - spent, time.monotonic() - began)
                    if bar is not None:
                        _show(bar, latest, steps - before)
                    if is_stepping and steps > before and self._says_stop(shown(latest)):
                        break
                    began = time.monotonic()
        except KeyboardInterrupt as interrupt:
            if latest is not None:
                attach(interrupt, shown(latest), float(latest.value))
            raise
        assert latest is not None
        return latest

    def _says_stop(self, result: Result) -> bool:
        """Only a truth value counts, so that `file.write` and the like can end a callback."""
        assert self.callback is not None
        try:
            answer = self.callback(result)
        except StopIteration:
            return True
        return (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and bool(
            answer
        )


def attach(interrupt: KeyboardInterrupt, result: Any, loss: float) -> None:
    interrupt.result = result  # type: ignore[attr-defined]
    interrupt.add_note(
        f"The solve stopped at a loss of {loss:.6g}. Its result so far is this exception's "
        ".result; at a prompt, sys.last_value.result."
    )


def is_over(result: Result) -> bool:
    return int(result.status) != Status.STOPPED


def _show(bar: Any, result: Result, steps: int) -> None:
    loss, criticality = float(result.value), float(result.criticality)
    bar.set_postfix_str(f"loss={loss:.6g}, criticality={criticality:.3g}", refresh=False)
    bar.update(steps)
