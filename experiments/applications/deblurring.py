"""Non-negative deblurring of the Hubble eXtreme Deep Field, from a random half of its pixels.

The image is NASA's, in the public domain, as scikit-image ships it. Most of the sky is black, so
most bounds are active at the solution.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skimage.color
import skimage.data

import adagb2_jax as ab
from experiments import reporting
from experiments.applications import race
from experiments.applications.contenders import Application, Minimize, Setting

BLUR_WIDTH, NOISE, OBSERVED_SHARE, SMOOTHING = 2.0, 0.002, 0.5, 1e-4
LEAST_CURVATURE = 0.03


def sky(side: int) -> np.ndarray:
    image = skimage.color.rgb2gray(skimage.data.hubble_deep_field())[:side, :side]
    return np.maximum(image - np.quantile(image, 0.6), 0)


def blur(image: jax.Array, spread: jax.Array) -> jax.Array:
    return spread @ image @ spread.T


def measure(truth: np.ndarray, seed: int) -> dict[str, jax.Array]:
    rng, pixels = np.random.default_rng(seed), np.arange(len(truth))
    weights = np.exp(-((pixels[:, None] - pixels) ** 2) / (2 * BLUR_WIDTH**2))
    # Cutting the tails off avoids subnormal numbers, which are slow.
    spread = jnp.asarray(np.where(weights > 1e-12, weights, 0) / weights.sum(axis=1, keepdims=True))
    seen = rng.random(truth.shape) < OBSERVED_SHARE
    values = blur(jnp.asarray(truth), spread) + NOISE * rng.normal(size=truth.shape)
    return {"spread": spread, "seen": jnp.asarray(seen), "values": jnp.where(seen, values, 0)}


def misfit(image: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    residual = jnp.where(data["seen"], blur(image, data["spread"]) - data["values"], 0)
    roughness = jnp.sum(jnp.diff(image, axis=0) ** 2) + jnp.sum(jnp.diff(image, axis=1) ** 2)
    return (jnp.sum(residual**2) + SMOOTHING * roughness) / 2


def sharpen(_: jax.Array, image: jax.Array) -> jax.Array:
    """The preconditioner: the Hessian's inverse by cosine transforms, as if all pixels were free.

    They are not, and a small patch of free ones is far stiffer than a fine ripple over the whole
    image. So the curvature of those ripples is raised.
    """
    angles = np.pi * np.arange(len(image)) / len(image)
    cosines = np.cos(np.outer(angles, np.arange(len(image)) + 0.5))
    cosines = (cosines / np.linalg.norm(cosines, axis=1, keepdims=True)).astype(np.float32)
    passed = np.exp(-((BLUR_WIDTH * angles) ** 2))
    curvature = (OBSERVED_SHARE * np.outer(passed, passed) + LEAST_CURVATURE).astype(np.float32)
    return cosines.T @ (cosines @ image.astype(np.float32) @ cosines.T / curvature) @ cosines


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, "applications")
    parser.add_argument("--side", type=int, default=128, help="pixels a side; up to 872")
    parser.add_argument("--no-race", action="store_true", help="only solve, and draw the result")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    truth = sky(options.side)
    start, data = jnp.zeros(truth.shape), measure(truth, race.SEEDS[0])

    tol = 1e-7
    result = ab.minimize(misfit, start, lower=0.0, args=(data,), tol=tol, preconditioner=sharpen)
    print(f"{result.message} {result.num_steps} steps, {result.num_evaluations} evaluations.")

    figure, panels = reporting.new_figure(columns=2, rows=2)
    pictures = {"the sky": truth, "the measurements": data["values"], "the solution": result.x}
    for axes, (title, picture) in zip(panels, pictures.items(), strict=False):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=0.6)
        axes.set(title=title, xticks=[], yticks=[])
    if options.no_race:
        panels[3].remove()
    else:

        def peak_signal_to_noise(image: jax.Array, _: Any) -> jax.Array:
            return -10 * jnp.log10(jnp.mean((image - truth) ** 2))

        application = Application(
            instance=functools.cache(lambda seed: (start, measure(truth, seed))),
            loss=misfit,
            lower=0.0,
            upper=None,
            error_name="criticality",
            error=lambda image, data: ab.criticality(image, jax.grad(misfit)(image, data), 0.0),
            target=tol,
            quality_name="PSNR, dB",
            quality=peak_signal_to_noise,
        )
        contenders = race.peers(
            race.grid_with_horizons(8000, [1.0, 3.0, 0.3, 0.1, 10.0]),
            race.grid(8000, [0.3, 0.1, 1.0]),
            3000,
        )
        ours = [
            Minimize(tol, [Setting(5000)], "minimize, preconditioned", {"preconditioner": sharpen}),
            Minimize(tol, [Setting(5000)]),
        ]
        race.race(application, [*ours, *contenders], panels[3], options.output / "deblurring.csv")
    reporting.save_figure(figure, options.output / "deblurring.png")


if __name__ == "__main__":
    main()
