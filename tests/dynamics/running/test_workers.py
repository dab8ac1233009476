"""Runs side by side, each in a process of its own."""

import os
import signal
from pathlib import Path

import pytest
from helpers import ALA2, saved

from pcavars.dynamics.running.child import Order
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.workers import run_side_by_side


def orders(command, count):
    """Return orders for this shell command, each with a folder of its own."""
    made = []
    for number in range(count):
        Path(str(number)).mkdir()
        plumed = saved(Path(f"{number}/plumed.dat").absolute(), "FLUSH STRIDE=1\n")
        made.append(Order(RunJob(SystemSettings(ALA2), plumed, 1.0), command, Path.cwd()))
    return made


def test_an_interrupt_stops_the_walkers_and_stays_an_interrupt():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            run_side_by_side(orders(f"kill -INT {os.getpid()}; sleep 60", 1), at_once=1)
    finally:
        signal.signal(signal.SIGINT, handler)
