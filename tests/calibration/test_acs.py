"""The fast steps of calibration against plain sums."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from mri_kfcs.calibration import acs
from mri_kfcs.calibration.nlinv_operator import Acs, NlinvOperator
from mri_kfcs.data import Frame
from mri_kfcs.kernels import lines
from tests.support import centred_fft, distance, noise


@given(st.integers(2, 36), st.integers(1, 36), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_linearised_samples_and_their_adjoint(ny, nx, groups, folded, in_kspace):
    margin, rng, coils = folded * (ny // 3), np.random.default_rng(0), 2
    y = np.arange(-margin, ny + margin) - ny // 2
    images, of_images = noise(1, 2, groups, len(y), nx)
    maps, of_maps = noise(2, 2, coils, len(y), nx)
    frequencies = np.array([rng.permutation(ny)[: ny // 2] - ny // 2 for _ in range(groups)])
    waves = np.exp(-2j * np.pi * frequencies[..., None] * y / ny) / ny**0.5
    products = maps * of_images[:, None] + images[:, None] * of_maps
    along_x = noise(3, nx, 5) if in_kspace else None
    values = np.einsum("gly,gcyx->glcx", waves, products)
    values = values @ along_x if in_kspace else values
    measured = rng.random((groups, ny // 2, 1, values.shape[-1] if in_kspace else 1)) < 0.8
    measured[0, 0] = True

    given = Acs(values * measured, measured, frequencies, ny, np.zeros(nx), along_x)
    sampling = NlinvOperator(given, margin)
    blocks = [lines.block_maps(each, margin) for each in (images, maps, of_images, of_maps)]
    samples = sampling.change(blocks[:2], blocks[2:])
    assert distance(samples, sampling.values) < 1e-5
    back = sampling.adjoint(blocks[:2], samples)
    assert distance(sum(map(np.vdot, back, blocks[2:])), np.vdot(samples, samples)) < 1e-4
    np.testing.assert_array_equal(lines.unblock(blocks[1], margin, nx), maps)


def test_gridding_finds_the_grids_own_samples():
    grid, rng = (12, 16), np.random.default_rng(0)
    images, points = noise(4, 2, *grid), rng.uniform(-0.5, 0.5, (40, 50, 2)).astype(np.float32)
    y, x = (np.arange(size) - size // 2 for size in grid)
    down, across = (
        np.exp(-2j * np.pi * points[..., axis, None] * along) for axis, along in ((1, y), (0, x))
    )
    kspace = np.einsum("aby,abx,cyx->cab", down, across, images) / images[0].size ** 0.5
    found = acs.gridded([Frame(kspace.astype(np.complex64), trajectory=points)], grid, grid)
    assert distance(found.kspace * abs(kspace).max(), centred_fft(images, (-2, -1))) < 0.01


@given(st.integers(8, 60), st.floats(0, 0.7))
def test_a_sample_stands_out_from_the_median_about_it(width, blank):
    size = abs(noise(5, 9, width)) ** 4 * (np.random.default_rng(0).random((9, width)) > blank)
    usual = ndimage.median_filter(size, (1, 15), mode="mirror")
    np.testing.assert_array_equal(acs._stands_out(size), (size > 8 * usual) & (usual > 0))
