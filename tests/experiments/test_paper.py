"""Small seeded versions of the paper's experiments.

The bounds are too loose to catch a wrong algorithm, so these also test rates and levels that
follow from the problems themselves.
"""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest

pytest.importorskip("matplotlib")

from experiments.paper import __main__ as command
from experiments.paper import appendix, complexity, counterexample, plateau, rate, scenarios
from experiments.paper.faults import Faults
from experiments.paper.problems import RIPPLES, SIZE, TAIL

pytestmark = pytest.mark.usefixtures("x64")

# One size for all, so that they share their compiled loops.
SMALL = {"num_seeds": 32, "num_steps": 600}


@pytest.fixture(autouse=True)
def quick_compilation():
    """At this size, nearly all the time would go to XLA's optimizations."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def checked(findings):
    """The rows of the summary by their first entry, once every claim is seen to hold."""
    assert findings.claims
    assert [claim for claim in findings.claims if not claim["holds"]] == []
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in findings.figure.axes)
    return {next(iter(row.values())): row for row in findings.summary}


@pytest.mark.parametrize(("problem", "steepest"), [(RIPPLES, np.pi / 2), (TAIL, 0.0)])
def test_the_constants_are_those_of_the_problems(problem, steepest):
    @jax.jit
    @jax.vmap
    def measure(x):
        return problem.loss(x), jax.grad(problem.loss)(x), jax.hessian(problem.loss)(x)

    points = np.r_[np.full((1, SIZE), steepest), np.random.default_rng(0).normal(0, 2, (500, SIZE))]
    values, grads, hessians = measure(jnp.asarray(points))
    eigenvalues = np.linalg.eigvalsh(hessians)
    assert values.min() >= 0
    assert eigenvalues.min() < -0.5
    assert np.abs(eigenvalues).max() == pytest.approx(problem.lipschitz)
    assert np.linalg.norm(grads, axis=1).max() < problem.largest_gradient


def test_rate():
    rows = checked(rate.run(**SMALL))
    for oracle in rate.ORACLES:
        first, second = (rows[f"ripples, {oracle}, {model}"] for model in ["B = 0", "Hessian"])
        # Linear convergence makes the sum finite, so the average falls like 1 / k.
        assert first["exponent"] == pytest.approx(-1, abs=0.05)
        assert second["exponent"] == pytest.approx(-1, abs=0.05)
        assert second["last average"] < first["last average"] / 2
        assert -11 / 21 < rows[f"tail, {oracle}, B = 0"]["exponent"] < -0.4


def test_scenarios():
    rows = checked(scenarios.run(**SMALL))
    for case in ["coherent", "controlled", "probabilistic"]:
        assert rows[case]["exponent"] < -0.9
    assert rows["general"]["last average"] == pytest.approx(
        rows["general"]["last average error"], rel=0.2
    )


def test_plateau():
    rows = checked(plateau.run(**SMALL))
    for level in plateau.LEVELS:
        # At rest G is minus the bias in each free entry, and about 7 in 10 are free.
        assert 0.7 < rows[f"bias {level:g}"]["late Xi / RMSE"] < 1
        assert rows[f"bias {level:g}"]["late d / RMSE"] < 0.05
        assert 0.5 < rows[f"noise {level:g}"]["late d / RMSE"] < 3
    # Steps that shrink like k^(-1/2) leave a spread like k^(-1/4).
    assert rows["noise 1"]["exponent"] == pytest.approx(-0.25, abs=0.08)


def test_counterexample():
    findings = counterexample.run(num_steps=40)
    for row in checked(findings).values():
        assert row["simulated"] < 0.06
    exact, simulated = (
        {(p["panel"], p["x"]): p["y"] for p in findings.points if p["curve"] == name}
        for name in [r"$E|\Xi_k|$, exact", r"$E|\Xi_k|$, simulated"]
    )
    assert simulated == pytest.approx({place: exact[place] for place in simulated}, rel=0.05)


def test_complexity():
    rows = checked(complexity.run(**SMALL, tolerances=(0.4, 0.15)))
    growth = np.log(rows[0.15]["measured k"] / rows[0.4]["measured k"]) / np.log(0.4 / 0.15)
    assert growth == pytest.approx(2, abs=0.2)


def test_appendix():
    for p, row in checked(appendix.run(**SMALL)).items():
        assert row["exponent of Q"] == pytest.approx(-p, abs=0.15)
        assert row["exponent of the average"] == pytest.approx(-appendix.noise_decay(p), abs=0.12)


def test_sampling():
    pytest.importorskip("sklearn")
    from experiments.paper import sampling

    rows = checked(sampling.run(num_seeds=4, passes=10, only=("adaptive",)))
    assert rows["adaptive"]["at the end"] < rows["adaptive"]["Xi after 2 passes"] * 0.7


def test_the_command_writes_its_files_and_fails_on_a_false_claim(tmp_path, monkeypatch):
    small = complexity.run
    monkeypatch.setattr(complexity, "run", lambda: small(**SMALL, tolerances=(0.4, 0.2)))
    arguments = ["--only", "complexity", "--output", str(tmp_path)]
    command.main(arguments)
    assert (tmp_path / "paper_complexity.png").stat().st_size > 0
    assert (tmp_path / "complexity_points.csv").stat().st_size > 0

    monkeypatch.setattr(complexity, "CONTROLLED", Faults(bias=1.0))
    with pytest.raises(SystemExit, match="1"):
        command.main(arguments)
    with (tmp_path / "complexity_claims.csv").open() as file:
        assert {row["claim"]: row["holds"] for row in csv.DictReader(file)}[
            "kappa_gg <= 2"
        ] == "False"
