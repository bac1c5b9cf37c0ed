"""`steer` against its equations, written out in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import adagb2_jax as ab
from adagb2_jax.steps.steered import entries, shape
from tests.training.regression import BATCHES, INPUTS, STEPS, TARGETS, train


def in_numpy(x, horizon, boldness, leaves):
    """The rule as docs/algorithm.md gives it, along the default direction and with no bounds.

    `leaves` holds each leaf's indices. The first is a vector, and the others are matrices.
    """
    mean, square, moved = np.zeros((3, len(x)))
    length = scale = coherence = vote = usual = age = 0
    rates = []
    for k, rows in enumerate(BATCHES, 1):
        a = INPUTS[rows].astype(float)
        g = 2 * a.T @ (a @ x - TARGETS[rows]) / len(a)
        age += 1
        total, power = horizon or 10 * (age + 1), 3.5 if horizon else 6
        weight = power / (age + power)
        time_scale = min(total, 10 * max(age + 1, 100))
        b1 = 1 - min(time_scale, 10_000) ** (-1 / 3)
        b2 = max(1 - 25 / min(time_scale, 10_000), b1)
        mean, square = b1 * mean + (1 - b1) * g, b2 * square + (1 - b2) * g**2
        ahead = b1 * mean / (1 - b1 ** (k + 1)) + (1 - b1) * g / (1 - b1**k)
        u = -ahead / (np.sqrt(square / (1 - b2**k)) + 1e-12)
        if k == 1:
            size, on_matrices = np.mean(x**2) ** 0.5, sum(np.abs(g[i]).sum() for i in leaves[1:])
            z = 1 - on_matrices / np.abs(g).sum() if size < 0.01 and on_matrices else 0
            size = start_size = size ** (1 - z) * 0.3**z
        common = np.full(len(x), float(length))
        for leaf in (leaf for leaf in leaves if moved[leaf].any()):
            travel = np.abs(moved[leaf]).sum() / np.abs(u[leaf]).sum()
            common[leaf] *= min((travel * np.abs(u).sum() / np.abs(moved).sum()) ** 0.5, 2)
        passed, noise = ((k - 1) / total, 1) if horizon else (0, 0.6)
        warm_up = min(total / 10, 100) if horizon else 10
        decay = min((1 - passed) / 0.7, 1) ** 1.5
        cap = 0.24 * boldness * noise * min(k / warm_up, 1)
        walk = max(min(age, total / 10), warm_up)
        cap /= (walk * max(walk / 100, 1) ** (boldness - 1)) ** 0.5

        def lifted(vote, coherence, cap=cap):
            return cap * 8 ** (boldness * (1 - abs(vote))) / max(1 - coherence, 1 / 3)

        own = 0.2 * boldness * weight**0.5 * np.abs(moved)
        own = np.minimum(own, lifted(vote, coherence) * np.maximum(np.abs(x), size))
        rates.append(decay * length / scale if k > 1 else 0)
        if k == 1:
            step = -1e-4 * np.abs(x) * np.sign(g)
        else:
            step = decay * np.maximum(own, common) * np.clip(u / scale, -3, 3)
            share = np.clip(coherence, 0, 0.98) * np.clip(size / start_size - 1, 0, 1)
            step *= 1 - share + share * np.minimum(np.abs(x) / size, 2.5)
            retreat = np.clip(-30 * (1 - decay) ** 5 * weight * coherence, 0, 0.5)
            step += (0.3 * decay * weight - retreat) * moved
        if k < 200 or g @ step > 0:
            step = np.where(g * step > 0, 0, step)

        size, rms = max(size, np.mean(x**2) ** 0.5), np.mean(u**2) ** 0.5
        scale = max(rms, scale ** (age / (age + 2)) * rms ** (2 / (age + 2)))
        if k == 1:
            length = 1e-4 * size
        else:
            p = np.where(own > common, 0, -g * moved)
            c, memory = p.sum() / np.abs(p).sum() if p.any() else 1, max(0.1, 1 / (k - 1))
            tolerance = 0.6 * noise * decay * len(x) / (len(x) + 150)
            nearness = min(length / (size * lifted(vote, coherence)), 1) ** (1 - boldness)
            bonus = np.clip(-coherence, nearness * tolerance, tolerance)
            magnitude, usual = np.abs(p).sum(), usual or np.abs(p).sum()
            vote += memory * (min(np.sign(c), magnitude / usual if magnitude else 1) - vote)
            usual += 0.02 * (min(magnitude, 10 * usual) - usual)
            climb = min(100 / time_scale, 1) * max(vote - 0.25, 0) / 0.75 * (c > 0)
            length *= np.exp(boldness * (climb + 8 * (c + bonus) / (age + 0.03 * total + 3)))
            age -= climb * max(age - 100, 0)
            coherence += memory * (c - coherence)
        length = min(length, size * lifted(vote, coherence))
        x, moved = x + step, (1 - weight) * (moved + step)
    return x, x - moved, rates


STARTS = {
    "near": (1, 0.02 * np.logspace(-2, 0, 8)),
    "far": (1, 30 * np.logspace(-2, 0, 8)),
    "small": (0, 0.1 * np.logspace(-2, 0, 8)),
    "tiny": (0, 0.001 * (np.arange(8) > 2)),
}


@pytest.mark.parametrize("horizon", [STEPS, 20 * STEPS, None])
@pytest.mark.parametrize(
    ("start", "cuts", "few"),
    [
        ("near", [], 2),
        ("far", [], 8),
        ("small", [], 8),
        ("far", [3], 8),
        ("tiny", [3, 5], 8),
    ],
)
def test_the_steps_are_those_of_the_equations(x64, monkeypatch, horizon, start, cuts, few):
    """If 2 entries count as few, a leaf of 8 counts as a large model's."""
    monkeypatch.setattr(shape, "_FEW_ENTRIES", few)
    monkeypatch.setattr(entries, "_SMALL_LEAF", few)

    def loss(leaves, batch):
        x = jnp.concatenate(leaves, axis=None)
        return jnp.mean((batch[0].astype(float) @ x - batch[1].astype(float)) ** 2)

    share, offset = STARTS[start]
    x0 = share * np.linalg.lstsq(INPUTS.astype(float), TARGETS)[0] + offset
    vector, *others = np.split(x0, cuts)
    x, state, rates = train(ab.steer(num_steps=horizon), [vector, *(v[None] for v in others)], loss)
    expected = in_numpy(x0, horizon, (few / 8) ** 0.2, np.split(np.arange(8), cuts))
    np.testing.assert_allclose(rates, expected[2], rtol=1e-4)
    found = [np.concatenate(leaves, axis=None) for leaves in (x, ab.averaged(state, x))]
    np.testing.assert_allclose(found, expected[:2], atol=1e-5)
    assert state.num_evaluations == 0
