"""With its field map, a spiral is as good as its twin on resonance, in every step and method."""

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.filters.temporal_tv import held_out
from mri_kfcs.operators import encoding_of
from mri_kfcs.operators.encoding import CoilMaps
from tests.support import distance, noise, ser


@pytest.mark.parametrize(("method", "true_maps"), [("kfcs", False), ("view-sharing", True)])
def test_it_loses_little_against_its_twin(method, true_maps):
    truth = mri_kfcs.phantom((40, 40), 10)
    sampling = {"pattern": "spiral", "coils": 4, "true_maps": true_maps}
    scan = mri_kfcs.simulate(truth, off_resonance=1000, **sampling)
    corrected = mri_kfcs.reconstruct(scan, method=method, field_map=scan.field_map)
    twin = mri_kfcs.reconstruct(mri_kfcs.simulate(truth, **sampling), method=method)
    got, wanted = (ser(abs(each.images), abs(truth.images)) for each in (corrected, twin))
    assert got > wanted - 1 and not corrected.report["warnings"]


def test_a_field_map_with_the_wrong_sign_is_named():
    scan = mri_kfcs.simulate(mri_kfcs.phantom((32, 32), 4), pattern="spiral", off_resonance=2000)
    [warning] = mri_kfcs.reconstruct(scan, method="sense", field_map=-scan.field_map).report[
        "warnings"
    ]
    assert "field map worse than none" in warning


def test_held_out_samples_keep_their_times():
    scan = mri_kfcs.simulate(mri_kfcs.phantom((24, 24), 1), pattern="spiral", off_resonance=2000)
    frame = mri_kfcs.read(scan, field_map=scan.field_map).load_frame(0, 0)
    operator, image = encoding_of(CoilMaps(scan.load_maps(0)), frame), noise(0, 24 * 24)
    for part, values in held_out(operator, operator.matvec(image), 1, 5):
        assert distance(part.matvec(image), np.asarray(values)) < 1e-5
