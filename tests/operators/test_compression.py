import numpy as np
import pytest

from mri_kfcs.operators import CartesianEncoding
from mri_kfcs.operators.cartesian import GeometricCompression
from mri_kfcs.operators.encoding import CoilMaps
from tests.support import centred_fft, distance, noise


@pytest.mark.parametrize(("spanned", "kept"), [(2, 2), (5, 5)])
def test_coils_that_a_column_does_not_need_go_and_the_equations_stay(spanned, kept):
    maps = np.einsum("csx,syx->cyx", noise(0, 5, spanned, 19), noise(1, spanned, 24, 19))
    image, lines = noise(2, 24, 19), np.arange(24) % 3 == 1
    kspace, plain = centred_fft(maps * image, (-2, -1)), CartesianEncoding(maps, lines)
    operator, values = GeometricCompression(CoilMaps(maps), 1e-6).encoded(kspace, lines)
    assert operator.coils == kept
    assert distance(operator @ image.ravel(), values) < 1e-5
    assert distance(operator.H @ values, plain.H @ plain.select(kspace)) < 1e-5
