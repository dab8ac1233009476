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
ON_X = ["--on", "x"]
AT_300 = ["--temperature", 300]
PLAIN = METAD.replace("BIASFACTOR=6", "").replace("HEIGHT=1", "HEIGHT=0.15")
PRINTS = printing("x,m.bias") + printing("x,m.rbias", "RBIAS")


def surface(*files, **options):
    return pcavars.free_energy(files, range=(-1.5, 1.5), bins=60, **options).free


def first_part_with_a_grid(metad):
    run(X + f"m: {metad} GRID_WFILE=../grid GRID_WSTRIDE=1000\n", "1/plumed.dat", steps=6001)


def restart_from_the_grid(once, metad, saved):
    """Also write all hills in one file, and what PLUMED's own rbias gives."""
    once(first_part_with_a_grid, metad)
    again = X + f"m: {metad} GRID_RFILE=../grid GRID_WFILE={saved} GRID_WSTRIDE=1000 CALC_RCT\n"
    run(again + PRINTS, "2/plumed.dat", steps=9500, seed=2)
    written("by-plumed", str(gap(fes("2/RBIAS", *ON_X))))
    remove("2/RBIAS")
    written("all/HILLS", Path("1/HILLS").read_text() + Path("2/HILLS").read_text())


@pytest.mark.parametrize("metad", [METAD, PLAIN], ids=["tempered", "plain"])
@pytest.mark.parametrize("saved", ["other", "../grid"], ids=["kept", "overwritten"])
class TestARestartFromAGrid:
    @pytest.fixture(autouse=True)
    def both_parts(self, once, in_own_folder, metad, saved):
        once(restart_from_the_grid, once, metad, saved)

    @pytest.mark.parametrize("gone", [[], ["2/plumed.dat"]], ids=["by its input", "by its log"])
    def test_holds_the_stored_bias(self, gone):
        remove(*gone)
        assert np.abs(surface("2/HILLS") - surface("all/HILLS")).max() < 0.02
        assert gap(fes("2/COLVAR", *ON_X, *AT_300)) == pytest.approx(float(Path("by-plumed").read_text()), abs=0.05)

    def test_is_refused_without_the_grid(self):
        remove("2/plumed.dat", "grid")
        assert "GRID_RFILE" in refusal("2/HILLS", *AT_300)
        assert "GRID_RFILE" in refusal("2/COLVAR", *ON_X, *AT_300)


@pytest.mark.parametrize("metad", [METAD, PLAIN], ids=["tempered", "plain"])
def test_a_stored_grid_and_its_own_hills_count_once(once, metad):
    once(restart_from_the_grid, once, metad, "other")
    remove("2/plumed.dat")
    assert np.abs(surface("1/HILLS", "2/HILLS") - surface("all/HILLS")).max() < 0.02


@pytest.mark.parametrize("saved", ["other", "../grid"], ids=["kept", "overwritten"])
def test_bare_tempered_hills_show_that_they_need_those_of_the_first_part(once, saved):
    once(restart_from_the_grid, once, METAD, saved)
    expected = surface("all/HILLS")
    remove("grid", "*/plumed.*")
    assert "GRID_RFILE" in refusal("2/HILLS", *AT_300)
    assert np.abs(surface("1/HILLS", "2/HILLS") - expected).max() < 0.02


def test_a_grid_that_only_repeats_the_first_hills_counts_once():
    lines = X + f"m: {METAD} GRID_WFILE=grid GRID_WSTRIDE=1000"
    run(lines + "\n", steps=3001)
    run("RESTART\n" + lines + " GRID_RFILE=grid\n", steps=3500, first_step=3000, seed=2)
    found = surface("HILLS")
    remove("plumed.*")
    assert np.array_equal(found, surface("HILLS"))


def first_part():
    run(X + f"m: {METAD}\n" + printing("x,m.bias"), "1/plumed.dat", steps=8000)


