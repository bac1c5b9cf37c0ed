"""The methods on one task: each peer at the best setting of its grid, and ours as they come."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import adagb2_jax as ab
from experiments.benchmarks.training.runs import Task, Trainer, best_rate, geometric_mean
from experiments.peers import optimizers as peers
from experiments.peers.optimizers import Setting
from experiments.saved import Saved

OURS = "steer", "steer, no value_fn", "steer, Muon", "autotune"
_PEERS: dict[str, peers.Maker] = {
    "Adam": peers.adam,
    "Muon": peers.muon,
    "Prodigy": peers.prodigy,
    "warmed Prodigy": peers.warmed_prodigy,
    "Mechanic": peers.mechanic,
    "schedule-free": peers.schedule_free,
}


class Outcome(NamedTuple):
    """The score, as a geometric mean over the seeds, and the setting that gave it."""

    loss: float
    setting: Setting


class Contest:
    """Runs methods on a task, and saves each run. Those of `again` are not taken from the file."""

    def __init__(
        self, name: str, task: Task, seeds: Sequence[int], saved: Saved, again: Sequence[str] = ()
    ) -> None:
        self.name, self.task, self._seeds, self._saved, self._again = (
            name,
            task,
            seeds,
            saved,
            again,
        )
        self.trainer = functools.cache(self._trainer)

    def outcome(self, method: str, steps: int, setting: Setting = Setting()) -> Outcome:  # noqa: B008
        def loss(seed: int) -> float:
            key = f"{self.name}, {steps} steps, {method} at {setting.rate:.4g}, "
            key += f"warm-up {setting.warm_up:g}, seed {seed}"
            run = functools.partial(self.trainer(method).run, setting, seed, steps)
            return self._saved.get(key, run, again=method in self._again)

        return Outcome(geometric_mean([loss(seed) for seed in self._seeds]), setting)

    def best_of(self, method: str, steps: int, settings: Iterable[Setting]) -> Outcome:
        return min(self.outcome(method, steps, setting) for setting in settings)

    def tuned(self, method: str, steps: int, start: Setting, margin: int) -> Outcome:
        def at(rate: float) -> Outcome:
            return self.outcome(method, steps, start._replace(rate=rate))

        return at(best_rate(lambda rate: at(rate).loss, start.rate, margin))

    def _trainer(self, method: str) -> Trainer:
        if method in _PEERS:
            return Trainer(self.task, _PEERS[method])
        factory = ab.autotune if method == "autotune" else ab.steer
        direction = peers.muon_at(1.0) if "Muon" in method else None
        box = {"lower": self.task.lower, "upper": self.task.upper}
        return Trainer(
            self.task,
            lambda _, decay: factory(direction, schedule=decay, **box),
            gives_value_fn="no value_fn" not in method,
        )
