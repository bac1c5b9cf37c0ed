"""What decides the last bit of a result, apart from the call: code, libraries and hardware."""

import functools
import hashlib
import importlib.metadata
import pathlib
import platform
import sys

import jax
import numpy as np

from adagb2_jax.seeds.placement import Placement


def of(placement: Placement) -> dict[str, str]:
    mesh = placement.mesh
    device = jax.local_devices()[0] if mesh is None else mesh.devices.flat[0]
    imported = {name.partition(".")[0] for name in list(sys.modules)} - sys.stdlib_module_names
    versions = {name: _version(name) for name in sorted(imported) if name.isidentifier()}
    return {
        **{name: version for name, version in versions.items() if version},
        "adagb2_jax": _source_digest(),
        "(python)": platform.python_version(),
        "(processor)": f"{platform.machine()} {np.show_config('dicts').get('SIMD Extensions')}",
        "(device)": device.device_kind,
        "(mesh)": str(None if mesh is None else dict(mesh.shape)),
    }


@functools.cache
def _version(module: str) -> str | None:
    try:
        return importlib.metadata.version(module)
    except importlib.metadata.PackageNotFoundError:
        # Not getattr, since some modules warn that the attribute is deprecated.
        version = getattr(sys.modules.get(module), "__dict__", {}).get("__version__")
        return version if isinstance(version, str) else None


@functools.cache
def _source_digest() -> str:
    """The version number would miss the changes between releases."""
    digest = hashlib.sha256()
    for file in sorted(pathlib.Path(__file__).parents[2].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
