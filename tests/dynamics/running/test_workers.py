"""Runs side by side, each in a process of its own."""

import os
import signal
import time
from pathlib import Path

import pytest
from distributed import Client
from helpers import ALA2, saved

from pcavars.dynamics.running.child import Order
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.workers import _run_in_dask_worker, run_side_by_side
from pcavars.support.errors import PcavarsError


def orders(command, count):
    """Return orders for this shell command, each with a folder of its own."""
    made = []
    for number in range(count):
        Path(str(number)).mkdir()
        plumed = saved(Path(f"{number}/plumed.dat").absolute(), "FLUSH STRIDE=1\n")
        made.append(Order(RunJob(SystemSettings(ALA2), plumed, 1.0), command, Path.cwd()))
    return made


def test_no_more_walkers_run_at_once_than_asked_and_none_starts_after_a_failure():
    with pytest.raises(PcavarsError, match="status 3"):
        run_side_by_side(orders('echo >> "$PCAVARS_HOME/started"; sleep 1; exit 3', 5), at_once=2)
    assert Path("started").read_text() == "\n\n"


def stops_growing(path, seconds):
    """Return whether, within so many seconds, a file keeps its size for one second."""
    for _ in range(seconds):
        size = path.stat().st_size
        time.sleep(1)
        if path.stat().st_size == size:
            return True
    return False


def test_a_walker_on_dask_stops_when_nobody_waits_for_it():
    (order,) = orders('while echo >> "$PCAVARS_HOME/beats"; do sleep 0.1; done', 1)
    with Client(n_workers=1, processes=False, dashboard_address=None) as client:
        future = client.submit(_run_in_dask_worker, order)
        while not Path("beats").exists():
            time.sleep(0.1)
        future.cancel()
        assert stops_growing(Path("beats"), 30)


def test_an_interrupt_stops_the_walkers_and_stays_an_interrupt():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            run_side_by_side(orders(f"kill -INT {os.getpid()}; sleep 60", 1), at_once=1)
    finally:
        signal.signal(signal.SIGINT, handler)
