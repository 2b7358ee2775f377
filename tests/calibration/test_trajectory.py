"""Spirals and spokes from the centre as measured: with a body at the edge, and gradient delays."""

import numpy as np

from mri_kfcs import Frame
from mri_kfcs.calibration.calibrate import calibrate
from mri_kfcs.calibration.extent import body_grid
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.operators import NonCartesianEncoding
from mri_kfcs.options.settings import Settings

SIDE = 48
FOV = SIDE, SIDE
# In FOVs, over two of them.
Y, X = (np.mgrid[: 2 * SIDE, : 2 * SIDE] - SIDE) / SIDE


def disc(y, x, radius):
    return np.clip((radius - np.hypot(Y - y, X - x)) * SIDE, 0, 1)


HEAD = disc(0, 0, 0.38) + disc(0.1, -0.15, 0.1) - 0.7 * disc(-0.15, 0.1, 0.12)
NECK = disc(0.55, 0.1, 0.2)


def arms(turns=2.0, count=32, lags=(0, 0)):
    """(arm, sample, 2), which start at rest. Each gradient lags by so many samples."""
    times = np.maximum(np.arange(200) - np.array(lags)[:, None, None], 0) / 200
    radius = (np.hypot(times, 0.05) - 0.05) / 2
    x, y = radius * np.exp(2j * np.pi * (2 * turns * radius + 0.382 * np.arange(count)[:, None]))
    return np.stack([x.real, y.imag], axis=-1).astype(np.float32)


def measured(body, stated, true=None):
    """Eight frames through four coils, with some noise."""
    corners = np.array([0.5 + 0.5j, 0.5 - 0.5j, -0.5 + 0.5j, -0.5 - 0.5j])[:, None, None]
    maps = np.exp(1j * (X * corners.imag + 3 * Y * corners.real) - abs(X + 1j * Y - corners) ** 2)
    operator = NonCartesianEncoding(maps, stated if true is None else true)
    kspace = operator.matvec(body.ravel()).reshape(4, *stated.shape[:2])
    noise = np.random.default_rng(0).normal(0, 0.005, (*kspace.shape, 2)) @ [1, 1j]
    parts = zip(np.split(kspace + noise, 8, axis=1), np.split(stated, 8), strict=True)
    return [Frame(values.astype(np.complex64), trajectory=points) for values, points in parts]


def calibrated(frames, **settings):
    return calibrate(Receiver(4, FOV), frames, Settings(**settings))


def test_a_spirals_grid_grows_only_where_and_as_far_as_the_body_reaches():
    assert body_grid(measured(HEAD, arms()), FOV) == FOV
    assert body_grid(measured(disc(0, 0.15, 0.36), arms()), FOV) == (SIDE, 56)
    with_neck = measured(HEAD + NECK, arms())
    assert calibrated(with_neck).maps.shape[2:] in [(76, SIDE), (80, SIDE)]
    assert calibrated(with_neck, corrections=False).maps.shape[2:] == FOV


def test_samples_on_the_lattice_of_the_view_keep_its_grid():
    lattice = np.stack([X, Y], axis=-1)[SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2]
    assert body_grid(measured(HEAD + NECK, lattice), FOV) == FOV
