"""Compiling ahead."""

import subprocess
import sys

import pytest

import mri_kfcs
from mri_kfcs.kernels import cache, update


def test_nothing_is_left_to_compile_after_the_command():
    program = """
import mri_kfcs as m
from mri_kfcs import cli
from mri_kfcs.kernels.compiler import Kernel
assert cli.run(["compile"]) == 0
Kernel.compile = None
for pattern, options in (("variable-density", {"smooth": True}), ("radial", {"preset": "fast"})):
    scan = m.simulate(m.phantom((32, 32), 9), pattern=pattern, coils=2, true_maps=False)
    m.reconstruct(scan, uncertainty=True, **options)
m.reconstruct(scan, method="cs", frames=range(1))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_command_refuses_a_cache_that_it_cannot_fill(run, monkeypatch):
    monkeypatch.setattr(cache, "_is_writable", lambda folder: False)
    run("compile").refused("NUMBA_CACHE_DIR")


@pytest.mark.parametrize(("pattern", "other"), [("golden", "gridding"), ("radial", "lines")])
def test_a_cold_start_compiles_ahead_what_the_scan_needs_and_not_the_other_operator(pattern, other):
    """A new process asks ``Kernel.compile`` for each kernel that it meets, cached or not."""
    program = f"""
import mri_kfcs as m
from mri_kfcs.kernels.compiler import Kernel
from mri_kfcs.pipeline import precompile
scan = m.simulate(m.phantom((32, 32), 3), pattern="{pattern}", coils=2)
met, compile = [], Kernel.compile
Kernel.compile = lambda own, types: met.append(own.py_func.__module__) or compile(own, types)
precompile._is_worth_sharing = lambda: True
precompile.processes_for = lambda jobs: 1
precompile.compile_for(scan, m.Settings(), lambda: None)
ahead = len(met)
precompile._is_worth_sharing = lambda: False
m.reconstruct(scan)
assert ahead > 10 and met[ahead:] == [], met[ahead:]
assert "mri_kfcs.kernels.{other}" not in met
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_filled_cache_starts_no_workers(scan):
    mri_kfcs.reconstruct(scan, frames=range(1))
    assert not cache.can_add(update.__file__, "descend")
