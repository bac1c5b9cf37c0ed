"""The programs that are compiled: each entry point of the package, and its peer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

import adagb2_jax as ab
from adagb2_jax.seeds import ensemble
from adagb2_jax.seeds.placement import Placement
from experiments.accelerators import workloads
from experiments.accelerators.workloads import BOX, PEAK, TRAINERS, Gpt, Trainer
from experiments.peers import solvers as peers

AXIS = "chips"
_SEEDS, _STEPS, _FITS = 2**16, 100, 2**16
# A smaller matrix would stay in a TPU's on-chip memory, where passes are not counted.
_WIDTH = 6144


class Program(NamedTuple):
    """`variables` are the unit of passes and temporaries."""

    lowered: jax.stages.Lowered
    variables: Any


class Entry(NamedTuple):
    """`peer` names the entry that this one is compared with, and is None for a peer itself."""

    group: str
    method: str
    build: Callable[[Mesh], Program]
    peer: str | None
    chips: tuple[int, ...]

    @property
    def name(self) -> str:
        return f"{self.group}: {self.method}"


def placed(tree: Any, mesh: Mesh, least_rank: int = 2, like: Any = None) -> Any:
    """Arrays of at least `least_rank` are split by rows. A stack is split as its members are."""
    shapes = {leaf.shape for leaf in jax.tree.leaves(like) if leaf.ndim >= least_rank}

    def on_leaf(leaf: Any) -> jax.ShapeDtypeStruct:
        spec = jax.P(AXIS) if leaf.ndim >= least_rank else jax.P()
        if like is not None and leaf.shape not in shapes:
            spec = jax.P(None, AXIS) if leaf.shape[1:] in shapes else jax.P()
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=jax.NamedSharding(mesh, spec))

    return jax.tree.map(on_leaf, tree)


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def _training(step: Callable[..., Any], tx: Any, params: Any, third: Any, mesh: Mesh) -> Program:
    """The parameters and the state are donated, and come back sharded as they were."""
    params = placed(params, mesh)
    carry = params, placed(jax.eval_shape(tx.init, params), mesh, like=params)

    def kept(*inputs: Any) -> Any:
        outputs = step(*inputs)
        shardings = jax.tree.map(lambda leaf: leaf.sharding, carry)
        return jax.lax.with_sharding_constraint(outputs[:2], shardings), outputs[2:]

    return Program(jax.jit(kept, donate_argnums=(0, 1)).lower(*carry, placed(third, mesh)), params)


def _update(trainer: Trainer, params: Any, mesh: Mesh) -> Program:
    def step(params: Any, state: Any, grads: Any) -> Any:
        return trainer.update(params, state, grads, value_fn=_loss)

    return _training(step, trainer.tx, params, params, mesh)


def _gpt_step(trainer: Trainer, dtype: str, mesh: Mesh) -> Program:
    # The batch is small, so that the activations do not hide what the optimizer needs.
    model, windows = Gpt(layers=1), jax.ShapeDtypeStruct((4, 129), jnp.int32)
    return _training(trainer.gpt_step, trainer.tx, model.shapes(dtype), windows, mesh)


def _residuals(params: Any) -> Any:
    """A cheap loss, so that most of what is counted is the optimizer's.

    A wide matrix is multiplied, as in a network, which keeps its curvature from being fused away.
    """

    def on_leaf(x: jax.Array) -> jax.Array:
        if x.shape != (_WIDTH, _WIDTH):
            return x * x - 0.5
        return jnp.tanh(jnp.sin(jnp.arange(8.0 * _WIDTH)).reshape(8, _WIDTH) @ x)

    return jax.tree.map(on_leaf, params)


def _half_squares(outputs: Any) -> jax.Array:
    return sum(jnp.sum(output**2) for output in jax.tree.leaves(outputs)) / 2  # type: ignore[return-value]


def _loss(params: Any) -> jax.Array:
    return _half_squares(_residuals(params))


def _monte_carlo(mesh: Mesh) -> Program:
    """`monte_carlo` runs on the host until it reaches its loop, which is then lowered instead."""
    with mock.patch.object(ensemble, "_advance", side_effect=InterruptedError) as loop:
        try:
            workloads.by_monte_carlo(_SEEDS, _STEPS)
        except InterruptedError:
            problem, _, runs, span, capacity, _ = loop.call_args.args
    placement = Placement.on(mesh if mesh.size > 1 else None)
    advance = jax.jit(
        lambda *inputs: ensemble._advance(problem, None, *inputs, capacity, placement)
    )
    runs = placed(runs, mesh, least_rank=1)
    return Program(advance.lower(runs, span), runs.x)


def _seeds_by_hand(mesh: Mesh) -> Program:
    seeds = placed(jax.ShapeDtypeStruct((_SEEDS,), jnp.int32), mesh, least_rank=1)
    lowered = jax.jit(functools.partial(workloads.by_hand, _STEPS)).lower(seeds)
    return Program(lowered, placed(_floats(_SEEDS, workloads.TARGET.size), mesh))


def _solve(solve: Callable[[jax.Array], Any], shape: tuple[int, int], mesh: Mesh) -> Program:
    argument = placed(_floats(*shape), mesh)
    return Program(jax.jit(solve).lower(argument), argument)


def _fits(fit: Callable[[jax.Array], Any], mesh: Mesh) -> Program:
    """Each chip has loops of its own. With automatic sharding instead, libtpu 0.0.42 aborts."""
    if mesh.size > 1:
        specs: dict[str, Any] = {"in_specs": jax.P(AXIS), "out_specs": jax.P(AXIS)}
        fit = jax.shard_map(fit, mesh=mesh, check_vma=False, **specs)
    return _solve(fit, (_FITS, len(PEAK.t)), mesh)


def _coupled_loss(x: jax.Array, _: Any = None) -> jax.Array:
    return _loss(x) + jnp.sum(jnp.diff(x) ** 2)


def _minimize(x: jax.Array) -> Any:
    result = ab.minimize(_coupled_loss, x, **BOX)
    return result.x, result.success


def _optimistix_lbfgs(x: jax.Array) -> Any:
    import optimistix

    solver: Any = optimistix.LBFGS(1e-4, 1e-4)
    return optimistix.minimise(_coupled_loss, solver, x, throw=False).value


def _optimistix_fits(data: jax.Array) -> Any:
    fit = functools.partial(peers.optimistix_least_squares, workloads.peak_residuals)
    return jax.vmap(lambda y: fit(jnp.asarray(PEAK.start), y, 1e-4, cholesky=True).x)(data)


def _adagb2(model: Any = None, rule: Any = None) -> Trainer:
    return Trainer(ab.adagb2(0.1, curvature=model, step=rule, **BOX))


def _with_each_part() -> dict[str, Trainer]:
    """A rule sees a model only through its products, so these hold the code of every pair."""
    models, steps, hessian = ab.curvature, ab.steps, ab.curvature.hessian()
    return {
        "AdamW": TRAINERS["AdamW"],
        "hessian": _adagb2(hessian),
        "hessian, reverse": _adagb2(models.hessian(mode="reverse")),
        "finite_difference": _adagb2(models.finite_difference()),
        "gauss_newton": _adagb2(models.gauss_newton(_residuals, _half_squares)),
        "operator": _adagb2(models.operator(lambda x, v: jax.jvp(jax.grad(_loss), [x], [v])[1])),
        "barzilai_borwein": _adagb2(models.barzilai_borwein()),
        "lbfgs": _adagb2(models.lbfgs()),
        "sketch": _adagb2(models.sketch()),
        "newton_cg": _adagb2(hessian, steps.newton_cg()),
        "newton_cg, checked": _adagb2(hessian, steps.newton_cg(check_values=True)),
        "safeguard": _adagb2(None, steps.safeguard(optax.adam(1e-3))),
        "autotune": Trainer(ab.autotune(**BOX)),
    }


def every_entry() -> list[Entry]:
    """The first of each group is the peer of the others."""
    partial, square = functools.partial, (2**12, 2**12)
    layer = [_floats(_WIDTH, _WIDTH), _floats(_WIDTH), _floats(_WIDTH)]
    many = [_floats(*shape) for shape in 16 * [(64, 64), (64,)]]
    on_many = {name: TRAINERS[name] for name in ("AdamW", "adagb2")}
    on_many["hessian"] = _adagb2(ab.curvature.hessian())
    groups: dict[str, dict[str, Callable[[Mesh], Program]]] = {
        "update": {n: partial(_update, t, Gpt().shapes("float32")) for n, t in TRAINERS.items()},
        "small leaves": {n: partial(_update, t, many) for n, t in on_many.items()},
        "parts": {n: partial(_update, t, layer) for n, t in _with_each_part().items()},
        **{
            f"GPT step, {dtype}": {n: partial(_gpt_step, t, dtype) for n, t in TRAINERS.items()}
            for dtype in ("bfloat16", "float32")
        },
        "seeds": {"vmap of scan": _seeds_by_hand, "monte_carlo": _monte_carlo},
        "large solve": {
            "optimistix L-BFGS": partial(_solve, _optimistix_lbfgs, square),
            "minimize": partial(_solve, _minimize, square),
        },
        "fits": {
            "optimistix LM": partial(_fits, _optimistix_fits),
            "least_squares": partial(_fits, workloads.fit_peaks),
        },
    }
    entries = []
    for group, methods in groups.items():
        # Sharding is the same in both precisions, and these take longest to compile.
        chips = (1,) if group == "GPT step, bfloat16" else (1, 4)
        for index, (method, build) in enumerate(methods.items()):
            peer = f"{group}: {next(iter(methods))}" if index else None
            entries.append(Entry(group, method, build, peer, chips))
    return entries
