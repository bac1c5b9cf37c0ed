"""Where the seeds of a Monte Carlo run live: one device, a mesh, or a mesh over many processes."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adagb2_jax.vectors import Tree

_SEED_AXIS = "seeds"


@dataclasses.dataclass(frozen=True)
class Placement:
    """A mesh with automatic axes, and the axis that the seeds are split over; or neither."""

    mesh: jax.sharding.Mesh | None = None
    axis: str | None = None

    @classmethod
    def on(cls, mesh: jax.sharding.Mesh | None) -> "Placement":
        if mesh is None:
            return cls()
        if not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(
                "mesh must be a jax.sharding.Mesh, such as "
                f"jax.make_mesh((jax.device_count(),), ('seeds',)); got {mesh!r}."
            )
        if len(mesh.axis_names) > 1 and _SEED_AXIS not in mesh.axis_names:
            raise ValueError(
                f"The mesh has the axes {mesh.axis_names}. Name the one for the seeds "
                f"{_SEED_AXIS!r}; the others are for parameters and data."
            )
        # With automatic axes, the user's loss needs no sharding annotations of its own.
        automatic = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
        axis = _SEED_AXIS if _SEED_AXIS in mesh.axis_names else mesh.axis_names[0]
        return cls(jax.sharding.Mesh(mesh.devices, mesh.axis_names, axis_types=automatic), axis)

    @property
    def num_shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.shape[self.axis]

    @property
    def device(self) -> Any:
        """One of this process's devices, which stands for all of them."""
        return (jax.local_devices() if self.mesh is None else self.mesh.local_devices)[0]

    @property
    def processes(self) -> list[int]:
        """Those that share the run. Without a mesh, each process runs on its own."""
        devices = jax.local_devices() if self.mesh is None else self.mesh.devices.flat
        return sorted({device.process_index for device in devices})

    def greatest(self, *numbers: int) -> list[int]:
        """Each number's greatest value in any of the processes, all of which must call this."""
        if self.mesh is None or len(self.processes) == 1:
            return list(numbers)
        own = np.array([numbers], np.int32)
        rows = jax.NamedSharding(self.mesh, jax.P(self.mesh.axis_names))
        table = jax.make_array_from_callback((self.mesh.size, own.size), rows, lambda _: own)
        return to_host(table).max(axis=0).tolist()

    def context(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self.mesh is None else jax.set_mesh(self.mesh)

    def adopt(self, tree: Tree) -> Tree:
        """Puts the arrays of `tree` on this mesh once, each split as it was before."""

        def on_leaf(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.Array | np.ndarray)
            if self.mesh is None or not is_array or isinstance(leaf, jax.core.Tracer):
                return leaf
            sharding = getattr(leaf, "sharding", None)
            spec = sharding.spec if isinstance(sharding, jax.NamedSharding) else jax.P()
            target = jax.NamedSharding(self.mesh, spec)
            if isinstance(leaf, np.ndarray) or (
                len(self.processes) > 1 and leaf.is_fully_addressable
            ):
                return jax.make_array_from_callback(
                    leaf.shape, target, np.asarray(leaf).__getitem__
                )
            return jax.device_put(leaf, target)

        return jax.tree.map(on_leaf, tree)

    def split_seeds(self, tree: Tree) -> Tree:
        """Within `jit`: splits each leading axis, and leaves the other axes to the compiler."""

        def on_leaf(leaf: jax.Array) -> jax.Array:
            if self.mesh is None:
                return leaf
            spec = jax.P(self.axis, *[jax.P.UNCONSTRAINED] * (leaf.ndim - 1))
            return jax.lax.with_sharding_constraint(leaf, jax.NamedSharding(self.mesh, spec))

        return jax.tree.map(on_leaf, tree)


def to_host(tree: Tree) -> Tree:
    """NumPy copies, whole on every process. A random key becomes its integers."""

    def on_leaf(leaf: Any) -> np.ndarray:
        if _is_key(leaf):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            whole = jax.NamedSharding(leaf.sharding.mesh, jax.P())  # type: ignore[attr-defined]
            leaf = jax.jit(_same, out_shardings=whole)(leaf)
        return np.asarray(leaf)

    return jax.tree.map(on_leaf, tree)


def uploader(leaf: jax.Array) -> Callable[[np.ndarray], jax.Array]:
    """The inverse of `to_host` for arrays like `leaf`. It does not keep `leaf` alive."""
    if _is_key(leaf):
        upload, impl = uploader(jax.random.key_data(leaf)), jax.random.key_impl(leaf)
        return lambda host: jax.random.wrap_key_data(upload(host), impl=impl)
    if not leaf.committed:
        return jnp.asarray
    sharding = leaf.sharding
    return lambda host: jax.make_array_from_callback(host.shape, sharding, host.__getitem__)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _same(array: jax.Array) -> jax.Array:
    return array
