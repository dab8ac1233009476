"""Jobs that are killed at any moment go on with their bias, and the user's own lines do all that they did alone."""

import re
import shutil
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import langevin
import numpy as np
import pytest
from biased import METAD, SIDES, X, Y, assert_right, printing, written
from helpers import cli, columns_of, needs_kernel, refused, write_colvar

import pcavars

pytestmark = needs_kernel
PACE = 20
TIMESTEP = 0.002  # ps, as in langevin.py
FLAGS = {
    "metad": ["--pace", PACE, "--sigma", 0.15, "--bias-factor", 6],
    "pbmetad": ["--pace", PACE, "--sigma", 0.15, "--bias-factor", 6],
    "opes": ["--pace", PACE, "--sigma", 0.15, "--barrier", 20],
    "opes-explore": ["--pace", PACE, "--sigma", 0.15, "--barrier", 20],
    "umbrella": ["--windows", 1, "--range", -0.1, 0.1, "--kappa", 25],
    "steer": ["--range", -1, 1, "--steps", 100_000, "--kappa", 100],
}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A folder with "model", whose score is the particle's x, and with "mine.dat", which defines x."""
    folder = tmp_path_factory.mktemp("template")
    x = np.repeat([-1.0, 1.0], 500) + 0.16 * np.random.default_rng(20).normal(size=1000)
    cli("build", write_colvar(folder / "train", ["x"], x - x.mean()), "-n", 1, "-o", folder / "model")
    written(folder / "mine.dat", X)
    return folder


@pytest.fixture(autouse=True)
def model(template, tmp_path):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)


def in_copy_of(template, tmp_path_factory):
    """A context that works in a new copy of the template, for a run that several tests share."""
    return chdir(shutil.copytree(template, tmp_path_factory.mktemp("shared"), dirs_exist_ok=True))


def write_inputs(bias, *flags, name="first"):
    """Write the inputs of a bias into the folder "job". Return their paths, and what the command said."""
    words = ["--action", "stock", "--bias", bias, *FLAGS[bias], "--include", "mine.dat", *flags]
    said = cli("plumed", "model", *words, "-o", f"job/{name}.dat", "--force").err
    return sorted(Path("job").glob(f"{name}*.dat")), said


def inputs_for(bias, *flags, name="first"):
    paths, _ = write_inputs(bias, *flags, name=name)
    return paths


def steps_in(path):
    """The step of each row in a table of PLUMED's, without rows that were blanked."""
    times = [float(line.split()[0]) for line in path.read_text().splitlines() if line.strip()[:1].isdigit()]
    return [round(time / TIMESTEP) for time in times]


def bias_files():
    """The files of hills or kernels in the folder "job"."""
    return [*Path("job").glob("HILLS*"), *Path("job").glob("KERNELS")]


def free_energy():
    return pcavars.free_energy(sorted(Path("job").glob("COLVAR*")), "x", 300, states=SIDES[1::2]).to_dict()


