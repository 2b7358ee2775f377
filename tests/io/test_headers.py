"""A file's own header and its ECG."""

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


@pytest.mark.parametrize(
    ("file", "words"), [("a.nii.gz", "pixdim"), ("a.dcm", "Pixel Spacing"), ("a.cfl", "56 48")]
)
def test_an_image_files_header_is_given_as_text(here, truth, file, words):
    mri_kfcs.write(truth, file)
    assert words in header_text(identify(file))
