"""What the manual promises, beyond the links that ``make docs`` checks."""

import re
import subprocess
from importlib import import_module

import pytest

import mri_kfcs
from tests.released.surface import MODULES
from tests.support import ROOT, distance, needs_program


def text_of(name):
    return (ROOT / name).read_text("utf-8")


def test_the_citation_names_this_version():
    assert re.findall(r"(?m)^version: (.+)$", text_of("CITATION.cff")) == [mri_kfcs.__version__]


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_has_every_public_name(module):
    parts = re.split(r"(?m)^\.\. (?:auto)?module:: (\S+)$", text_of("docs/reference.rst"))
    section = parts[parts.index(module) + 1]
    listed = re.findall(r"(?m)^\.\. auto(?:function|class|exception):: (\w+)$", section)
    assert sorted(listed) == sorted(import_module(module).__all__)


@pytest.mark.parametrize(
    ("task", "most"),
    [("Zero filling", 1e-5), ("CG-SENSE", 0.15), ("ℓ₁ wavelets", 0.15), ("Temporal TV", 0.1)],
)
def test_the_equivalents_of_bart_give_its_images(raw, run, task, most):
    needs_program("bart")
    row = re.search(rf"(?m)^\| {task} \|(.+)\|(.+)\|$", text_of("docs/usage.md"))
    theirs, [ours] = (re.findall("`(.+?)`", cell) for cell in row.groups())
    run("convert", raw, "-o", "k.cfl").succeeded()
    for command in ("avg -w 1024 k mean", "ecalib -m 1 mean maps", *theirs):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    run(*ours.split(), "k.cfl", "--maps", "maps.cfl", "-o", "ours.cfl").succeeded()
    found, wanted = (mri_kfcs.read_images(f"{name}.cfl").images for name in ("ours", "image"))
    assert distance(found, wanted) < most
