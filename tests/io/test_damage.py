"""Whatever is wrong with a file: an image, or one line that names it, and nothing left behind."""

import os
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.io.faults import reading
from tests.io.saving import FORMATS, bart_order, save_cfl, save_fastmri
from tests.support import kspace_of

ROUNDS = int(os.environ.get("MRI_KFCS_FUZZ_ROUNDS", 30))
ALL_FORMATS = {**FORMATS, "fastmri.h5": (save_fastmri, {})}


@pytest.fixture(scope="module")
def kspace():
    return kspace_of(mri_kfcs.simulate(mri_kfcs.phantom((12, 16), 2), acceleration=2, coils=2))


def damaged(content, rng):
    if rng.random() < 0.3:
        return content[: rng.integers(len(content))]
    changed = np.frombuffer(content, np.uint8).copy()
    reach = len(content) if rng.random() < 0.6 else min(len(content), 600)
    for at in rng.integers(reach, size=rng.choice([1, 3, 20])):
        changed[at] = rng.choice([0, 255, rng.integers(256)])
    return changed.tobytes()


def survive(run, here, file, name, *command):
    content, before = file.read_bytes(), set(here.iterdir())
    for number in range(ROUNDS):
        file.write_bytes(damaged(content, np.random.default_rng([len(content), number])))
        ran = run(*command, "-o", "out.npz" if command[0] == "simulate" else "out.npy")
        made = set(here.iterdir()) - before
        if ran.status:
            ran.refused(name)
        assert len(made) == (not ran.status), (number, made)
        for output in made:
            assert output.suffix == ".npz" or np.isfinite(np.load(output)).all(), number
            output.unlink()


@pytest.mark.parametrize("name", [*ALL_FORMATS, "scan.hdr"])
def test_cut_and_corrupted_scans(run, here, kspace, name):
    scan = name.replace(".hdr", ".cfl")
    save, options = ALL_FORMATS[scan]
    save(here / scan, kspace)
    flags = [f"--{key}={value}" for key, value in options.items()]
    survive(run, here, here / name, scan, "recon", scan, *flags)


@pytest.mark.parametrize("name", ["a.dcm", "a.nii"])
def test_cut_and_corrupted_images(run, here, name):
    mri_kfcs.write(mri_kfcs.phantom((12, 16), 2), name)
    file = here / name if name == "a.nii" else here / name / "slice000_frame0001.dcm"
    survive(run, here, file, name, "simulate", name, "--acceleration=1")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_pickles_are_never_loaded(run, here):
    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", kspace=np.array([Trap()]))
    (here / "b.npy").write_bytes(pickle.dumps(Trap()))
    for name, cause in (("a.npy", "pickled"), ("a.npz", "pickled"), ("b.npy", "no known format")):
        run("recon", name, "-o", "out.npy").refused(name, cause)
    assert not (here / "unpickled").exists()


def test_false_and_vast_sizes_are_refused_before_allocating(run, here):
    save_cfl(here / "a.cfl", np.ones((4, 4)))
    (here / "a.hdr").write_text("# Dimensions\n90000 90000 1 64\n")
    run("recon", "a.cfl", "-o", "out.npy").refused("a.cfl", "claims")
    (here / "a.hdr").write_text("# Dimensions\n8192 8192\n")
    os.truncate("a.cfl", 8 * 8192**2)
    run("recon", "a.cfl", "-o", "out.npy").refused("a.cfl", "limit")


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["scan.cfl", "scan.h5"])
def test_nan_and_infinity(run, here, kspace, name, value):
    spoilt = kspace.copy()
    spoilt[1, 0, 6, 3] = value
    FORMATS[name][0](here / name, spoilt)
    run("recon", name, "-o", "out.npy").refused(name, "NaN or infinity")


@pytest.mark.parametrize("role", ["maps", "mask"])
def test_companions_of_the_wrong_shape(run, here, kspace, role):
    save_cfl(here / "k.cfl", bart_order(kspace))
    np.save("wrong.npy", np.ones((2, 11, 16)))
    run("recon", "k", "-o", "out.npy", f"--{role}=wrong.npy").refused("wrong.npy", "(2, 11, 16)")


def test_missing_and_empty_files(run, here):
    (here / "empty.h5").touch()
    (here / "half.cfl").touch()
    for name, cause in (
        ("none.h5", "no such file"),
        ("empty.h5", "empty"),
        ("half.cfl", "half.hdr"),
    ):
        run("recon", name, "-o", "out.npy").refused(name, cause)


def test_damage_that_sends_hdf5_into_an_endless_loop(run, raw):
    content = bytearray(raw.read_bytes())
    heap = content.rindex(b"GCOL")
    content[heap + 16 : heap + 32] = bytes(16)  # A free object of no size.
    raw.write_bytes(content)
    run("recon", raw, "-o", "out.npy").refused("scan.h5", "damaged")


def test_loads_that_overlap_silence_only_their_own_threads():
    entered = threading.Event()
    may_leave = threading.Event()

    def load():
        with reading("a.npy"):
            entered.set()
            may_leave.wait()
            warnings.warn("from a parser", stacklevel=1)

    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        other = pool.submit(load)
        entered.wait()
        warnings.warn("during another thread's load", stacklevel=1)
        with reading("b.npy"):
            may_leave.set()
            other.result()
            warnings.warn("from a parser", stacklevel=1)
        warnings.warn("after both", stacklevel=1)
    assert [str(each.message) for each in shown] == ["during another thread's load", "after both"]
