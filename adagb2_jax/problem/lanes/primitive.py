"""A primitive that records the `vmap`s around a program, and orders the lanes when it is lowered.

Only then are the platform and the number of devices known, and only one order is ever traced.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import batching, mlir

from adagb2_jax.problem.lanes import kernel, orders
from adagb2_jax.vectors import Tree, closures


def run(function: Callable[[], Tree]) -> Tree:
    """`function()`. No derivative may pass through it."""
    pure, values = closures.lift(function)
    # Only the user's own `vmap` knows its axis's name and sharding. So it must map a function with
    # effects, among which JAX counts the use of that name, and one that may be split on a mesh.
    if pure.jaxpr.effects or _may_be_split(values):
        return pure(values)
    traced: Any = jax.jit(pure).trace(values)
    # The newest JAX has high-level primitives, which it would not expand inside one of ours.
    jaxpr = traced.lojax.jaxpr if getattr(pure.jaxpr, "is_high", False) else traced.jaxpr
    results = _lanes_p.bind(*values, jaxpr=jaxpr, levels=())
    return jax.tree.unflatten(pure.structure, results)


def _may_be_split(operands: Any) -> bool:
    """Whether they are on a mesh, other than as the parts that `shard_map` gives each device."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in operands)
    return not all(mesh.empty or mesh.are_all_axes_manual for mesh in meshes)


def _batched(operands: Any, axes: Any, *, jaxpr: ClosedJaxpr, levels: orders.Levels) -> Any:
    pairs = zip(operands, axes, strict=True)
    operands = [v if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in pairs]
    is_mapped = tuple(axis is not None for axis in axes)
    level = len(operands[is_mapped.index(True)]), is_mapped
    call = orders.all_at_once if _may_be_split(operands) else _lanes_p.bind
    results = call(*operands, jaxpr=jaxpr, levels=(level, *levels))
    return results, [0] * len(results)


def _types(*_: Any, jaxpr: ClosedJaxpr, levels: orders.Levels) -> list[Any]:
    shape = [size for size, _ in levels]
    return [aval.update(shape=(*shape, *aval.shape)) for aval in jaxpr.out_avals]


def _lowered_for_a_cpu(context: Any, *operands: Any, **settings: Any) -> Any:
    devices, order = context.module_context.axis_context, orders.all_at_once
    # A loop over lanes that `jit` has split among devices would gather them on each.
    if getattr(devices, "num_devices", None) == 1 or isinstance(devices, mlir.SPMDAxisContext):
        order = kernel.run if kernel.can_hold(**settings) else orders.in_blocks
    return mlir.lower_fun(order)(context, *operands, **settings)


_lanes_p = Primitive("lanes")
_lanes_p.multiple_results = True
_lanes_p.def_impl(orders.all_at_once)
_lanes_p.def_abstract_eval(_types)
batching.primitive_batchers[_lanes_p] = _batched
mlir.register_lowering(_lanes_p, mlir.lower_fun(orders.all_at_once))
mlir.register_lowering(_lanes_p, _lowered_for_a_cpu, platform="cpu")
