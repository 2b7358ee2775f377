import numpy as np
import pytest

from mri_kfcs.data import Frame, OffResonance
from mri_kfcs.errors import InputError
from mri_kfcs.kernels import planes
from mri_kfcs.operators import encoding_of
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.operators.off_resonance import segments
from tests.operators.test_noncartesian import plain_sum, scattered
from tests.support import distance, noise

TIMES = 1e-4 * np.arange(-10, 40)


def frame_with(field_map, coils):
    points = scattered(3 * len(TIMES)).reshape(3, -1, 2)
    kspace = np.zeros((coils, *points.shape[:2]), np.complex64)
    return Frame(kspace, trajectory=points, off_resonance=OffResonance(field_map, TIMES))


@pytest.mark.parametrize(("coils", "span"), [(1, 0), (3, 300), (9, 2000)])
def test_it_is_the_plain_sum_and_its_adjoint_is_exact(coils, span):
    maps, image = noise(0, coils, 15, 18), noise(1, 15 * 18)
    field_map = 440 + span * np.random.default_rng(2).random((12, 13), np.float32)
    frame = frame_with(field_map, coils)
    wide = np.pad(field_map, [(1, 2), (3, 2)], "edge")
    phases = np.exp(-2j * np.pi * np.outer(np.tile(TIMES, 3 * coils), wide))
    matrix = plain_sum(maps, frame.trajectory.reshape(-1, 2)) * phases
    operator, values = encoding_of(CoilMaps(maps), frame), noise(3, len(matrix))
    made, back = operator.matvec(image), operator.rmatvec(values)
    assert distance(made, matrix @ image) < 3e-3
    assert distance(back, matrix.conj().T @ values) < 3e-3
    assert np.vdot(values, made) == pytest.approx(np.vdot(back, image), rel=1e-4)
    given = planes.to_planes(image.reshape(15, 18))
    normal = planes.to_complex(operator.normal(given, given))
    assert distance(normal.ravel(), operator.rmatvec(made)) < 1e-5
    chosen = np.arange(3 * len(TIMES)) % 7 < 3
    part = operator.part(chosen).matvec(image)
    assert distance(part, made.reshape(coils, -1)[:, chosen].ravel()) < 1e-5


def test_the_same_maps_serve_another_field_map():
    maps, image = noise(0, 2, 8, 8), noise(1, 64)
    shared = CoilMaps(maps)
    for hertz in (100.0, -300.0):
        frame = frame_with(np.full((8, 8), hertz), 2)
        wanted = encoding_of(CoilMaps(maps), frame).matvec(image)
        assert np.array_equal(encoding_of(shared, frame).matvec(image), wanted)


def test_the_segments_follow_the_range_and_the_readouts_length():
    def count(low, high, times=TIMES):
        return len(segments(np.array([[low, high]]), times)[0])

    assert 1 == count(500, 500) < count(0, 100) == count(400, 500) < count(0, 1000) <= 10
    assert count(0, 100, 10 * TIMES) == count(0, 1000)


def test_what_it_cannot_model_is_refused():
    maps = CoilMaps(noise(0, 1, 8, 8))
    with pytest.raises(InputError, match="does not fit"):
        encoding_of(maps, frame_with(np.zeros((9, 8)), 1))
    whole = frame_with(np.zeros((8, 8)), 1)
    short = Frame(
        whole.kspace, trajectory=whole.trajectory[:, 1:], off_resonance=whole.off_resonance
    )
    with pytest.raises(InputError, match="49 samples"):
        encoding_of(maps, short)
