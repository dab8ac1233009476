"""How several files, and the parts of one, belong together: restarts, walkers, repeats, temperatures."""

import json
import re
import shutil
from pathlib import Path

import langevin
import numpy as np
import pytest
from biased import METAD, SIDES, X, assert_right, fes, gap, printing, refusal, remove, run, written
from helpers import cli, needs_kernel, write_table
from langevin import KT

import pcavars

pytestmark = needs_kernel
ON_X, AT_300 = ["--on", "x"], ["--temperature", 300]
PLAIN = METAD.replace("BIASFACTOR=6", "").replace("HEIGHT=1", "HEIGHT=0.15")
PRINTS = printing("x,m.bias") + printing("x,m.rbias", "RBIAS")


def surface(*files, **options):
    return pcavars.free_energy(files, range=(-1.5, 1.5), bins=60, **options).free


@pytest.mark.parametrize("metad", [METAD, PLAIN], ids=["tempered", "plain"])
@pytest.mark.parametrize("saved", ["other", "../grid"], ids=["kept", "overwritten"])
def test_a_restart_from_a_grid_holds_the_stored_bias(metad, saved):
    run(X + f"m: {metad} GRID_WFILE=../grid GRID_WSTRIDE=1000\n", "1/plumed.dat", steps=6001)
    again = X + f"m: {metad} GRID_RFILE=../grid GRID_WFILE={saved} GRID_WSTRIDE=1000 CALC_RCT\n"
    run(again + PRINTS, "2/plumed.dat", steps=9500, seed=2)
    by_plumed = gap(fes("2/RBIAS", *ON_X))
    written("all/HILLS", Path("1/HILLS").read_text() + Path("2/HILLS").read_text())
    expected = surface("all/HILLS")
    remove("2/RBIAS")
    for gone in ("nothing", "2/plumed.dat"):
        remove(gone)
        assert np.abs(surface("2/HILLS") - expected).max() < 0.02
        assert gap(fes("2/COLVAR", *ON_X, *AT_300)) == pytest.approx(by_plumed, abs=0.05)
    if saved == "other":
        assert np.abs(surface("1/HILLS", "2/HILLS") - expected).max() < 0.02
    remove("grid")
    assert "GRID_RFILE" in refusal("2/HILLS", *AT_300) and "GRID_RFILE" in refusal("2/COLVAR", *ON_X, *AT_300)
    if metad == METAD:
        remove("*/plumed.*")
        assert "GRID_RFILE" in refusal("2/HILLS", *AT_300)
        assert np.abs(surface("1/HILLS", "2/HILLS") - expected).max() < 0.02


def test_a_grid_that_only_repeats_the_first_hills_counts_once():
    lines = X + f"m: {METAD} GRID_WFILE=grid GRID_WSTRIDE=1000"
    run(lines + "\n", steps=3001)
    run("RESTART\n" + lines + " GRID_RFILE=grid\n", steps=3500, first_step=3000, seed=2)
    found = surface("HILLS")
    remove("plumed.*")
    assert np.array_equal(found, surface("HILLS"))


@pytest.mark.parametrize(("first_step", "height"), [(0, 1), (8000, 1), (8000, 0.3)])
def test_a_restart_that_forgot_its_hills_is_named(first_step, height):
    run(X + f"m: {METAD}\n" + printing("x,m.bias"), "1/plumed.dat", steps=8000)
    lower = METAD.replace("HEIGHT=1", f"HEIGHT={height}")
    run(X + f"m: {lower}\n" + printing("x,m.bias"), "2/plumed.dat", steps=8000, seed=2, first_step=first_step)
    for name in ("HILLS", "COLVAR"):
        written(f"both/{name}", Path(f"1/{name}").read_text() + Path(f"2/{name}").read_text())
    assert "hill 319 (from 0)" in refusal("both/HILLS") and "restart" in refusal("both/COLVAR", *ON_X, *AT_300)
    assert "2 independent repeats" in fes("1/HILLS", "2/HILLS")["method"]


@pytest.mark.parametrize("change", ["wall", "temperature"])
def test_parts_with_other_biases_or_temperatures_are_not_weighed_alike(change):
    lines = X + f"m: {METAD.replace('TEMP=300', '')} CALC_RCT\n" + printing("x,m.rbias")
    first = lines + "w: UPPER_WALLS ARG=x AT=0.5 KAPPA=40\n" * (change == "wall")
    run(first, steps=2000, tells_kt=KT * (1 + (change == "temperature")))
    run("RESTART\n" + lines, first_step=2000, seed=2, tells_kt=KT)
    assert "--start 400" in refusal("COLVAR", *ON_X) and refusal("HILLS")
    assert not assert_right(fes("COLVAR", *ON_X, "--start", 1000))["assumptions"]
    remove("bck.*")
    assert "for all its parts" in fes("COLVAR", *ON_X)["assumptions"][0]


def test_a_backup_goes_with_its_own_log_and_hills_and_never_with_a_like_runs():
    run(X + f"t: RESTRAINT ARG=x AT=0 SLOPE=-2\nm: {METAD}\n" + printing("x,m.bias"))
    run(X + f"m: {METAD}\n" + printing("x,m.bias"), seed=2)
    assert "bck.0.HILLS" in assert_right(fes("bck.0.COLVAR", *ON_X))["method"]
    shutil.move("bck.0.HILLS", "gone"), shutil.move("HILLS", "bck.0.HILLS"), remove("gone")
    assert "not of one run" in refusal("bck.0.COLVAR", *ON_X, "--hills", "bck.0.HILLS")


