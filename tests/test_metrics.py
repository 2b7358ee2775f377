import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from mri_kfcs import ImageSeries, compare
from mri_kfcs.errors import InputError
from tests.support import noise, ser


def test_the_figures_are_scikit_images(truth):
    images = truth.images + 0.05 * noise(0, *truth.images.shape)
    found, a, b = compare(ImageSeries(images), truth), abs(images), abs(truth.images)
    ssim = structural_similarity(
        a[0, 2], b[0, 2], data_range=b.max(), gaussian_weights=True, use_sample_covariance=False
    )
    assert found.per_frame["ssim"][0, 2] == pytest.approx(ssim, abs=1e-4)
    assert found.overall["psnr_db"] == pytest.approx(
        peak_signal_noise_ratio(b, a, data_range=b.max())
    )
    assert found.overall["ser_db"] == pytest.approx(ser(a, b))
    assert found.overall["nmse"] == pytest.approx(10 ** (-ser(a, b) / 10), rel=1e-5)


def test_skipping_and_fitting_the_scale(truth):
    images = truth.images * np.float32(1e-9)
    assert compare(ImageSeries(images), truth, fit_scale=True).overall["ser_db"] > 100
    images = truth.images * (np.arange(6) > 0)[:, None, None]
    assert compare(ImageSeries(images), truth, skip=1).overall["nmse"] < 1e-12
    with pytest.raises(InputError, match="shape"):
        compare(ImageSeries(images[:, 1:]), truth)
