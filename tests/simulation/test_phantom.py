import numpy as np
import pytest

from mri_kfcs import phantom
from mri_kfcs.data import Label
from mri_kfcs.errors import SettingsError

SHAPE = (64, 80)


def curve(series, name):
    pairs = zip(abs(series.images[0]), series.region(name), strict=True)
    return np.array([np.median(image[region]) for image, region in pairs])


def changed_frames(one, other):
    return np.flatnonzero(abs(one.images - other.images).max(axis=(0, 2, 3)) > 1e-5).tolist()


def test_regions_follow_the_beating_and_breathing_tissue():
    series = phantom(SHAPE, 8, beat_frames=3, breathing=True)
    assert curve(series, "left_ventricle").min() > 0.85 and curve(series, "myocardium").max() < 0.4
    areas = series.region("left_ventricle").sum(axis=(1, 2))
    assert areas[1] < 0.45 * areas[0]
    assert abs(series.images[0][~series.region("body")]).max() < 0.5
    with pytest.raises(SettingsError, match="did you mean 'aorta'"):
        series.region("aorte")


def test_contrast_passes_the_tissues_in_order_and_leaves():
    series = phantom(SHAPE, 16, beat_frames=1, first_pass=True)
    curves = [
        curve(series, n) for n in ("right_ventricle", "left_ventricle", "myocardium", "liver")
    ]
    assert (np.diff(np.argmax(curves, axis=1)) > 0).all()
    assert curves[1].max() > 8 * curves[1][0] and curves[1][-1] < 0.4 * curves[1].max()


def test_a_tracer_decays_by_the_factor():
    levels = np.linalg.norm(phantom(SHAPE, 3, beat_frames=1, decay=100).images[0], axis=(1, 2))
    np.testing.assert_allclose(levels / levels[0], [1, 0.1, 0.01], rtol=1e-4)


def test_beats_differ_in_length_by_the_spread():
    beats = phantom((8, 8), 200, beat_frames=20, beat_spread=0.3).beats
    lengths = np.bincount(beats.astype(int))[:-1]
    assert 14 <= lengths.min() < 18 and 22 < lengths.max() <= 26


def test_the_phase_between_sets_is_the_velocity():
    series = phantom(SHAPE, 3, beat_frames=1 / 0.18, flow=90)
    velocity = np.angle(series.images[1] * series.images[0].conj()) / np.pi * 150
    np.testing.assert_allclose(velocity, series.velocity, atol=1e-3)
    assert velocity.max() == pytest.approx(90, rel=0.01)
    assert not series.velocity[~series.region("aorta")].any()
    assert series.geometry.labels == (Label(0, 0, 0), Label(0, 0, 1))


def test_what_happens_once_changes_only_its_own_frames():
    plain, ectopic, lesion, needle = (
        phantom(SHAPE, 14, beat_frames=4, **event)
        for event in ({}, {"ectopic": 2}, {"lesion": (3, 8)}, {"needle": (2, 9)})
    )
    assert changed_frames(ectopic, plain) == list(range(5, 12))
    assert np.flatnonzero(ectopic.beats.astype(int) == 2)[0] == 7
    others = abs(plain.images[0, :4]) - abs(ectopic.images[0, 9])
    assert abs(others).max(axis=(1, 2)).min() > 0.5
    assert changed_frames(lesion, plain) == list(range(3, 8))
    assert curve(lesion, "lesion")[5] > 2 * curve(plain, "lesion")[5]
    assert changed_frames(needle, plain) == list(range(2, 9))
    void = needle.region("needle")
    assert void.sum(axis=(1, 2)).argmax() == 5
    assert abs(needle.images[0][void]).mean() < 0.4 * abs(plain.images[0][void]).mean()


@pytest.mark.parametrize(
    "bad",
    [{"ectopic": 3}, {"needle": (9, 12)}, {"lesion": 2}, {"decay": 0}, {"flow": True}],
    ids=str,
)
def test_what_could_not_happen_is_refused(bad):
    with pytest.raises(SettingsError, match="the phantom"):
        phantom((8, 8), 4, **bad)
