"""Restarts, walkers and grids, in the real kernel."""

import re
import shutil
from functools import cache
from pathlib import Path
from types import SimpleNamespace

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
EACH_ENGINE = pytest.mark.parametrize("engine", ENGINES)
EACH_CHANGING_BIAS = pytest.mark.parametrize("bias", ["metad", "pbmetad", "opes", "steer"])
SHORT_PULL = [*STOCK, "--bias", "steer", "--range", 0.1, -0.2, "--steps", 30, "--force"]


@pytest.fixture(scope="module")
def path():
    """41 frames of one basin, and then 40 of the other."""
    return np.concatenate([read_xtc(run)[0][:41] for run in RUNS])[:81]


def keywords(text, action):
    """The numeric keywords of an input's first action of this name, as arrays."""
    line = next(line for line in text.splitlines() if f": {action} " in line)
    return {
        key: np.array(value.split(","), float)
        for key, value in re.findall(r"(\w+)=([-\d.,e+]+)(?!\S)", line)
        if value != "."
    }


def bias_flags(bias):
    """The flags of a bias that changes much within the 81 frames of the path."""
    special = {"steer": ["--steps", 70], "umbrella": ["--windows", 1], "wall": ["--wall-at", 0.02]}
    return [*STOCK, "--bias", bias, *special.get(bias, ["--pace", 5])]


@pytest.fixture(scope="module")
def whole_run(built, path, tmp_path_factory):
    """A function that gives the run of a bias along the whole path, in PLUMED's default units or in `units`."""

    @cache
    def run(bias, units=None):
        folder = tmp_path_factory.mktemp("whole")
        unit_flags = ["--units", units] if units else []
        cli("plumed", built("plain"), *bias_flags(bias), *unit_flags, "-o", folder / "input.dat")
        (input_file,) = folder.glob("*.dat")
        biases, forces = replay(input_file, path)
        return SimpleNamespace(text=input_file.read_text(), biases=biases, forces=forces, colvar=folder / "COLVAR")

    return run


@pytest.fixture(scope="module")
def two_parts(built, path, tmp_path_factory):
    """A function that gives the second part of a run that stopped after 41 frames, and went on in an engine."""

    @cache
    def first_part(bias):
        folder = tmp_path_factory.mktemp("first")
        cli("plumed", built("plain"), *bias_flags(bias), "-o", folder / "first.dat")
        replay(folder / "first.dat", path[:41])
        return folder

    @cache
    def run(bias, engine):
        folder = shutil.copytree(first_part(bias), tmp_path_factory.mktemp("parts"), dirs_exist_ok=True)
        said = cli("plumed", built("plain"), *bias_flags(bias), "--restart", "-o", folder / "next.dat").err
        biases, forces = replay(folder / "next.dat", path[40:], *ENGINES[engine])
        return SimpleNamespace(folder=folder, said=said, biases=biases, forces=forces, colvar=folder / "COLVAR")

    return run


@EACH_CHANGING_BIAS
def test_a_first_input_says_how_to_continue(whole_run, bias):
    assert "--restart" in whole_run(bias).text


@EACH_ENGINE
@EACH_CHANGING_BIAS
def test_a_continued_run_equals_an_uninterrupted_one(whole_run, two_parts, bias, engine):
    whole = whole_run(bias)
    continued = two_parts(bias, engine)
    assert "warning" not in continued.said
    assert np.ptp(whole.biases[41:]) > 1
    assert relative_error(continued.biases[1:], whole.biases[41:]) < 1e-7
    assert relative_error(continued.forces[1:], whole.forces[41:]) < 1e-7


@EACH_ENGINE
@EACH_CHANGING_BIAS
def test_a_continued_run_appends_to_its_files(whole_run, two_parts, bias, engine):
    continued = two_parts(bias, engine)
    names = " ".join(columns_of(whole_run(bias).colvar))
    assert not list(continued.folder.glob("bck.0.[CHKS]*"))
    assert len(columns_of(continued.colvar)["pc1"]) == 82
    assert continued.colvar.read_text().count(f"FIELDS {names}\n") == 2


