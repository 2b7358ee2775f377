from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mri_kfcs.errors import InputError
from mri_kfcs.kernels import planes
from mri_kfcs.operators import NonCartesianEncoding, noncartesian
from tests.support import distance, noise

ACCURACY = 1e-3


def scattered(count, reach=0.5, seed=0):
    return np.random.default_rng(seed).uniform(-reach, reach, (count, 2)).astype(np.float32)


def spokes(count, samples):
    turned = np.outer(np.exp(1.9416j * np.arange(count)), np.arange(samples) / samples - 0.5)
    return np.stack([turned.real, turned.imag], axis=-1).astype(np.float32)


def plain_sum(maps, points):
    coils, ny, nx = maps.shape
    y, x = np.mgrid[:ny, :nx] - np.array([ny // 2, nx // 2])[:, None, None]
    waves = np.exp(-2j * np.pi * (np.outer(points[:, 0], x) + np.outer(points[:, 1], y)))
    return (maps.reshape(coils, 1, -1) * waves).reshape(-1, ny * nx) / np.sqrt(ny * nx)


@given(st.integers(1, 33), st.integers(1, 33), st.integers(1, 18), st.sampled_from([0.5, 0.6, 3]))
@example(1, 1, 1, 0.5)
@example(32, 17, 17, 0.6)
def test_it_is_the_plain_sum(ny, nx, coils, reach):
    edges = np.array([[0, 0], [0.5, -0.5], [-0.5, 0.5], [-1e-30, 1e-30]], np.float32)
    points, maps = np.r_[scattered(40, reach), edges], noise(1, coils, ny, nx)
    operator, matrix = NonCartesianEncoding(maps, points), plain_sum(maps, points)
    image, samples = noise(2, ny * nx), noise(3, len(matrix))
    assert distance(operator @ image, matrix @ image) < ACCURACY
    assert distance(operator.H @ samples, matrix.conj().T @ samples) < ACCURACY
    assert distance(operator.gram(image), matrix.conj().T @ (matrix @ image)) < ACCURACY


# Between them, these take every radix, in two passes and in three.
@pytest.mark.parametrize("grid", [(176, 176), (144, 160), (129, 255), (47, 401), (19, 50)])
def test_it_is_finufft_on_full_grids(grid):
    finufft = pytest.importorskip("finufft")
    points, maps, image = spokes(15, 256), noise(1, 2, *grid), noise(2, *grid)
    angles = np.ascontiguousarray(2 * np.pi * points.reshape(-1, 2).T[::-1], float)
    exact = {"eps": 1e-8, "nthreads": 1}
    wanted = finufft.nufft2d2(*angles, (maps * image).astype(complex), **exact) / image.size**0.5
    back = (finufft.nufft2d1(*angles, wanted, grid, **exact) * maps.conj()).sum(axis=0)
    operator = NonCartesianEncoding(maps, points)
    assert distance(operator @ image.ravel(), wanted.ravel()) < ACCURACY
    assert distance(operator.gram(image.ravel()), back.ravel() / image.size**0.5) < ACCURACY


def test_the_way_back_is_the_adjoint_far_beyond_the_accuracy():
    operator = NonCartesianEncoding(noise(1, 9, 13, 16), scattered(20))
    assert distance(operator.H.todense(), operator.todense().conj().T) < 2e-5


def test_results_do_not_depend_on_how_the_work_is_shared(monkeypatch):
    operator, image = NonCartesianEncoding(noise(1, 9, 21, 30), spokes(7, 40)), noise(2, 630)
    results = []
    for threads in (1, 2, 7, 64):
        monkeypatch.setattr(noncartesian, "thread_count", lambda threads=threads: threads)
        results.append(np.r_[operator @ image, operator.gram(image)].tobytes())
    assert len(set(results)) == 1


def test_frames_on_the_same_maps_may_run_side_by_side():
    maps, image = NonCartesianEncoding(noise(1, 9, 24, 20), scattered(1)).maps, noise(2, 480)

    def there_and_back(count):
        operator = NonCartesianEncoding(maps, scattered(count, seed=count))
        return (operator.H @ (operator @ image)).tobytes()

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(there_and_back, range(200, 260)))
    assert together == [there_and_back(count) for count in range(200, 260)]


def test_a_bad_image_leaves_nothing_in_the_buffers():
    operator, image = NonCartesianEncoding(noise(1, 3, 13, 19), scattered(50)), noise(2, 247)
    before = operator.gram(image)
    operator.gram(image * np.nan)
    np.testing.assert_array_equal(operator.gram(image), before)


def test_normal_takes_any_planes():
    operator, image = NonCartesianEncoding(noise(1, 9, 8, 10), scattered(50)), noise(2, 8, 10)
    given, wanted = planes.to_planes(image), operator.gram(image.ravel())
    for source, out in ((given.astype(float), np.empty((10, 8, 2)).T), (given, given)):
        assert operator.normal(source, out) is out
        np.testing.assert_array_equal(planes.to_complex(out).ravel(), wanted)


def test_density_and_crowding_count_the_samples():
    points = np.array([[0.25, -0.125]] * 3 + [[0.5, 0.25]])
    operator = NonCartesianEncoding(noise(1, 2, 16, 32), points)
    assert operator.density[6, 24] == 3 and operator.density[12, 0] == 1
    assert operator.density.sum() == 4
    # A triangular window's mean is a half along each axis.
    crowded = NonCartesianEncoding(operator.maps, np.repeat(points, 8, axis=0)).sample_density()
    np.testing.assert_allclose(crowded, [6] * 24 + [2] * 8, rtol=2e-3)


def test_a_frame_may_have_no_samples():
    operator = NonCartesianEncoding(noise(1, 2, 5, 6), np.zeros((0, 2)))
    assert (operator @ noise(2, 30)).shape == (0,) and not operator.gram(noise(2, 30)).any()
    assert not operator.back_project(np.zeros(0)).any() and not operator.sample_density().size


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_trajectory_that_is_not_finite_is_refused(bad):
    with pytest.raises(InputError, match="trajectory holds NaN or infinity"):
        NonCartesianEncoding(np.ones((1, 4, 4)), [[0, bad]])
