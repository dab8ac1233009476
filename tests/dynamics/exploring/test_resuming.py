"""`pcavars explore` after a round has failed, and with a system of the user's own."""

import json
import sys
from pathlib import Path

from helpers import ALA2, cli, needs_kernel, refused
from openmm import app
from runs import alanine, write_sdf, write_system

pytestmark = needs_kernel
ENGINE = f"""ns=$(awk "BEGIN {{print $PCAVARS_STEPS * $PCAVARS_DT / 1000}}")
'{sys.executable}' -m pcavars run start.pdb --plumed plumed.dat --equilibration 0 --frame-interval 0.2 --ns $ns"""


def explore(ns, *words, structure=ALA2, call=cli):
    """Run `pcavars explore` into the folder out."""
    quick = ["--seed", 1, "--equilibration", 0.1, "--no-progress"]
    return call("explore", structure, "-o", "out", "--ns", ns, *quick, *words)


def test_a_round_that_failed_starts_again_with_other_flags():
    engine = f"if grep -q OPES plumed.dat; then echo OPES_METAD is not known; exit 1; fi; {ENGINE}"
    assert "--bias metad" in explore(0.015, "--run", engine, call=refused)
    first_round = Path("out/round-1/COLVAR").read_bytes()
    explore(0.015, "--run", engine, "--bias", "metad")
    assert "OPES" in Path("out/failed-1-round-2/plumed.dat").read_text()
    assert "OPES" not in Path("out/round-2/plumed.dat").read_text()
    assert Path("out/round-1/COLVAR").read_bytes() == first_round


def test_a_round_that_blew_up_is_cured_as_the_message_says():
    assert "a larger --sigma" in explore(0.015, "--sigma", 1e-4, "--bias", "metad", "--barrier", 1, call=refused)
    explore(0.015, "--sigma", 0.3, "--bias", "metad", "--dt", 0.001)
    assert json.loads(Path("out/explore.json").read_text())["settings"]["--dt"] == 0.001


def test_binary_bytes_in_a_table_of_the_engine_get_their_line():
    assert "COLVAR, line" in explore(0.015, "--run", f"{ENGINE}; printf '\\377\\376\\n' >> COLVAR", call=refused)


def test_a_system_with_an_sdf_file_is_explored():
    topology, positions = alanine()
    system = write_system("s.xml", topology, constraints=app.HBonds)
    explore(0.015, "--system", system, "--friction", 5, structure=write_sdf("m.sdf", topology, positions))
    settings = json.loads(Path("out/explore.json").read_text())["settings"]
    assert [sorted(atoms[1:3]) for atoms in settings["set of torsions"]] == [[6, 8], [8, 14]]
