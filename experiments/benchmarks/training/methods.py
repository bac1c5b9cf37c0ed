"""The methods on one task: each peer at any setting, and ours as they come."""

import functools
import math
from collections.abc import Sequence

import optax

import adagb2_jax as ab
from experiments.benchmarks.training.runs import Task, Trainer
from experiments.benchmarks.tuning import Outcome, Tuner, geometric_mean
from experiments.peers import optimizers as peers
from experiments.peers.optimizers import Setting
from experiments.saved import Saved

OURS = "steer", "steer, Muon", "autotune"


class Contest:
    """Runs methods on a task. The peers' runs go into `kept`, and ours into `saved`."""

    def __init__(
        self, name: str, task: Task, seeds: Sequence[int], kept: Saved, saved: Saved
    ) -> None:
        self.name, self.task, self._seeds, self._saved = name, task, seeds, saved
        self.trainer = functools.cache(self._trainer)
        self.start = self._checked_start(kept)
        self.peers = Tuner(name, task.num_steps, self._scores, kept)

    def ours(self, method: str, again: bool = False) -> Outcome:
        run = functools.partial(self._scores, method, Setting())
        scores = self._saved.get(f"{self.name}, {method}", run, again)
        return Outcome(geometric_mean(scores), Setting(), scores)

    def _scores(self, method: str, setting: Setting) -> list[float]:
        if method == "Prodigy" and setting.warm_up:
            method = "warmed Prodigy"
        return [self.trainer(method).run(setting, seed) for seed in self._seeds]

    def _checked_start(self, kept: Saved) -> float:
        """The score before training, which shows whether the kept runs are of this very task."""
        trainer = self.trainer("Adam")
        start = trainer.score(*next(trainer.stretches(Setting(), self._seeds[0])))
        if not math.isclose(start, kept.get(f"{self.name}, start", lambda: start), rel_tol=1e-4):
            raise RuntimeError(
                f"{self.name} starts at another loss than in the peers' kept runs, so its model or "
                "its data have changed. Name a new folder with --kept, to run the peers again."
            )
        return start

    def _trainer(self, method: str) -> Trainer:
        task = self.task
        if method not in OURS:
            return Trainer(task, _peer(method, task.weight_decay))
        box = {"lower": task.lower, "upper": task.upper}
        if method == "autotune":
            return Trainer(task, lambda _, decay: ab.autotune(schedule=decay, **box), True)
        direction = peers.muon_at(1.0) if "Muon" in method else None
        if task.weight_decay:
            direction = optax.adamw(1.0, weight_decay=task.weight_decay)
        num_steps = task.num_steps if task.decays else None
        return Trainer(task, lambda *_: ab.steer(direction, num_steps=num_steps, **box))


def _peer(method: str, weight_decay: float) -> peers.Maker:
    if weight_decay:
        decaying = {"Adam": peers.adamw, "schedule-free": peers.schedule_free}
        return functools.partial(decaying[method], weight_decay=weight_decay)
    makers: dict[str, peers.Maker] = {
        "Adam": peers.adam,
        "Muon": peers.muon,
        "Prodigy": peers.prodigy,
        "warmed Prodigy": peers.warmed_prodigy,
        "Mechanic": peers.mechanic,
        "schedule-free": peers.schedule_free,
    }
    return makers[method]
