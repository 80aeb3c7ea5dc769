"""What importing the package does, and does not, load."""

import ast
import doctest
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import napari_myopic


def modules_after(code):
    script = f"import sys\n{code}\nprint(*{{name.split('.')[0] for name in sys.modules}})"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, check=True, text=True
        ).stdout.split()
    )


def test_the_bare_import_loads_nothing_heavy():
    assert not modules_after("import napari_myopic") & {"napari", "qtpy", "numpy", "numba"}


def test_the_api_and_the_command_line_need_neither_napari_nor_qt():
    code = "from napari_myopic import *\nimport napari_myopic.cli.main, napari_myopic.plots.report"
    assert not modules_after(code) & {"napari", "qtpy", "PyQt6", "PySide6", "magicgui"}


def test_every_public_name_exists_and_is_explained():
    for name in napari_myopic.__all__:
        # A dataclass without a docstring gets its signature for one.
        assert not (getattr(napari_myopic, name).__doc__ or f"{name}(").startswith(f"{name}(")


@pytest.mark.parametrize(
    "name", ["deconvolve", "Result", *(n for n in napari_myopic.__all__ if n.endswith("PSF"))]
)
def test_a_docstrings_example_runs_on_its_own(name):
    text = getattr(napari_myopic, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_no_two_things_share_a_name():
    homes = defaultdict(set)
    for path in Path(napari_myopic.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            targets = getattr(node, "targets", [getattr(node, "target", ast.Pass())])
            names = [part.id for each in targets for part in ast.walk(each) if hasattr(part, "id")]
            for name in [*names, getattr(node, "name", "_")]:
                homes[name].add(path)
    shared = {name for name, paths in homes.items() if len(paths) > 1 and name[0] != "_"}
    assert shared == {"read"}  # Every format's module has one.
