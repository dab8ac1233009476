"""`pcavars explore`, from a structure to its folder. Tests share the explorations that fixtures make."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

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
    """Run `pcavars explore` into the folder out."""
    quick = ["--seed", 1, "--equilibration", 1, "--json", "--no-progress"]
    return call("explore", structure, "-o", "out", "--ns", ns, *quick, *words)


def contents():
    """Return the bytes of each file in the folder out."""
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def assert_whole_folder(result, topology=ALA2, atoms=(4, 6, 8, 14), column="phi_2", interval=0.2):
    """Check all that the folder out must hold, given the `result` as JSON. `column` is the torsion of these `atoms`."""
    assert_ensemble_gives_the_states(result, topology, atoms, column)
    assert_other_commands_read_the_ensemble(topology, column)
    assert_each_time_stands_once(result["ns"], interval)
    assert result["verdict"].splitlines()[0] in Path("out/report.html").read_text()


def assert_ensemble_gives_the_states(result, topology, atoms, column):
    """The frames are those of the rows, the weights give the populations, and each state has a whole structure."""
    table = columns_of("out/ensemble.dat")
    frames = MDAnalysis.Universe(topology, "out/ensemble.xtc")
    angles = np.array([calc_dihedrals(*frame.positions[list(atoms)]) for frame in frames.trajectory])
    assert np.cos(angles - table[column]).min() > 0.99
    assert table["weight"].sum() == pytest.approx(1)
    for index, state in enumerate(result["states"]):
        assert table["weight"][table["state"] == index].sum() == pytest.approx(state["population"])
        assert len(MDAnalysis.Universe(f"out/states/{state['name']}.pdb").atoms) == len(frames.atoms)


def assert_other_commands_read_the_ensemble(topology, column):
    """`free_energy` and `PCA` take the ensemble's weights, and the model gives the component that was biased."""
    table = columns_of("out/ensemble.dat")
    halves = {"low": {column: (None, 0)}, "high": {column: (0, None)}}
    again = pcavars.free_energy("out/ensemble.dat", column, states=halves)
    assert again.effective_frames == pytest.approx(1 / (table["weight"] ** 2).sum())
    assert not again.assumptions
    weights = pcavars.BiasWeights("out/ensemble.dat")
    if again.effective_frames > 1.1:
        pca = pcavars.PCA("out/ensemble.xtc", topology=topology, select="all", weights=weights).run()
        assert pca.results.weights == pytest.approx(table["weight"], abs=1e-8)
    rounding = 0.04 * np.abs(pcavars.load("out/model").components[0]).sum()  # of torsions, from 0.001 nm in XTC
    assert projected("out/model", "out/ensemble.xtc")[:, 0] == pytest.approx(table["tic1"], abs=rounding)


def assert_each_time_stands_once(ns, interval):
    """Each run has a row every `interval` ps, and together they last so many `ns`."""
    runs = [columns_of(path)["time"] for path in Path("out").rglob("COLVAR")]
    assert np.concatenate([np.diff(times) for times in runs]) == pytest.approx(interval)
    assert sum(times[-1] for times in runs) == pytest.approx(1000 * ns, abs=1.05 * interval * len(runs))


def minimum_energy(system, structure):
    """Return the potential energy in kJ/mol of the minimum that is nearest to a PDB file."""
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(app.PDBFile(structure).positions)
    openmm.LocalEnergyMinimizer.minimize(context, 0.1)
    return context.getState(energy=True).getPotentialEnergy()._value


@needs_amber
def test_butane_has_two_equal_gauche_states_at_their_potential_energy():
    """Its wells are nearly alike in shape, so their entropies differ by under 1 kJ/mol. It bears steps of 4 fs."""
    butane()
    result = json.loads(explore(0.3, "--topology", "butane.prmtop", "--dt", 0.004, structure="butane.rst7").out)
    assert_whole_folder(result, "butane.prmtop", (0, 1, 2, 3), "t_C2_C3_1")
    assert "never turned" not in result["verdict"]

    states = result["states"]
    trans, *gauche = (
        int(re.fullmatch(r"C1-C2-C3-C4 of BUT 1 at (\S+) degrees", state["place"])[1]) for state in states
    )
    assert abs(trans) > 165
    assert sorted(gauche) == pytest.approx([-68, 68], abs=15)

    system = app.AmberPrmtopFile("butane.prmtop").createSystem()
    minima = [minimum_energy(system, f"out/states/{state['name']}.pdb") for state in states]
    assert minima[1] == pytest.approx(minima[2], abs=0.01)
    for state, minimum in zip(states, minima, strict=True):
        assert abs(state["free_energy"] - (minimum - minima[0])) < 1 + 3 * state["error"]
        assert state["error"] < 1.25


