"""Restarts, walkers and grids, in the real kernel."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    cli,
    columns_of,
    needs_kernel,
    projected,
    read_xtc,
    refused,
    relative_error,
    saved,
    write_xtc,
)
from host import replay

import pcavars

pytestmark = needs_kernel
STOCK = ["--action", "stock", "--stride", 1]
# The first step of the second run, and whether the engine tells PLUMED of the restart.
ENGINES = {"counts on": (40, True), "counts from 0": (0, False)}


@pytest.fixture(scope="module")
def path():
    return np.concatenate([read_xtc(run)[0][:41] for run in RUNS])[:81]


def keywords(text, action):
    line = next(line for line in text.splitlines() if f": {action} " in line)
    return {
        key: np.array(value.split(","), float)
        for key, value in re.findall(r"(\w+)=([-\d.,e+]+)(?!\S)", line)
        if value != "."
    }


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("bias", ["metad", "pbmetad", "opes", "steer"])
def test_a_continued_run_equals_an_uninterrupted_one(folder, path, bias, engine):
    flags = [*STOCK, "--bias", bias, *(["--steps", 70] if bias == "steer" else ["--pace", 5])]
    for name in ("whole", "parts"):
        cli("plumed", folder, *flags, "-o", f"{name}/first.dat")
    assert "--restart" in Path("parts/first.dat").read_text()
    biases, forces = replay("whole/first.dat", path)
    replay("parts/first.dat", path[:41])
    assert not cli("plumed", folder, *flags, "--restart", "-o", "parts/next.dat").err.count("warning")
    later_biases, later_forces = replay("parts/next.dat", path[40:], *ENGINES[engine])
    assert np.ptp(biases[41:]) > 1 and not list(Path("parts").glob("bck.0.[CHKS]*"))
    assert relative_error(later_biases[1:], biases[41:]) < 1e-7 and relative_error(later_forces[1:], forces[41:]) < 1e-7
    whole, parts = columns_of("whole/COLVAR"), columns_of("parts/COLVAR")
    assert len(parts["pc1"]) == 82 and Path("parts/COLVAR").read_text().count(f"FIELDS {' '.join(whole)}\n") == 2
    if bias == "steer":
        assert np.allclose(parts["steer_centre"][41:], whole["steer_centre"][40:], atol=1e-9)
        assert parts["steer.work"][40] + parts["steer.work"][-1] == pytest.approx(whole["steer.work"][-1], rel=1e-7)
        assert pcavars.verify(folder, RUNS[0], input="parts/next.dat").ok


def test_steering_goes_on_through_several_runs_and_then_holds(folder, path):
    flags = [*STOCK, "--bias", "steer", "--range", 0.1, -0.2, "--steps", 30, "-o", "job/input.dat", "--force"]
    assert "does not exist" in refused("plumed", folder, *flags, "--restart")
    for run in range(5):
        cli("plumed", folder, *flags, *["--restart"][:run])
        replay("job/input.dat", path[:11])
    steps = (np.arange(11) + 10 * np.arange(5)[:, None]).ravel()
    assert np.allclose(columns_of("job/COLVAR")["steer_centre"], 0.1 - 0.01 * np.minimum(steps, 30), atol=1e-9)
    saved("job/COLVAR", Path("job/COLVAR").read_text()[:-2])
    cli("plumed", folder, *flags, "--restart")
    assert "goes on from -0.2," in Path("job/input.dat").read_text()
    assert "no part of the way" in refused("plumed", folder, *flags, "--restart", "--range", 0.2, 0.3)


def test_a_restart_under_another_variable_or_other_settings_is_noticed(folder):
    flags = [folder, *STOCK, "--bias", "metad"]
    cli("plumed", *flags, "-o", "job/first.inp")
    assert "other settings" in cli("plumed", *flags, "--restart", "--pace", 7, "-o", "job/next.dat").err
    assert "'--bias metad'" in cli("plumed", *flags, "--restart", "--pace", 7, "-o", "job/next.dat", "--force").err
    assert "no opes to continue" in cli("plumed", folder, "--bias", "opes", "--restart", "-o", "job/opes.dat").err
    for other in (["--on", "pc2,pc1"], ["--units", "kcal/mol"]):
        assert "another CV" in refused("plumed", *flags, *other, "--restart", "-o", "job/third.dat")
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", folder, "--force")
    before = set(Path("job").iterdir())
    assert "another CV" in refused("plumed", *flags, "--restart", "-o", "job/third.dat")
    assert set(Path("job").iterdir()) == before


def test_columns_that_are_defined_otherwise_are_noticed(path):
    definitions = "UNITS LENGTH=A\nend: CENTER ATOMS=2,5\na: DISTANCE ATOMS=end,19\nb: DISTANCE ATOMS=6,17\n"
    replay(saved("own.dat", definitions + "PRINT ARG=a,b FILE=COLVAR\n"), path)
    cli("build", "COLVAR", "-o", "out")
    flags = ["plumed", "out", *STOCK, "--bias", "metad", "--include", "own.dat"]
    cli(*flags, "-o", "job/first.dat")
    assert not cli("verify", "out", RUNS[0], "--input", "job/first.dat").err
    for old, new in (("2,5", "2,7"), ("UNITS LENGTH=A", "")):
        saved("own.dat", definitions.replace(old, new))
        assert "another CV" in refused(*flags, "--restart", "-o", "job/next.dat")
    cli(*flags, "-o", "other/first.dat")
    assert "UNITS" in cli("verify", "out", RUNS[0], "--input", "other/first.dat").err


@pytest.mark.parametrize("bias", ["metad", "pbmetad"])
def test_walkers_feel_each_others_hills(folder, path, bias):
    flags = [folder, *STOCK, "--bias", bias, "--pace", 5, "--walkers", 2]
    cli("plumed", *flags, "-o", "job/walker.dat")
    alone, _ = replay("job/walker.0.dat", path[:41])
    together, _ = replay("job/walker.1.dat", path[:41])
    assert (together - alone)[20:].mean() > 0.5 and Path("job/COLVAR.0").exists() and Path("job/COLVAR.1").exists()
    cli("plumed", *flags, "--restart", "-o", "job/next.dat")
    first, second = (replay(f"job/next.{n}.dat", path[40:41])[0][0] for n in (0, 1))
    assert first == pytest.approx(second) and first > together[-1]


def test_walkers_through_mpi_get_one_input(folder):
    for bias in ("metad", "pbmetad", "opes"):
        assert "WALKERS_MPI" in cli("plumed", folder, "--bias", bias, "--walkers", "mpi").out
    assert "FILE=../KERNELS" in pcavars.plumed_input(folder, bias="opes", walkers="mpi", walkers_dir="..", restart=True)
    assert "--walkers mpi" in refused("plumed", folder, "--bias", "opes", "--walkers", 4)
    assert "goes with --bias" in refused("plumed", folder, "--bias", "umbrella", "--walkers", 4)


@pytest.mark.parametrize("bias", ["metad", "pbmetad", "opes", "steer", "umbrella", "wall"])
def test_other_units_give_the_same_energies_and_forces(folder, path, bias):
    flags = {"steer": ["--steps", 50], "umbrella": ["--windows", 1], "wall": ["--wall-at", 0.02]}.get(
        bias, ["--pace", 5]
    )
    runs = []
    for name, units in (("nm", []), ("A", ["--units", "A,kcal/mol"])):
        cli("plumed", folder, *STOCK, "--bias", bias, *flags, *units, "-o", f"{name}/input.dat")
        (input_file,) = Path(name).glob("*.dat")
        runs.append(replay(input_file, path))
    assert input_file.read_text().startswith("UNITS LENGTH=A ENERGY=kcal/mol\n")
    assert all(relative_error(found, expected) < 1e-4 for found, expected in zip(*runs, strict=True))


def test_reweighting_heeds_the_energy_unit(folder, path):
    write_xtc("run.xtc", path, timestep=0.002)
    eigenvalues = []
    for name, units in (("nm", []), ("A", ["--units", "A,kcal/mol"])):
        cli("plumed", folder, *STOCK, "--bias", "metad", "--pace", 5, *units, "-o", f"{name}/input.dat")
        replay(f"{name}/input.dat", path)
        weights = pcavars.BiasWeights(f"{name}/COLVAR", 300)
        eigenvalues.append(pcavars.PCA("run.xtc", topology=ALA2, select=HEAVY, weights=weights).run().eigenvalues)
    assert relative_error(*eigenvalues) < 1e-4


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_grid_is_affordable_and_has_walls_inside_its_edges(count):
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-n", count, "-o", "out")
    outcome = cli("plumed", "out", *STOCK, "--bias", "metad", "--on", ",".join(f"pc{n + 1}" for n in range(count)))
    hills, low, high = (keywords(outcome.out, action) for action in ("METAD", "LOWER_WALLS", "UPPER_WALLS"))
    scores = projected("out", *RUNS)[:, :-1]
    assert not outcome.err and "metad.rbias,grid_low.bias,grid_high.bias" in outcome.out
    assert (hills["GRID_BIN"] + 1).prod() <= 4e6
    assert ((hills["GRID_MAX"] - hills["GRID_MIN"]) / hills["GRID_BIN"] < hills["SIGMA"] / 2).all()
    assert (low["AT"] < scores.min(axis=0)).all() and (high["AT"] > scores.max(axis=0)).all()
    for wall, gaps in ((low, low["AT"] - hills["GRID_MIN"]), (high, hills["GRID_MAX"] - high["AT"])):
        assert (gaps > 0).all() and np.allclose(wall["KAPPA"] * gaps**2 / 2.4943, 400, rtol=1e-3)


def test_a_run_beyond_a_wall_is_pushed_back_and_prints_that_energy(folder):
    cli("plumed", folder, *STOCK, "--bias", "metad", "--on", "pc1", "--bounds", -0.3, 0.1, "-o", "job/input.dat")
    frames = read_xtc(RUNS[0])[0][:50] if projected(folder, RUNS[0])[:, 0].max() > 0.1 else read_xtc(RUNS[1])[0][:50]
    derivatives, atoms = pcavars.load(folder).derivatives(frames), pcavars.load(folder).atoms["index"]
    biases, forces = replay("job/input.dat", frames)
    beyond = derivatives.values[:, 0] > 0.1
    assert "outside the bounds" in cli("plumed", folder, "--bias", "metad", "--on", "pc1", "--bounds", 2, 3).err
    assert beyond.any() and np.allclose(columns_of("job/COLVAR")["grid_high.bias"], biases)
    assert (np.einsum("tni,tni->t", forces[:, atoms], derivatives.atoms[:, 0])[beyond] < 0).all()


def test_too_many_variables_for_a_grid_get_a_warning_and_pbmetad_takes_them(path):
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-n", 6, "-o", "out")
    assert "pbmetad" in cli("plumed", "out", "--bias", "metad", "--on", "pc1,pc2,pc3,pc4,pc5").err
    cli("plumed", "out", *STOCK, "--bias", "pbmetad", "--pace", 5, "-o", "job/input.dat")
    replay("job/input.dat", path)
    assert [len(np.loadtxt(f"job/HILLS.pc{n + 1}")) for n in range(6)] == [16] * 6


def test_an_included_input_keeps_its_biases_outputs_and_files(folder, path):
    Path("mine").mkdir()
    saved("mine/groups.ndx", "[ ends ]\n2 19\n")
    saved(
        "mine/own.dat",
        "UNITS ENERGY=kcal/mol\nends: GROUP NDX_FILE=groups.ndx\nDISTANCE ...\n LABEL=d ATOMS=ends # reach\n...\n"
        "UPPER_WALLS ARG=d AT=0.3 KAPPA=10\nPRINT ARG=d FILE=COLVAR\nPRINT ARG=d FILE=REACH\nENDPLUMED\nnotes",
    )
    cli("plumed", folder, *STOCK, "--bias", "umbrella", "--windows", 2, "--include", "mine/own.dat", "-o", "job/w.dat")
    biases, _ = replay("job/w.1.dat", path)
    printed = columns_of("job/COLVAR.1")
    total = sum(values for name, values in printed.items() if name.endswith(".bias"))
    assert np.allclose(total * printed["energy_unit"], biases) and not np.allclose(total, printed["umbrella.bias"])
    assert np.allclose(printed["d"], columns_of("job/REACH.1")["d"], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("pc1: DISTANCE ATOMS=1,2", [], "--prefix"),
        ("d: DISTANCE ATOMS=1,2\nMETAD ARG=d SIGMA=1 HEIGHT=1 PACE=1", ["--bias", "metad"], "both use HILLS"),
        ("UNITS LENGTH=A", ["--units", "nm"], "Leave --units out"),
        ("UNITS NATURAL", [], "physical units"),
        ("RESTART", [], "--restart"),
        ("d: DISTANCE ...\nATOMS=1,2", [], "close the block"),
        ("0.0 1.5 2.5", [], "expected PLUMED actions"),
        ("d: DISTANCE ATOMS=1,2", ["--units", "A,furlong"], "furlong"),
    ],
)
def test_an_include_that_would_go_wrong_is_refused(folder, text, flags, message):
    assert message in refused("plumed", folder, *STOCK, "--include", saved("own.dat", text), *flags, "-o", "job/in.dat")
    assert not Path("job").exists()
