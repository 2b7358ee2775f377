"""The filter with operators, predictors, priors, detectors and constants of one's own."""

import json
from dataclasses import replace

import numpy as np
import pylops
import pytest

import mri_kfcs
from mri_kfcs import KFCS, FrameFilter, ImageSeries, KfcsError, Prediction, reconstruct
from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.filters.base import Extras
from mri_kfcs.filters.kfcs.filter import Filter
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.model import MeasurementModel
from tests.scans import GRID, abrupt, acquired, heart
from tests.support import distance

Y, X = np.meshgrid(*(np.linspace(-1, 1, n) for n in GRID), indexing="ij")
GAIN = (1 + 0.4 * X) * np.exp(2j * Y)


@pytest.fixture(scope="module")
def scan():
    return acquired(heart(5), true_maps=True)


def test_the_default_composition_is_the_default(scan):
    own, usual = reconstruct(scan, method=KFCS()), reconstruct(scan)
    np.testing.assert_array_equal(own.images, usual.images)
    assert own.report["custom"] == {} and own.report["settings"] == usual.report["settings"]


@pytest.mark.parametrize("options", [{}, {"smooth": True}, {"method": "cs"}], ids=str)
@pytest.mark.parametrize("strength", [1, 300])
def test_an_operator_takes_what_it_models_out_of_the_images(options, strength):
    truth = heart(5).images
    scan = acquired(ImageSeries(truth * GAIN * strength), acceleration=2, true_maps=True)

    def wrap(H, frame):
        return H @ pylops.Diagonal(GAIN * strength, dtype="complex128")

    result = reconstruct(scan, operator=wrap, **options)
    assert distance(result.images, truth) < 0.1
    assert result.report["custom"] == {"operator": "wrap"}


@pytest.mark.parametrize("pattern", ["variable-density", "radial"])
def test_an_operator_that_changes_nothing_gives_the_usual_images(pattern):
    scan, asked = acquired(heart(4), pattern=pattern), set()

    def wrap(H, frame):
        asked.add(frame.index)
        return H @ pylops.Identity(H.dims)

    own, usual = (reconstruct(scan, operator=each, virtual_coils=0) for each in (wrap, None))
    assert distance(own.images, usual.images) < 0.01
    assert asked == {(0, time) for time in range(4)}


def wrong_adjoint(H, frame):
    return pylops.FunctionOperator(H.matvec, lambda y: 2 * H.rmatvec(y), *H.shape, dtype=H.dtype)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"operator": lambda H, frame: None}, "return a PyLops operator"),
        ({"operator": lambda H, frame: H.H}, "H.dims"),
        ({"operator": lambda H, frame: 0 * H}, "zeros"),
        ({"operator": wrong_adjoint}, "adjoint"),
        ({"operator": pylops.Identity(4)}, "lambda H, frame"),
        ({"operator": lambda H, frame: H, "method": "view-sharing"}, "needs --method"),
        ({"method": KFCS}, "--method cannot be"),
    ],
)
def test_a_wrong_operator_or_method_is_refused(scan, options, words):
    with pytest.raises(KfcsError, match=words):
        reconstruct(scan, **options)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"prior": print}, "instance of a Prior"),
        ({"predictor": mri_kfcs.Predictor}, "instance of a Predictor"),
        ({"tuning": {"momentun": 0}}, "did you mean 'momentum'"),
        ({"tuning": {"passes": 3}}, "form of its default"),
        ({"tuning": {"momentum": -1}}, "nothing negative"),
    ],
)
def test_wrong_parts_are_refused(parts, words):
    with pytest.raises(KfcsError, match=words):
        KFCS(**parts)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda last: last, "return a Prediction"),
        (lambda last: Prediction(last[1:]), "shape"),
        (lambda last: Prediction(last * np.nan), "parts of your own"),
    ],
)
def test_a_wrong_prediction_is_refused(scan, answer, words):
    class Wrong(mri_kfcs.Predictor):
        def predict(self, last, memory, data):
            return answer(last)

    with pytest.raises(KfcsError, match=words):
        reconstruct(scan, method=KFCS(predictor=Wrong()))


def test_a_predictor_gets_complex_images_and_its_memory_and_serves_the_smoother(scan):
    memories, interpolated = [], []

    class Counting(mri_kfcs.Predictor):
        def predict(self, last, memory, data):
            assert last.shape == GRID and last.dtype == np.complex64
            memories.append(memory)
            return Prediction(last, (memory or 0) + 1)

        def interpolate(self, neighbours, *rest):
            interpolated.append(len(neighbours))
            return super().interpolate(neighbours, *rest)

    method = KFCS(predictor=Counting(), tuning={"momentum": 0.25})
    running = FrameFilter(scan.load_maps(0), method=method)
    for frame in scan.frames_of(0):
        running.step(frame)
    assert memories == [None, 1, 2, 3]
    report = reconstruct(scan, method=method, smooth=True).report
    assert interpolated == [1, 2, 2, 2, 1]
    wanted = {"predictor": "Counting", "tuning": {"momentum": 0.25}}
    assert json.loads(json.dumps(report))["custom"] == wanted


def test_a_detector_decides_what_is_abrupt(scan):
    class AtThree(mri_kfcs.ChangeDetector):
        def test(self, innovation, last, memory, data):
            return memory == 3, (memory or 0) + 1

    assert abrupt(reconstruct(scan, method=KFCS(detector=AtThree()))) == [3]


def test_a_sure_prior_sets_the_image(scan):
    class Blank(mri_kfcs.Prior):
        def gaussian(self, image, noise_std):
            return np.zeros(GRID), np.where(X < 0, 1e-5, 1e3)

    own = abs(reconstruct(scan, method=KFCS(prior=Blank()), iterations=30).images)
    assert own[..., X < 0].mean() < 0.05 * own[..., X > 0].mean()


def test_the_state_is_all_that_is_carried_and_a_step_leaves_it_whole():
    scan = acquired(heart(14, beat_frames=5), true_maps=True)
    units = MeasurementModel(Calibration(scan.load_maps(0)), RunConfig(mri_kfcs.Settings()))
    measurements = [units.measure(frame) for frame in scan.frames_of(0)]
    first, second = (Filter(GRID, units.settings(), Extras(True, True), KFCS()) for _ in range(2))
    for each in measurements[:10]:
        first.step(each)
    state = first.state
    wanted = [first.step(each) for each in measurements[10:]]
    second.state = state
    for each, estimate in zip(measurements[10:], wanted, strict=True):
        found = second.step(each)
        np.testing.assert_array_equal(found.image, estimate.image)
        np.testing.assert_array_equal(found.uncertainty, estimate.uncertainty)
    assert max(each.recall for each in wanted) > 0


def test_the_released_name_of_the_warm_start_works(scan):
    frames, images = list(replace(scan, frames=3).frames_of(0)), []
    for name in ("rehearse", "warm_start", None):
        running = FrameFilter(scan.load_maps(0))
        if name:
            getattr(running, name)(frames[1:])
        images.append(running.step(frames[0]).image)
    assert np.array_equal(images[0], images[1]) and not np.array_equal(images[1], images[2])
