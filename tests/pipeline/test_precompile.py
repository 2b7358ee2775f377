"""Compiling ahead."""

import subprocess
import sys

import mri_kfcs
from mri_kfcs.kernels import cache, update
from mri_kfcs.pipeline import precompile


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


def test_a_cold_start_drills_only_what_the_scan_needs(scan, truth, monkeypatch, tmp_path):
    mri_kfcs.reconstruct(scan, frames=range(1))
    asked = []
    monkeypatch.setattr(precompile, "processes_for", lambda jobs: jobs)
    monkeypatch.setattr(precompile, "_run", lambda given, check_cancelled: asked.append(given))
    monkeypatch.setattr(cache, "_folders", lambda source: [tmp_path])
    assert cache.can_add(update.__file__, "descend")
    radial = mri_kfcs.simulate(truth, pattern="radial", coils=2, true_maps=False)
    for each in (scan, radial):
        precompile.compile_for(each, mri_kfcs.Settings(), lambda: None)
    assert [precompile._maps in given for given in asked] == [False, True]
    assert [{each.args for each in given[:2]} for given in asked] == [{(True,)}, {(False,)}]


def test_a_filled_cache_starts_no_drills(scan):
    mri_kfcs.reconstruct(scan, frames=range(1))
    assert not cache.can_add(update.__file__, "descend")
