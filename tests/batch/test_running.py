import contextlib
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import mri_kfcs
from mri_kfcs.batch import state, work
from mri_kfcs.io.writing import write_scan
from tests.batch.gate import Gate
from tests.batch.results import Page, column, summary
from tests.io.test_atomic import writing
from tests.support import COMMAND, wait_until

BATCH = ("batch", "in", "-o", "out", "--format", "npy")


@pytest.fixture
def study(here, raw):
    (here / "in").mkdir()
    for name in "abc":
        shutil.copy(raw, f"in/{name}.h5")


SIX = [f"{number}.h5" for number in range(6)]


@pytest.fixture
def six_scans(here, raw):
    """Six copies of one scan, and its images."""
    (here / "in").mkdir()
    for name in SIX:
        shutil.copy(raw, f"in/{name}")
    return mri_kfcs.reconstruct(mri_kfcs.read(raw)).images


@pytest.fixture
def gate(here, monkeypatch):
    folder = here / "gate"
    folder.mkdir()
    shutil.copy(Path(__file__).with_name("gate.py"), folder / "sitecustomize.py")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    return Gate(folder)


def statuses():
    return column("status")


def records():
    return list(Path("out", state.STATE_FOLDER).glob("*.json"))


@contextlib.contextmanager
def start(*more, **options):
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *BATCH, *more], **streams, **options) as batch:
        try:
            yield batch
        finally:
            batch.kill()


def assert_complete(wanted):
    for number in range(6):
        assert np.array_equal(np.load(f"out/{number}.npy"), wanted)
    assert not list(Path("out").rglob(".mri-kfcs-partial*"))


def test_results_equal_recons_and_a_bad_scan_stops_nothing(run, study, truth, monkeypatch):
    Path("in/b.h5").rename("in/=cmd.h5")
    Path("in/z<script>.h5").write_bytes(b"nothing")
    mri_kfcs.write(truth, "in/a_truth.nii.gz")
    mri_kfcs.write(truth, "in/pictures.nii.gz")
    monkeypatch.chdir("in")
    run("batch", ".", "-o", "../out", "--jobs", 2, "--uncertainty").refused(
        "z<script>.h5", "no known format"
    )
    monkeypatch.chdir("..")
    run("recon", "in/a.h5", "-o", "a.nii.gz", "--uncertainty", "a_uncertainty.nii.gz").succeeded()
    for name in ("a.nii.gz", "a_uncertainty.nii.gz"):
        assert Path("out", name).read_bytes() == Path(name).read_bytes()
    assert json.loads(Path("out/a.json").read_text())["version"] == 1

    rows = summary()
    assert statuses() == ["done", "done", "done", "ignored", "failed"]
    assert (rows[0]["input"], rows[0]["ser_db"], rows[0]["acceleration"]) == ("'=cmd.h5", "", "3.0")
    assert float(rows[1]["ser_db"]) > 18 and "no known format" in rows[4]["cause"]
    page = Page()
    assert "script" not in dict(page.tags) and "z<script>.h5" in page.texts
    assert next(details["class"] for tag, details in page.tags if tag == "article") == "failed"
    assert sum(details.get("src", "").startswith("data:image/") for _, details in page.tags) == 3


def test_a_rerun_does_only_what_changed(run, study, in_process):
    assert run(*BATCH, "--dry-run").succeeded().out.count("run ") == 3 and not Path("out").exists()
    run(*BATCH).succeeded()
    first = summary()
    run(*BATCH).succeeded()
    assert summary() == [{**row, "status": "skipped"} for row in first]
    for more in (["--force"], ["--preset", "fast"], ["--frames", "0:2"], ["--uncertainty"]):
        assert "skip" not in run(*BATCH, "--dry-run", *more).out
    os.utime("in/a.h5", (1, 1))
    os.truncate("out/b.npy", 100)
    run(*BATCH).succeeded()
    assert statuses() == ["done", "done", "skipped"]


def test_a_version_1_record_is_understood(run, study):
    Path("out", state.STATE_FOLDER).mkdir(parents=True)
    for name in ("in/a.h5", "out/a.npy", "out/a.json"):
        Path(name).write_text("12345")
        os.utime(name, ns=(7000, 7000))
    stamps = [[5, 7000]]
    record = {
        "version": 1,
        "recipe": {"inputs": [["a.h5", stamps]], "options": {}, "settings": {"preset": "fast"}},
        "outputs": {"output": stamps, "report": stamps},
        "figures": {"frames": 6},
    }
    Path("out", state.STATE_FOLDER, "521da39c0dff025949d64a33.json").write_text(json.dumps(record))
    run("batch", "in/a.h5", *BATCH[2:], "--preset", "fast").succeeded()
    assert (summary()[0]["status"], summary()[0]["frames"]) == ("skipped", "6")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill -9"])
