"""The real models' code, with tiny random weights."""

import jax
import numpy as np
import pytest

for package in "matplotlib", "skimage", "mlxtend", "flax", "huggingface_hub", "tokenizers":
    pytest.importorskip(package)
pytestmark = pytest.mark.lenient

from flax import traverse_util  # noqa: E402

from experiments.applications import fine_tuning  # noqa: E402
from experiments.benchmarks.real_models.__main__ import losses  # noqa: E402
from experiments.benchmarks.training.methods import Contest  # noqa: E402
from experiments.benchmarks.training.runs import Task  # noqa: E402
from experiments.benchmarks.tuning import Tuner, best_rate  # noqa: E402
from experiments.models import gpt, hub, resnet  # noqa: E402
from experiments.saved import Saved  # noqa: E402

TINY = gpt.Gpt(symbols=7, positions=4, width=8, layers=1, heads=2)
COUNTING = gpt.windows_of(np.arange(1000) % 7, 4)


def test_a_contest_tunes_adam_trains_ours_and_resumes(tmp_path):
    def rows(loss, score=TINY.loss):
        task = Task(loss, lambda _: TINY.drawn(0), COUNTING, -4.0, 4.0, 4, 100, score=score)
        files = Saved(tmp_path / "kept.jsonl"), Saved(tmp_path / "ours.jsonl")
        return losses(Contest("gpt", task, [0], *files), ["Adam", "steer"])

    adam, ours = rows(TINY.loss)
    assert float(adam["start"]) == pytest.approx(np.log(7), rel=0.02)
    assert float(adam["held-out loss"]) < 0.1
    assert float(ours["held-out loss"]) < 0.9 * np.log(7)
    assert rows(loss=lambda *_: 1 / 0) == [adam, ours]
    with pytest.raises(RuntimeError, match="--kept"):
        rows(TINY.loss, score=lambda *_: 1.0)


@pytest.mark.parametrize("search", ["best_of_grid", "best_by_coordinates"])
@pytest.mark.parametrize(
    ("method", "best"),
    [
        ("Adam", {"rate": 4e-4, "warm_up": 0, "b2": 0.99}),
        ("Muon", {"rate": 4e-4, "warm_up": 10, "b2": 0.99}),
        ("Prodigy", {"rate": 1e-3, "warm_up": 0}),
        ("Prodigy", {"rate": 1e-5, "warm_up": 10}),
        ("Mechanic", {"rate": 1e-3, "warm_up": 10, "tuner_decay": 0}),
        ("Mechanic", {"rate": 1e-5, "warm_up": 0, "tuner_decay": 1e-2}),
    ],
)
def test_a_peers_best_setting_is_found(tmp_path, search, method, best):
    def run(_, setting):
        misses = sum(getattr(setting, name) != best[name] for name in best.keys() - {"rate"})
        return [1 + misses + abs(np.log(setting.rate / best["rate"]))]

    tuner = Tuner("task", 100, run, Saved(tmp_path / "kept.jsonl"))
    start = [[1e-5, 1e-4, 1e-3]] if search == "best_of_grid" else [1e-4]
    found = getattr(tuner, search)(method, *start)
    assert found.loss < 1 + (np.log(2) / 2 if method in ("Adam", "Muon") else 1e-9)


def test_a_grid_of_rates_is_widened_to_its_best():
    assert best_rate(lambda rate: abs(np.log(rate / 0.03)), 1.0, margin=2) == 2**-5


def test_published_weights_fill_all_but_the_adapters_which_start_as_nothing():
    params, adapted = TINY.drawn(0), TINY.clone(rank=2)
    published = {
        ".".join(["transformer", *layer, "bias" if kind == "bias" else "weight"]): leaf
        for (*layer, kind), leaf in traverse_util.flatten_dict(params).items()
    }
    leaves = map(traverse_util.flatten_dict, (adapted.drawn(1), adapted.loaded(published)))
    merged = traverse_util.unflatten_dict(dict.__or__(*leaves))
    found, expected = jax.jit(adapted.loss)(merged, COUNTING), jax.jit(TINY.loss)(params, COUNTING)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_resnet_that_fails_its_known_output_is_refused(monkeypatch):
    class Zeros:
        def __getitem__(self, _):
            return np.zeros(1)

    monkeypatch.setattr(hub, "weights", lambda _: Zeros())
    monkeypatch.setattr(resnet.ResNet, "apply", lambda *_: np.arange(1000))
    with pytest.raises(RuntimeError, match="espresso for class 999"):
        resnet.resnet18()


def test_fine_tuning_stays_within_its_distance(tmp_path, monkeypatch):
    loaded = gpt.Pretrained(TINY, TINY.drawn(0), [COUNTING, COUNTING[:, ::-1]])
    monkeypatch.setattr(gpt, "distilgpt2", lambda *_: loaded)
    options = ["--distances", "0", "0.01", "inf", "--output", str(tmp_path)]
    start, near, free = fine_tuning.main(options)
    assert start["greatest move"] == 0
    assert near["greatest move"] == pytest.approx(0.01, rel=1e-4)
    assert free["greatest move"] > 0.05
    new, other = "loss on the new text", "loss on the other"
    assert free[new] < near[new] < start[new]
    assert free[other] > near[other]