def test_a_restart_whose_clock_begins_anew_keeps_its_offsets():
    lines = X + f"m: {METAD} CALC_RCT\n" + PRINTS
    run(lines, steps=6000)
    run("RESTART\n" + lines.replace("HEIGHT=1", "HEIGHT=2"), steps=9000, seed=2)
    expected = gap(assert_right(fes("RBIAS", *ON_X, "--start", 600)))
    remove("RBIAS")
    result = fes("COLVAR", *ON_X, "--start", 600)
    assert gap(result) == pytest.approx(expected, abs=0.05) and "c(t)" in result["method"] and fes("HILLS")


@pytest.mark.parametrize("together", [True, False], ids=["side by side", "one after another"])
def test_walkers_are_one_bias_wherever_their_files_lie(together):
    Path("hills").mkdir()
    line = f"m: {METAD} WALKERS_N=3 WALKERS_ID={{}} WALKERS_DIR=../hills WALKERS_RSTRIDE=25\nFLUSH STRIDE=25\n"
    inputs = [written(f"w{n}/plumed.dat", X + line.format(n) + printing("x,m.bias")) for n in range(3)]
    langevin.simulate(inputs, "double_well", 6000, 1, together=together)
    for n in range(0 if together else 3):  # one walker may have ended in the very second in which the next began
        path = Path(f"hills/HILLS.{n}")
        path.write_text(re.sub(r" \d{10}$", f" {n + 1}", path.read_text(), flags=re.MULTILINE))
    tables = [path.with_name("COLVAR") for path in inputs]
    result = assert_right(fes(*tables, *ON_X))
    assert "3 runs, pooled" in result["method"] and not result["assumptions"]
    assert np.array_equal(surface("hills/HILLS.1"), surface(*Path("hills").iterdir()))
    by_hills = gap(assert_right(fes("hills/HILLS.1", *AT_300)))
    for n in (0, 1):  # each walker's file moved into its own folder
        shutil.move(f"hills/HILLS.{n}", f"w{n}")
    assert gap(fes("hills/HILLS.2", *AT_300)) == pytest.approx(by_hills) and gap(fes(*tables, *ON_X)) == pytest.approx(
        gap(result), abs=0.1
    )
    remove("*/HILLS.0", "*/HILLS.1")
    assert "walkers" in refusal("hills/HILLS.2", *AT_300) and "walkers" in refusal(tables[2], *ON_X)


def test_untempered_repeats_are_averaged_and_copies_count_once():
    for seed in (1, 2):
        run(X + f"m: {PLAIN}\n", f"{seed}/plumed.dat", seed=seed)
    mean = (surface("1/HILLS") + surface("2/HILLS")) / 2
    assert np.allclose(surface("1/HILLS", "2/HILLS"), mean - mean.min())
    assert np.allclose(surface("1/HILLS", "2/HILLS", walkers=True), 2 * (mean - mean.min()))
    assert "taken for independent repeats" in fes("1/HILLS", "2/HILLS")["assumptions"][0]
    assert not fes("1/HILLS", "2/HILLS", "--repeats")["assumptions"]
    written("joined", Path("1/HILLS").read_text() + Path("2/HILLS").read_text())
    assert "by RESTART" in fes("joined", *AT_300)["assumptions"][-1]
    written("copy", "".join(Path("1/HILLS").read_text().splitlines(True)[:-9]))
    outcome = cli("fes", "1/HILLS", "copy", *SIDES, "--json")
    assert "counts once" in outcome.err and json.loads(outcome.out)["states"] == fes("1/HILLS")["states"]


def test_replicas_at_other_temperatures_are_refused_with_both():
    for kelvin in (300, 303):
        lines = X + f"m: {METAD.replace('TEMP=300', '')} CALC_RCT\n" + printing("x,m.rbias")
        run(lines, f"{kelvin}/plumed.dat", steps=1500, tells_kt=KT * kelvin / 300)
    for name, flags in (("HILLS", []), ("COLVAR", ON_X)):
        assert "300 K and 303/" in refusal(f"300/{name}", f"303/{name}", *flags)
        assert "303 K, not 350 K" in refusal(f"303/{name}", *flags, "--temperature", 350)


def test_walkers_under_mpi_find_their_hills_in_the_first_ones_folder():
    """The kernel from PyPI has no MPI, so one run's rows are dealt out. Its hills are those of a lone replica."""
    run(X + f"m: {METAD}\n" + printing("x,m.bias", stride=25), "one/plumed.dat", steps=20_000)
    rows = np.loadtxt("one/COLVAR")[1:]
    for n in (0, 1):
        written(f"mpi/{n}/plumed.dat", X + f"m: {METAD} WALKERS_MPI\n" + printing("x,m.bias"))
        write_table(f"mpi/{n}/COLVAR.{n}", "time x m.bias", rows[n::2])
    shutil.copy("one/HILLS", "mpi/0")
    outcome = cli("fes", "mpi/0/COLVAR.0", "mpi/1/COLVAR.1", *ON_X, *SIDES, "--json")
    result = assert_right(json.loads(outcome.out))
    assert "only one walker added to its bias" in outcome.err and outcome.err.count("warning") == 1
    assert "2 runs, pooled" in result["method"] and not result["assumptions"]


def test_hills_are_found_among_millions_of_rows():
    """Times of 1e7 rows differ by less than single precision would tell apart."""
    run(X + f"m: {METAD}\n" + printing("x,m.bias", stride=1), first_step=20_000_000, steps=3000)
    remove("plumed.*")
    assert "c(t) from HILLS" in fes("COLVAR", *ON_X)["method"]
