"""A physics-informed network finds the coefficients of an oscillator from noisy readings.

The equation is u'' + c u' + k u + b u^3 = 0. Physics says that the damping c, the stiffness k and
the hardening b are not negative. The true spring is linear, so b belongs on its bound, and noise
can push it below. The usual penalty on negative values lets it get there.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.applications import race
from experiments.applications.contenders import Application, Minimize, Optax, Setting

TRUE_COEFFICIENTS = np.array([0.4, 4.0, 0.0])
DURATION, READINGS, NOISE, WIDTH = 5.0, 40, 0.02, 16
TIMES = np.linspace(0, DURATION, 64)
LOWER = ab.by_path({"coefficients": 0.0})


def true_motion(t: np.ndarray) -> np.ndarray:
    damping, stiffness, _ = TRUE_COEFFICIENTS
    return np.exp(-damping * t / 2) * np.cos(np.sqrt(stiffness - damping**2 / 4) * t)


@functools.cache
def instance(seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    layers = [
        (rng.normal(size=shape) / shape[0] ** 0.5, rng.normal(size=shape[1]) / 2)
        for shape in [(1, WIDTH), (WIDTH, WIDTH), (WIDTH, 1)]
    ]
    t = rng.uniform(0, DURATION, READINGS)
    readings = t, true_motion(t) + NOISE * rng.normal(size=READINGS)
    return jax.tree.map(jnp.asarray, ({"layers": layers, "coefficients": np.ones(3)}, readings))


def motion(params: Any, t: Any) -> jax.Array:
    signal = (t - DURATION / 2)[:, None]
    for weights, bias in params["layers"][:-1]:
        signal = jnp.tanh(signal @ weights + bias[None])
    weights, bias = params["layers"][-1]
    return (signal @ weights + bias[None])[:, 0]


def residuals(params: Any, readings: Any) -> jax.Array:
    def with_velocity(t: Any) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(functools.partial(motion, params), (t,), (jnp.ones_like(t),))

    (u, velocity), (_, acceleration) = jax.jvp(with_velocity, (TIMES,), (np.ones_like(TIMES),))
    damping, stiffness, hardening = params["coefficients"]
    physics = acceleration + damping * velocity + stiffness * u + hardening * u**3
    misfit = motion(params, readings[0]) - readings[1]
    return jnp.concatenate([misfit / READINGS**0.5, 0.3 * physics / len(TIMES) ** 0.5])


def loss(params: Any, readings: Any) -> jax.Array:
    return jnp.sum(residuals(params, readings) ** 2)


def penalized(weight: float, params: Any, readings: Any) -> jax.Array:
    return loss(params, readings) + weight * jnp.sum(jnp.minimum(params["coefficients"], 0) ** 2)


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, "applications")
    parser.add_argument("--no-race", action="store_true", help="only solve, and draw the result")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    start, readings = instance(race.SEEDS[0])

    # A network has no sharp minimum to converge to, so the budget ends this run.
    result = ab.minimize(loss, start, lower=LOWER, args=(readings,), max_evaluations=5000)
    print(f"c, k, b = {result.x['coefficients'].round(3)}, truly {TRUE_COEFFICIENTS}")

    figure, panels = reporting.new_figure(columns=1 if options.no_race else 2)
    panels[0].plot(*readings, ".", color="gray", label="readings")
    panels[0].plot(TIMES, true_motion(TIMES), "k:", label="true motion")
    panels[0].plot(TIMES, motion(result.x, TIMES), label="network")
    panels[0].set(xlabel="time", ylabel="displacement")
    panels[0].legend()
    if not options.no_race:
        application = Application(
            instance=instance,
            loss=loss,
            lower=LOWER,
            upper=None,
            error_name="loss",
            error=loss,
            target=None,
            quality_name="coefficient error",
            quality=lambda params, _: jnp.linalg.norm(params["coefficients"] - TRUE_COEFFICIENTS),
        )
        adam = race.grid(10_000, [1e-3, 3e-3, 1e-2, 3e-2, 1e-1])
        warmed = race.with_warm_ups(adam)
        contenders = [
            Minimize(0.0, [Setting(5000)]),
            *race.peers(adam, race.grid(10_000, [1e-2, 3e-2, 1e-1, 3e-1]), 5000),
            *(
                Optax(
                    f"Adam, penalty {w:g}", optax.adam, warmed, loss=functools.partial(penalized, w)
                )
                for w in (0.01, 100.0)
            ),
        ]
        race.race(application, contenders, panels[1], options.output / "pinn.csv")
    reporting.save_figure(figure, options.output / "pinn.png")


if __name__ == "__main__":
    main()
