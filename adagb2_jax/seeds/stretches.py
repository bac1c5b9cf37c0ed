"""The host's loop over stretches of steps, with its progress bar, its saves and Ctrl-C."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

import jax
import tqdm

from adagb2_jax.seeds.checkpoint.file import Checkpoint
from adagb2_jax.seeds.ensemble import Ensemble, Progress

_SECONDS_A_STRETCH = 1.0
_LEAST_SECONDS_BETWEEN_SAVES = 5.0


def run(ensemble: Ensemble, num_steps: int, file: Checkpoint | None, show_bar: bool) -> Progress:
    done = ensemble.start()
    if file is not None:
        done = file.resume(done, num_steps)
    placement, is_alone = ensemble.placement, len(ensemble.placement.processes) == 1
    stretch, stops, next_save = 4, 0, time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES
    hidden = not show_bar or jax.process_index() != 0
    bar = tqdm.tqdm(total=num_steps, initial=done.step, unit="step", delay=3, disable=hidden)
    with bar, _holding_interrupts(not is_alone) as interrupt:
        try:
            while done.step < num_steps and not stops:
                began, before = time.monotonic(), done.step
                done = ensemble.advance(done, min(stretch, num_steps - before))
                now = time.monotonic()
                bar.update(done.step - before)
                growth = min(_SECONDS_A_STRETCH / max(now - began, 1e-6), 64)
                stretch = min(math.ceil((done.step - before) * growth), num_steps)
                # Processes must make the same calls in the same order, whatever their clocks say.
                votes = stretch, now >= next_save, interrupt.is_set()
                stretch, is_due, stops = placement.greatest(*votes)
                if file is not None and is_due:
                    file.save(done)
                    # However large the file, saving takes at most a tenth of the time.
                    took = time.monotonic() - now
                    next_save = now + max(_LEAST_SECONDS_BETWEEN_SAVES, 10 * took)
        finally:
            # A process that has failed alone cannot save, since it needs the seeds of the others.
            if file is not None and (is_alone or stops or done.step == num_steps):
                file.save(done)
    if any(placement.greatest(stops or interrupt.is_set())):
        raise KeyboardInterrupt
    return done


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
