"""Timing on a noisy machine: peers take turns, and ratios are formed within each round."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - began


def seconds(call: Callable[[], Any]) -> float:
    return timed(call)[1]


def interleave(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, np.ndarray]:
    """Each call's time in each round. The order changes, so that none always finds a warm cache."""
    names, rng = list(calls), np.random.default_rng(0)
    times: dict[str, list[float]] = {name: [] for name in names}
    for _ in range(rounds):
        for index in rng.permutation(len(names)):
            times[names[index]].append(seconds(calls[names[index]]))
    return {name: np.array(each) for name, each in times.items()}


def ratio(times: Mapping[str, np.ndarray], name: str, reference: str) -> float:
    return float(np.median(times[name] / times[reference]))