@pytest.fixture(scope="module")
def _short(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("short")):
        return json.loads(explore(0.015).out), Path("out").absolute()


@pytest.fixture
def short(_short, tmp_path):
    """The JSON of an exploration of 15 ps, of which the test has a copy in the folder out."""
    result, folder = _short
    shutil.copytree(folder, tmp_path / "out")
    return result


def test_a_short_one_says_how_to_go_on(short):
    assert not short["converged"]
    assert "--ns 2" in short["verdict"]


def test_the_same_call_again_gives_the_same_result(short):
    assert json.loads(explore(0.015).out) == short


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--temperature", 310], "another --temperature (300.0, and not 310.0)"),
        (["--dihedrals", "phi"], "another set of torsions"),
        (["--dihedrals", "5,7,9,15"], "another set of torsions"),
        (["--dt", 0.001], "another --dt (0.002, and not 0.001)"),
    ],
)
def test_it_does_not_go_on_with_other_settings(short, words, message):
    assert message in explore(0.1, *words, call=refused)


@pytest.mark.parametrize(
    "name", ["round-1/run.xtc", "round-1/COLVAR", "round-2/run.xtc", "round-2/run.chk", "round-2/plumed.dat"]
)
def test_a_missing_file_is_named_and_the_folder_stays_as_it_is(short, name):
    Path("out", name).unlink()
    before = contents()
    assert f"out/{name} is missing" in explore(0.03, call=refused)
    assert contents() == before


@pytest.fixture(scope="module")
def longer(_short, tmp_path_factory):
    """The short exploration after it went on to 60 ps in Python, with states of the user's own."""
    _, short_folder = _short
    folder = shutil.copytree(short_folder, tmp_path_factory.mktemp("longer") / "out")
    result = pcavars.explore(ALA2, folder, ns=0.06, states={"low/x": {"psi_2": (0, None)}})
    last_round = folder / f"round-{len(result.rounds)}"
    return SimpleNamespace(result=result, folder=folder, short_folder=short_folder, last_round=last_round)


def test_a_larger_ns_goes_on_and_keeps_the_rows_so_far(longer):
    assert longer.result.ns == pytest.approx(0.06, abs=1e-3)
    earlier_rows = (longer.short_folder / "round-2/COLVAR").read_text()
    assert (longer.folder / "round-2/COLVAR").read_text().startswith(earlier_rows)


def test_a_state_of_the_user_keeps_its_name_and_gets_a_file(longer):
    assert [state.name for state in longer.result.states] == ["low/x", "not low/x"]
    assert (longer.folder / "states/low%2Fx.pdb").exists()


def test_fes_gives_the_same_free_energy_from_the_last_round(longer):
    again = pcavars.free_energy(longer.last_round / "COLVAR", "psi_2", states={"low": {"psi_2": (0, None)}})
    assert again.states[1].free_energy == pytest.approx(longer.result.states[1].free_energy, nan_ok=True)
    assert not again.assumptions


def test_fes_reads_a_cover_without_assumptions(longer):
    assert not pcavars.free_energy(longer.folder / "round-1/COLVAR", "phi_2").assumptions


def test_build_reweights_the_frames_of_a_round(longer):
    folder = longer.last_round
    cli("build", ALA2, folder / "run.xtc", "--select", "all", "--reweight", folder / "COLVAR", "-o", "pca")


def test_the_result_has_a_repr_of_one_line(longer):
    assert repr(longer.result) == "<Exploration: 2 states in 0.06 ns, not converged>"


def test_the_result_shows_its_states_and_its_verdict_in_a_notebook(longer):
    html = longer.result._repr_html_()
    assert "<th>state</th><th>population</th>" in html
    assert "<td>not low/x</td>" in html
    assert "Not converged" in html


def test_the_result_gives_its_states_as_a_data_frame(longer):
    states = longer.result.states
    table = longer.result.to_pandas()
    assert list(table.index) == ["low/x", "not low/x"]
    assert list(table["population"]) == list(longer.result.populations)
    assert list(table["free_energy"]) == pytest.approx([state.free_energy for state in states], nan_ok=True)
    assert list(table["error"]) == pytest.approx([state.error for state in states], nan_ok=True)


def kill_after(awaited, words, delay):
    """Start a pcavars command, kill it `delay` seconds after a file has appeared, and return its exit status."""
    with subprocess.Popen([sys.executable, "-m", "pcavars", *map(str, words)], start_new_session=True) as child:
        while child.poll() is None and not awaited.exists():
            time.sleep(0.01)
        time.sleep(delay)
        os.killpg(child.pid, signal.SIGKILL)
    return child.returncode


