import multiprocessing

import numpy as np
import pytest

from mri_kfcs.kernels import compiler
from mri_kfcs.kernels.blur import blur
from tests.support import noise


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_child_forked_in_the_middle_of_a_launch_runs_kernels():
    values = np.ascontiguousarray(noise(0, 2, 9, 21).real)
    wanted = blur(values, 1.5)
    with compiler._launching:
        pool = multiprocessing.get_context("fork").Pool(1)
    with pool:
        np.testing.assert_array_equal(pool.apply_async(blur, (values, 1.5)).get(120), wanted)
