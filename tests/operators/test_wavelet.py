import numpy as np
import pytest
import pywt
from hypothesis import example, given
from hypothesis import strategies as st
from pylops.optimization.basic import cgls
from pylops.utils import dottest

from mri_kfcs.errors import SettingsError
from mri_kfcs.operators import WaveletBasis
from tests.support import centred_fft, distance, noise

names = st.sampled_from(["haar", "db2", "db4", "sym4", "coif2", "db10"])


@pytest.mark.filterwarnings("ignore:Level value")
@given(names, st.integers(1, 3), st.integers(1, 9), st.integers(1, 9))
def test_it_is_pywavelets_transform(name, levels, rows, columns):
    image = noise(0, rows << levels, columns << levels)
    wanted = pywt.coeffs_to_array(pywt.wavedec2(image, name, "periodization", levels))[0]
    assert (
        distance(WaveletBasis(image.shape, name, levels).H @ image.ravel(), wanted.ravel()) < 1e-5
    )


@given(names, st.integers(1, 6), st.integers(1, 70), st.integers(1, 70), st.integers(0, 63))
@example("db4", 3, 129, 255, 0)
@example("sym4", 3, 190, 150, 0)
def test_it_is_orthonormal_at_any_size(name, levels, ny, nx, shift):
    basis, x = WaveletBasis((ny, nx), name, levels, [(shift, 63 - shift)]), noise(1, ny * nx)
    assert distance(basis @ (basis.H @ x), x) < 1e-5
    assert distance(basis.H @ (basis @ x), x) < 1e-5
    assert np.linalg.norm(basis @ x) == pytest.approx(np.linalg.norm(x), rel=1e-5)


def test_shifted_bases_make_a_tight_frame():
    frame, x = WaveletBasis((21, 30), shifts=[(0, 0), (3, 3)]), noise(2, 630)
    np.random.seed(0)
    assert dottest(frame, complexflag=3, rtol=1e-3)
    assert distance(frame @ (frame.H @ x), x) < 1e-5


def test_gains_are_the_energy_that_a_mask_keeps_of_each_basis_function():
    basis, mask = WaveletBasis((16, 16), "db2", 2), np.random.default_rng(0).random((16, 16)) < 0.4
    spectra = centred_fft(basis.todense().T.reshape(-1, 16, 16))
    wanted = (abs(spectra) ** 2 * mask).sum(axis=(1, 2))
    assert distance(basis.gains(mask.astype(np.float32)).ravel(), wanted) < 1e-4


@pytest.mark.parametrize("name", ["bior4.4", "dmey", "morl", "nonsense"])
def test_other_wavelets_are_refused(name):
    with pytest.raises(SettingsError, match=r"orthogonal.*db4"):
        WaveletBasis((8, 8), name)


@pytest.mark.parametrize(("shifts", "dims"), [([(0, 0)], (9, 12)), ([(0, 0), (1, 1)], (2, 9, 12))])
def test_images_and_flat_vectors_each_keep_their_form(shifts, dims):
    basis, image = WaveletBasis((9, 12), shifts=shifts), noise(0, 9, 12)
    np.testing.assert_array_equal(basis.H @ image, (basis.H @ image.ravel()).reshape(dims))
    for identity in (basis @ basis.H, (basis @ basis.H).H):
        for values in (image, image.ravel(), noise(1, 108, 2), noise(1, 9, 12, 2)):
            np.testing.assert_allclose(identity @ values, values, atol=1e-5, strict=True)
    assert cgls(basis, image.ravel(), niter=1)[0].shape == (basis.shape[1],)