@EACH_ENGINE
def test_continued_steering_has_the_same_centres_and_does_the_same_work(whole_run, two_parts, engine):
    whole = columns_of(whole_run("steer").colvar)
    parts = columns_of(two_parts("steer", engine).colvar)
    assert np.allclose(parts["steer_centre"][41:], whole["steer_centre"][40:], atol=1e-9)
    assert parts["steer.work"][40] + parts["steer.work"][-1] == pytest.approx(whole["steer.work"][-1], rel=1e-7)


def test_the_input_that_continues_steering_passes_verify(folder, two_parts):
    # The input is the same for both engines.
    assert pcavars.verify(folder, RUNS[0], input=two_parts("steer", "counts on").folder / "next.dat").ok


@pytest.fixture(scope="module")
def five_pulls(built, path, tmp_path_factory):
    """The folder of a pull of 30 steps, after five runs of ten steps each."""
    input_file = tmp_path_factory.mktemp("pulls") / "input.dat"
    for flags in ([], *4 * [["--restart"]]):
        cli("plumed", built("plain"), *SHORT_PULL, *flags, "-o", input_file)
        replay(input_file, path[:11])
    return input_file.parent


def test_steering_goes_on_through_several_runs_and_then_holds(five_pulls):
    steps = (np.arange(11) + 10 * np.arange(5)[:, None]).ravel()
    centres = columns_of(five_pulls / "COLVAR")["steer_centre"]
    assert np.allclose(centres, 0.1 - 0.01 * np.minimum(steps, 30), atol=1e-9)


def test_steering_ignores_a_last_row_that_stops_inside_a_number(folder, five_pulls):
    shutil.copytree(five_pulls, "job")
    saved("job/COLVAR", Path("job/COLVAR").read_text()[:-2])
    cli("plumed", folder, *SHORT_PULL, "--restart", "-o", "job/input.dat")
    assert "goes on from -0.2," in Path("job/input.dat").read_text()


def test_steering_cannot_go_on_along_another_range(folder, five_pulls):
    shutil.copytree(five_pulls, "job")
    message = refused("plumed", folder, *SHORT_PULL, "--restart", "--range", 0.2, 0.3, "-o", "job/input.dat")
    assert "no part of the way" in message


def test_steering_cannot_go_on_without_its_colvar(folder):
    assert "does not exist" in refused("plumed", folder, *SHORT_PULL, "--restart", "-o", "job/input.dat")


@pytest.fixture
def restart(folder):
    """Writes a first input of metadynamics into "job", and gives the command that continues it."""
    words = ["plumed", folder, *STOCK, "--bias", "metad"]
    cli(*words, "-o", "job/first.inp")
    return [*words, "--restart", "-o", "job/next.dat"]


def test_a_restart_with_other_settings_gets_a_warning(restart):
    assert "other settings" in cli(*restart, "--pace", 7).err


def test_a_restart_is_compared_with_the_first_input_and_not_with_an_earlier_restart(restart):
    cli(*restart, "--pace", 7)
    assert "'--bias metad'" in cli(*restart, "--pace", 7, "--force").err


def test_a_restart_of_another_bias_gets_a_warning(folder, restart):
    assert "no opes to continue" in cli("plumed", folder, "--bias", "opes", "--restart", "-o", "job/opes.dat").err


@pytest.mark.parametrize("flags", [["--on", "pc2,pc1"], ["--units", "kcal/mol"]])
def test_a_restart_on_other_scores_or_in_other_units_is_refused(restart, flags):
    assert "another CV" in refused(*restart, *flags)


def test_a_restart_after_a_rebuild_is_refused_and_writes_nothing(folder, restart):
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", folder, "--force")
    before = set(Path("job").iterdir())
    assert "another CV" in refused(*restart)
    assert set(Path("job").iterdir()) == before


TWO_DISTANCES = "UNITS LENGTH=A\nend: CENTER ATOMS=2,5\na: DISTANCE ATOMS=end,19\nb: DISTANCE ATOMS=6,17\n"