@pytest.mark.parametrize(
    ("bias", "walkers"), [*((bias, 0) for bias in FLAGS if bias != "steer"), ("metad", 2), ("pbmetad", 2)]
)
def test_kills_at_random_times_lose_at_most_the_last_hill(rng, bias, walkers):
    flags = ["--stride", 10]
    if walkers:
        flags += ["--walkers", walkers]
    first_inputs = inputs_for(bias, *flags)
    later_inputs = inputs_for(bias, *flags, "--restart", name="later")

    step = 0
    hill_steps = []
    for seed, inputs in enumerate([first_inputs, later_inputs, later_inputs, later_inputs]):
        next_hill = (step // PACE + 1) * PACE
        step = langevin.killed(inputs, step, rng.uniform(0.05, 0.3), seed=seed)
        hill_steps += range(next_hill, step + 1, PACE)
    langevin.simulate(later_inputs, "double_well", 20_000 // len(later_inputs), seed=9, together=True, first_step=step)

    assert len(bias_files()) == (0 if bias == "umbrella" else len(first_inputs))
    assert not list(Path("job").glob("bck.[0-9].[CHK]*"))
    for path in bias_files():
        assert set(hill_steps) <= set(steps_in(path))
    for path in Path("job").glob("COLVAR*"):
        assert set(range(0, step, 10)) <= set(steps_in(path))
    assert not assert_right(free_energy())["assumptions"]


@pytest.mark.parametrize("first_step", [0, 50_000])
@pytest.mark.parametrize("counts_on", [True, False])
def test_steering_begins_at_its_first_step_and_survives_kills(rng, first_step, counts_on):
    flags = ["--stride", 10, "--first-step", first_step]
    steps_done = langevin.killed(inputs_for("steer", *flags), first_step, rng.uniform(0.05, 0.15), seed=0) - first_step
    for seed in (1, 2):
        inputs = inputs_for("steer", *flags, "--restart")
        start = first_step + steps_done if counts_on else 0
        steps_done += langevin.killed(inputs, start, rng.uniform(0.05, 0.15), seed=seed) - start

    centres = columns_of("job/COLVAR")["steer_centre"]
    speed = 2 / 100_000
    assert centres[0] == -1
    # Each further run may repeat the steps since the last row.
    assert np.abs(np.diff(centres)).max() < 1.01 * 10 * speed
    assert centres[-1] == pytest.approx(-1 + steps_done * speed, abs=40 * speed)


@pytest.mark.parametrize("first_step", [0, 50_000])
def test_a_steering_input_tells_of_its_first_step(first_step):
    (path,) = inputs_for("steer", "--first-step", first_step)
    assert "--first-step" in path.read_text()


def test_a_negative_first_step_is_refused():
    assert "first step" in refused("plumed", "model", "--bias", "steer", "--first-step", -1)


def run_and_tear_twice_without_flush(bias):
    """Run two parts of 3,000 steps, cut the last line of the bias's file after each, and return that file.

    Release 96b0ad7 wrote such inputs: they had no FLUSH, and continued OPES from its STATE.
    """
    (first,) = inputs_for(bias, "--stride", 10)
    (second,) = inputs_for(bias, "--stride", 10, "--restart", name="old")
    for path in (first, second):
        path.write_text(re.sub("FLUSH.*", "", path.read_text()))
    second.write_text(second.read_text().replace(" STATE_WFILE", " STATE_RFILE=STATE STATE_WFILE"))
    langevin.simulate([first], "double_well", 3000, seed=1)
    (bias_file,) = bias_files()
    bias_file.write_bytes(bias_file.read_bytes()[:-30])
    langevin.simulate([second], "double_well", 3000, seed=2, first_step=3000)  # the restart but one would stop
    bias_file.write_bytes(bias_file.read_bytes()[:-50])
    for state in Path("job").glob("STATE"):
        state.write_text("")
    return bias_file


@pytest.fixture(scope="module", params=["opes", "metad", "pbmetad"])
def mended(request, template, tmp_path_factory):
    """A torn run, after --restart has been asked for twice."""
    bias = request.param
    with in_copy_of(template, tmp_path_factory):
        bias_file = run_and_tear_twice_without_flush(bias).absolute()
        torn = bias_file.read_bytes()
        _, said = write_inputs(bias, "--stride", 10, "--restart", name="later")
        _, said_again = write_inputs(bias, "--stride", 10, "--restart", name="later")
    return SimpleNamespace(job=bias_file.parent, bias_file=bias_file, torn=torn, said=said, said_again=said_again)


def test_mending_keeps_the_torn_file_and_says_where(mended):
    assert (mended.job / f"bck.torn0.{mended.bias_file.name}").read_bytes() == mended.torn
    assert "bck.torn0" in mended.said


def test_mending_drops_only_the_two_torn_rows(mended):
    assert len(steps_in(mended.bias_file)) == 2 * 149 - 2


def test_a_mended_run_needs_no_more_mending(mended):
    assert "warning" not in mended.said_again


def test_a_mended_run_goes_on_to_the_right_free_energy(mended):
    shutil.copytree(mended.job, "job")
    langevin.simulate([Path("job/later.dat")], "double_well", 15_000, seed=3, first_step=6000)
    assert_right(free_energy())


@pytest.mark.parametrize("mended", ["opes"], indirect=True)
def test_an_emptied_state_gives_way_to_the_one_before_it(mended):
    assert (mended.job / "STATE").read_bytes() == (mended.job / "bck.last.STATE").read_bytes()


@pytest.fixture(scope="module", params=["opes", "opes-explore"])
def begun_without_kernels(request, template, tmp_path_factory):
    """The folder of an OPES run that was stopped before its first kernel, and then continued."""
    bias = request.param
    with in_copy_of(template, tmp_path_factory):
        langevin.simulate(inputs_for(bias, "--stride", 10), "double_well", 5, seed=1)
        langevin.simulate(inputs_for(bias, "--stride", 10, "--restart"), "double_well", 15_000, seed=2, first_step=5)
        return Path("job").absolute()


def test_a_kill_before_the_first_kernel_leaves_the_free_energy_right(begun_without_kernels):
    shutil.copytree(begun_without_kernels, "job")
    assert_right(free_energy())


def test_the_added_first_kernel_does_not_widen_the_states_surface(begun_without_kernels):
    assert pcavars.free_energy(begun_without_kernels / "STATE").points[0].max() < 4


def test_a_state_that_lacks_its_last_kernels_gets_a_warning(begun_without_kernels):
    lines = (begun_without_kernels / "STATE").read_text().splitlines(keepends=True)
    written("cut", "".join(lines[:-6]))
    assert "cut it short" in cli("fes", "cut", "--temperature", 300).err


def test_a_walker_that_never_started_can_join_a_continued_run():
    first_walker, _ = inputs_for("metad", "--walkers", 2)
    langevin.simulate([first_walker], "double_well", 100, seed=1)
    langevin.simulate(inputs_for("metad", "--walkers", 2, "--restart"), "double_well", 100, seed=1)
    assert len(steps_in(Path("job/HILLS.1"))) == 4


@pytest.mark.parametrize("wanted", ["x,d.*,r.bias", "*", "*.bias,d.y", r"(d\.[yz]),r.*"])
def test_include_keeps_every_column_and_row(wanted):
    lines = X + "r: RESTRAINT ARG=d.y AT=0 KAPPA=1\n" + f"print arg={wanted} file=./COLVAR STRIDE=30\n"
    langevin.simulate([written("mine.dat", lines)], "double_well", 300, seed=1)
    langevin.simulate(inputs_for("metad"), "double_well", 300, seed=1)
    alone = columns_of("COLVAR")
    joined = columns_of("job/COLVAR")
    assert set(alone) < set(joined)
    assert set(alone["time"]) <= set(joined["time"])
    assert [bias["label"] for bias in free_energy()["biases"]] == ["r", "metad", "grid_low", "grid_high"]


@pytest.fixture(scope="module")
def with_grids(template, tmp_path_factory):
    """A run whose included input reads the grid "fixed", and both reads and writes the grid "grids/y"."""
    metad = METAD.replace("=x", "=y") + " FILE=OWN GRID_WFILE=grids/y GRID_WSTRIDE=100"
    more = "e: EXTERNAL ARG=y FILE=fixed\na: ALPHABETA ATOMS1=1,2,3,4 REFERENCE=3.14\n" + printing("y", "before.log")
    with in_copy_of(template, tmp_path_factory):
        Path("grids").mkdir()
        langevin.simulate([written("before.dat", f"{X}{Y}m: {metad}\n")], "double_well", 301, seed=1)
        written("fixed", Path("grids/y").read_text().replace("m.bias", "e.bias"))
        written("mine.dat", f"{X}{Y}m: {metad} GRID_RFILE=grids/y\n{more}")
        inputs, said = write_inputs("metad")
        langevin.simulate(inputs, "double_well", 301, seed=1)
        return SimpleNamespace(folder=Path.cwd(), said=said)


def test_include_takes_the_files_that_it_reads_and_none_that_it_only_writes(with_grids):
    assert "warning" not in with_grids.said
    assert "copy along: grids/y fixed" in with_grids.said


def test_an_included_bias_goes_on_from_its_copied_grid(with_grids):
    folder = with_grids.folder
    assert columns_of(folder / "job/COLVAR")["m.bias"][0] > 0
    assert (folder / "job/grids/y").read_text() != (folder / "grids/y").read_text()


def test_a_restart_keeps_the_grid_that_the_run_has_written(with_grids):
    shutil.copytree(with_grids.folder, ".", dirs_exist_ok=True)
    before = Path("job/grids/y").read_text()
    _, said = write_inputs("metad", "--restart", name="later")
    assert "warning" not in said
    assert Path("job/grids/y").read_text() == before


@pytest.fixture
def second_window():
    """The input of window 1, which includes metadynamics and a bias without a label."""
    written("mine.dat", f"{X}m: {METAD}\nbf: BF_LEGENDRE ORDER=4\nVES_LINEAR_EXPANSION ARG=x BASIS_FUNCTIONS=bf\n")
    return inputs_for("umbrella", "--windows", 2)[1].read_text()


def test_each_window_gets_its_own_copy_of_the_users_outputs(second_window):
    assert "FILE=HILLS.1" in second_window


def test_every_included_bias_is_printed(second_window):
    assert re.search(r"PRINT.*m\.bias,included\d\.bias", second_window)


def test_included_hills_are_flushed_at_their_own_pace(second_window):
    assert "FLUSH STRIDE=25" in second_window


@pytest.fixture(scope="module")
def unharmed_opes(template, tmp_path_factory):
    """The folder of an OPES run after 200 kernels, and the surface that it reaches 60 steps later."""
    with in_copy_of(template, tmp_path_factory):
        langevin.simulate(inputs_for("opes", "--stride", 10), "double_well", 4001, seed=1)
        stopped = shutil.copytree("job", Path("stopped").absolute())
        return stopped, surface_after_going_on(inputs_for("opes", "--stride", 10, "--restart", name="later"))


def surface_after_going_on(inputs):
    langevin.simulate(inputs, "double_well", 61, seed=2, first_step=4000, starts=[0.3])
    return pcavars.free_energy("job/STATE", range=(-1.3, 1.3)).free


@pytest.mark.parametrize("kept_share", [0, 0.5])
def test_kernels_that_only_the_state_has_are_not_lost(kept_share, unharmed_opes):
    stopped, unharmed_surface = unharmed_opes
    shutil.copytree(stopped, "job")
    lines = Path("job/KERNELS").read_text().splitlines(keepends=True)
    Path("job/KERNELS").write_text("".join(lines[: int(kept_share * len(lines))]))

    inputs, said = write_inputs("opes", "--stride", 10, "--restart", name="later")
    _, said_again = write_inputs("opes", "--stride", 10, "--restart", name="later")
    surface = surface_after_going_on(inputs)

    assert "of the 200 kernels" in said
    assert "warning" not in said_again
    assert surface == pytest.approx(unharmed_surface, abs=0.5)
    assert re.search(r"counter +204", Path("job/STATE").read_text())
    assert not free_energy()["assumptions"]


NEVER = f"{X}UPDATE_IF ARG=x MORE_THAN=9\n"


def test_an_included_condition_stays_with_the_users_own_lines():
    written("mine.dat", NEVER + printing("x", "rare"))
    langevin.simulate(inputs_for("metad"), "double_well", 201, seed=1)
    assert len(steps_in(Path("job/HILLS"))) == 10
    assert not Path("job/rare").read_text()


def test_a_conditional_print_to_our_colvar_is_refused():
    written("mine.dat", NEVER + printing("x"))
    assert "only at times" in refused("plumed", "model", "--bias", "metad", "--include", "mine.dat")
