"""Data flows one way, and the imports show it."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import panelgpu

ROOT = Path(panelgpu.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


@cache
def imports():
    """Each module's imports from the package, those for types and inside functions too."""
    paths = {name_of(path): path for path in ROOT.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        package = name.split(".") if path.stem == "__init__" else name.split(".")[:-1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                start = package[: len(package) + 1 - node.level] if node.level else []
                module = ".".join([*start, *filter(None, [node.module])])
                inner = {f"{module}.{alias.name}" for alias in node.names} & paths.keys()
                found[name] |= inner or {module} & paths.keys()
    # The package's own file only lists the public names, and loads each when it is first used.
    return {name: others - {"panelgpu"} for name, others in found.items() if name != "panelgpu"}


def test_no_module_imports_itself_by_way_of_others():
    order = list(TopologicalSorter(imports()).static_order())
    assert order.index("panelgpu._variance.terms") < order.index("panelgpu._fit")


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("_sums", set()),
        ("_variance", {"_sums"}),
        ("_passes", {"_sums", "_data", "_model", "_forecast", "_errors"}),
    ],
)
def test_formulas_and_passes_stay_apart(folder, allowed):
    inside = [others for name, others in imports().items() if name.split(".")[1] == folder]
    used = {module.split(".")[1] for others in inside for module in others}
    assert folder in used
    assert used <= {folder, *allowed}
