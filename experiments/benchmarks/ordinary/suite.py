"""The problems in their three sets, and one run of an optimizer on all seeds of a problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adagb2_jax as ab
from experiments.benchmarks.ordinary import (
    large,
    large_set_aside,
    networks,
    physics,
    set_aside,
    statistics,
)
from experiments.benchmarks.ordinary.problem import Key, Problem

Maker = Callable[[Key], Problem]

# Release 0.3 ends far above tuned Adam on each of these.
HARD: list[Maker] = [
    networks.targets_in_hundreds,
    networks.weights_that_start_small,
    statistics.one_mean_far_away,
    statistics.scales_above_a_floor,
    statistics.leaves_in_different_units,
    physics.twenty_steps_in_a_small_box,
]
DEVELOPMENT: list[Maker] = [
    networks.house_prices,
    networks.yearly_salaries,
    networks.air_pressure,
    networks.targets_in_thousandths,
    networks.raw_pixel_inputs,
    networks.inputs_in_thousandths,
    networks.weights_that_start_huge,
    networks.weights_that_start_tiny,
    networks.a_classifier_that_starts_small,
    networks.a_deep_classifier_that_starts_tiny,
    networks.a_short_run,
    networks.a_long_run,
    networks.a_normalized_classifier,
    networks.a_task_that_changes,
    networks.a_network_near_its_optimum,
    networks.a_heteroscedastic_network,
    networks.a_pinn,
    networks.a_convex_network,
    networks.a_small_language_model,
    statistics.a_wide_posterior,
    statistics.a_posterior_in_kelvin,
    statistics.many_scales_above_a_floor,
    statistics.correlated_inputs_from_zeros,
    statistics.columns_in_different_units,
    statistics.a_regression_near_its_optimum,
    statistics.a_regression_that_changes,
    statistics.rare_clicks,
    statistics.embeddings_with_rare_rows,
    statistics.waiting_times,
    statistics.a_non_negative_factorization,
    statistics.a_contextual_bandit,
    statistics.a_gaussian_policy,
    statistics.a_tabular_policy,
    physics.a_cooling_curve,
    physics.a_spectral_line,
    physics.a_dose_response,
    physics.a_mask_in_fifty_steps,
    physics.a_trajectory,
    physics.a_hologram_in_fifty_steps,
    physics.a_molecule,
    physics.the_positions_of_sensors,
    physics.an_attack_in_ten_steps,
    physics.an_attack_on_raw_pixels,
]
LARGE: list[Maker] = [
    large.a_wide_network_of_hundreds,
    large.a_wide_network_of_thousandths,
    large.a_wide_network_on_raw_inputs,
    large.a_wide_classifier_that_starts_tiny,
    large.a_wide_classifier_that_changes,
    large.a_bag_of_words,
    large.a_linear_probe,
    large.a_recommender,
    large.a_posterior_of_many_means,
    large.a_deconvolution_of_counts,
    large.a_photograph_in_sixty_steps,
    large.a_feature_grid,
]
SET_ASIDE: list[Maker] = [
    set_aside.an_autoencoder_of_counts,
    set_aside.a_recurrent_forecast,
    set_aside.classes_that_are_relabelled,
    set_aside.a_poisson_regression,
    set_aside.a_low_rank_completion,
    set_aside.a_pharmacokinetic_curve,
    set_aside.a_filter_in_a_hundred_steps,
    set_aside.a_residual_network,
    set_aside.percentages_from_years,
    set_aside.a_sigmoid_network_from_a_textbook,
    set_aside.a_classifier_in_three_hundred_steps,
    set_aside.a_quantile_regression,
    set_aside.ratings_of_players,
    set_aside.a_blurred_image,
    set_aside.a_portfolio,
    set_aside.a_logistic_growth_curve,
    set_aside.a_feedback_controller,
    set_aside.a_posterior_of_incomes,
    set_aside.the_pitches_of_a_chord,
    set_aside.a_network_of_delivery_minutes,
    set_aside.heights_in_millimetres,
    set_aside.a_new_head_at_zero,
    set_aside.a_relu_regression_that_starts_tiny,
    set_aside.a_wide_classifier_with_a_uniform_start,
]
LARGE_SET_ASIDE: list[Maker] = [
    large_set_aside.a_very_wide_network_of_kilograms,
    large_set_aside.a_deep_and_wide_classifier,
    large_set_aside.a_wide_regression_that_starts_tiny,
    large_set_aside.a_wide_autoencoder,
    large_set_aside.a_large_vocabulary,
    large_set_aside.a_layout_in_metres,
    large_set_aside.a_low_rank_adapter,
    large_set_aside.a_large_design_in_two_hundred_steps,
]


def num_steps(make: Maker) -> int:
    found: list[int] = []
    jax.eval_shape(lambda key: found.append(make(key).num_steps), jax.random.key(0))
    return found[0]


def runner(
    make: Maker,
    optimizer: Callable[[Problem, Any], optax.GradientTransformation],
    answer: Callable[[Any, Any], Any] = lambda state, params: params,
) -> Callable[[Any, range], list[float]]:
    """A function of a setting and the seeds, which gives each seed's excess at its `answer`.

    `optimizer(problem, setting)` gets a traced setting. A peer is projected after each step.
    """

    def run(setting: Any, key: Key) -> jax.Array:
        own, later = jax.random.split(key)
        problem = make(own)
        tx, box = optimizer(problem, setting), (problem.lower, problem.upper)

        def step(carry: Any, index: jax.Array) -> tuple[Any, None]:
            (params, state), batch = carry, jax.random.fold_in(later, index)
            gradients = jax.grad(problem.loss), jax.grad(problem.later_loss or problem.loss)
            if problem.later_loss is None:
                grads = gradients[0](params, batch)
            else:
                grads = jax.lax.cond(2 * index < problem.num_steps, *gradients, params, batch)
            updates, state = tx.update(grads, state, params)
            params = optax.apply_updates(params, updates)
            return (
                params if isinstance(state, ab.Adagb2State) else ab.project(params, *box),
                state,
            ), None

        start = ab.project(problem.start, *box)
        params, state = jax.lax.scan(step, (start, tx.init(start)), jnp.arange(problem.num_steps))[
            0
        ]
        return problem.excess(answer(state, params))

    compiled = jax.jit(run)

    def scores(setting: Any, seeds: range) -> list[float]:
        setting = jax.tree.map(jnp.float32, setting)
        found = [compiled(setting, jax.random.key(seed)) for seed in seeds]
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf).tolist()

    return scores
