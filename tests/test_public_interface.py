"""Programs are written against these names and signatures. Add to the list; never change a line."""

import ast
import dataclasses
import enum
import graphlib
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
    "Runs": "mean quantile load diverged settings interval compare plot to_xarray",
    "Sweep": "grid sel best plot to_xarray load",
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


# Each may import those before it.
LAYERS = """vectors settings box contract replicas point curvature steps optimizer autotune steer
oracles problem seeds solving fitting scipy_bridge theory former_modules""".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def imports():
    """For each module of the package, the modules that it names in any import statement."""
    root = pathlib.Path(ab.__file__).parent
    files = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in root.rglob("*.py")
    }

    def named(node):
        for alias in node.names:
            module = getattr(node, "module", alias.name)
            yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in files else module

    def of(file):
        nodes = ast.walk(ast.parse(file.read_text()))
        return {m for n in nodes if isinstance(n, ast.Import | ast.ImportFrom) for m in named(n)}

    return {module: of(file) for module, file in files.items() if module != "adagb2_jax"}


def test_imports_point_one_way(imports):
    for module, imported in imports.items():
        own = module.split(".")[1]
        allowed = set(LAYERS[: LAYERS.index(own) + 1]) - ({"seeds"} - {own})
        for package, part, *_ in (f"{name}.".split(".") for name in imported):
            assert package != "experiments", module
            assert package != "adagb2_jax" or part in allowed, module


def test_no_modules_import_each_other_in_a_circle(imports):
    assert "adagb2_jax.solving.rounds" in graphlib.TopologicalSorter(imports).static_order()
