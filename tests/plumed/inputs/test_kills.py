"""Jobs that are killed at any moment go on with their bias, and the user's own lines do all that they did alone."""

import re
import shutil
from pathlib import Path

import langevin
import numpy as np
import pytest
from biased import METAD, SIDES, X, Y, assert_right, printing, written
from helpers import cli, columns_of, needs_kernel, refused, write_colvar

import pcavars

pytestmark = needs_kernel
PACE = 20
FLAGS = {
    "metad": ["--pace", PACE, "--sigma", 0.15, "--bias-factor", 6],
    "pbmetad": ["--pace", PACE, "--sigma", 0.15, "--bias-factor", 6],
    "opes": ["--pace", PACE, "--sigma", 0.15, "--barrier", 20],
    "opes-explore": ["--pace", PACE, "--sigma", 0.15, "--barrier", 20],
    "umbrella": ["--windows", 1, "--range", -0.1, 0.1, "--kappa", 25],
    "steer": ["--range", -1, 1, "--steps", 100_000, "--kappa", 100],
}


@pytest.fixture(autouse=True)
def model(rng):
    """Its score is the particle's x."""
    x = np.repeat([-1.0, 1.0], 500) + 0.16 * rng.normal(size=1000)
    cli("build", write_colvar("train", ["x"], x - x.mean()), "-n", 1, "-o", "model")
    written("mine.dat", X)


def job(bias, *flags, name="first"):
    """The inputs, and what the command said."""
    words = ["--action", "stock", "--bias", bias, *FLAGS[bias], "--include", "mine.dat", *flags]
    said = cli("plumed", "model", *words, "-o", f"job/{name}.dat", "--force").err
    return sorted(Path("job").glob(f"{name}*.dat")), said


def times_in(path):
    return np.array([float(line.split()[0]) for line in path.read_text().splitlines() if line.strip()[:1].isdigit()])


def free_energy():
    return pcavars.free_energy(sorted(Path("job").glob("COLVAR*")), "x", 300, states=SIDES[1::2]).to_dict()


