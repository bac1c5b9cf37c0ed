"""The quickstart and the applications run, at small sizes, and the race is judged rightly."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab

for package in "matplotlib", "sklearn", "skimage", "mlxtend", "flax":
    pytest.importorskip(package)
pytestmark = pytest.mark.lenient


@pytest.fixture(autouse=True)
def restore_precision():
    yield
    jax.config.update("jax_enable_x64", False)


def test_quickstart_learns_within_its_bounds(tmp_path):
    from experiments import quickstart

    options = ["--seeds", "4", "--steps", "150", "--rates", "0.03", "0.3"]
    rows = quickstart.main([*options, "--output", str(tmp_path)])
    assert rows[0]["training loss"] < rows[1]["training loss"]
    for row in rows:
        assert row["test accuracy"] > 0.8
        assert 0 <= row["least weight"] < row["greatest weight"] <= 2
    assert (tmp_path / "digits.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("obstacle", ["--side", "16"], "at most tol"),
        ("deblurring", ["--side", "24"], "at most tol"),
        ("mnist", [], "Test accuracy 0.9"),
    ],
)
def test_an_application_solves_its_problem(tmp_path, capsys, name, options, expected):
    module = pytest.importorskip(f"experiments.applications.{name}")
    module.main([*options, "--no-race", "--output", str(tmp_path)])
    assert expected in capsys.readouterr().out
    assert (tmp_path / f"{name}.png").exists()


def test_the_networks_physics_vanishes_on_the_true_motion(x64, monkeypatch):
    from experiments.applications import pinn

    def exact(_, t):
        return jnp.exp(-0.2 * t) * jnp.cos(np.sqrt(4 - 0.04) * t)

    monkeypatch.setattr(pinn, "motion", exact)
    t = np.linspace(0, 5, pinn.READINGS)
    loss = functools.partial(pinn.loss, readings=(t, pinn.true_motion(t)))
    assert loss({"coefficients": pinn.TRUE_COEFFICIENTS}) < 1e-25
    assert loss({"coefficients": pinn.TRUE_COEFFICIENTS + 0.1}) > 1e-4


def test_a_race_tunes_its_peers_and_sees_violations(tmp_path, x64):
    import optax

    from experiments import reporting
    from experiments.applications import contenders, race

    def loss(x, target):
        return jnp.sum((x - target) ** 2)

    application = contenders.Application(
        instance=lambda seed: (jnp.ones(2), jnp.array([-1.0, seed + 2])),
        loss=loss,
        lower=0.0,
        upper=None,
        error_name="criticality",
        error=lambda x, target: ab.criticality(x, jax.grad(loss)(x, target), 0.0),
        target=1e-3,
        quality_name="loss",
        quality=loss,
    )
    rates = race.grid(300, [1e-6, 0.3])
    unprojected = contenders.Optax("free", optax.sgd, [contenders.Setting(100, 0.3)])
    entrants = [*race.peers(rates, rates[:1], 50), unprojected]
    axes = reporting.new_figure()[1][0]
    adam, adagrad, scipy, _, free = race.race(application, entrants, axes, tmp_path / "race.csv")
    assert (adam["tuned rate"].rate, adam["worst violation"]) == (0.3, 0)
    assert adagrad["evaluations"] == "> 300"
    assert scipy["loss"] == pytest.approx(1)
    assert free["worst violation"] == pytest.approx(1)


def test_a_grid_widens_until_its_best_is_inside(monkeypatch):
    from experiments.applications import contenders, race

    tried = []

    def run(_, application, setting, seed):
        tried.append(setting)
        curve = contenders.Curve(application, None)
        distance = np.log(setting.rate / 0.01) ** 2 + np.log(setting.steps / 200) ** 2
        curve.seconds, curve.evaluations, curve.errors = [1.0], [100 + distance], [0.0]
        return curve

    monkeypatch.setattr(contenders.Optax, "run", run)
    application = types.SimpleNamespace(target=1e-3)

    def tune(rate):
        first = [contenders.Setting(100, rate, True)]
        return race.tune(application, contenders.Optax("any", None, first, widens=True))

    (best,) = tune(1.0)
    assert (best.rate, best.steps) == (0.01, 200)
    rates, horizons = {each.rate for each in tried}, {each.steps for each in tried}
    assert min(rates) < best.rate
    assert max(horizons) > best.steps
    assert len(tried) == len(rates) * len(horizons)
    with pytest.raises(RuntimeError, match="still at the edge"):
        tune(1e9)
