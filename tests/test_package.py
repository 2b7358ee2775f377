"""The public surface, and the layers."""

import ast
import subprocess
import sys

from tests.support import ROOT

LAYERS = [
    {"cli", "__main__"},
    {"viewer", "batch", "server", "paper"},
    {"pipeline"},
    {"io"},
    {"simulation"},
    {"calibration"},
    {"filters"},
    {"solvers"},
    {"operators"},
    {"kernels"},
    {"options"},
]


def test_few_modules_lie_loose():
    assert len(list((ROOT / "mri_kfcs").glob("*.py"))) <= 10


def test_imports_point_down_and_no_door_enters_another():
    def depth(part):
        return next((i for i, layer in enumerate(LAYERS) if part in layer), len(LAYERS))

    for file in (ROOT / "mri_kfcs").rglob("*.py"):
        own = file.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mri_kfcs."):
                other = node.module.split(".")[1]
                assert depth(other) >= depth(own) + (depth(own) == 1 and other != own), (
                    file,
                    other,
                )


def test_help_loads_no_numerics_and_reconstruction_no_window():
    program = """
import sys
from mri_kfcs import cli
for command in "recon info view demo simulate compare batch serve send paper".split():
    assert cli.run([command, "--help"]) == 0
assert "numpy" not in sys.modules
import mri_kfcs as m
m.reconstruct(m.simulate(m.phantom((16, 16), 2)))
assert not {"napari", "qtpy", "distributed", "twixtools"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Examples:") == 10
