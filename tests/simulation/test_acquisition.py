import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_kfcs
from mri_kfcs import Sampling
from mri_kfcs.errors import SettingsError
from mri_kfcs.simulation.masks import cartesian_mask
from tests.support import kspace_of

patterns = st.sampled_from(["variable-density", "golden", "interleaved", "points"])


@given(patterns, st.integers(8, 70), st.floats(1, 8), st.integers(0, 50))
def test_masks_have_the_exact_count(pattern, ny, acceleration, time):
    sampling = Sampling(pattern=pattern, acceleration=acceleration)
    mask = cartesian_mask(sampling, (ny, 9), time, np.random.default_rng(0))
    assert mask.sum() == (
        round(9 * ny / acceleration) if pattern == "points" else 9 * round(ny / acceleration)
    )


def test_more_than_the_centre_allows_is_refused(truth):
    with pytest.raises(SettingsError, match="lower --acceleration"):
        mri_kfcs.simulate(truth, acceleration=12, centre_lines=8)


def test_the_first_frame_may_be_denser_and_the_rate_is_reported(truth):
    scan = mri_kfcs.simulate(truth, acceleration=8, first_acceleration=1)
    assert [frame.mask.mean() for frame in scan.frames_of(0)] == [1] + [0.125] * 5
    assert scan.details["achieved_acceleration"] == pytest.approx(6 / 1.625)


def test_noise_has_the_level_asked_for_and_follows_the_seed(truth):
    clean, noisy, again, other = (
        kspace_of(mri_kfcs.simulate(truth, acceleration=1, snr=snr, seed=seed))
        for snr, seed in ((300, 0), (20, 0), (20, 0), (20, 1))
    )
    assert (noisy - clean).std() == pytest.approx(
        0.1 * np.sqrt(np.mean(abs(truth.images) ** 2)), rel=0.02
    )
    assert np.array_equal(noisy, again) and not np.array_equal(noisy, other)


def test_the_phantoms_heart_beats_and_only_breathing_breaks_the_cycle():
    still, breathing = (
        abs(mri_kfcs.phantom((80, 96), 25, breathing=on).images[0]) for on in (False, True)
    )
    blood = (still[:, 25:50, 44:66] > 0.85).sum(axis=(1, 2))
    assert blood[9] < 0.5 * blood[0]
    assert np.array_equal(still[24], still[0]) and abs(breathing[24] - breathing[0]).max() > 0.3
