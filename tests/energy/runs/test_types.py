"""Each type of bias on the particle, under the real kernel, gives the exact free energy or a refusal."""

import shutil
from pathlib import Path

import langevin
import numpy as np
import pytest
from biased import METAD, X, Y, assert_right, fes, gap, printing, refusal, remove, run, written
from helpers import cli, columns_of, needs_kernel
from langevin import KT, difference

import pcavars

pytestmark = needs_kernel
ON_X = ["--on", "x"]
OPES = "ARG=x PACE=25 BARRIER=18 SIGMA=0.15 TEMP=300 STATE_WFILE=STATE STATE_WSTRIDE=1000"


def test_unprinted_metadynamics_weighs_as_its_printed_rbias_does():
    lines = X + f"w: UPPER_WALLS ARG=x AT=1.6 KAPPA=99\nm: {METAD} CALC_RCT\n"
    Path("out").mkdir()
    run(
        lines
        + printing("x,w.bias", "out/COLVAR")
        + printing("x,m.rbias,w.bias", "FULL")
        + printing("m.rbias", "BIAS", 10)
    )
    expected = assert_right(fes("FULL", *ON_X))
    assert not expected["assumptions"] and expected["thermal_energy"] == pytest.approx(KT)
    assert "m.rbias" in assert_right(fes("out/COLVAR", *ON_X))["method"]  # joined by time
    shutil.move("FULL", "full"), shutil.move("BIAS", "bias")
    for gone in ("nothing", "plumed.dat", "plumed.log"):
        remove(gone)
        result = fes("out/COLVAR", *ON_X)
        assert gap(result) == pytest.approx(gap(expected), abs=0.03) and bool(result["assumptions"]) == (
            gone == "plumed.log"
        )
    assert "m.rbias" in assert_right(fes("out/COLVAR", "bias", *ON_X, "--temperature", 300))["method"]
    written("HILLS", "".join(Path("HILLS").read_text().splitlines(True)[:300]))
    assert "went on after the last hill" in refusal("out/COLVAR", *ON_X)


def test_a_finished_bias_is_static():
    run(X + f"m: {METAD}\n" + printing("x,m.bias", "FIRST"), "first.dat")
    frozen = X + f"m: {METAD.replace('PACE=25', 'PACE=100000000')} RESTART=YES\n"
    run(frozen + printing("x,m.bias") + printing("x", "BARE"), seed=2, steps=10_000)
    results = [assert_right(fes("COLVAR", *ON_X))]
    shutil.move("COLVAR", "kept")
    results.append(fes("BARE", *ON_X))
    remove("*.dat", "*.log")
    results.append(fes("kept", *ON_X, "--temperature", 300))
    assert [gap(own) for own in results] == pytest.approx([gap(results[0])] * 3, abs=0.01)
    assert not any("Dropped" in own["verdict"] for own in results) and "finished" in results[0]["biases"][0]["kind"]


def test_a_continued_run_without_its_hills_is_not_taken_for_static():
    run(X + f"m: {METAD}\n", steps=2000)
    run(X + f"m: {METAD} RESTART=YES\n" + printing("x,m.bias"), first_step=2000, seed=2)
    assert_right(fes("COLVAR", *ON_X))
    remove("HILLS", "plumed.*")
    assert "its hills were not found" in refusal("COLVAR", *ON_X, "--temperature", 300)


def test_the_spring_of_an_extended_variable_stays_out():
    lines = X + "e: EXTENDED_LAGRANGIAN ARG=x KAPPA=100 TAU=0.03 FRICTION=40 TEMP=300\n"
    run(
        lines + f"m: {METAD.replace('=x', '=e.x_fict')} CALC_RCT\n" + printing("x,e.x_fict,e.bias,m.rbias"),
        steps=30_000,
    )
    result = assert_right(fes("COLVAR", *ON_X))
    remove("plumed.*")
    assert "e.bias" not in result["method"] and gap(fes("COLVAR", *ON_X)) == pytest.approx(gap(result), abs=1e-3)


def test_a_multithermal_run_gives_any_temperature_in_its_range():
    lines = (
        X + "e: ENERGY\necv: ECV_MULTITHERMAL ARG=e TEMP_MAX=1200 TEMP_STEPS=6\no: OPES_EXPANDED ARG=ecv.e PACE=25\n"
    )
    run(lines + printing("x,e,o.bias") + printing("x,o.bias", "LESS"), steps=40_000, tells_kt=KT)
    for gone in ("nothing", "plumed.log"):  # without the log, the names in DELTAFS tell the thermostat
        remove(gone)
        assert_right(fes("COLVAR", *ON_X))
        assert not assert_right(fes("COLVAR", *ON_X, "--temperature", 600), difference(thermal_energy=2 * KT))[
            "assumptions"
        ]
    result = pcavars.free_energy("COLVAR", "x", 600)
    inside = np.abs(result.points[0]) < 1.3
    assert (result.free - langevin.double_well(result.points[0]))[inside].std() < 0.3 * KT
    assert "outside that range" in refusal("COLVAR", *ON_X, "--temperature", 1500)
    remove("COLVAR")
    assert "needs e" in refusal("LESS", *ON_X, "--temperature", 600)


