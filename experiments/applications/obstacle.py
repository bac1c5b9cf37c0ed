"""A membrane of random stiffness, under a random load, that must stay above an obstacle.

One shape u serves all scenarios. It minimizes the mean of the integral of
sqrt(1 + a |grad u|^2) - 1 - f u over the unit square, with u = 0 on the edge.
"""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments import reporting
from experiments.applications import race
from experiments.applications.contenders import Application, Minimize, Optax, Setting
from experiments.benchmarks import timing

SCENARIOS, MODES, COARSEST, TOL = 16, 4, 64, 1e-6


@functools.cache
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


def poisson_solve(_: jax.Array, force: jax.Array, *args: Any) -> jax.Array:
    """The preconditioner: the inverse Laplacian by sine transforms, weighted by the stiffness."""
    angles = np.pi * np.arange(1, len(force) + 1) / (len(force) + 1)
    sines = np.sin(np.outer(np.arange(1, len(force) + 1), angles)).astype(np.float32)
    squares = (1 - np.cos(angles)).astype(np.float32)
    weights = jax.lax.rsqrt(jnp.mean(args[0]["stiffness"], axis=0)[1:, 1:])
    # Single precision is enough for it, and takes half the time.
    waves = sines @ (weights * force).astype(np.float32) @ sines
    return (
        2
        * weights
        * (sines @ (waves / np.add.outer(squares, squares)) @ sines)
        / (len(force) + 1) ** 4
    )


def solve(data: dict[str, jax.Array], cold: bool = False) -> ab.Result:
    side = data["load"].shape[-1]
    return ab.minimize(
        energy,
        first_shape(data, cold),
        lower=obstacle(side),
        args=(data,),
        tol=TOL * side,
        preconditioner=poisson_solve,
    )


def first_shape(data: dict[str, jax.Array], cold: bool = False) -> jax.Array:
    """The solution on a coarser grid, unless `cold`.

    Its contact region is nearly right, and each step can shrink that by one point only.
    """
    side = data["load"].shape[-1]
    if cold or side <= COARSEST:
        return jnp.maximum(obstacle(side), 0)
    coarse = {name: resampled(field, field.shape[-1] - side // 2) for name, field in data.items()}
    return resampled(jnp.pad(solve(coarse).x, 1), side + 2)[1:-1, 1:-1]


@functools.partial(jax.jit, static_argnums=1)
def resampled(field: jax.Array, points: int) -> jax.Array:
    """Linear interpolation in the last two axes, from edge to edge."""
    places = np.linspace(0, field.shape[-1] - 1, points)
    below = np.minimum(places.astype(int), field.shape[-1] - 2)
    for _ in range(2):
        share = jnp.broadcast_to(places - below, (*field.shape[:-1], points))
        field = ((1 - share) * field[..., below] + share * field[..., below + 1]).swapaxes(-1, -2)
    return field


def _report_cost(data: dict[str, jax.Array], cold: bool) -> None:
    import resource  # Windows has none.

    seconds = timing.seconds(lambda: solve(data, cold))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(f"Once compiled, {seconds:.3g} s on all grids. The process peaks at {peak:.2g} GB.")


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, "applications")
    parser.add_argument("--side", type=int, default=100, help="grid points a side; up to 1000")
    parser.add_argument("--no-race", action="store_true", help="only solve, and draw the result")
    parser.add_argument("--cold", action="store_true", help="do without the coarse start")
    grid = "where Adam's grid starts; it widens until its best is inside"
    parser.add_argument("--rates", type=float, nargs="+", default=[3e-4], help=grid)
    parser.add_argument("--horizons", type=int, nargs="+", default=[1400], help=grid)
    parser.add_argument("--seeds", type=int, nargs="+", default=race.SEEDS, help="of the race")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    side, floor = options.side, obstacle(options.side)
    data = scenarios(side, race.SEEDS[0])

    @functools.cache
    def instance(seed: int) -> tuple[jax.Array, Any]:
        data = scenarios(side, seed)
        return first_shape(data, options.cold), data

    def criticality(u: jax.Array, data: Any) -> jax.Array:
        """The root mean square of the force that the obstacle does not balance."""
        return ab.criticality(u, jax.grad(energy)(u, data), floor) / side

    result = solve(data, options.cold)
    if options.no_race:
        _report_cost(data, options.cold)
    print(f"{result.message} {result.num_steps} steps, {result.num_evaluations} evaluations.")

    figure, panels = reporting.new_figure(columns=1 if options.no_race else 2)
    picture = panels[0].imshow(result.x, origin="lower", extent=(0, 1, 0, 1))
    panels[0].contour(result.x <= floor, [0.5], colors="white", extent=(0, 1, 0, 1))
    panels[0].set(xlabel="x", ylabel="y", title="the membrane, and where it touches")
    figure.colorbar(picture, label="height")
    if not options.no_race:
        application = Application(
            instance=instance,
            loss=energy,
            lower=floor,
            upper=None,
            error_name="criticality",
            error=criticality,
            target=TOL,
            quality_name="energy",
            quality=lambda u, data: energy(u, data) / (side + 1) ** 2,
        )
        adam = [Setting(steps, rate, True) for steps in options.horizons for rate in options.rates]
        budget, poisson = [Setting(5000)], {"preconditioner": poisson_solve}
        # The peers are given the coarse start, and minimize pays for it.
        start = None if options.cold else first_shape
        contenders: list[race.Contender] = [
            Minimize(TOL * side, budget, "minimize, preconditioned", poisson, start),
            Minimize(TOL * side, budget, better_start=start),
            Optax(race.ADAM, optax.adam, race.with_warm_ups(adam), projected=True, widens=True),
            *race.lbfgsb(budget[0].steps),
        ]
        race.race(
            application, contenders, panels[1], options.output / "obstacle.csv", options.seeds
        )
    reporting.save_figure(figure, options.output / "obstacle.png")


if __name__ == "__main__":
    main()
