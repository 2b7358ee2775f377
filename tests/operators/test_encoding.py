import numpy as np
import pylops
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pylops.optimization.basic import cgls
from pylops.optimization.sparsity import fista
from pylops.utils import dottest

from mri_kfcs.errors import InputError
from mri_kfcs.operators import CartesianEncoding, NonCartesianEncoding, WaveletBasis
from mri_kfcs.simulation.acquire import coil_maps
from tests.support import centred_fft, distance, noise


@given(st.integers(1, 66), st.integers(1, 40), st.integers(1, 3), st.floats(0.05, 1), st.booleans())
@example(129, 255, 2, 0.2, True)
@example(190, 150, 1, 0.3, False)
@example(208, 32, 2, 0.12, True)
def test_cartesian_is_the_centred_fft(ny, nx, coils, share, whole_lines):
    mask = np.random.default_rng(0).random((ny, 1 if whole_lines else nx)) < share
    mask[ny // 2] = True
    mask, maps, image = np.broadcast_to(mask, (ny, nx)), noise(1, coils, ny, nx), noise(2, ny, nx)
    operator, kspace = CartesianEncoding(maps, mask), centred_fft(maps * image) * mask
    assert distance(operator @ image.ravel(), kspace[:, mask].ravel()) < 1e-5
    back = (maps.conj() * centred_fft(kspace.conj()).conj()).sum(axis=0).ravel()
    assert distance(operator.H @ operator.select(kspace), back) < 1e-5
    assert distance(operator.gram(image.ravel()), back) < 1e-5


@pytest.fixture(params=["lines", "points", "scattered"])
def product(request):
    rng, maps = np.random.default_rng(0), coil_maps(4, (22, 19))
    if request.param == "scattered":
        encoding = NonCartesianEncoding(maps, rng.uniform(-0.5, 0.5, (400, 2)))
    else:
        encoding = CartesianEncoding(
            maps, rng.random(22 if request.param == "lines" else (22, 19)) < 0.7
        )
    return encoding @ WaveletBasis((22, 19))


def test_the_product_passes_the_dot_test(product):
    np.random.seed(0)
    assert isinstance(product, pylops.LinearOperator)
    assert dottest(product, complexflag=3, rtol=1e-3)
    assert (product @ noise(0, product.shape[1])).dtype == np.complex64


def test_the_product_works_in_pylops_solvers(product):
    x = noise(1, product.shape[1]) * (np.arange(product.shape[1]) % 20 == 0)
    y = product @ x
    assert distance(product @ cgls(product, y, niter=60, tol=0)[0], y) < 0.01
    assert distance(fista(product, y, niter=300, eps=0.02, alpha=0.15)[0], x) < 0.1


def test_a_mask_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"\(5,\).*\(4, 6\)"):
        CartesianEncoding(np.ones((1, 4, 6)), np.ones(5))


def test_an_image_gives_each_coils_samples(product):
    image = noise(2, 22, 19)
    samples = product @ image
    np.testing.assert_array_equal(samples, (product @ image.ravel()).reshape(4, -1), strict=True)
    assert (product.H @ samples).shape == image.shape
