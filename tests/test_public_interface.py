"""Programs are written against these names and signatures. Add to the list; never change a line."""

import ast
import dataclasses
import enum
import inspect
import pathlib

import pytest

import adagb2_jax as ab

pytestmark = pytest.mark.core
PINNED = pathlib.Path(__file__).parent / "fixtures" / "public_interface.txt"
# The documented members of the classes that users receive or implement.
MEMBERS = {
    "Result": "message aux fallback",
    "Fit": "covariance standard_errors",
    "Runs": "mean quantile",
    "Status": "message",
    "Model": "init build",
    "Point": "params grads count value_fn keyword goal move",
    "Rule": "init choose",
    "Subproblem": "point gradient radius gamma cauchy_step cauchy_product cauchy_value "
    "product value limits make_admissible",
    "Work": "plus",
    "Oracle": "init sample value_fn",
    "Draw": "key",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def describe(name, thing):
    if inspect.ismodule(thing):
        for inner in sorted(thing.__all__):
            yield from describe(f"{name}.{inner}", getattr(thing, inner))
    elif inspect.isclass(thing):
        members = MEMBERS.get(thing.__name__, "").split()
        fields = (
            [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        if issubclass(thing, enum.Enum):
            yield from (f"{name}.{member.name} = {member.value}" for member in thing)
        elif shown := (fields if thing is ab.Runs else getattr(thing, "_fields", [])):
            yield f"{name}: {', '.join(shown)}"
        for member in members:
            yield from describe(
                f"{name}.{member}", None if member in fields else getattr(thing, member)
            )
    else:
        yield name + (signature(thing) if callable(thing) else "")


def test_names_and_signatures_are_as_pinned():
    assert list(describe("ab", ab)) == PINNED.read_text().splitlines()


def test_the_reference_names_everything_that_is_exported():
    reference = (pathlib.Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    for module in ab, ab.curvature, ab.steps, ab.oracles, ab.theory:
        assert [name for name in module.__all__ if name not in reference] == []


def test_imports_point_one_way():
    layers = ["vectors", "settings", "box", "contract", "replicas", "point", "curvature", "steps"]
    layers += [
        "optimizer",
        "autotune",
        "steer",
        "oracles",
        "problem",
        "seeds",
        "solving",
        "fitting",
        "scipy_bridge",
        "theory",
        "former_modules",
    ]
    root = pathlib.Path(ab.__file__).parent
    for file in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = file.relative_to(root).parts[0].removesuffix(".py")
        allowed = layers[: layers.index(own) + 1]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    package, part, *_ = f"{node.module}.{alias.name}".split(".")
                    assert package != "experiments", file
                    assert package != "adagb2_jax" or part in allowed, file
