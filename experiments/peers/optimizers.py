"""optax's optimizers. Each takes a `Setting` and the run's decay, which falls from 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

WARM_UP_SHARE = 0.1


class Setting(NamedTuple):
    """What a grid varies. All may be traced, so that one compiled program serves the grid.

    Attributes:
        rate: the peak rate or, for a method that finds its own, its first step.
        warm_up: the steps over which the rate rises from 0.
        b2: the memory of Adam's second moment. Muon has one for the leaves that are not matrices.
        tuner_decay: Mechanic's `weight_decay`, which acts on its rate.
    """

    rate: Any = 1.0
    warm_up: Any = 0.0
    b2: Any = 0.999
    tuner_decay: Any = 0.0


Maker = Callable[[Setting, optax.Schedule], optax.GradientTransformation]


def warmed(peak: Any, warm_up: Any, decay: optax.Schedule) -> optax.Schedule:
    return lambda count: peak * jnp.minimum(1, (count + 1) / (warm_up + 1)) * decay(count)


def adam(setting: Setting, decay: optax.Schedule) -> optax.GradientTransformation:
    return optax.adam(warmed(setting.rate, setting.warm_up, decay), b2=setting.b2)


def adamw(
    setting: Setting, decay: optax.Schedule, weight_decay: float
) -> optax.GradientTransformation:
    rate = warmed(setting.rate, setting.warm_up, decay)
    return optax.adamw(rate, b2=setting.b2, weight_decay=weight_decay)


def muon_at(rate: optax.ScalarOrSchedule, b2: Any = 0.999) -> optax.GradientTransformation:
    """With the scaling that its documentation recommends, one rate suits all leaves."""
    return optax.contrib.muon(rate, consistent_rms=0.2, adam_b2=b2)


def muon(setting: Setting, decay: optax.Schedule) -> optax.GradientTransformation:
    return muon_at(warmed(setting.rate, setting.warm_up, decay), setting.b2)


def adagrad(rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    # optax's default accumulator and epsilon would swamp small gradients.
    return optax.adagrad(rate, initial_accumulator_value=0.0, eps=1e-20)


def prodigy(setting: Setting, decay: optax.Schedule) -> optax.GradientTransformation:
    """Its default first step of 1e-6 rounds away beside a float32 of 100, so grids try others."""
    return optax.contrib.prodigy(decay, estim_lr0=setting.rate)


def warmed_prodigy(setting: Setting, decay: optax.Schedule) -> optax.GradientTransformation:
    schedule = warmed(1.0, setting.warm_up, decay)
    return optax.contrib.prodigy(schedule, estim_lr0=setting.rate, safeguard_warmup=True)


def mechanic(setting: Setting, decay: optax.Schedule) -> optax.GradientTransformation:
    base = adam(setting._replace(rate=1.0), decay)
    return optax.contrib.mechanize(base, setting.tuner_decay, s_init=setting.rate)


def schedule_free(
    setting: Setting, _: optax.Schedule, weight_decay: float = 0.0
) -> optax.GradientTransformation:
    """It needs no decay, and is scored at the point that `answer` gives."""
    rate = warmed(setting.rate, setting.warm_up, lambda _: 1.0)
    return optax.contrib.schedule_free_adamw(rate, b2=setting.b2, weight_decay=weight_decay)


def answer(params: optax.Params, state: optax.OptState) -> optax.Params:
    if isinstance(state, optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state, params)
    return params
