"""Statistics, tables, plots and datasets, on made-up results whose truth is known."""

import functools
import pickle
import sys

import jax
import numpy as np
import pytest

import adagb2_jax as ab
from adagb2_jax.seeds import grid as grids

stats = pytest.importorskip("scipy.stats")


def made(final, **more):
    """Runs whose loss goes from 10 to `final` in two records. NaN is a seed that diverged."""
    final = np.asarray(final, float)
    status = np.where(np.isnan(final), ab.Status.NOT_FINITE, ab.Status.MAX_STEPS).astype(np.int32)
    history = {"loss": np.stack([np.full_like(final, 10), final], axis=1), **more}
    seeds = np.arange(len(final), dtype=np.int32)
    return ab.Runs({"w": 1.0 * seeds}, status, 0 * seeds + 5, np.array([0, 5]), history)


def swept(grid, finals):
    return ab.Sweep.of(grids.checked(grid), map(made, finals))


def trials(values):
    """Each record is one trial."""
    seeds = np.ones(len(values), np.int32)
    return ab.Runs(None, seeds, seeds, np.arange(values.shape[1]), {"loss": values})


@pytest.fixture
def study():
    """The loss is least at rate 0.1 for "a" and at 1 for "b". At rate 10, "b" loses two seeds."""
    grid = {"method": ["a", "b"], "rate": [0.01, 0.1, 1, 10]}
    finals = np.outer([5, 1, 2, 400, 9, 4, 3, 0.1], [1.0, 1.2, 0.9, 1.1])
    finals[-1, [0, 3]] = np.nan
    return swept(grid, finals)


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda rng, shape: rng.normal(3, 2, shape), 3),
        (lambda rng, shape: rng.lognormal(0, 1, shape), np.exp(0.5)),
        (lambda rng, shape: -1e200 * rng.lognormal(0, 1, shape), -1e200 * np.exp(0.5)),
    ],
    ids=["normal", "log-normal", "huge and skewed to the left"],
)
def test_intervals_cover_the_truth(draw, truth):
    low, high = trials(draw(np.random.default_rng(0), (32, 1000))).interval("loss")
    assert 0.91 <= np.mean((low < truth) & (truth < high)) <= 0.98


@pytest.mark.parametrize("kind", ["normal", "lognormal"])
def test_paired_intervals_cover_the_truth(kind):
    draw = functools.partial(getattr(np.random.default_rng(1), kind), size=(1000, 32))
    shared, truth = draw(), 0.5 * np.exp(0.5) * (kind == "lognormal")
    pairs = zip(9 * shared + 1.5 * draw(), 9 * shared + draw(), strict=True)
    found = [made(ours).compare(made(theirs), "loss") for ours, theirs in pairs]
    assert 0.91 <= np.mean([each.low < truth < each.high for each in found]) <= 0.98
    # Without the pairing, the shared part alone would make the interval at least 6 wide.
    assert np.median([each.high - each.low for each in found]) < 3


def test_without_skew_the_intervals_are_students():
    ours, theirs = np.array([1.0, 2, 4, 6, 7]), np.array([2.0, 2, 2, 2, 2])
    low, high = made(ours).interval("loss", level=0.8)
    expected = stats.ttest_1samp(ours, 0).confidence_interval(0.8)
    np.testing.assert_allclose([low, high], np.transpose([[10, 10], expected]))
    found = made(ours).compare(made(theirs), "loss")
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    np.testing.assert_allclose(found[:4], [2, *expected, 0.2])
    flipped = made(ours).compare(made(theirs), "loss", maximize=True)
    np.testing.assert_allclose(flipped[:4], [2, *expected, 0.6])
    assert [end[-1] for end in made([1.0]).interval("loss")] == [-np.inf, np.inf]


def test_a_diverged_seed_counts_as_worst_in_a_comparison():
    sound, broken = made(np.full(16, 5.0)), made([np.nan] * 10 + [0.0] * 6)
    assert broken.compare(sound, "loss") == (np.inf, np.inf, np.inf, 6 / 16, (10, 0))
    assert sound.compare(broken, "loss") == (-np.inf, -np.inf, -np.inf, 10 / 16, (0, 10))
    assert broken.compare(sound, "loss", maximize=True)[:4] == (-np.inf, -np.inf, -np.inf, 0)
    # One seed is no evidence that either side diverges more often.
    assert made([np.nan] + [0.0] * 15).compare(sound, "loss")[:3] == (np.inf, -np.inf, np.inf)
    lost = made([np.nan] * 4)
    np.testing.assert_equal(lost.compare(lost, "loss")[:4], (np.nan, -np.inf, np.inf, 0))
    after_the_last_record = made([0.0] * 16)
    after_the_last_record.status[:8] = ab.Status.NOT_FINITE
    assert after_the_last_record.compare(sound, "loss").low == np.inf
    with pytest.warns(RuntimeWarning, match="10 of 16 seeds diverged.*The interval leaves"):
        broken.interval("loss")


