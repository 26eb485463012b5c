"""The floors of the package: who may import whom."""

import ast
import graphlib
import importlib.util
from collections import defaultdict
from pathlib import Path

import ptyjax as pj

PACKAGE = Path(__file__).parents[1] / "ptyjax"


def imports():
    """The importing folder, the imported one, and the names."""
    for path in set(PACKAGE.glob("*/**/*.py")):
        parts = path.relative_to(PACKAGE.parent).parent.parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                other = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts)).split(".")
                if other[1:] and other[1] != parts[1]:
                    yield parts[1], other[1], [alias.name for alias in node.names]


def test_no_folder_imports_one_that_imports_it():
    below = defaultdict(set)
    for own, other, _ in imports():
        below[own].add(other)
    order = list(graphlib.TopologicalSorter(below).static_order())
    assert order.index("model") < order.index("optimize") < order.index("solvers") < order.index("auto")
    assert not below["optimize"] & {"effects", "priors", "instruments"}
    assert not (below["effects"] | below["priors"] | below["instruments"]) & {"optimize", "solvers"}
    assert not below["auto"] & {"effects", "priors"}


def test_no_folder_imports_a_private_name_of_another():
    assert not [name for *_, names in imports() for name in names if name.startswith("_")]


def test_the_reference_lists_every_public_name():
    page = (PACKAGE.parent / "docs" / "api.md").read_text()
    assert sorted(line.rsplit(".")[-1] for line in page.splitlines() if line.startswith(":::")) == pj.__all__
