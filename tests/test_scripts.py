import csv
import subprocess
import sys

import mri_kfcs
from tests.support import ROOT, ser


def script(name, *words):
    return subprocess.run(
        [sys.executable, ROOT / "scripts" / name, *words], capture_output=True, text=True
    )


def test_a_data_set_is_reconstructed_past_a_bad_file(here, raw, truth):
    (here / "bad.h5").touch()
    done = script("reconstruct_dataset.py", ".", "out")
    assert done.returncode == 1 and done.stderr.startswith("error: bad.h5")
    assert ser(mri_kfcs.read_images("out/scan.h5.nii.gz").images, truth.images) > 18


def test_the_sweep_shows_error_rising_with_acceleration(here, truth):
    mri_kfcs.write(truth, "a.nii")
    assert (
        script(
            "sweep.py", "a.nii", "-o", "out", "--methods", "kfcs", "--accelerations", "2", "6"
        ).returncode
        == 0
    )
    low, high = csv.DictReader((here / "out/sweep.csv").read_text().splitlines())
    assert float(low["nmse"]) < float(high["nmse"]) and (here / "out/sweep.png").exists()


def test_the_benchmark_can_switch_off_each_part_of_the_filter(here, truth):
    mri_kfcs.write(truth, "a.nii")
    rows = script("benchmark.py", "parts", "a.nii").stdout.splitlines()[3:]
    assert len(rows) == 9 and len({row.split("|")[2] for row in rows}) > 4