def test_an_interrupted_run_resumes(run, six_scans, gate, number, in_process):
    gate.close("2.h5")
    with start(start_new_session=True) as batch:
        wait_until(gate.held)
        children = psutil.Process(batch.pid).children()
        run(*BATCH).refused("another batch")
        (os.killpg if number == signal.SIGINT else os.kill)(batch.pid, number)
        said = batch.communicate()[1]
    assert batch.returncode in (130, -9)
    wait_until(lambda: all(not c.is_running() or c.status() == "zombie" for c in children))
    assert len(records()) == 2
    if number == signal.SIGINT:
        counts = [f"{statuses().count(status)} {status}" for status in ("not run", "done")]
        assert said == f"warning: stopped with {', '.join(counts)}; run it again to go on\n"
    with writing("out/0.npy") as writer:
        writer.kill()
    run(*BATCH).succeeded()
    assert statuses() == ["skipped"] * 2 + ["done"] * 4
    assert_complete(six_scans)


def test_a_full_disk_loses_nothing(run, study):
    run("batch", "in/a.h5", *BATCH[2:]).succeeded()
    limit = resource.RLIMIT_FSIZE, (100_000, 100_000)
    with start("--force", preexec_fn=lambda: resource.setrlimit(*limit)) as batch:
        assert batch.communicate()[1].count("cannot be written") == 3 and batch.returncode == 1
    assert [file.name for file in Path("out").glob("*.npy")] == ["a.npy"]
    run(*BATCH).succeeded()
    assert statuses() == ["skipped", "done", "done"]


def test_a_killed_worker_fails_only_its_scan(six_scans, gate):
    gate.close("2.h5")
    with start("--threads", "1") as batch:
        wait_until(gate.held)
        (child,) = psutil.Process(batch.pid).children()
        assert child.environ()["NUMBA_NUM_THREADS"] == "1"
        child.kill()
        assert "killed by signal 9" in batch.communicate()[1] and batch.returncode == 1
    assert statuses() == ["done"] * 2 + ["failed"] + ["done"] * 3


def test_each_scan_is_stopped_at_the_time_limit(run, here):
    (here / "in").mkdir()
    write_scan(mri_kfcs.simulate(mri_kfcs.phantom((64, 80), 40), coils=4), "in/0.h5")
    shutil.copy("in/0.h5", "in/1.h5")
    words = "batch", "in/0.h5", "in/1.h5", "-o", "out", "--iterations", 10_000, "--time-limit"
    run(*words, 0).refused("--time-limit")
    ran = run(*words, 0.5)
    assert ran.status == 1 and ran.err.count("stopped at the time limit of 0.5 s") == 2
    assert statuses() == ["failed"] * 2 and not list(Path("out").rglob("*partial*"))
    assert not [child for child in psutil.Process().children() if work.__name__ in child.cmdline()]


def test_accents_under_an_ascii_locale(run, study):
    Path("m.csv").write_text("input,output,method\nin/a.h5,Müller/é,zero-filled\n", "utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [*COMMAND, "batch", "m.csv", "-o", "out"], env=os.environ | locale, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert column("output") == ["Müller/é.nii.gz"] and Path("out/Müller/é.nii.gz").exists()
    run("batch", "m.csv", "-o", "out").succeeded()
    assert statuses() == ["skipped"]


@pytest.fixture
def cluster(here, gate):
    """A scheduler's address, and its two workers, all on loopback and in another folder."""
    (here / "dask").mkdir()
    common = ["--host", "127.0.0.1", "--scheduler-file", "where.json", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    helper = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", "."]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *role, *common], cwd="dask", stderr=subprocess.DEVNULL
        )
        for role in (["scheduler", "--port", "0"], helper, helper)
    ]
    try:
        where = here / "dask/where.json"
        wait_until(lambda: where.exists() and where.read_text().rstrip().endswith("}"))
        yield json.loads(where.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_dask_cluster_survives_the_loss_of_a_worker(six_scans, cluster, gate):
    address, workers = cluster
    gate.close(*SIX)
    with start("--scheduler", address) as batch:
        wait_until(lambda: len(gate.held()) == 2)
        workers[0].kill()
        assert not records()
        gate.open()
        assert batch.wait() == 0, batch.stderr.read()
    assert statuses() == ["done"] * 6
    assert_complete(six_scans)
    gate.close(*SIX)
    with start("--scheduler", address, "--force") as batch:
        wait_until(gate.held)
        workers[1].kill()
        assert "has no workers left" in batch.stderr.readline()
        batch.send_signal(signal.SIGINT)
        assert "stopped with" in batch.communicate()[1]