@pytest.mark.parametrize(("first_step", "height"), [(0, 1), (8000, 1), (8000, 0.3)])
def test_a_restart_that_forgot_its_hills_is_named(once, first_step, height):
    once(first_part)
    lower = METAD.replace("HEIGHT=1", f"HEIGHT={height}")
    run(X + f"m: {lower}\n" + printing("x,m.bias"), "2/plumed.dat", steps=8000, seed=2, first_step=first_step)
    for name in ("HILLS", "COLVAR"):
        written(f"both/{name}", Path(f"1/{name}").read_text() + Path(f"2/{name}").read_text())
    assert "hill 319 (from 0)" in refusal("both/HILLS")
    assert "restart" in refusal("both/COLVAR", *ON_X, *AT_300)
    assert "2 independent repeats" in fes("1/HILLS", "2/HILLS")["method"]


def parts_with_a_change(change):
    lines = X + f"m: {METAD.replace('TEMP=300', '')} CALC_RCT\n" + printing("x,m.rbias")
    if change == "wall":
        run(lines + "w: UPPER_WALLS ARG=x AT=0.5 KAPPA=40\n", steps=2000, tells_kt=KT)
    else:
        run(lines, steps=2000, tells_kt=2 * KT)
    run("RESTART\n" + lines, first_step=2000, seed=2, tells_kt=KT)


@pytest.mark.parametrize("change", ["wall", "temperature"])
class TestPartsWithOtherBiasesOrTemperatures:
    @pytest.fixture(autouse=True)
    def both_parts(self, once, in_own_folder, change):
        once(parts_with_a_change, change)

    def test_are_not_weighed_alike(self):
        assert "--start 400" in refusal("COLVAR", *ON_X)
        assert refusal("HILLS")

    def test_leave_the_last_part_to_use(self):
        assert not assert_right(fes("COLVAR", *ON_X, "--start", 1000))["assumptions"]

    def test_take_an_assumption_without_the_first_log(self):
        remove("bck.*")
        assert "for all its parts" in fes("COLVAR", *ON_X)["assumptions"][0]


def two_runs_in_one_folder():
    run(X + f"t: RESTRAINT ARG=x AT=0 SLOPE=-2\nm: {METAD}\n" + printing("x,m.bias"))
    run(X + f"m: {METAD}\n" + printing("x,m.bias"), seed=2)


def test_a_backup_goes_with_its_own_log_and_hills(once):
    once(two_runs_in_one_folder)
    assert "bck.0.HILLS" in assert_right(fes("bck.0.COLVAR", *ON_X))["method"]


def test_a_backup_never_goes_with_the_hills_of_a_like_run(once):
    once(two_runs_in_one_folder)
    Path("HILLS").replace("bck.0.HILLS")
    assert "not of one run" in refusal("bck.0.COLVAR", *ON_X, "--hills", "bck.0.HILLS")


def test_a_restart_whose_clock_begins_anew_keeps_its_offsets():
    lines = X + f"m: {METAD} CALC_RCT\n" + PRINTS
    run(lines, steps=6000)
    run("RESTART\n" + lines.replace("HEIGHT=1", "HEIGHT=2"), steps=9000, seed=2)
    expected = gap(assert_right(fes("RBIAS", *ON_X, "--start", 600)))
    remove("RBIAS")
    result = fes("COLVAR", *ON_X, "--start", 600)
    assert gap(result) == pytest.approx(expected, abs=0.05)
    assert "c(t)" in result["method"]
    assert fes("HILLS")


WALKER_TABLES = [f"w{n}/COLVAR" for n in range(3)]


def three_walkers(together):
    Path("hills").mkdir()
    line = f"m: {METAD} WALKERS_N=3 WALKERS_ID={{}} WALKERS_DIR=../hills WALKERS_RSTRIDE=25\nFLUSH STRIDE=25\n"
    inputs = [written(f"w{n}/plumed.dat", X + line.format(n) + printing("x,m.bias")) for n in range(3)]
    langevin.simulate(inputs, "double_well", 6000, 1, together=together)
    if not together:  # one walker may have ended in the very second in which the next began
        for n in range(3):
            path = Path(f"hills/HILLS.{n}")
            path.write_text(re.sub(r" \d{10}$", f" {n + 1}", path.read_text(), flags=re.MULTILINE))


