"""Phase that wanders and signal that fades cost the filter little."""

import numpy as np
import pytest

from mri_kfcs import ImageSeries, reconstruct
from mri_kfcs.filters.base import Measurement
from mri_kfcs.filters.kfcs.compensation import fit_drift
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.operators import CartesianEncoding
from mri_kfcs.simulation.acquire import coil_maps
from tests.scans import abrupt, acquired, heart, scores
from tests.support import distance, noise

Y, X = np.meshgrid(np.linspace(-1, 1, 20), np.linspace(-1, 1, 24), indexing="ij")
IMAGE = noise(0, *Y.shape)
ENCODING = CartesianEncoding(coil_maps(3, Y.shape), np.arange(20) % 3 == 1)


def fitted_gain(values, steps, image=IMAGE):
    data = DataTerm(Measurement(ENCODING, values.astype(np.complex64), 0.01), 0.01)
    return fit_drift(image, data, Tuning(gain_steps=steps))


def test_the_gain_is_the_least_squares_polynomial_less_a_small_change_of_size():
    values = ENCODING @ (IMAGE * 0.6 * np.exp(1j * (0.5 + 0.4 * Y - 0.3 * X * Y))).ravel()
    terms = np.array([Y**0, Y, X, Y * Y, X * Y, X * X])
    columns = np.array([ENCODING @ (term * IMAGE).ravel() for term in terms]).T
    wanted = np.tensordot(np.linalg.lstsq(columns, values, rcond=None)[0], terms, 1)
    found = fitted_gain(values, 6)
    assert distance(found.imag, wanted.imag) < 0.02
    assert abs(found.real - wanted.real).max() < 0.06
    assert distance(fitted_gain(values, 2), found) < 0.05


def test_the_gain_is_one_for_a_steady_or_a_blank_prediction():
    values = ENCODING @ IMAGE.ravel()
    for gain in (fitted_gain(0.99 * values, 2), fitted_gain(values, 2, 0 * IMAGE)):
        np.testing.assert_allclose(gain, 1, atol=1e-3)


@pytest.fixture(scope="module")
def steady():
    scan = acquired(true_maps=True)
    return scores(reconstruct(scan), scan)


@pytest.mark.parametrize(
    "fault", [{"phase_swing": 1, "breath_frames": 10}, {"phase_drift": 0.5}], ids=str
)
def test_a_wandering_phase_is_followed(steady, fault):
    scan = acquired(true_maps=True, **fault)
    result = reconstruct(scan)
    assert scores(result, scan).mean() > steady.mean() - 1 and not abrupt(result)
    assert distance(result.images[:, 3:], scan.load_truth().images[:, 3:]) < 0.12


def test_a_signal_that_decays_a_hundredfold_is_followed(steady):
    scan = acquired(heart(decay=100), snr=60, true_maps=True)
    result = reconstruct(scan)
    assert (scores(result, scan) > steady - 4).all() and not abrupt(result)
    found, wanted = (np.linalg.norm(x.images[0], axis=(1, 2)) for x in (result, scan.load_truth()))
    np.testing.assert_allclose(found, wanted, rtol=0.03)


def test_a_vessel_is_dark_again_when_its_bolus_has_passed():
    vessel, bolus = heart().region("aorta")[0], np.array([0, 0, 0, 1, 3, 3, 1, 0, 0, 0], "f4")
    images = heart().images[:, :1] * np.where(vessel, 0.2 + bolus[:, None, None], 1)
    result = reconstruct(acquired(ImageSeries(images), true_maps=True))
    found, wanted = (abs(each[0][:, vessel]).mean(axis=1) for each in (result.images, images))
    assert abs(found - wanted)[4:].max() < 0.1 * wanted.max()
    assert abs(found - wanted)[-2:].max() < 0.25 * wanted[-1]