def test_walkers_that_are_killed_at_random_times_go_on(rng):
    words = ["explore", ALA2, "-o", "out", "--ns", 0.06, "--walkers", 2, "--equilibration", 1, "--json"]
    for awaited in ("round-1/walker-2/run.xtc", "round-2/walker-1/plumed.dat", "round-2/walker-1/run.xtc"):
        assert kill_after(Path("out", awaited), words, rng.uniform(0, 0.2)) == -signal.SIGKILL
    result = json.loads(cli(*words).out)
    assert_whole_folder(result)
    assert result["ns"] == pytest.approx(0.06, abs=1e-3)
    first, second = (columns_of(f"out/round-2/walker-{walker}/COLVAR")["phi_2"] for walker in (1, 2))
    assert np.abs(first - second).max() > 0.5


def test_on_dask_and_without_opes_it_uses_metadynamics(monkeypatch):
    from distributed import Client

    monkeypatch.setattr(api, "has_action", lambda name: False)
    with Client(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None) as client:
        result = pcavars.explore(ALA2, "out", ns=0.03, walkers=2, equilibration=1, client=client)
    assert_whole_folder(result.to_dict())
    assert {bias.action for bias in result.free_energy.biases} == {"METAD"}
    assert not result.free_energy.assumptions


@pytest.fixture
def for_sander(monkeypatch):
    """Put sander on the path, and write system.pdb with its topology."""
    monkeypatch.setenv("PATH", f"{AMBER}/bin:{os.environ['PATH']}")
    peptide("ALA", "system")


@needs_amber
def test_sander_does_the_runs_with_the_lines_of_the_docs_once_its_time_step_is_put_right(for_sander):
    saved("engine.sh", SANDER.replace("dt=$PCAVARS_DT", "dt=0.001"))
    assert "the time step of --dt" in explore(0.015, *ENGINE, structure="system.pdb", call=refused)
    saved("engine.sh", SANDER)
    explore(0.03, *ENGINE, structure="system.pdb")
    result = json.loads(explore(0.036, *ENGINE, structure="system.pdb").out)
    assert_whole_folder(result, "system.prmtop")
    assert np.diff(np.loadtxt("out/round-2/KERNELS.slow")[:, 0]).min() > 0.49
    assert not list(Path("out").rglob("engine-*"))


def test_a_command_that_fails_is_quoted_with_its_status():
    assert re.search("status 3 .* no such engine", explore(0.015, "--run", "echo no such engine; exit 3", call=refused))


@needs_gromacs
def test_gromacs_does_the_runs_with_the_lines_of_the_docs_once_it_is_given_the_input(monkeypatch):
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


@pytest.mark.parametrize(
    ("ns", "words", "message"),
    [
        (1, ["--select", "resname NME"], "no rotatable bond"),
        (1, ["--state", "a:phi=0:1"], "phi_2, psi_2"),
        (1, ["--state", "a:phi_2=0:120"], "in radians"),
        (1, ["--platform", "abacus"], "platform"),
        (0.001, [], "at least 0.015"),
    ],
)
def test_a_refused_first_call_makes_no_folder(ns, words, message):
    assert message in explore(ns, *words, call=refused)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [("notes.txt", "mine", "notes.txt"), ("explore.json", '{"format": 2}', "Upgrade pcavars")],
)
def test_a_folder_with_other_files_or_of_a_later_format_is_refused(name, text, message):
    Path("out").mkdir()
    saved(f"out/{name}", text)
    assert message in explore(1, call=refused)


def test_an_amide_that_flips_is_named():
    """The engine here is `pcavars run`, with a restraint of its own that pulls one amide to cis."""
    lines = [
        'printf "w: TORSION ATOMS=2,5,7,9\\nRESTRAINT ARG=w AT=0 KAPPA=150\\n" >> plumed.dat',
        f"{sys.executable} -m pcavars run start.pdb --plumed plumed.dat --ns $((PCAVARS_STEPS * 2))e-6 \\",
        "--frame-interval 0.2 --equilibration 0.01 --seed $PCAVARS_SEED",
    ]
    saved("engine.sh", "\n".join(lines))
    verdict = json.loads(explore(0.015, *ENGINE).out)["verdict"]
    assert "CH3-C-N-CA of ACE 1 is not biased, but it has flipped in 100%" in verdict
    assert "of ALA 2 is not" not in verdict


def test_a_stored_folder_of_format_1_goes_on():
    shutil.copytree(ROOT / "tests/stored/explore-1", "out")
    before = Path("out/round-2/COLVAR").read_text()
    assert_whole_folder(json.loads(explore(0.021).out))
    assert Path("out/round-2/COLVAR").read_text().startswith(before)
    assert not Path("out/round-3").exists()