@pytest.mark.parametrize(
    ("bias", "walkers"), [*((bias, 0) for bias in FLAGS if bias != "steer"), ("metad", 2), ("pbmetad", 2)]
)
def test_kills_at_random_times_lose_at_most_the_last_hill(rng, bias, walkers):
    flags = ["--stride", 10, *["--walkers", walkers] * bool(walkers)]
    inputs, later = job(bias, *flags)[0], job(bias, *flags, "--restart", name="later")[0]
    step, due = 0, []
    for kill in range(4):
        first, step = step, langevin.killed(inputs if kill == 0 else later, step, rng.uniform(0.05, 0.3), seed=kill)
        due += range(first // PACE * PACE + PACE, step + 1, PACE)
    langevin.simulate(later, "double_well", 20_000 // len(later), seed=9, together=True, first_step=step)
    memories = [path for pattern in ("HILLS*", "KERNELS") for path in Path("job").glob(pattern)]
    assert len(memories) == (bias != "umbrella") * len(inputs) and not list(Path("job").glob("bck.[0-9].[CHK]*"))
    for path in memories:
        assert set(due) <= set(np.rint(times_in(path) / 0.002).astype(int))
    for path in Path("job").glob("COLVAR*"):
        assert set(range(0, step, 10)) <= set(np.rint(times_in(path) / 0.002).astype(int))
    assert not assert_right(free_energy())["assumptions"]


@pytest.mark.parametrize("first_step", [0, 50_000])
@pytest.mark.parametrize("counts_on", [True, False])
def test_steering_begins_at_its_first_step_and_survives_kills(rng, first_step, counts_on):
    flags, done = ["--stride", 10, "--first-step", first_step], 0
    assert "--first-step" in job("steer", *flags)[0][0].read_text()
    for kill in range(3):
        inputs, _ = job("steer", *flags, *["--restart"] * bool(kill))
        start = first_step + done if counts_on or not kill else 0
        done += langevin.killed(inputs, start, rng.uniform(0.05, 0.15), seed=kill) - start
    centres = columns_of("job/COLVAR")["steer_centre"]
    # Each further run may repeat the steps since the last row.
    assert centres[0] == -1 and np.abs(np.diff(centres)).max() < 1.01 * 10 * 2e-5
    assert centres[-1] == pytest.approx(-1 + done * 2e-5, abs=40 * 2e-5)
    assert "first step" in refused("plumed", "model", "--bias", "steer", "--first-step", -1)


@pytest.mark.parametrize("bias", ["metad", "pbmetad", "opes"])
def test_restart_mends_what_an_input_without_flush_left(rng, bias):
    """Release 96b0ad7 wrote these inputs without FLUSH, and continued OPES from its STATE."""
    old = [job(bias, "--stride", 10)[0][0], job(bias, "--stride", 10, "--restart", name="old")[0][0]]
    for path in old:
        text = re.sub("FLUSH.*", "", path.read_text())
        path.write_text(text.replace(" STATE_WFILE", " STATE_RFILE=STATE STATE_WFILE") if path is old[1] else text)
    langevin.simulate(old[:1], "double_well", 3000, seed=1)
    (memory,) = [*Path("job").glob("HILLS*"), *Path("job").glob("KERNELS")]
    memory.write_bytes(memory.read_bytes()[:-30])
    langevin.simulate(old[1:], "double_well", 3000, seed=2, first_step=3000)  # the restart but one would stop
    memory.write_bytes(before := memory.read_bytes()[:-50])
    for state in Path("job").glob("STATE"):
        state.write_text("")
    later, said = job(bias, "--stride", 10, "--restart", name="later")
    assert Path(f"job/bck.torn0.{memory.name}").read_bytes() == before and "bck.torn0" in said
    assert (
        len(times_in(memory)) == 2 * 149 - 2
        and "warning" not in job(bias, "--stride", 10, "--restart", name="later")[1]
    )
    if bias == "opes":
        assert Path("job/STATE").read_bytes() == Path("job/bck.last.STATE").read_bytes()
    langevin.simulate(later, "double_well", 15_000, seed=3, first_step=6000)
    assert_right(free_energy())


@pytest.mark.parametrize("bias", ["opes", "opes-explore"])
def test_a_kill_before_the_first_kernel_or_a_walkers_start(bias):
    langevin.simulate(job(bias, "--stride", 10)[0], "double_well", 5, seed=1)
    langevin.simulate(job(bias, "--stride", 10, "--restart")[0], "double_well", 15_000, seed=2, first_step=5)
    assert_right(free_energy())
    assert pcavars.free_energy("job/STATE").points[0].max() < 4
    written("cut", "".join(Path("job/STATE").read_text().splitlines(True)[:-6]))
    assert "cut it short" in cli("fes", "cut", "--temperature", 300).err
    langevin.simulate(job("metad", "--walkers", 2, name="w")[0][:1], "double_well", 100, seed=1)
    langevin.simulate(job("metad", "--walkers", 2, "--restart", name="w")[0], "double_well", 100, seed=1)
    assert len(times_in(Path("job/HILLS.1"))) == 4


@pytest.mark.parametrize("wanted", ["x,d.*,r.bias", "*", "*.bias,d.y", r"(d\.[yz]),r.*"])
def test_include_keeps_every_column_and_row(wanted):
    lines = X + "r: RESTRAINT ARG=d.y AT=0 KAPPA=1\n" + f"print arg={wanted} file=./COLVAR STRIDE=30\n"
    langevin.simulate([written("mine.dat", lines)], "double_well", 300, seed=1)
    langevin.simulate(job("metad")[0], "double_well", 300, seed=1)
    alone, joined = columns_of("COLVAR"), columns_of("job/COLVAR")
    assert set(alone) < set(joined) and set(alone["time"]) <= set(joined["time"])
    assert [bias["label"] for bias in free_energy()["biases"]] == ["r", "metad", "grid_low", "grid_high"]


def test_include_takes_the_files_that_it_reads_and_none_that_it_writes():
    own = METAD.replace("=x", "=y") + " FILE=OWN GRID_WFILE=grids/y GRID_WSTRIDE=100"
    Path("grids").mkdir()
    langevin.simulate([written("before.dat", f"{X}{Y}m: {own}\n")], "double_well", 301, seed=1)
    written("fixed", Path("grids/y").read_text().replace("m.bias", "e.bias"))
    more = "e: EXTERNAL ARG=y FILE=fixed\na: ALPHABETA ATOMS1=1,2,3,4 REFERENCE=3.14\n" + printing("y", "before.log")
    written("mine.dat", f"{X}{Y}m: {own} GRID_RFILE=grids/y\n{more}")
    inputs, said = job("metad")
    assert "warning" not in said and "copy along: grids/y fixed" in said
    langevin.simulate(inputs, "double_well", 301, seed=1)
    saved = Path("job/grids/y").read_text()
    assert columns_of("job/COLVAR")["m.bias"][0] > 0 and saved != Path("grids/y").read_text()
    assert "warning" not in job("metad", "--restart", name="later")[1] and Path("job/grids/y").read_text() == saved


def test_each_window_gets_its_own_copy_of_the_users_outputs_and_every_bias_is_printed():
    written("mine.dat", f"{X}m: {METAD}\nbf: BF_LEGENDRE ORDER=4\nVES_LINEAR_EXPANSION ARG=x BASIS_FUNCTIONS=bf\n")
    text = job("umbrella", "--windows", 2)[0][1].read_text()
    assert "FILE=HILLS.1" in text and re.search(r"PRINT.*m\.bias,included\d\.bias", text) and "FLUSH STRIDE=25" in text


@pytest.mark.parametrize("kept", [0, 0.5])
def test_kernels_that_only_the_state_has_are_not_lost(kept):
    langevin.simulate(job("opes", "--stride", 10)[0], "double_well", 4001, seed=1)
    shutil.copytree("job", "whole")
    lines = Path("job/KERNELS").read_text().splitlines(True)
    Path("job/KERNELS").write_text("".join(lines[: int(kept * len(lines))]))
    later, said = job("opes", "--stride", 10, "--restart", name="later")
    assert "of the 200 kernels" in said and "warning" not in job("opes", "--stride", 10, "--restart", name="later")[1]
    for path in (later[0], Path(shutil.copy(later[0], "whole"))):
        langevin.simulate([path], "double_well", 61, seed=2, first_step=4000, starts=[0.3])
    mended, whole = (pcavars.free_energy(f"{folder}/STATE", range=(-1.3, 1.3)).free for folder in ("job", "whole"))
    assert mended == pytest.approx(whole, abs=0.5) and re.search(r"counter +204", Path("job/STATE").read_text())
    assert not free_energy()["assumptions"]


def test_an_included_condition_stays_with_the_users_own_lines():
    condition = f"{X}UPDATE_IF ARG=x MORE_THAN=9\n"
    written("mine.dat", condition + printing("x", "rare"))
    langevin.simulate(job("metad")[0], "double_well", 201, seed=1)
    assert len(times_in(Path("job/HILLS"))) == 10 and not Path("job/rare").read_text()
    written("mine.dat", condition + printing("x"))
    assert "only at times" in refused("plumed", "model", "--bias", "metad", "--include", "mine.dat")
