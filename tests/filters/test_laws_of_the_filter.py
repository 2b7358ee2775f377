"""The carried variance, small changes, and the filter's laws."""

from dataclasses import replace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import KFCS, FrameFilter, ImageSeries, Settings, reconstruct
from mri_kfcs.filters.base import Measurement
from mri_kfcs.filters.kfcs.data_term import DataTerm
from mri_kfcs.filters.kfcs.priors import GaussianPrior
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.filters.kfcs.update import Fit, Workspace
from mri_kfcs.filters.temporal_tv import held_out
from mri_kfcs.operators import CartesianEncoding, NonCartesianEncoding, WaveletBasis
from tests.scans import GRID, acquired, estimated, heart, scores
from tests.support import distance, noise

ONES = np.ones(GRID, np.complex64)
FULL = CartesianEncoding(ONES[None], np.ones(GRID[0], bool))
Y, X = np.indices(GRID)
SPOTS = sum(np.exp(-((Y - y) ** 2 + (X - x) ** 2) / 3) for y in (15, 24, 33) for x in (15, 28, 41))


def test_the_posterior_variance_of_a_fully_sampled_frame_is_the_kalman_filters():
    data = DataTerm(Measurement(FULL, noise(0, FULL.shape[0]), 0.5), 0.5)
    fit = Fit(Workspace(Tuning(least_information=0), WaveletBasis(GRID)), data, ONES, 0 * ONES)
    prior = np.random.default_rng(1).uniform(0.01, 2, (1, 2, *GRID)).astype(np.float32)
    fit.update(GaussianPrior(mean=fit.coefficients, variance=prior), 1)
    np.testing.assert_allclose(fit.posterior(None), 1 / (1 / prior + 1 / 0.5**2), rtol=1e-3)


def test_the_names_of_the_self_tuned_strengths_are_still_taken_and_reported():
    scan = acquired(heart(4), true_maps=True)
    plain = reconstruct(scan)
    retired = reconstruct(scan, method=KFCS(tuning={"trial_interval": 2, "trial_rate": 0.5}))
    given = reconstruct(scan, method=KFCS(tuning={"spatial_slack": 1}))
    np.testing.assert_array_equal(retired.images, plain.images)
    assert distance(given.images, plain.images) > 1e-3
    assert estimated(given, "strengths") == {"spatial_slack": 1, "variance_ceiling": 800}
    assert estimated(retired, "strength_trials") == 0


@pytest.mark.parametrize("kind", ["lines", "points", "radial"])
def test_held_out_parts_are_the_frames_own_samples_each_once(kind):
    maps, rng, image = noise(0, 2, *GRID), np.random.default_rng(1), noise(2, *GRID).ravel()
    operator = {
        "lines": CartesianEncoding(maps, rng.random(GRID[0]) < 0.5),
        "points": CartesianEncoding(maps, rng.random(GRID) < 0.3),
        "radial": NonCartesianEncoding(maps, rng.random((200, 2)) - 0.5),
    }[kind]
    folds = [held_out(operator, operator @ image, fold, 3) for fold in range(3)]
    for parts in folds:
        assert sum(len(values) for _, values in parts) == operator.shape[0]
        assert all(distance(part @ image, values) < 1e-5 for part, values in parts)
    assert sum(len(parts[1][1]) for parts in folds) == operator.shape[0]


def response(images, when, **options):
    """For each frame, how much it shows of spots that are there in the frames ``when``."""
    marked = images.copy()
    marked[:, when] *= (1 + 0.2 * SPOTS).astype(np.float32)
    scans = (acquired(ImageSeries(x), acceleration=4, true_maps=True) for x in (images, marked))
    plain, spotted = (abs(reconstruct(scan, **options).images[0]) for scan in scans)
    event = (abs(marked) - abs(images))[0, when].mean(axis=0)
    return ((spotted - plain) * event).sum(axis=(1, 2)) / (event**2).sum()


def test_least_squares_on_the_support_gives_brief_spots_their_size():
    still, when = np.repeat(heart().images[:, :1], 12, axis=1), slice(7, 11)
    whole, shrunk = (
        response(still, when, method=KFCS(tuning=each))[when].mean()
        for each in ({}, {"debias_iterations": 0})
    )
    assert 0.9 < whole < 1.05 and whole > shrunk + 0.01


def test_spots_of_one_beat_do_not_show_in_the_next():
    shown = response(heart(32, beat_frames=8).images, slice(17, 21))
    assert shown[17:21].mean() > 0.85 and abs(shown[25:29].mean()) < 0.05


@pytest.mark.parametrize("past", ["steady", "random phase", "another body"])
def test_no_frame_is_worse_than_cs_of_it_alone(past):
    images = heart(5).images.copy()
    for time, image in enumerate(images[0]):
        if past == "random phase":
            image *= np.exp(0.5j * time * (np.sin(X / 4 + time) + np.cos(Y / 5 * time)))
        elif past == "another body":
            image[:] = np.roll(image[:: (-1) ** time], 9 * time, axis=1)
    scan = acquired(ImageSeries(images), coils=1, acceleration=2.5, snr=40, true_maps=True)
    ours, alone = (scores(reconstruct(scan, method=each), scan) for each in ("kfcs", "cs"))
    assert (ours > alone - 0.5).all()


def test_more_iterations_do_no_harm_at_high_acceleration():
    scan = acquired(heart(30), subframes=3, coils=8, loop_coils=True, acceleration=7)
    usual, longer = (scores(reconstruct(scan, iterations=n), scan).mean() for n in (None, 25))
    assert longer > usual - 0.25


@pytest.mark.parametrize("snr", [8, 30])
def test_smoothing_is_no_worse_than_filtering(snr):
    scan = acquired(snr=snr, true_maps=True)
    filtered, smoothed = (
        mri_kfcs.compare(reconstruct(scan, smooth=each), scan.load_truth()).overall
        for each in (False, True)
    )
    assert smoothed["ser_db"] >= filtered["ser_db"] and smoothed["ssim"] >= filtered["ssim"]


@pytest.mark.parametrize("smooth", [False, True])
def test_frames_that_do_not_predict_each_other_draw_a_warning(smooth):
    image = heart().images[0, 0]
    unlike = ImageSeries(np.array([[np.roll(image, (17 * t, 23 * t), (0, 1)) for t in range(6)]]))
    scan = acquired(unlike, pattern="tgrappa", coils=8, acceleration=4)
    assert reconstruct(scan, smooth=smooth).report["warnings"]
    given = replace(scan, load_maps=acquired(unlike, coils=8, true_maps=True).load_maps)
    [warning] = reconstruct(given, smooth=smooth).report["warnings"]
    assert "predict the next frames' samples badly" in warning


def test_every_frame_of_noiseless_data_has_a_misfit():
    report = reconstruct(acquired(acceleration=1, coils=1, snr=200)).report
    assert all(misfit > 0 for misfit in report["misfit"])


@pytest.mark.parametrize("most", [0.001, 1.0], ids=["cut back", "whole step"])
def test_the_residual_is_that_of_the_image_that_is_returned(most):
    scan = acquired(heart(4), true_maps=True)
    maps, method = scan.load_maps(0), KFCS(tuning={"most_debiasing": most})
    running = FrameFilter(maps, Settings(virtual_coils=0), method=method)
    for frame in scan.frames_of(0):
        estimate, operator = running.step(frame), CartesianEncoding(maps, frame.mask)
        residual = distance(operator @ estimate.image.ravel(), operator.select(frame.kspace))
        assert estimate.residual == pytest.approx(residual, rel=2e-3)
