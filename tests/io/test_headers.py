"""A file's own header and its ECG."""

import h5py
import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.io.detect import identify
from mri_kfcs.io.headers import header_text
from mri_kfcs.io.raw.ecg import read_ecg
from tests.scans import with_ecg


def test_the_ecg_is_read_as_the_ismrmrd_library_wrote_it(raw):
    assert read_ecg(identify(raw)) is None
    leads = with_ecg(raw)
    ecg = read_ecg(identify(raw))
    assert np.array_equal(ecg.leads, leads)
    np.testing.assert_allclose(ecg.times, 0.01 + 0.002 * np.arange(100), rtol=1e-6)
    assert ecg.since_trigger.max() == pytest.approx(0.0975)


def test_a_trigger_clock_that_only_runs_on_is_no_heartbeat(raw):
    """As on a scanner with no ECG attached."""
    with h5py.File(raw, "r+") as file:
        records = file["dataset/data"][()]
        records["head"]["physiology_time_stamp"][:, 0] = 6_000_000 + np.arange(len(records))
        file["dataset/data"][...] = records
    assert read_ecg(identify(raw)) is None


@pytest.mark.parametrize(
    ("file", "words"), [("a.nii.gz", "pixdim"), ("a.dcm", "Pixel Spacing"), ("a.cfl", "56 48")]
)
def test_an_image_files_header_is_given_as_text(here, truth, file, words):
    mri_kfcs.write(truth, file)
    assert words in header_text(identify(file))
