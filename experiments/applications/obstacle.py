"""A membrane of random stiffness, under a random load, that must stay above an obstacle.

One shape u serves all scenarios. It minimizes the mean of the integral of
sqrt(1 + a |grad u|^2) - 1 - f u over the unit square, with u = 0 on the edge.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adagb2_jax as ab
from experiments import reporting
from experiments.applications import race
from experiments.applications.contenders import Application, Minimize, Setting

SCENARIOS, MODES = 16, 4


def obstacle(side: int) -> np.ndarray:
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, side + 2)[1:-1]])
    hills = [(0.3, 0.35, 0.15), (0.7, 0.65, 0.08)]
    return np.max([top - 3 * ((x - a) ** 2 + (y - b) ** 2) for a, b, top in hills], axis=0)


def scenarios(side: int, seed: int) -> dict[str, jax.Array]:
    """Smooth random fields: a log-normal stiffness on the cells, a load on the nodes."""
    rng, orders = np.random.default_rng(seed), np.arange(1, MODES + 1)

    def field(points: int) -> np.ndarray:
        waves = np.cos(np.pi * orders[:, None] * np.linspace(0, 1, points)) / orders[:, None]
        return waves.T @ rng.normal(size=(SCENARIOS, MODES, MODES)) @ waves

    return {"stiffness": jnp.exp(field(side + 1)), "load": jnp.asarray(field(side) - 1)}


def energy(u: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    """The integral, in units of one cell's area."""
    cells, padded = u.shape[0] + 1, jnp.pad(u, 1)
    squared_slope = cells**2 * (jnp.diff(padded[:, :-1], axis=0) ** 2 + jnp.diff(padded[:-1]) ** 2)
    stretch = data["stiffness"] * squared_slope[None]
    area = jnp.sqrt(1 + stretch) - 1
    return (jnp.sum(area) - jnp.sum(data["load"] * u[None])) / len(area)


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, "applications")
    parser.add_argument("--side", type=int, default=100, help="grid points a side; up to 1000")
    parser.add_argument("--no-race", action="store_true", help="only solve, and draw the result")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    side, floor = options.side, obstacle(options.side)
    start, data = jnp.maximum(floor, 0), scenarios(side, race.SEEDS[0])

    def criticality(u: jax.Array, data: Any) -> jax.Array:
        """The root mean square of the force that the obstacle does not balance."""
        return ab.criticality(u, jax.grad(energy)(u, data), floor) / side

    tol = 1e-6
    result = ab.minimize(energy, start, lower=floor, args=(data,), tol=tol * side)
    print(f"{result.message} {result.num_steps} steps, {result.num_evaluations} evaluations.")

    figure, panels = reporting.new_figure(columns=1 if options.no_race else 2)
    picture = panels[0].imshow(result.x, origin="lower", extent=(0, 1, 0, 1))
    panels[0].contour(result.x <= floor, [0.5], colors="white", extent=(0, 1, 0, 1))
    panels[0].set(xlabel="x", ylabel="y", title="the membrane, and where it touches")
    figure.colorbar(picture, label="height")
    if not options.no_race:
        application = Application(
            instance=functools.cache(lambda seed: (start, scenarios(side, seed))),
            loss=energy,
            lower=floor,
            upper=None,
            error_name="criticality",
            error=criticality,
            target=tol,
            quality_name="energy",
            quality=lambda u, data: energy(u, data) / (side + 1) ** 2,
        )
        contenders = race.peers(
            race.grid_with_horizons(8000, [3e-3, 1e-2, 1e-3, 3e-2, 3e-4]),
            race.grid(4000, [1e-4, 1e-3, 1e-2]),
            3000,
        )
        ours = Minimize(tol * side, [Setting(5000)])
        race.race(application, [ours, *contenders], panels[1], options.output / "obstacle.csv")
    reporting.save_figure(figure, options.output / "obstacle.png")


if __name__ == "__main__":
    main()