@pytest.fixture(scope="module")
def model_of_columns(path, tmp_path_factory):
    """The folder of a model of the two distances, as a run printed them in Angstrom."""
    folder = tmp_path_factory.mktemp("columns")
    replay(saved(folder / "own.dat", TWO_DISTANCES + "PRINT ARG=a,b FILE=COLVAR\n"), path)
    cli("build", folder / "COLVAR", "-o", folder / "model")
    return folder / "model"


def metad_including(definitions, model):
    """The command that writes metadynamics on a model of columns, after these definitions of them."""
    return ["plumed", model, *STOCK, "--bias", "metad", "--include", saved("own.dat", definitions)]


def test_columns_that_are_defined_as_in_training_verify_without_a_warning(model_of_columns):
    cli(*metad_including(TWO_DISTANCES, model_of_columns), "-o", "input.dat")
    assert not cli("verify", model_of_columns, RUNS[0], "--input", "input.dat").err


def test_verify_warns_of_columns_in_other_units(model_of_columns):
    cli(*metad_including(TWO_DISTANCES.replace("UNITS LENGTH=A", ""), model_of_columns), "-o", "input.dat")
    assert "UNITS" in cli("verify", model_of_columns, RUNS[0], "--input", "input.dat").err


@pytest.mark.parametrize(("old", "new"), [("2,5", "2,7"), ("UNITS LENGTH=A", "")])
def test_a_restart_on_columns_that_are_defined_otherwise_is_refused(model_of_columns, old, new):
    cli(*metad_including(TWO_DISTANCES, model_of_columns), "-o", "job/first.dat")
    changed = metad_including(TWO_DISTANCES.replace(old, new), model_of_columns)
    assert "another CV" in refused(*changed, "--restart", "-o", "job/next.dat")


@pytest.fixture(scope="module", params=["metad", "pbmetad"])
def two_walkers(request, built, path, tmp_path_factory):
    """Two walkers that took the same 41 frames in turn: their command, their folder and the biases that they felt."""
    folder = tmp_path_factory.mktemp("walkers")
    command = ["plumed", built("plain"), *bias_flags(request.param), "--walkers", 2]
    cli(*command, "-o", folder / "walker.dat")
    first, _ = replay(folder / "walker.0.dat", path[:41])
    second, _ = replay(folder / "walker.1.dat", path[:41])
    return SimpleNamespace(command=command, folder=folder, first=first, second=second)


def test_walkers_feel_each_others_hills(two_walkers):
    assert (two_walkers.second - two_walkers.first)[20:].mean() > 0.5


def test_each_walker_prints_to_its_own_file(two_walkers):
    assert {path.name for path in two_walkers.folder.glob("COLVAR*")} == {"COLVAR.0", "COLVAR.1"}


def test_continued_walkers_start_under_the_hills_of_both(two_walkers, path):
    shutil.copytree(two_walkers.folder, "job")
    cli(*two_walkers.command, "--restart", "-o", "job/next.dat")
    (first,), _ = replay("job/next.0.dat", path[40:41])
    (second,), _ = replay("job/next.1.dat", path[40:41])
    assert first == pytest.approx(second)
    assert first > two_walkers.second[-1]


@pytest.mark.parametrize("bias", ["metad", "pbmetad", "opes"])
def test_walkers_through_mpi_get_one_input(folder, bias):
    assert "WALKERS_MPI" in cli("plumed", folder, "--bias", bias, "--walkers", "mpi").out


def test_opes_keeps_its_kernels_in_the_walkers_folder(folder):
    assert "FILE=../KERNELS" in pcavars.plumed_input(folder, bias="opes", walkers="mpi", walkers_dir="..", restart=True)


@pytest.mark.parametrize(("bias", "message"), [("opes", "--walkers mpi"), ("umbrella", "goes with --bias")])
def test_a_bias_that_shares_no_files_is_refused_a_number_of_walkers(folder, bias, message):
    assert message in refused("plumed", folder, "--bias", bias, "--walkers", 4)


