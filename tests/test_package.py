"""The public surface, and the layers."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest

import mri_kfcs
from tests.support import ROOT

LAYERS = [
    {"cli", "__main__"},
    {"viewer", "batch", "server", "paper"},
    {"validation"},
    {"pipeline"},
    {"io"},
    {"simulation"},
    {"calibration"},
    {"filters"},
    {"solvers"},
    {"operators"},
    {"kernels"},
    {"options", "processes"},
]


def test_few_modules_lie_loose():
    assert len(list((ROOT / "mri_kfcs").glob("*.py"))) <= 10


def imported_parts(source, package):
    """The parts of mri_kfcs that the source of a module in ``package`` imports, in any form."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    parts = [name.split(".")[1] for name in names if name.startswith("mri_kfcs.")]
    return {mri_kfcs._HOMES.get(part, part).split(".")[0] for part in parts}


@pytest.mark.parametrize(
    "source",
    [
        "from mri_kfcs.pipeline.api import reconstruct",
        "from mri_kfcs import pipeline",
        "from mri_kfcs import reconstruct",
        "import numpy, mri_kfcs.pipeline.api as api",
        "from .. import pipeline",
        "def late():\n    from ..pipeline import api",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imported_parts(source, "mri_kfcs.kernels") == {"pipeline"}


def test_imports_point_down_and_no_door_enters_another():
    def depth(part):
        return next((i for i, layer in enumerate(LAYERS) if part in layer), len(LAYERS))

    for file in (ROOT / "mri_kfcs").rglob("*.py"):
        path = file.relative_to(ROOT).with_suffix("").parts
        own = path[1]
        for other in imported_parts(file.read_text(), ".".join(path[:-1])):
            assert depth(other) >= depth(own) + (depth(own) == 1 and other != own), (file, other)


def test_help_loads_no_numerics_and_reconstruction_no_window():
    program = """
import sys
from mri_kfcs import cli
commands = "recon validate info view demo simulate compare convert batch serve send paper compile"
for command in commands.split():
    assert cli.run([command, "--help"]) == 0
assert "numpy" not in sys.modules
import mri_kfcs as m
m.reconstruct(m.simulate(m.phantom((16, 16), 2)))
assert not {"napari", "qtpy", "distributed", "twixtools"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Examples:") == 13


def test_info_and_a_bad_command_load_no_solver(raw):
    program = """
import sys
from mri_kfcs import cli
assert cli.run(["info", "scan.h5"]) == 0
for words in ("missing.h5 -o a.nii", "scan.h5 -o a.png", "scan.h5 -o a.nii --preset none"):
    assert cli.run(["recon", *words.split()]) != 0
assert not {"numba", "pylops"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
