"""`pcavars explore`, from a structure to its folder."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import MDAnalysis
import numpy as np
import openmm
import pytest
from helpers import (
    ALA2,
    AMBER,
    GROMACS,
    KERNEL_2_10,
    ROOT,
    cli,
    columns_of,
    gmx,
    needs_amber,
    needs_gromacs,
    needs_kernel,
    process,
    projected,
    refused,
    saved,
)
from MDAnalysis.lib.distances import calc_dihedrals
from molecules import butane, peptide
from openmm import app

import pcavars
from pcavars.dynamics.exploring import api

pytestmark = needs_kernel
SANDER, MDRUN = re.findall(r"```sh\n((?:cat|set) .*?)```", (ROOT / "docs/exploring.md").read_text(), re.DOTALL)
ENGINE = ["--run", 'sh "$PCAVARS_HOME/engine.sh"']


def explore(ns, *words, structure=ALA2, call=cli):
    return call(
        "explore",
        structure,
        "-o",
        "out",
        "--ns",
        ns,
        "--seed",
        1,
        "--equilibration",
        1,
        "--json",
        "--no-progress",
        *words,
    )


def assert_whole_folder(result, topology=ALA2, atoms=(4, 6, 8, 14), column="phi_2", interval=0.2):
    """The frames are those of the rows, the weights give the populations, and no round has a time twice."""
    table, frames = columns_of("out/ensemble.dat"), MDAnalysis.Universe(topology, "out/ensemble.xtc")
    angles = np.array([calc_dihedrals(*ts.positions[list(atoms)]) for ts in frames.trajectory])
    assert np.cos(angles - table[column]).min() > 0.99 and table["weight"].sum() == pytest.approx(1)
    for n, state in enumerate(result["states"]):
        assert table["weight"][table["state"] == n].sum() == pytest.approx(state["population"])
        assert len(MDAnalysis.Universe(f"out/states/{state['name']}.pdb").atoms) == len(frames.atoms)
    halves = {"low": {column: (None, 0)}, "high": {column: (0, None)}}
    again = pcavars.free_energy("out/ensemble.dat", column, states=halves)
    assert again.effective_frames == pytest.approx(1 / (table["weight"] ** 2).sum()) and not again.assumptions
    weights = pcavars.BiasWeights("out/ensemble.dat")
    if again.effective_frames > 1.1:
        pca = pcavars.PCA("out/ensemble.xtc", topology=topology, select="all", weights=weights).run()
        assert pca.results.weights == pytest.approx(table["weight"], abs=1e-8)
    rounding = 0.04 * np.abs(pcavars.load("out/model").components[0]).sum()  # of torsions, from 0.001 nm in XTC
    assert projected("out/model", "out/ensemble.xtc")[:, 0] == pytest.approx(table["tic1"], abs=rounding)
    times = [columns_of(path)["time"] for path in Path("out").rglob("COLVAR")]
    assert np.concatenate(list(map(np.diff, times))) == pytest.approx(interval)
    assert sum(own[-1] for own in times) == pytest.approx(1000 * result["ns"], abs=1.05 * interval * len(times))
    assert result["verdict"].splitlines()[0] in Path("out/report.html").read_text()


@needs_amber
def test_butane_has_two_equal_gauche_states_at_their_potential_energy():
    """Its wells are nearly alike in shape, so their entropies differ by under 1 kJ/mol."""
    butane()
    result = json.loads(explore(0.3, "--topology", "butane.prmtop", structure="butane.rst7").out)
    assert_whole_folder(result, "butane.prmtop", (0, 1, 2, 3), "t_C2_C3_1")
    places = [int(re.fullmatch(r"C1-C2-C3-C4 of BUT 1 at (\S+) degrees", own["place"])[1]) for own in result["states"]]
    assert abs(places[0]) > 165 and sorted(places[1:]) == pytest.approx([-68, 68], abs=15)
    system = app.AmberPrmtopFile("butane.prmtop").createSystem()
    reference = openmm.Platform.getPlatformByName("Reference")
    context, minima = openmm.Context(system, openmm.VerletIntegrator(0.001), reference), []
    for state in result["states"]:
        context.setPositions(app.PDBFile(f"out/states/{state['name']}.pdb").positions)
        openmm.LocalEnergyMinimizer.minimize(context, 0.1)
        minima.append(context.getState(energy=True).getPotentialEnergy()._value)
        assert abs(state["free_energy"] - minima[-1] + minima[0]) < 1 + 3 * state["error"] and state["error"] < 1.25
    assert minima[1] == pytest.approx(minima[2], abs=0.01) and "never turned" not in result["verdict"]


def test_a_short_one_says_so_and_a_larger_ns_goes_on():
    result = json.loads(explore(0.015).out)
    assert not result["converged"] and "--ns 2" in result["verdict"]
    before = Path("out/round-2/COLVAR").read_text()
    assert json.loads(explore(0.015).out) == result
    result = pcavars.explore(ALA2, "out", ns=0.06, states={"low/x": {"psi_2": (0, None)}})
    assert result.ns == pytest.approx(0.06, abs=1e-3) and Path("out/round-2/COLVAR").read_text().startswith(before)
    assert [state.name for state in result.states] == ["low/x", "not low/x"] and Path("out/states/low%2Fx.pdb").exists()
    last = f"out/round-{len(result.rounds)}"
    again = pcavars.free_energy(f"{last}/COLVAR", "psi_2", states={"low": {"psi_2": (0, None)}})
    assert again.states[1].free_energy == pytest.approx(result.states[1].free_energy, nan_ok=True)
    assert not again.assumptions and not pcavars.free_energy("out/round-1/COLVAR", "phi_2").assumptions
    cli("build", ALA2, f"{last}/run.xtc", "--select", "all", "--reweight", f"{last}/COLVAR", "-o", "pca")
    assert "another --temperature (300.0, and not 310.0)" in explore(0.1, "--temperature", 310, call=refused)
    assert "another set of torsions" in explore(0.1, "--dihedrals", "phi", call=refused)


def test_walkers_that_are_killed_at_random_times_go_on(rng):
    words = ["explore", ALA2, "-o", "out", "--ns", 0.06, "--walkers", 2, "--equilibration", 1, "--json"]
    for awaited in ("round-1/walker-2/run.xtc", "round-2/walker-1/plumed.dat", "round-2/walker-1/run.xtc"):
        with subprocess.Popen([sys.executable, "-m", "pcavars", *map(str, words)], start_new_session=True) as child:
            while child.poll() is None and not Path("out", awaited).exists():
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.2))
            os.killpg(child.pid, signal.SIGKILL)
        assert child.returncode == -signal.SIGKILL
    result = json.loads(cli(*words).out)
    assert_whole_folder(result)
    first, second = (columns_of(f"out/round-2/walker-{n}/COLVAR")["phi_2"] for n in (1, 2))
    assert result["ns"] == pytest.approx(0.06, abs=1e-3) and np.abs(first - second).max() > 0.5


def test_on_dask_and_without_opes_it_uses_metadynamics(monkeypatch):
    from distributed import Client

    monkeypatch.setattr(api, "has_action", lambda name: False)
    with Client(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None) as client:
        result = pcavars.explore(ALA2, "out", ns=0.03, walkers=2, equilibration=1, client=client)
    assert_whole_folder(result.to_dict())
    assert {bias.action for bias in result.free_energy.biases} == {"METAD"} and not result.free_energy.assumptions


@needs_amber
def test_sander_does_the_runs_with_the_lines_of_the_docs(monkeypatch):
    monkeypatch.setenv("PATH", f"{AMBER}/bin:{os.environ['PATH']}")
    peptide("ALA", "system")
    saved("engine.sh", SANDER.replace("dt=$PCAVARS_DT", "dt=0.001"))
    assert "the time step of --dt" in explore(0.015, *ENGINE, structure="system.pdb", call=refused)
    saved("engine.sh", "echo no such engine; exit 3")
    assert re.search("status 3 .* no such engine", explore(0.015, *ENGINE, structure="system.pdb", call=refused))
    saved("engine.sh", SANDER)
    explore(0.03, *ENGINE, structure="system.pdb")
    assert_whole_folder(json.loads(explore(0.036, *ENGINE, structure="system.pdb").out), "system.prmtop")
    assert np.diff(np.loadtxt("out/round-2/KERNELS.slow")[:, 0]).min() > 0.49 and not list(
        Path("out").rglob("engine-*")
    )


@needs_gromacs
def test_gromacs_does_the_runs_with_the_lines_of_the_docs(monkeypatch):
    monkeypatch.setenv("PATH", f"{GROMACS}/bin:{os.environ['PATH']}")
    monkeypatch.setenv("PLUMED_KERNEL", str(KERNEL_2_10))
    saved("g.pdb", ALA2.read_text().replace(" C   NME", " CH3 NME"))
    gmx("pdb2gmx", "-f", "g.pdb", "-o", "g.gro", "-ff", "amber99sb", "-water", "none", "-ignh")
    gmx("editconf", "-f", "g.gro", "-o", "box.gro", "-box", 3)
    saved("md.mdp", "integrator = sd\ntc-grps = System\ntau-t = 1\nref-t = 300\nconstraints = h-bonds\n")
    saved("engine.sh", MDRUN.replace("-plumed plumed.dat", ""))
    words = [sys.executable, "-m", "pcavars", "explore", "box.gro", "-o", "out", "--ns", 0.015, "--json", *ENGINE]
    assert "left no HILLS.phi_2" in process(*words).stderr
    saved("engine.sh", MDRUN)
    done = process(*words)
    assert done.returncode == 0, done.stderr
    assert_whole_folder(json.loads(done.stdout), "box.gro", interval=1.0)


def test_bad_calls_leave_nothing_behind():
    assert "no rotatable bond" in explore(1, "--select", "resname NME", call=refused)
    assert "phi_2, psi_2" in explore(1, "--state", "a:phi=0:1", call=refused)
    assert "in radians" in explore(1, "--state", "a:phi_2=0:120", call=refused)
    assert "at least 0.015" in explore(0.001, call=refused) and not Path("out").exists()
    Path("out").mkdir()
    saved("out/notes.txt", "mine")
    assert "notes.txt" in explore(1, call=refused)
    saved("out/explore.json", '{"format": 2}')
    assert "Upgrade pcavars" in explore(1, call=refused)


def test_an_amide_that_flips_is_named():
    """The engine here is `pcavars run`, with a restraint of its own that pulls one amide to cis."""
    lines = [
        'printf "w: TORSION ATOMS=2,5,7,9\\nRESTRAINT ARG=w AT=0 KAPPA=150\\n" >> plumed.dat',
        f"{sys.executable} -m pcavars run start.pdb --plumed plumed.dat --ns $((PCAVARS_STEPS * 2))e-6 \\",
        "--frame-interval 0.2 --equilibration 0.01 --seed $PCAVARS_SEED",
    ]
    saved("engine.sh", "\n".join(lines))
    verdict = json.loads(explore(0.015, *ENGINE).out)["verdict"]
    assert (
        "CH3-C-N-CA of ACE 1 is not biased, but it has flipped in 100%" in verdict and "of ALA 2 is not" not in verdict
    )


def test_a_stored_folder_of_format_1_goes_on():
    shutil.copytree(ROOT / "tests/stored/explore-1", "out")
    before = Path("out/round-2/COLVAR").read_text()
    assert_whole_folder(json.loads(explore(0.021).out))
    assert Path("out/round-2/COLVAR").read_text().startswith(before) and not Path("out/round-3").exists()
