"""Two inputs in one folder that name the same output."""

from pathlib import Path

from filelock import FileLock
from helpers import refused
from runs import PHI, run

from pcavars.dynamics.running import checkpoint


def test_a_run_does_not_start_while_another_writes_its_table(monkeypatch):
    monkeypatch.setattr(checkpoint, "_LOCK_SECONDS", 0.1)
    Path("job").mkdir()
    with FileLock("job/.COLVAR.lock"):
        message = run(PHI + "PRINT ARG=phi FILE=./COLVAR\n", 0.0002, call=refused)
    assert "an input that also writes job/COLVAR" in message
    assert not Path("job/run.chk").exists()