@pytest.mark.parametrize("together", [True, False], ids=["side by side", "one after another"])
class TestWalkers:
    @pytest.fixture(autouse=True)
    def finished_walkers(self, once, in_own_folder, together):
        once(three_walkers, together)

    def test_are_pooled_as_one_bias(self):
        result = assert_right(fes(*WALKER_TABLES, *ON_X))
        assert "3 runs, pooled" in result["method"]
        assert not result["assumptions"]

    def test_are_all_found_from_the_hills_of_one(self):
        assert np.array_equal(surface("hills/HILLS.1"), surface(*Path("hills").iterdir()))

    def test_may_have_their_hills_in_their_own_folders(self):
        by_hills = gap(assert_right(fes("hills/HILLS.1", *AT_300)))
        by_tables = gap(fes(*WALKER_TABLES, *ON_X))
        for n in (0, 1):
            shutil.move(f"hills/HILLS.{n}", f"w{n}")
        assert gap(fes("hills/HILLS.2", *AT_300)) == pytest.approx(by_hills)
        assert gap(fes(*WALKER_TABLES, *ON_X)) == pytest.approx(by_tables, abs=0.1)

    def test_are_refused_without_the_hills_of_the_others(self):
        remove("hills/HILLS.0", "hills/HILLS.1")
        assert "walkers" in refusal("hills/HILLS.2", *AT_300)
        assert "walkers" in refusal(WALKER_TABLES[2], *ON_X)


def untempered_repeats():
    for seed in (1, 2):
        run(X + f"m: {PLAIN}\n", f"{seed}/plumed.dat", seed=seed)


class TestUntemperedRuns:
    @pytest.fixture(autouse=True)
    def two_runs(self, once, in_own_folder):
        once(untempered_repeats)

    @pytest.mark.parametrize(("walkers", "factor"), [(False, 1), (True, 2)])
    def test_are_averaged_as_repeats_and_added_as_walkers(self, walkers, factor):
        mean = (surface("1/HILLS") + surface("2/HILLS")) / 2
        assert np.allclose(surface("1/HILLS", "2/HILLS", walkers=walkers), factor * (mean - mean.min()))

    def test_are_assumed_to_be_repeats_unless_the_user_says_so(self):
        assert "taken for independent repeats" in fes("1/HILLS", "2/HILLS")["assumptions"][0]
        assert not fes("1/HILLS", "2/HILLS", "--repeats")["assumptions"]

    def test_in_one_file_are_assumed_to_be_a_restart(self):
        written("joined", Path("1/HILLS").read_text() + Path("2/HILLS").read_text())
        assert "by RESTART" in fes("joined", *AT_300)["assumptions"][-1]

    def test_count_once_with_a_copy(self):
        written("copy", "".join(Path("1/HILLS").read_text().splitlines(True)[:-9]))
        outcome = cli("fes", "1/HILLS", "copy", *SIDES, "--json")
        assert "counts once" in outcome.err
        assert json.loads(outcome.out)["states"] == fes("1/HILLS")["states"]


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
    assert "only one walker added to its bias" in outcome.err
    assert outcome.err.count("warning") == 1
    assert "2 runs, pooled" in result["method"]
    assert not result["assumptions"]


def test_hills_are_found_among_millions_of_rows():
    """Times of 1e7 rows differ by less than single precision would tell apart."""
    run(X + f"m: {METAD}\n" + printing("x,m.bias", stride=1), first_step=20_000_000, steps=3000)
    remove("plumed.*")
    assert "c(t) from HILLS" in fes("COLVAR", *ON_X)["method"]
