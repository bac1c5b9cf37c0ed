"""What the user sees of a solve outside `jit`: a callback, a progress bar, and Ctrl-C."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tqdm

from adagb2_jax.problem import Problem
from adagb2_jax.settings import check_callable
from adagb2_jax.solving.result import Result


@dataclasses.dataclass(frozen=True)
class Monitor:
    callback: Callable[[Result], Any] | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.callback is not None:
            check_callable("callback", self.callback, "of the result so far")

    def refuse_if_wanted(self) -> None:
        if self.callback is not None or self.progress:
            raise TypeError(
                "callback and progress need a solve that Python can look at, which one under "
                "jit, vmap or grad, or over several processes, is not. Leave them out there; "
                "jax.debug.print in the loss still works."
            )

    @contextlib.contextmanager
    def watching(self, problem: Problem) -> Iterator[Callable[[Result], bool]]:
        """Yields a function that takes each result so far, and says whether to stop there."""
        latest: Result | None = None

        def says_stop(result: Result) -> bool:
            nonlocal latest
            last, latest = latest, result._replace(x=problem.whole(result.x))
            if bar is not None:
                figures = f"loss={result.value:.6g}, criticality={result.criticality:.3g}"
                bar.set_postfix_str(figures, refresh=False)
                bar.update(int(result.num_steps) - bar.n)
            if self.callback is None or int(result.num_steps) == (last.num_steps if last else 0):
                return False
            try:
                answer = self.callback(latest)
            except StopIteration:
                return True
            # Only a truth value counts, so that a callback may end in `file.write` or the like.
            return getattr(answer, "dtype", type(answer)) in (bool, np.bool_) and bool(answer)

        try:
            with tqdm.tqdm(unit=" steps") if self.progress else contextlib.nullcontext() as bar:
                yield says_stop
        except KeyboardInterrupt as interrupt:
            if latest is not None:
                attach(interrupt, latest, float(latest.value))
            raise


def attach(interrupt: KeyboardInterrupt, result: Any, loss: float) -> None:
    interrupt.result = result  # type: ignore[attr-defined]
    interrupt.add_note(
        f"The solve stopped at a loss of {loss:.6g}. Its result so far is this exception's "
        ".result; at a prompt, sys.last_value.result."
    )
