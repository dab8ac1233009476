"""`pcavars explore` after a refusal or a failure, and the processes of its walkers."""

import json
import sys
import time
from pathlib import Path

import pytest
from distributed import Client
from helpers import ALA2, cli, needs_kernel, refused, saved
from openmm import app
from runs import alanine, write_sdf, write_system

from pcavars.dynamics.running.child import Order
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.settings import SystemSettings
from pcavars.dynamics.running.workers import _run_in_dask_worker, run_side_by_side
from pcavars.support.errors import PcavarsError

pytestmark = needs_kernel
ENGINE = f"""ns=$(awk "BEGIN {{print $PCAVARS_STEPS * $PCAVARS_DT / 1000}}")
'{sys.executable}' -m pcavars run start.pdb --plumed plumed.dat --equilibration 0 --frame-interval 0.2 --ns $ns"""


def explore(ns, *words, structure=ALA2, call=cli):
    return call(
        "explore", structure, "-o", "out", "--ns", ns, "--seed", 1, "--equilibration", 0.1, "--no-progress", *words
    )


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def test_a_missing_file_is_named_and_the_folder_stays_as_it_is():
    explore(0.015)
    for name in ("round-1/run.xtc", "round-1/COLVAR", "round-2/run.xtc", "round-2/run.chk", "round-2/plumed.dat"):
        Path("out", name).rename("away")
        before = contents()
        assert f"out/{name} is missing" in explore(0.03, call=refused)
        assert contents() == before
        Path("away").rename(Path("out", name))


def test_a_refused_first_call_makes_no_folder():
    assert "platform" in explore(0.015, "--platform", "abacus", call=refused)
    assert not Path("out").exists()


def test_a_round_that_failed_starts_again_with_other_flags():
    engine = f"if grep -q OPES plumed.dat; then echo OPES_METAD is not known; exit 1; fi; {ENGINE}"
    assert "--bias metad" in explore(0.015, "--run", engine, call=refused)
    first_round = Path("out/round-1/COLVAR").read_bytes()
    explore(0.015, "--run", engine, "--bias", "metad")
    assert "OPES" in Path("out/failed-1-round-2/plumed.dat").read_text()
    assert "OPES" not in Path("out/round-2/plumed.dat").read_text()
    assert Path("out/round-1/COLVAR").read_bytes() == first_round


def test_a_round_that_blew_up_is_cured_as_the_message_says():
    assert "a larger --sigma" in explore(0.03, "--sigma", 1e-4, "--bias", "metad", "--barrier", 1, call=refused)
    explore(0.03, "--sigma", 0.3, "--bias", "metad", "--dt", 0.001)
    assert json.loads(Path("out/explore.json").read_text())["settings"]["--dt"] == 0.001


def test_another_time_step_is_refused_where_no_round_failed():
    explore(0.015)
    assert "another --dt (0.002, and not 0.001)" in explore(0.03, "--dt", 0.001, call=refused)


def test_binary_bytes_in_a_table_of_the_engine_get_their_line():
    assert "COLVAR, line" in explore(0.015, "--run", f"{ENGINE}; printf '\\377\\376\\n' >> COLVAR", call=refused)


def test_a_system_with_an_sdf_file_is_explored():
    topology, positions = alanine()
    system = write_system("s.xml", topology, constraints=app.HBonds)
    explore(0.015, "--system", system, "--friction", 5, structure=write_sdf("m.sdf", topology, positions))
    settings = json.loads(Path("out/explore.json").read_text())["settings"]
    assert [sorted(atoms[1:3]) for atoms in settings["set of torsions"]] == [[6, 8], [8, 14]]


def orders(command, count):
    for n in range(count):
        Path(str(n)).mkdir()
        job = RunJob(SystemSettings(ALA2), saved(Path(f"{n}/plumed.dat").absolute(), "FLUSH STRIDE=1\n"), 1.0)
        yield Order(job, command, Path.cwd())


def test_no_more_walkers_run_at_once_than_asked_and_none_starts_after_a_failure():
    with pytest.raises(PcavarsError, match="status 3"):
        run_side_by_side(list(orders('echo >> "$PCAVARS_HOME/started"; sleep 1; exit 3', 5)), at_once=2)
    assert Path("started").read_text() == "\n\n"


def test_a_walker_on_dask_stops_when_nobody_waits_for_it():
    (order,) = orders('while echo >> "$PCAVARS_HOME/beats"; do sleep 0.1; done', 1)
    with Client(n_workers=1, processes=False, dashboard_address=None) as client:
        future = client.submit(_run_in_dask_worker, order)
        while not Path("beats").exists():
            time.sleep(0.1)
        future.cancel()
        sizes, deadline = [-1], time.monotonic() + 30
        while sizes[-1] != (size := Path("beats").stat().st_size) and time.monotonic() < deadline:
            sizes.append(size)
            time.sleep(1)
        assert sizes[-1] == size
