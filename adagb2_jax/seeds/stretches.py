"""The host's loop over stretches of steps, with its progress bar, its saves and Ctrl-C."""

import contextlib
import dataclasses
import math
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import tqdm

from adagb2_jax.seeds.checkpoint.file import Checkpoint
from adagb2_jax.seeds.ensemble import Chunk, Ensemble, Outcome
from adagb2_jax.seeds.plan import Plan

_SECONDS_A_STRETCH = 1.0
_LEAST_SECONDS_BETWEEN_SAVES = 5.0


def run(ensembles: Sequence[Ensemble], file: Checkpoint | None, show_bar: bool) -> list[Outcome]:
    """Takes all steps of all runs, and fills in each ensemble's history.

    A file holds every run at one step, so with a file the chunks take turns. Without one, each
    chunk runs to its end and its state is dropped, so that memory does not follow their number.
    """
    plan = ensembles[0].plan
    saved = None if file is None else file.resume()
    outcomes: dict[Ensemble, Any] = dict.fromkeys(ensembles)
    hidden = not show_bar or jax.process_index() != 0
    first = 0 if saved is None else saved[0].step
    bar = tqdm.tqdm(total=plan.num_steps, initial=first, unit="step", delay=3, disable=hidden)
    with bar, _holding_interrupts(len(plan.placement.processes) > 1) as interrupt:
        loop = _Loop(plan, file, bar, interrupt, sum(math.prod(e.shape) for e in ensembles))
        alone = ([e.start(place)] for e in ensembles for place in e.places())
        for chunks in alone if saved is None else [saved]:
            loop.finish(chunks)
            while chunks:
                ensemble, place, _, runs = chunks.pop()
                outcomes[ensemble] = ensemble.gather(
                    [(place, Outcome.of(runs))], outcomes[ensemble]
                )
    if any(plan.placement.greatest(interrupt.is_set())):
        raise KeyboardInterrupt
    return list(outcomes.values())


@dataclasses.dataclass
class _Loop:
    """What the loop keeps from one chunk to the next.

    Attributes:
        work: the steps taken so far, summed over the runs. The bar shows their mean.
        stretches: for each ensemble, the steps that a stretch has time for.
    """

    plan: Plan
    file: Checkpoint | None
    bar: tqdm.tqdm
    interrupt: threading.Event
    num_runs: int
    work: int = 0
    stretches: dict[Ensemble, int] = dataclasses.field(default_factory=dict)

    def finish(self, chunks: list[Chunk]) -> None:
        """Replaces the chunks, which are all at one step, by the same at the last step."""
        plan, file, leader = self.plan, self.file, chunks[0].ensemble
        # Chunks that take turns travel to the devices and back, which longer stretches make up for.
        seconds = _SECONDS_A_STRETCH * min(len(chunks), 5)
        stops, next_save = 0, time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES
        try:
            while (before := chunks[0].step) < plan.num_steps and not stops:
                began = time.monotonic()
                end = min(before + self.stretches.get(leader, 4), plan.farthest(before))
                moved = (chunk.ensemble.advance(chunk, end) for chunk in chunks)
                chunks[:] = [chunk.on_host() if len(chunks) > 1 else chunk for chunk in moved]
                now = time.monotonic()
                self._show(chunks, end - before)
                growth = min(seconds / max(now - began, 1e-6), 64)
                stretch = min(math.ceil((end - before) * growth), plan.num_steps)
                # Processes must make the same calls in the same order, whatever their clocks say.
                votes = stretch, now >= next_save, self.interrupt.is_set()
                self.stretches[leader], is_due, stops = plan.placement.greatest(*votes)
                if file is not None and is_due:
                    file.save(chunks)
                    # However large the file, saving takes at most a tenth of the time.
                    took = time.monotonic() - now
                    next_save = now + max(_LEAST_SECONDS_BETWEEN_SAVES, 10 * took)
        finally:
            # A process that has failed alone cannot save, since it needs the seeds of the others.
            is_alone = len(plan.placement.processes) == 1
            if file is not None and (is_alone or stops or chunks[0].step == plan.num_steps):
                file.save(chunks)
        if stops:
            raise KeyboardInterrupt

    def _show(self, chunks: list[Chunk], steps: int) -> None:
        shown = self.work // self.num_runs
        self.work += steps * sum(math.prod(a.stop - a.start for a in c.place) for c in chunks)
        self.bar.update(self.work // self.num_runs - shown)


@contextlib.contextmanager
def _holding_interrupts(is_wanted: bool) -> Iterator[threading.Event]:
    """Notes the first Ctrl-C in the event, so that all processes can stop at the same step."""
    interrupt, usual = threading.Event(), signal.default_int_handler

    def note(*_: object) -> None:
        interrupt.set()
        signal.signal(signal.SIGINT, usual)

    is_wanted &= threading.current_thread() is threading.main_thread()
    if is_wanted := is_wanted and signal.getsignal(signal.SIGINT) is usual:
        signal.signal(signal.SIGINT, note)
    try:
        yield interrupt
    finally:
        if is_wanted:
            signal.signal(signal.SIGINT, usual)
