"""What tells one experiment from another, by named parts, so that a refusal can name the part."""

import functools
import hashlib
import importlib.metadata
import pathlib
import platform
import sys
from typing import Any

import jax
import numpy as np

from adagb2_jax.optimizer import Adagb2State
from adagb2_jax.oracles.protocol import wrap_key
from adagb2_jax.problem import Problem, Run
from adagb2_jax.seeds import single
from adagb2_jax.seeds.checkpoint import probes
from adagb2_jax.seeds.checkpoint.own_optimizers import PROBED
from adagb2_jax.seeds.checkpoint.parts import Part, Program, as_compiled, sketch
from adagb2_jax.seeds.placement import Placement
from adagb2_jax.vectors import Tree, trees

# It has an "environment", "inputs" and "probes", as the header of a checkpoint holds them.
Fingerprint = dict[str, dict[str, Any]]


def take(problem: Problem, starts: Run, placement: Placement, version: int) -> Fingerprint:
    """`starts` are all seeds at step 0, on the host. Every process must call this.

    Format 2 has no settings of an `adagb2`, and probes the whole optimizer as it is.
    """
    found, draw_start = {}, problem.code.draw_start
    is_drawn = draw_start is not None
    inputs = {"x0": Part("function")} if is_drawn else _leaves("x0", problem.whole(problem.x0))
    inputs |= _leaves("lower", _simplest(problem.box.lower, -np.inf))
    inputs |= _leaves("upper", _simplest(problem.box.upper, np.inf))
    inputs |= _leaves("args", problem.args)
    first = jax.tree.map(lambda rows: rows[0], starts)
    problem, x, draw = single.own_problem(problem, first), first.x, first.draw
    if is_drawn:
        trace = jax.make_jaxpr(lambda key: problem.starting_at(draw_start(key)).x0)
        program = Program.of(trace(wrap_key(starts.key_data[0])))
        values, norms = sketch(jax.tree.leaves((starts.x, starts.carried)))
        found["x0"] = Part.measured(program.constants, values, program.tolerance * norms)
    else:
        x = problem.x0  # This one is split over the mesh as it is in the run.
    found["fun"] = probes.of_function(problem, x)
    has_settings = version > 2 and bool(trees.nodes_of(starts.opt_state, Adagb2State))
    owners = probes.descriptions(problem, x, draw) if has_settings else []
    found["optimizer"] = probes.of_optimizer(problem, x, draw, probes.Setting() if owners else None)
    for index, owner in enumerate(owners):
        for setting, value in owner:
            name = f"optimizer.{setting}" + f" (of adagb2 number {index + 1})" * (index > 0)
            inputs[name] = Part.of_setting(value)
            if value == PROBED:
                found[name] = probes.of_optimizer(problem, x, draw, probes.Setting(owner, setting))
    for name, _ in problem.code.metrics:
        found[f"metrics[{name!r}]"] = probes.of_function(problem, x, name)
    pairs = {name: (part.reading, part.digest) for name, part in found.items()}
    return {"environment": _environment(placement), "inputs": inputs, "probes": pairs}


def changes(saved: Fingerprint, ours: Fingerprint) -> list[str]:
    """The parts that differ, without those that differ only in consequence."""
    # A library that only one of the two runs has imported has not changed between them.
    is_exact = all(saved["environment"].get(k, v) == v for k, v in ours["environment"].items())
    changed = []
    for name in ours["inputs"] | saved["inputs"]:
        old, new = (Part(*side["inputs"].get(name, ["absent"])) for side in (saved, ours))
        if not new.is_close_to(old) or (is_exact and new.digest != old.digest):
            changed.append(name)
    if changed:
        return changed
    in_constants = []
    for name in ours["probes"]:
        old, new = (Part("function", *side["probes"][name][::-1]) for side in (saved, ours))
        if name.startswith("optimizer.") and "optimizer" in changed:
            continue  # A setting is probed through whatever is around its adagb2.
        if not new.is_close_to(old):
            changed.append(name)
        elif is_exact and new.digest != old.digest:
            in_constants.append(f"{name} (a number in its code, or an array that it closes over)")
        if name == "x0" and changed:  # Every other probe is made near the start.
            break
    return changed or in_constants


def _leaves(name: str, tree: Tree) -> dict[str, Part]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda leaf: leaf is None)
    return {name + jax.tree_util.keystr(path): Part.of_input(leaf) for path, leaf in leaves}


def _simplest(side: Tree, missing: float) -> Tree:
    """A number is the same bound as an array that is full of it."""

    def on_leaf(bound: np.ndarray) -> np.ndarray | None:
        if np.all(bound == missing):
            return None
        return np.asarray(bound.flat[0]) if np.all(bound == bound.flat[0]) else bound

    return jax.tree.map(on_leaf, jax.tree.map(as_compiled, side))


def _environment(placement: Placement) -> dict[str, str]:
    """What decides the last bit of a result, apart from the call: code, libraries and hardware."""
    mesh, device = placement.mesh, placement.device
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
