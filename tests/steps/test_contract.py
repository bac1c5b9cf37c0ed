"""A rule from outside the package reads the driver's goal, and reports its last evaluation."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
import pytest

import adagb2_jax as ab


class State(NamedTuple):
    trial: ab.steps.Trial

    def last_trial(self):
        return self.trial


@dataclasses.dataclass(frozen=True)
class Evaluating:
    see_goal: object

    def init(self, params):
        return State(ab.steps.Trial(params, jnp.zeros(()), params))

    def choose(self, state, problem):
        point = problem.point
        jax.debug.callback(self.see_goal, point.goal)
        end = point.move(problem.cauchy_step)
        trial = ab.steps.Trial(end, *jax.value_and_grad(point.value_fn("Evaluating"))(end))
        return problem.cauchy_step, State(trial), ab.steps.Work(evaluations=1)


@pytest.mark.parametrize("before", [optax.identity(), optax.clip(1e3)])
def test_a_new_rule_joins_without_the_drivers_knowing_it(before):
    goals, points = [], []

    def loss(x):
        jax.debug.callback(points.append, x)
        return jnp.sum((x - 2) ** 2)

    rule = Evaluating(lambda goal: goals.append(goal))
    result = ab.minimize(
        loss,
        [0.0],
        optimizer=lambda **box: optax.chain(before, ab.adagb2(0.1, step=rule, **box)),
        tol=0.25,
        max_evaluations=4,
    )
    jax.effects_barrier()
    assert (result.num_steps, result.num_evaluations, len(points)) == (3, 4, 4)
    assert [(g.tol, g.spare_evaluations) for g in goals] == [(0.25, 2), (0.25, 1), (0.25, 0)]


@pytest.mark.lenient
def test_a_line_search_beside_adagb2_accepts_the_request():
    def optimizer(**box):
        return optax.chain(optax.lbfgs(), optax.scale(-1), ab.adagb2(**box))

    solve = functools.partial(ab.minimize, optimizer=optimizer, tol=1e-3)
    assert solve(lambda x: jnp.sum((x - 2) ** 2), [0.0, 1.0], upper=5).success
