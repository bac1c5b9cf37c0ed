"""Calibration, design and attacks: short runs within finite bounds, often with no noise."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.random import normal, split, uniform

from experiments.benchmarks.ordinary.problem import Key, Problem, mean_square, mlp


def calibration(key: Key, model: Any, ranges: Any, noise: float, num_steps: int) -> Problem:
    """`model(params, t)` on noisy readings at t in [0, 1], from the middle of each range."""
    lower, upper = ({name: ends[side] for name, ends in ranges.items()} for side in (0, 1))

    def within(shares: Any) -> Any:
        pairs = zip(ranges.items(), shares, strict=True)
        return {name: low + share * (high - low) for (name, (low, high)), share in pairs}

    true = within(uniform(key, (len(ranges),), minval=0.1, maxval=0.9))

    def error(params: Any, times: jax.Array) -> jax.Array:
        return (model(params, times) - model(true, times)) / noise

    def loss(params: Any, key: Key) -> jax.Array:
        return mean_square(error(params, uniform(key, (16,))) + normal(split(key)[0], (16,)))

    def excess(params: Any) -> jax.Array:
        return mean_square(error(params, jnp.linspace(0, 1, 200)))

    return Problem(within(jnp.full(len(ranges), 0.5)), loss, excess, num_steps, lower, upper)


def a_cooling_curve(key: Key) -> Problem:
    def temperature(p: Any, t: jax.Array) -> jax.Array:
        return p["room"] + p["heat"] / 4000 * jnp.exp(-p["rate"] * 3600 * t)

    ranges = {"room": (280, 310), "heat": (1e5, 4e5), "rate": (2e-4, 3e-3)}
    return calibration(key, temperature, ranges, 0.5, 500)


def a_dose_response(key: Key) -> Problem:
    def response(p: Any, t: jax.Array) -> jax.Array:
        return p["floor"] + p["top"] / (1 + (10 ** (4 * t - 8) / p["dose"]) ** p["slope"])

    ranges = {"floor": (0, 500), "top": (2e3, 2e4), "dose": (1e-7, 1e-5), "slope": (0.5, 3)}
    return calibration(key, response, ranges, 100.0, 1000)


def a_spectral_line(key: Key) -> Problem:
    def counts(p: Any, t: jax.Array) -> jax.Array:
        return p["sky"] + p["height"] / (1 + ((650 + 12 * t - p["centre"]) / p["width"]) ** 2)

    ranges = {"sky": (0, 50), "height": (10, 300), "centre": (653, 659), "width": (0.3, 3)}
    return calibration(key, counts, ranges, 3.0, 300)


def a_mask_in_fifty_steps(key: Key) -> Problem:
    """A mask in [0, 1] whose blurred and thresholded image is a given one."""
    places = jnp.arange(24.0)
    blur = jax.nn.softmax(-((places[:, None] - places[None]) ** 2) / 4)

    def image(mask: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(12 * (blur @ mask @ blur.T - 0.5))

    wanted = image((blur @ normal(key, (24, 24)) @ blur.T > 0).astype(float))

    def excess(mask: jax.Array) -> jax.Array:
        return mean_square(image(mask) - wanted) + 1e-4

    return Problem(jnp.full((24, 24), 0.5), lambda mask, _: excess(mask), excess, 50, 0.0, 1.0)


def a_hologram_in_fifty_steps(key: Key) -> Problem:
    """Phases, with no bounds, whose far field has a given brightness."""
    keys = split(key)

    def brightness(phases: jax.Array) -> jax.Array:
        return jnp.abs(jnp.fft.fft(jnp.exp(1j * phases), norm="ortho"))

    wanted = brightness(2 * jnp.pi * uniform(keys[0], (128,)))

    def excess(phases: jax.Array) -> jax.Array:
        return mean_square(brightness(phases) - wanted)

    return Problem(2 * jnp.pi * uniform(keys[1], (128,)), lambda p, _: excess(p), excess, 50)


def a_trajectory(key: Key) -> Problem:
    """Bounded thrusts, from zeros, that take a mass through three waypoints."""

    def waypoints(thrusts: jax.Array) -> jax.Array:
        return jnp.cumsum(jnp.cumsum(thrusts, axis=0), axis=0)[9::10] / 100

    wanted = waypoints(jnp.repeat(uniform(key, (3, 2), minval=-15, maxval=15), 10, axis=0))

    def excess(thrusts: jax.Array) -> jax.Array:
        return mean_square(waypoints(thrusts) - wanted) + 1e-3

    return Problem(jnp.zeros((30, 2)), lambda p, _: excess(p), excess, 200, -20.0, 20.0)


def a_molecule(key: Key) -> Problem:
    """Twelve atoms find places that have given distances."""
    true, error = normal(key, (2, 12, 3))

    def distances(places: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum((places[:, None] - places[None]) ** 2, axis=-1) + 1e-6)

    def excess(places: jax.Array) -> jax.Array:
        return mean_square(distances(places) - distances(3 * true)) + 1e-5

    return Problem(3 * true + error, lambda p, _: excess(p), excess, 300)


def the_positions_of_sensors(key: Key) -> Problem:
    """Ten sensors within 100 m, from noisy ranges to six beacons."""
    beacons, true = jnp.split(100 * uniform(key, (16, 2)), [6])

    def ranges(places: jax.Array) -> jax.Array:
        return jnp.linalg.norm(places[:, None] - beacons[None], axis=-1)

    def loss(places: jax.Array, key: Key) -> jax.Array:
        return mean_square(ranges(places) - ranges(true) + 2 * normal(key, (10, 6)))

    def excess(places: jax.Array) -> jax.Array:
        return mean_square(ranges(places) - ranges(true))

    return Problem(true + 10 * normal(split(key)[0], (10, 2)), loss, excess, 500, 0, 100)


def twenty_steps_in_a_small_box(key: Key) -> Problem:
    x, w = uniform(key, (100,)), normal(key, (100,))

    def excess(z: jax.Array) -> jax.Array:
        return 1.01 + w @ (z - x) / (0.03 * jnp.abs(w).sum())

    return Problem(x, lambda z, _: jnp.tanh(w @ (z - x) / 10), excess, 20, x - 0.03, x + 0.03)


def _attack(key: Key, image: jax.Array, reach: float) -> tuple[Any, Any]:
    """A network's margin, and the share of its fall that 300 shrinking signed steps would add."""
    model = mlp([32, 2], nn.gelu)
    weights = model.init(key, image)

    def margin(change: jax.Array) -> jax.Array:
        return jnp.diff(jnp.asarray(model.apply(weights, 4 * (image + change) - 2)))[0]

    def descend(change: jax.Array, share: jax.Array) -> tuple[jax.Array, None]:
        moved = change - share * reach * jnp.sign(jax.grad(margin)(change))
        return jnp.clip(moved, -reach, reach), None

    zero = jnp.zeros_like(image)

    def excess(change: jax.Array) -> jax.Array:
        least = margin(jax.lax.scan(descend, zero, jnp.linspace(0.3, 0, 300))[0])
        return jnp.maximum(margin(change) - least, 0) / (margin(zero) - least) + 0.02

    return margin, excess


def an_attack_in_ten_steps(key: Key) -> Problem:
    """The parameters are the change of the image, which starts at 0."""
    margin, excess = _attack(key, uniform(split(key)[0], (192,)), 8 / 255)
    return Problem(jnp.zeros(192), lambda change, _: margin(change), excess, 10, -8 / 255, 8 / 255)


def an_attack_on_raw_pixels(key: Key) -> Problem:
    """The parameters are the image itself, in grey levels."""
    image = 255 * uniform(split(key)[0], (192,))
    margin, excess = _attack(key, image / 255, 16 / 255)
    return Problem(
        image,
        lambda pixels, _: margin((pixels - image) / 255),
        lambda pixels: excess((pixels - image) / 255),
        10,
        image - 16,
        image + 16,
    )
