import pytest

from mri_kfcs.batch import engines, work


@pytest.fixture
def in_process(monkeypatch):
    """Scans run in this process, which spares a worker's start."""
    monkeypatch.setattr(
        engines, "run_isolated", lambda task, _, __, trial: work.run_task(task, trial)
    )
