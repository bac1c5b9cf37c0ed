"""Compiles one update for an H100, with no device, and counts what XLA would run.

It needs the packages jax-cuda12-plugin and nvidia-cuda-nvcc-cu12, at the version of jax.
"""

import math
import re
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import topologies

import adagb2_jax as ab

_WIDTH = 768
_LAYER = [(_WIDTH,)] * 4 + [
    shape
    for inputs, outputs in ((1, 3), (1, 1), (1, 4), (4, 1))
    for shape in ((inputs * _WIDTH, outputs * _WIDTH), (outputs * _WIDTH,))
]
# The 52 leaves of a GPT-2 with four layers.
SHAPES = [(50304, _WIDTH), (1024, _WIDTH), (_WIDTH,), (_WIDTH,), *4 * _LAYER]
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_978_434_048,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_NO_KERNEL = "parameter", "constant", "bitcast", "tuple", "get-tuple-element"


def devices() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
    target += 'dnn_version_info { major: 9 minor: 7 } device_description_str: "NVIDIA H100"'
    return topologies.get_topology_desc(
        "h100", "cuda", topology="1x1x4", target_config=target
    ).devices


def kernels_and_bytes(program: str) -> tuple[int, int]:
    """Each kernel of the optimized HLO reads each of its operands once, and writes its results."""
    sizes: dict[str, int] = {}
    kernels = moved = 0
    instruction = r"(%\S+) = (.*?) ([\w-]+)\((.*?)\)(?:,|$)"
    for name, types, kind, operands in re.findall(instruction, program.split("ENTRY")[1], re.M):
        sizes[name] = sum(
            (1 if dtype == "pred" else 4) * math.prod(map(int, re.findall(r"\d+", shape)))
            for dtype, shape in re.findall(r"(\w+)\[([\d,]*)\]", types)
        )
        if kind not in _NO_KERNEL:
            kernels += 1
            moved += sizes[name] + sum(sizes[n] for n in set(re.findall(r"%[\w.-]+", operands)))
    return kernels, moved


def measure(name: str, tx: Any, chips: Any) -> str:
    """The matrices are split over the chips by rows."""
    mesh = jax.sharding.Mesh(np.array(chips), ("model",))

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        spec = jax.P("model") if leaf.ndim == 2 and len(chips) > 1 else jax.P()
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=jax.NamedSharding(mesh, spec))

    def update(params: Any, state: Any, grads: Any) -> Any:
        updates, state = tx.update(grads, state, params)
        params = optax.apply_updates(params, updates)
        return (params if name == "steer" else ab.project(params, -1, 1)), state

    params = [placed(jax.ShapeDtypeStruct(shape, jnp.float32)) for shape in SHAPES]
    state = jax.tree.map(placed, jax.eval_shape(tx.init, params))
    lowered = jax.jit(update, donate_argnums=(0, 1)).lower(params, state, params)
    began = time.perf_counter()
    compiled: Any = lowered.compile()
    seconds, size = time.perf_counter() - began, 4 * sum(map(math.prod, SHAPES)) / len(chips)
    kernels, moved = kernels_and_bytes(compiled.as_text())
    collectives = re.findall(
        r" (?:all-\w+|reduce-scatter|collective-permute)(?:-start)?\(", compiled.as_text()
    )
    return (
        f"{name} on {len(chips)}: {moved / size:.1f} passes, {kernels} kernels, "
        f"{len(collectives)} collectives, "
        f"temporaries {compiled.memory_analysis().temp_size_in_bytes / size:.2f}, {seconds:.1f} s"
    )


if __name__ == "__main__":
    for count in 1, 4:
        print(measure("AdamW and a clip", optax.adamw(1e-3), devices()[:count]), flush=True)
        print(measure("steer", ab.steer(lower=-1, upper=1, num_steps=1000), devices()[:count]))
