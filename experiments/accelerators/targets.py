"""Descriptions of four H100 GPUs and of four TPU v5e chips, for which XLA can compile."""

import os
import pathlib
from typing import Any

from jax.experimental import topologies

TITLES = {"h100": "H100", "v5e": "TPU v5e"}

# Without these, libtpu asks a cloud's metadata server which machine it is on.
_SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "JAX_PLATFORMS": "cpu",
}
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


def check_isolation() -> None:
    """Ends the program unless libtpu has its settings and no network to reach."""
    if _has_a_route() or any(os.environ.get(name) != value for name, value in _SETTINGS.items()):
        raise SystemExit(
            "The TPU compiler asks a cloud's metadata server unless it is told not to, so this "
            "runs only with no network. Start it with ./dev accelerators."
        )


def _has_a_route() -> bool:
    """Whether any address beyond this machine can be reached, as far as Linux tells."""
    ipv4, ipv6 = pathlib.Path("/proc/net/route"), pathlib.Path("/proc/net/ipv6_route")
    if not ipv4.exists():
        return True
    interfaces = [line.split()[0] for line in ipv4.read_text().splitlines()[1:]]
    if ipv6.exists():
        interfaces += [line.split()[-1] for line in ipv6.read_text().splitlines()]
    return any(name != "lo" for name in interfaces)


def devices(target: str) -> list[Any]:
    check_isolation()
    if target == "v5e":
        return list(topologies.get_topology_desc("v5e:2x2", "tpu").devices)
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
    config += 'dnn_version_info { major: 9 minor: 7 } device_description_str: "NVIDIA H100"'
    found = topologies.get_topology_desc("h100", "cuda", topology="1x1x4", target_config=config)
    return list(found.devices)
