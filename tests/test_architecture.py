"""The rules of docs/architecture.md that can be read off the source."""

import ast
import collections
import re
from pathlib import Path

import pytest

import sharpel_gpu

PACKAGE = Path(sharpel_gpu.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def nodes():
    """Every node of the package's syntax, with its file."""
    return [
        (path.relative_to(PACKAGE).as_posix(), node)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


def importers(nodes, folder, pattern):
    """Return the files in a folder that import a dotted name which starts with `pattern`."""
    return {
        file.removeprefix(folder)
        for file, node in nodes
        if file.startswith(folder) and isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
        if re.match(rf"\.?({pattern})\b", f"{getattr(node, 'module', '')}.{alias.name}")
    }


def test_no_two_unrelated_classes_share_a_name(nodes):
    homes = collections.defaultdict(list)
    for file, node in nodes:
        if isinstance(node, ast.ClassDef):
            homes[node.name.lstrip("_")].append(file)
    homes.pop("JudgedCells", None)  # The charts keep a host copy of the core's record.
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}


def test_the_core_names_no_back_end(nodes):
    assert importers(nodes, "core/", "cupy|torch|jax|dask|numba|pandas|array_api_compat") == set()
    bodies = r"sharpel_gpu\.kernels\.\w+\.(cpu|cuda|portable)"
    assert importers(nodes, "core/", bodies) == {"sharpel/sifting.py"}


def test_the_page_places_every_layer_and_primitive():
    layers = [*PACKAGE.glob("*/__init__.py"), *PACKAGE.glob("kernels/*/__init__.py")]
    names = [f"`{path.parent.name}/`" for path in layers]
    names += [f"`{path.name}`" for path in PACKAGE.glob("_[a-z]*.py")]
    assert [name for name in names if name not in PAGE] == []


def test_the_page_knows_which_bodies_each_primitive_has():
    rows = re.findall(r"^\|[^|]+\| `(\w+)/` \|(.*)\|(.*)\|(.*)\|$", PAGE, re.M)
    assert len(rows) == len(list(PACKAGE.glob("kernels/*/__init__.py")))
    for folder, *cells in rows:
        files = (
            PACKAGE / "kernels" / folder / f"{body}.py" for body in ("portable", "cpu", "cuda")
        )
        assert [cell.strip() == "yes" for cell in cells] == [file.exists() for file in files], (
            folder
        )
