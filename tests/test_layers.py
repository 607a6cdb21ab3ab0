"""Holds the package's imports to the diagram in docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter
from itertools import chain
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torch_riemls"
pytestmark = pytest.mark.cpu_only


def places_in_the_diagram():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    lines = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1].splitlines()
    names = (line.partition("|")[0].replace("/", "").split() for line in lines)
    return {name: place for place, name in enumerate(chain.from_iterable(names))}


def imports():
    """Pairs of the package's top-level names, of which the first imports the second."""
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(own):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                yield from ((own[0], name.partition(".")[0]) for name in names)


def test_the_diagram_names_every_part():
    parts = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")}
    assert set(places_in_the_diagram()) >= parts - {"__init__"}


def test_each_part_imports_only_from_later_ones():
    places, pairs = places_in_the_diagram(), set(imports())
    assert ("training", "linear") in pairs
    assert {(user, used) for user, used in pairs if places[used] <= places[user]} == set()


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under `TYPE_CHECKING` count too."""
    graph = {path: set(files_imported_by(path)) for path in PACKAGE.rglob("*.py")}
    assert PACKAGE / "solve" / "inner_loop.py" in graph[PACKAGE / "solve" / "outer_loop.py"]
    TopologicalSorter(graph).prepare()  # raises a CycleError that names the files


def files_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                named = source / alias.name  # a module, or a name in one
                files = named.with_suffix(".py"), named / "__init__.py"
                files += source.with_suffix(".py"), source / "__init__.py"
                yield next(file for file in files if file.exists())
