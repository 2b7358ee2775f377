"""H for a body that is taller than the view, and the two forms of its maps."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mri_kfcs.kernels import planes, strips
from mri_kfcs.operators import CartesianEncoding
from mri_kfcs.operators.encoding import CoilMaps, sets_of, unfolded
from tests.support import centred_fft, distance, noise

views = st.integers(2, 50).flatmap(lambda ny: st.tuples(st.just(ny), st.integers(0, ny // 2)))


@given(views, st.integers(1, 36), st.integers(1, 3), st.booleans())
@example((33, 16), 17, 2, True)
@example((64, 32), 5, 1, False)
def test_the_folded_encoding_is_the_fourier_sum_over_the_whole_body(view, nx, coils, whole_lines):
    (ny, margin), rng = view, np.random.default_rng(0)
    mask = rng.random((ny, 1 if whole_lines else nx)) < 0.4
    mask[ny // 2] = True
    mask, rows = np.broadcast_to(mask, (ny, nx)), ny + 2 * margin
    maps, image = noise(1, coils, rows, nx), noise(2, rows, nx)
    ky, y = np.arange(ny) - ny // 2, np.arange(rows) - margin - ny // 2
    waves = np.exp(-2j * np.pi * np.outer(ky, y) / ny) / ny**0.5
    kspace = centred_fft(waves @ (maps * image), (-1,)) * mask
    back = (maps.conj() * (waves.conj().T @ centred_fft(kspace.conj(), (-1,)).conj())).sum(axis=0)

    operator = CartesianEncoding(CoilMaps(maps, margin), mask)
    assert distance(operator @ image.ravel(), kspace[:, mask].ravel()) < 1e-5
    assert distance(operator.H @ operator.select(kspace), back.ravel()) < 1e-5
    assert distance(operator.gram(image.ravel()), back.ravel()) < 1e-5
    other = noise(3, operator.shape[0])
    gap = np.vdot(other, operator @ image.ravel()) - np.vdot(operator.H @ other, image.ravel())
    assert abs(gap) < 1e-5 * np.linalg.norm(other) * np.linalg.norm(kspace)


@pytest.mark.parametrize("ny", [7, 26, 39, 44, 35, 66, 40, 70, 84, 80])
@pytest.mark.parametrize("margin", [0, 3])
@pytest.mark.parametrize("whole_lines", [True, False])
def test_the_response_to_strips_is_the_turned_gram_for_every_radix(ny, margin, whole_lines):
    rows, nx = ny + 2 * margin, 19
    mask = np.random.default_rng(0).random((ny, 1 if whole_lines else nx)) < 0.5
    maps, (image, phase) = noise(1, 2, rows, nx), noise(2, 2, rows, nx)
    ky, y = np.arange(ny) - ny // 2, np.arange(rows) - rows // 2
    waves = np.exp(-2j * np.pi * np.outer(ky, y) / ny) / ny**0.5
    kspace = centred_fft(waves @ (maps * phase * image), (-1,)) * mask
    coils = waves.conj().T @ centred_fft(kspace.conj(), (-1,)).conj()

    operator = CartesianEncoding(CoilMaps(maps, margin), np.broadcast_to(mask, (ny, nx)))
    given, out = [strips.pack(planes.to_planes(a)) for a in (image, phase)], strips.empty(rows, nx)
    operator.fused_normal(given[0] + np.nan, given[1], out)  # It must leave nothing behind.
    assert operator.fused_normal(*given, out) == pytest.approx(np.sum(abs(kspace) ** 2), 1e-5)
    response = planes.to_complex(strips.unpack(out, planes.empty(2, rows, nx)))
    assert distance(response, ((maps * phase).conj() * coils).sum(axis=0)) < 1e-5


def test_the_norm_bound_holds_where_two_pixels_share_one():
    operator = CartesianEncoding(CoilMaps(np.ones((1, 12, 3)), 2), np.ones(8))
    assert 1.9 < np.linalg.norm(operator.todense(), 2) ** 2 <= operator.norm_bound + 1e-4


@given(views, st.integers(1, 3))
def test_two_sets_are_the_tall_maps_wrapped_into_the_view(view, coils):
    ny, margin = view
    tall = noise(0, coils, ny + 2 * margin, 3)
    sets, wrapped = sets_of(tall, margin), np.zeros((coils, ny, 3), np.complex64)
    for row in range(ny + 2 * margin):
        wrapped[:, (row - margin) % ny] += tall[:, row]
    np.testing.assert_array_equal(sets[0], tall[:, margin : margin + ny])
    np.testing.assert_array_equal(sets.sum(axis=0), wrapped)
    again, found = unfolded(sets)
    assert found == margin
    np.testing.assert_array_equal(again, tall)


def test_an_empty_second_set_needs_no_margin():
    sets = np.stack([noise(0, 2, 6, 3), np.zeros((2, 6, 3))])
    assert unfolded(sets)[1] == 0