def test_best_shows_no_optimism_among_equal_settings():
    finals = np.random.default_rng(2).lognormal(size=(1000, 20, 32))
    study = swept(
        {"trial": range(1000), "name": list("abcdefghijklmnopqrst")}, finals.reshape(-1, 32)
    )
    reported = [runs.mean("loss")[-1] for runs in study.best("loss", over="name")]
    error = 3 * stats.sem(reported)
    assert abs(np.mean(reported) - np.exp(0.5)) < error
    assert finals.mean(axis=2).min(axis=1).mean() < np.exp(0.5) - 5 * error


def test_best_holds_the_other_half_and_never_prefers_divergence(study):
    tuned = study.best("loss", over="rate")
    assert [runs.settings for runs in tuned] == [
        {"method": "a", "rate": 0.1},
        {"method": "b", "rate": 1},
    ]
    np.testing.assert_allclose(tuned.sel(method="b").history["loss"][:, -1], [2.7, 3.3])
    assert tuned.sel(method="b").x["w"].tolist() == [2, 3]
    assert study.best("loss").settings == {"method": "a", "rate": 0.1}
    edges = "best rate is at the edge.*method=a, rate=10; method=b, rate=0.01"
    with pytest.warns(RuntimeWarning, match=edges) as caught:
        study.best("loss", over=["rate"], maximize=True)
    assert caught[0].filename == __file__
    # The first method ignores its rate, and the second ties on the seed that chooses.
    tied = swept({"method": ["a", "b"], "rate": [1.0, 2.0]}, [[1, 2], [1, 2], [1, 2], [1, 3]])
    assert [runs.settings["rate"] for runs in tied.best(over="rate")] == [None, 1]


def test_sel_finds_values_as_users_write_them():
    half = functools.partial(round, ndigits=2)
    grid = {"rate": np.float32([0.1, 1e-9, 3e-9]), "f": [min, half, lambda: 1, lambda: 2]}
    study = swept(grid | {"self": [None, True, 1, [1, 2]]}, np.arange(48.0)[:, None])
    assert study.grid["rate"] == (0.1, 1e-9, 3e-9)
    assert study.sel(rate=0.3 - 0.2, f=half, self=[1, 2]).mean("loss")[-1] == 7
    assert study.sel(self=1).sel(f="<lambda> #3", rate=3e-9).mean("loss")[-1] == 46
    keys = swept({"key": jax.random.split(jax.random.key(0))}, [[1], [2]])
    assert keys.sel(key=keys.grid["key"][1]).mean("loss")[-1] == 2
    part = study.sel(rate=[3e-9, 0.1], f=min, self=True)
    assert (part.grid, [runs.mean("loss")[-1] for runs in part]) == ({"rate": (3e-9, 0.1)}, [33, 1])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.sel(rat=1), KeyError, "'rat' is no setting.*It has: method, rate"),
        (lambda s: s.sel(rate=1).sel(rate=1), KeyError, "'rate' is already fixed"),
        (lambda s: s.sel(rate=0.2), KeyError, "no value 0.2. It has: 0.01, 0.1, 1, 10"),
        (lambda s: s.best("loss", over="noise"), KeyError, "'noise' is no setting"),
        (lambda s: s.best("los"), KeyError, "No curve is named 'los'"),
        (lambda s: s.plot("loss", x="noise"), KeyError, "'noise' is no setting"),
        (lambda s: s.best().compare(s, "loss"), TypeError, "fix every setting"),
        (lambda s: s.best().compare(next(iter(s)), "loss"), ValueError, "has 2 and the other 4"),
        (lambda s: s.best().interval("loss", level=95), ValueError, "level must be in"),
        (lambda s: swept({"a": [1]}, [[1]]).best(), ValueError, "needs two"),
        (lambda s: made([1], x=np.ones((1, 2, 3))).plot("x"), ValueError, "one real number"),
        (lambda s: (r := trials(np.ones((2, 1)))).compare(r, "loss"), ValueError, "that of step 0"),
    ],
)
def test_bad_questions_are_refused(study, call, error, message):
    with pytest.raises(error, match=message):
        call(study)


