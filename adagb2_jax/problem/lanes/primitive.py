"""A primitive that records the `vmap`s around a program, and orders the lanes when it is lowered.

Only then are the platform and the number of devices known, and only one order is ever traced.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import batching, mlir

from adagb2_jax.problem.lanes import kernel, orders
from adagb2_jax.problem.lanes.orders import Levels
from adagb2_jax.vectors import Tree, closures


def run(function: Callable[[], Tree]) -> Tree:
    """Returns `function()`, with its lanes in the order that suits the platform.

    The traced values that it closes over are its inputs. No derivative may pass through them.
    """
    pure, values = closures.lift(function)
    # Only the user's own `vmap` knows the name and the sharding of its axis. So that `vmap` must
    # map a program that is on a mesh or has effects. JAX counts `lax.axis_index` as an effect.
    if pure.jaxpr.effects or _may_be_split(values):
        return pure(values)
    traced: Any = jax.jit(pure).trace(values)
    # JAX 0.12 has high-level primitives, which it would not expand inside a primitive of ours.
    jaxpr = traced.lojax.jaxpr if getattr(pure.jaxpr, "is_high", False) else traced.jaxpr
    has_x64 = jnp.result_type(float) == jnp.float64
    results = _lanes_p.bind(*values, jaxpr=jaxpr, levels=(), has_x64=has_x64)
    return jax.tree.unflatten(pure.structure, results)


def _may_be_split(operands: Any) -> bool:
    """Whether they are on a mesh, other than as the parts that `shard_map` gives each device."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in operands)
    return not all(mesh.empty or mesh.are_all_axes_manual for mesh in meshes)


def _all_at_once(*operands: Any, has_x64: bool, **program: Any) -> list[jax.Array]:
    with jax.enable_x64(has_x64):
        return orders.all_at_once(*operands, **program)


def _batched(operands: Any, axes: Any, *, levels: Levels, **settings: Any) -> Any:
    pairs = zip(operands, axes, strict=True)
    operands = [v if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in pairs]
    is_mapped = tuple(axis is not None for axis in axes)
    level = operands[is_mapped.index(True)].shape[0], is_mapped
    call = _all_at_once if _may_be_split(operands) else _lanes_p.bind
    results = call(*operands, levels=(level, *levels), **settings)
    return results, [0] * len(results)


def _types(*_: Any, jaxpr: ClosedJaxpr, levels: Levels, has_x64: bool) -> list[Any]:
    shape = [size for size, _ in levels]
    return [aval.update(shape=(*shape, *aval.shape)) for aval in jaxpr.out_avals]


def _lowered(context: Any, *operands: Any, is_cpu: bool, has_x64: bool, **program: Any) -> Any:
    order = orders.all_at_once
    if is_cpu and _stays_on_one_device(context.module_context):
        order = kernel.in_one_kernel if kernel.can_hold(**program) else orders.in_blocks
    # The `jax.enable_x64` in which the program was traced may have ended by now.
    with jax.enable_x64(has_x64):
        return mlir.lower_fun(order)(context, *operands, **program)


def _stays_on_one_device(module: Any) -> bool:
    """A loop over lanes that `jit` has split among devices would gather them on each.

    An exported program may yet be split, and be compiled by another version of XLA.
    """
    is_in_shard_map = isinstance(module.axis_context, mlir.SPMDAxisContext)
    is_whole = is_in_shard_map or getattr(module.axis_context, "num_devices", None) == 1
    return is_whole and not getattr(module.lowering_parameters, "for_export", True)


_lanes_p = Primitive("lanes")
_lanes_p.multiple_results = True
_lanes_p.def_impl(_all_at_once)
_lanes_p.def_abstract_eval(_types)
batching.primitive_batchers[_lanes_p] = _batched
mlir.register_lowering(_lanes_p, functools.partial(_lowered, is_cpu=False))
mlir.register_lowering(_lanes_p, functools.partial(_lowered, is_cpu=True), platform="cpu")