@pytest.mark.parametrize("bias", ["metad", "pbmetad", "opes", "steer", "umbrella", "wall"])
def test_other_units_give_the_same_energies_and_forces(whole_run, bias):
    usual = whole_run(bias)
    other = whole_run(bias, "A,kcal/mol")
    assert other.text.startswith("UNITS LENGTH=A ENERGY=kcal/mol\n")
    assert relative_error(usual.biases, other.biases) < 1e-4
    assert relative_error(usual.forces, other.forces) < 1e-4


def test_reweighting_heeds_the_energy_unit(whole_run, path):
    write_xtc("run.xtc", path, timestep=0.002)
    eigenvalues = []
    for run in (whole_run("metad"), whole_run("metad", "A,kcal/mol")):
        weights = pcavars.BiasWeights(run.colvar, 300)
        eigenvalues.append(pcavars.PCA("run.xtc", topology=ALA2, select=HEAVY, weights=weights).run().eigenvalues)
    assert relative_error(*eigenvalues) < 1e-4


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_grid_is_affordable_and_has_walls_inside_its_edges(count):
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-n", count, "-o", "out")
    outcome = cli("plumed", "out", *STOCK, "--bias", "metad", "--on", ",".join(f"pc{n + 1}" for n in range(count)))
    hills, low, high = (keywords(outcome.out, action) for action in ("METAD", "LOWER_WALLS", "UPPER_WALLS"))
    scores = projected("out", *RUNS)[:, :-1]
    assert not outcome.err
    assert "metad.rbias,grid_low.bias,grid_high.bias" in outcome.out
    assert (hills["GRID_BIN"] + 1).prod() <= 4e6
    assert ((hills["GRID_MAX"] - hills["GRID_MIN"]) / hills["GRID_BIN"] < hills["SIGMA"] / 2).all()
    assert (low["AT"] < scores.min(axis=0)).all()
    assert (high["AT"] > scores.max(axis=0)).all()
    for wall, gaps in ((low, low["AT"] - hills["GRID_MIN"]), (high, hills["GRID_MAX"] - high["AT"])):
        assert (gaps > 0).all()
        assert np.allclose(wall["KAPPA"] * gaps**2 / 2.4943, 400, rtol=1e-3)


def test_a_run_beyond_a_wall_is_pushed_back_and_prints_that_energy(folder):
    cli("plumed", folder, *STOCK, "--bias", "metad", "--on", "pc1", "--bounds", -0.3, 0.1, "-o", "job/input.dat")
    run_beyond_the_wall = next(run for run in RUNS if projected(folder, run)[:, 0].max() > 0.1)
    frames = read_xtc(run_beyond_the_wall)[0][:50]
    model = pcavars.load(folder)
    derivatives = model.derivatives(frames)
    biases, forces = replay("job/input.dat", frames)
    beyond = derivatives.values[:, 0] > 0.1
    assert beyond.any()
    assert np.allclose(columns_of("job/COLVAR")["grid_high.bias"], biases)
    force_along_pc1 = np.einsum("tni,tni->t", forces[:, model.atoms["index"]], derivatives.atoms[:, 0])
    assert (force_along_pc1[beyond] < 0).all()


def test_bounds_that_shut_out_all_training_frames_get_a_warning(folder):
    assert "outside the bounds" in cli("plumed", folder, "--bias", "metad", "--on", "pc1", "--bounds", 2, 3).err


@pytest.fixture(scope="module")
def six_components(tmp_path_factory):
    folder = tmp_path_factory.mktemp("six") / "model"
    cli("build", ALA2, *RUNS, "--select", HEAVY, "-n", 6, "-o", folder)
    return folder


def test_too_many_variables_for_a_grid_get_a_warning_that_advises_pbmetad(six_components):
    assert "pbmetad" in cli("plumed", six_components, "--bias", "metad", "--on", "pc1,pc2,pc3,pc4,pc5").err


def test_pbmetad_lays_hills_along_every_score(six_components, path):
    cli("plumed", six_components, *bias_flags("pbmetad"), "-o", "job/input.dat")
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
    assert np.allclose(total * printed["energy_unit"], biases)
    assert not np.allclose(total, printed["umbrella.bias"])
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