def test_tables_are_short_and_count_the_diverged(study):
    lines = [line.split() for line in repr(study).splitlines()]
    assert lines[1] == ["method", "rate", "loss", "diverged"]
    assert (lines[3], lines[9]) == (["a", "0.1", "1.05", "0"], ["b", "10", "0.105", "2"])
    assert "2 seeds that diverged, in 1 of the cells" in repr(study)
    assert repr(study.best(over="rate")).splitlines()[3].split() == ["b", "1", "3", "0"]
    runs = study.sel(method="b", rate=10)
    assert "2 of 4 seeds diverged (NOT_FINITE)" in repr(runs)
    assert repr(runs).splitlines()[2].split() == ["loss", "10", "0.105", "0.093", "0.105", "0.117"]
    large = swept({"<b>": range(500)}, [[np.nan if i == 250 else 1] for i in range(500)])
    assert len(repr(large).splitlines()) < 30
    assert "1 of the cells" in repr(large)
    assert "<th>&lt;b&gt;</th>" in large._repr_html_()
    assert "<td>0.105</td>" in runs._repr_html_()
    assert repr(pickle.loads(pickle.dumps(study))) == repr(study)


def test_plots_show_means_bands_and_divergence(study):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    curves, finals, named = figure.subplots(3)
    runs = study.sel(method="a", rate=1)
    assert runs.plot("loss", ax=curves) is curves
    np.testing.assert_allclose(curves.lines[0].get_xydata(), [[0, 10], [5, 2.1]])
    band = curves.collections[0].get_paths()[0].vertices
    ends = band[band[:, 0] == 5, 1]
    np.testing.assert_allclose([ends.min(), ends.max()], np.array(runs.interval("loss"))[:, -1])
    study.sel(method="b").plot("loss", ax=curves)
    assert curves.get_legend().get_texts()[-1].get_text() == "rate=10 (2 of 4 runs diverged)"

    study.plot("loss", x="rate", ax=finals)
    first, _, crosses = finals.lines
    np.testing.assert_allclose(first.get_ydata(), [5.25, 1.05, 2.1, 420])
    assert (crosses.get_marker(), list(crosses.get_xdata())) == ("x", [10])
    assert (finals.get_xscale(), finals.get_yscale(), finals.get_xlabel()) == ("log", "log", "rate")
    swept({"rule": [None, "b"]}, [[1, 2], [np.nan] * 2]).plot("loss", x="rule", ax=named)
    assert [list(line.get_xdata()) for line in named.lines] == [["None", "b"], ["b"]]
    figure.draw_without_rendering()


def test_a_dataset_has_labels_and_goes_to_pandas_and_netcdf(study, tmp_path):
    xarray = pytest.importorskip("xarray")
    data = study.to_xarray()
    assert data["loss"].dims == ("method", "rate", "seed", "step")
    assert data["loss"].sel({"method": "b"}).sel(rate=0.1, seed=1, step=5) == 4.8
    assert data["diverged"].to_series().sum() == 2
    tuned = study.best(over="rate").to_xarray()
    assert (tuned["rate"].values.tolist(), tuned["seed"].values.tolist()) == ([0.1, 1], [2, 3])
    assert study.sel(method="a", rate=1).to_xarray().identical(data.sel({"method": "a", "rate": 1}))

    cells = made([1, 2], x=np.ones((2, 2, 1))), made([3, 4], x=np.ones((2, 2, 3)), step=np.eye(2))
    odd = ab.Sweep.of({"loss": (min, None)}, cells).to_xarray()
    assert odd["loss_"].values.tolist() == ["min", "None"]
    assert odd["x"].count("x_dim_0").max(["seed", "step"]).values.tolist() == [1, 3]
    assert odd["step_"].isnull().all(["seed", "step"]).values.tolist() == [True, False]
    for index, dataset in enumerate([data, tuned, odd]):
        dataset.to_netcdf(tmp_path / f"{index}.nc", engine="scipy")
        assert xarray.load_dataset(tmp_path / f"{index}.nc", engine="scipy").equals(dataset)


def test_without_the_extra_the_error_names_the_command(study, monkeypatch):
    runs = study.best()
    for module, call in [
        ("xarray", study.to_xarray),
        ("matplotlib.pyplot", study.plot),
        ("scipy.stats", lambda: runs.interval("loss")),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=r"pip install 'adagb2-jax\[analysis\]'"):
            call()
    assert "Sweep of 2 method" in repr(study.best(over="rate"))


def test_tables_count_a_metric_that_ends_as_nan_without_divergence():
    history = {"loss": np.ones((3, 2)), "error": np.array([[1, 1], [1, np.nan], [1, np.nan]])}
    status = np.full(3, ab.Status.MAX_STEPS)
    runs = ab.Runs(np.zeros(3), status, np.ones(3), np.arange(2), history)
    assert "error leaves out 2 seeds" in repr(runs)
    assert "error leaves out 4 seeds" in repr(ab.Sweep.of({"rate": (1, 2)}, [runs, runs]))