@pytest.mark.parametrize("action", ["OPES_METAD", "OPES_METAD_EXPLORE"])
def test_the_state_of_opes_gives_the_bias_that_it_applies(action):
    run(X + f"o: {action} {OPES} STORE_STATES\n" + printing("x", stride=25), steps=20_001)
    assert not assert_right(fes("STATE"))["converged"]
    assert "logweight" in assert_right(fes("COLVAR", *ON_X))["method"]
    result = pcavars.free_energy("STATE", bins=4000)
    text = Path("STATE").read_text()
    written("again/STATE", text[text.rindex("#! FIELDS") :])
    frozen = OPES.replace("PACE=25", "PACE=10000000").partition("STATE_W")[0] + "STATE_RFILE=STATE RESTART=YES"
    run(X + f"o: {action} {frozen}\n" + printing("x,o.bias") + printing("x", "BARE"), "again/plumed.dat", steps=3000)
    printed, factor = columns_of("again/COLVAR"), 18 / KT
    assert np.ptp(np.interp(printed["x"], result.points[0], result.free) * (1 - 1 / factor) + printed["o.bias"]) < 0.01
    expected = gap(fes("again/COLVAR", *ON_X))
    remove("again/COLVAR")
    assert gap(fes("again/BARE", *ON_X)) == pytest.approx(expected, abs=1e-3)
    remove("plumed.*")
    assert "--temperature" in refusal("STATE")


def test_hills_of_adaptive_width_are_no_free_energy():
    lines = "s: CUSTOM ARG=x FUNC=exp(x) PERIODIC=NO\n"
    lines += "m: METAD ARG=s ADAPTIVE=GEOM SIGMA=0.15 HEIGHT=1 PACE=25 BIASFACTOR=6 TEMP=300\n"
    run(X + lines + printing("x,s,m.bias"))
    assert "adaptive widths" in refusal("HILLS", states=["--state", "a:s=:1"])
    assert "adaptive widths" in fes("HILLS", states=[])["verdict"] and gap(fes("HILLS", states=[])) is None
    assert_right(fes("COLVAR", *ON_X))


def test_hills_alone_do_not_hide_another_bias():
    lines = X + Y + "far: LOWER_WALLS ARG=y AT=-9 KAPPA=9\nnear: UPPER_WALLS ARG=x AT=0.6 KAPPA=40\n"
    run(
        lines.replace("x:", "sigma_x:").replace("=x", "=sigma_x")
        + f"m: {METAD.replace('=x', '=sigma_x')}\n"
        + printing("y")
    )
    sides = ["--state", "left:sigma_x=:0", "--state", "right:sigma_x=0:"]
    assert "--keep near" in refusal("HILLS", states=sides)
    result = assert_right(
        fes("HILLS", "--keep", "near", states=sides), difference(extra=lambda x: 40 * np.maximum(x - 0.6, 0) ** 2)
    )
    assert [bias["label"] for bias in result["biases"]] == ["m", "far", "near"]


def test_steering_counts_once_it_rests():
    pull = "p: MOVINGRESTRAINT ARG=x STEP0=0 AT0=-1 KAPPA0=50 STEP1=500 AT1=0 KAPPA1=2\n"
    run(X + pull + printing("x,p.bias") + printing("x", "BARE"), steps=3000, tells_kt=KT)
    for table in ("COLVAR", "BARE"):
        start = int(refusal(table, *ON_X).rpartition("--start ")[2])
        assert 90 < start <= 100 and "p" in fes(table, *ON_X, "--start", 100)["method"]
        remove(table)


def test_the_error_of_a_last_bias_holds_its_noise():
    line = "p: PBMETAD ARG=x,y SIGMA=0.15,0.15 HEIGHT=2 PACE=25 BIASFACTOR=10 TEMP=300 GRID_MIN=-3,-3 GRID_MAX=3,3\n"
    inputs = [written(f"{n}/plumed.dat", X + Y + line + printing("x,y,p.bias")) for n in range(8)]
    langevin.simulate(inputs, "double_well", 10_000, seed=1)
    states = [fes(path.with_name("COLVAR"), *ON_X)["states"][1] for path in inputs]
    assert 0.4 < np.sqrt(np.mean([((own["free_energy"] - difference()) / own["error"]) ** 2 for own in states])) < 1.6
    remove("0/plumed.*")
    assert "at 300 K" in cli("fes", "0/HILLS.x").out and "PBMETAD" in cli("fes", "0/COLVAR", *ON_X).out


def test_an_offset_that_plumed_never_updated_is_rebuilt():
    run(X + f"m: {METAD} CALC_RCT RCT_USTRIDE=100000\n" + printing("x,m.bias,m.rbias"))
    assert "c(t) from HILLS" in assert_right(fes("COLVAR", "--on", "x"))["method"]
