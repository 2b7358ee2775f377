"""Helpers that several test files share."""

import os
import shutil
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

COMMAND = [sys.executable, "-m", "mri_kfcs"]
ROOT = Path(__file__).parent.parent


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    def succeeded(self):
        assert self.status == 0, self.err
        return self

    def refused(self, *words):
        """It failed with one line, which has all the words."""
        lines = [line for line in self.err.splitlines() if not line.startswith("warning: ")]
        assert self.status and len(lines) == 1 and lines[0].startswith("error: "), self
        assert all(str(word) in lines[0] for word in words), lines[0]


def needs(present, what):
    if not present:
        (pytest.fail if os.environ.get("MRI_KFCS_REQUIRE_ALL") else pytest.skip)(f"needs {what}")


def needs_program(name):
    needs(shutil.which(name), name)


def noise(rng, *shape):
    rng = np.random.default_rng(rng)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def distance(values, wanted):
    """The relative error, safe at any scale."""
    values, wanted = np.asarray(values, complex), np.asarray(wanted, complex)
    assert values.shape == wanted.shape
    return np.linalg.norm(values - wanted) / np.linalg.norm(wanted)


def ser(images, truth):
    return -20 * np.log10(distance(abs(images), abs(truth)))


def kspace_of(scan, index=0):
    """(t, coil, y, x)."""
    return np.array([frame.kspace for frame in scan.frames_of(index)])


def centred_fft(images, axes=(-2, -1)):
    shifted = np.fft.ifftshift(images, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def wait_until(condition, seconds=180):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value
