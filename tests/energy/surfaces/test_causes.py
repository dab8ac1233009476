"""Results that no longer run would put right get their cause, and the keywords of each bias are accounted for."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from biased import METAD, X, Y, assert_right, colvar, drawn, fes, gap, printing, refusal, remove, run, written
from helpers import GROMACS, LAMMPS, cli, needs_gromacs, needs_kernel, needs_lammps, refused, write_table
from langevin import KT

from pcavars.energy.biases.keywords import known_keywords
from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language.plumed_log import read_logged_starts

pytestmark = needs_kernel
ANGLE = "a: CUSTOM ARG=x FUNC=3*x PERIODIC=-pi,pi\n"


def on_sum(definition, columns):
    run(f"{X}{ANGLE}s: {definition}\nm: {METAD.replace('ARG=x', 'ARG=s')}\n{printing(columns)}", steps=4000)


@pytest.mark.parametrize("columns", ["x,a,s,m.bias", "x,s,m.bias"])
@pytest.mark.parametrize("file", ["COLVAR", "HILLS"])
def test_a_biased_sum_of_angles_is_named(columns, file):
    on_sum("COMBINE ARG=x,a COEFFICIENTS=1,0.1 PERIODIC=NO", columns)
    result = fes(file, "--on", "s", states=[])
    assert "The CV s under METAD m" in result["verdict"]
    assert not result["converged"]


@pytest.mark.parametrize("columns", ["x,a,s,m.bias", "x,s,m.bias"])
def test_a_continuous_function_of_an_angle_is_not(columns):
    on_sum("CUSTOM ARG=x,a FUNC=x+0.1*sin(y) PERIODIC=NO", columns)
    assert "The CV" not in fes("COLVAR", "--on", "x")["verdict"]


def test_without_an_input_a_jump_shows_in_the_rows(rng):
    x = (np.cumsum(rng.normal(0, 0.1, 20_000)) + 2) % 4 - 2
    colvar("COLVAR", x, r_bias=0.1 * (x - 1) ** 2)
    assert "jumps by 3.9" in fes("COLVAR", "--on", "x", "--temperature", 300)["verdict"]


def test_runs_that_a_committor_stopped_are_named(rng):
    for n in range(12):
        written(f"{n}/plumed.dat", f"{X}COMMITTOR ARG=x BASIN_LL1=0.8 BASIN_UL1=3\n{printing('x')}")
        colvar(f"{n}/COLVAR", np.append(rng.normal(-1, 0.1, 500), 0.9))
    verdict = fes(*Path().glob("*/COLVAR"), "--on", "x", "--temperature", 300)["verdict"]
    assert "COMMITTOR" in verdict
    assert "longer" not in verdict


def test_a_committor_that_did_not_stop_the_run_is_not(rng):
    written("plumed.dat", f"{X}COMMITTOR ARG=x BASIN_LL1=5 BASIN_UL1=6\n{printing('x')}")
    colvar("COLVAR", drawn(lambda x: 0 * x, rng))
    assert fes("COLVAR", "--on", "x", "--temperature", 300)["converged"]


def test_a_wall_that_takes_all_the_weight_is_named_with_a_cure_that_works(rng):
    y = np.abs(rng.normal(0, 0.3, 3000))
    written("plumed.dat", f"{X}{Y}fence: UPPER_WALLS ARG=y AT=0 KAPPA=60\n{printing('x,y')}")
    colvar("COLVAR", drawn(lambda x: 0 * x, rng), y=y)
    words = ["COLVAR", "--on", "x", "--temperature", 300]
    assert "Pass --keep fence" in fes(*words)["verdict"]
    assert assert_right(fes(*words, "--keep", "fence"))["converged"]


@pytest.mark.parametrize(("at", "cuts"), [(0.85, True), (1.4, False)])
def test_a_wall_is_named_if_it_cuts_into_a_state(rng, at, cuts):
    written("plumed.dat", f"{X}w: UPPER_WALLS ARG=x AT={at} KAPPA=3000\n{printing('x')}")
    colvar("COLVAR", drawn(lambda x: 3000 * np.maximum(x - at, 0) ** 2, rng, 30_000))
    assert ("The run leans on w" in fes("COLVAR", "--on", "x", "--temperature", 300)["verdict"]) == cuts


def test_a_committor_far_from_a_short_run_is_not_blamed(rng):
    written("plumed.dat", f"{X}COMMITTOR ARG=x BASIN_LL1=2 BASIN_UL1=3\n{printing('x')}")
    colvar("COLVAR", rng.normal(-1, 0.1, 500))
    assert "No frame is in right" in fes("COLVAR", "--on", "x", "--temperature", 300)["verdict"]


def test_bare_windows_are_named(rng):
    centres = np.linspace(-1.4, 1.4, 10)
    files = [colvar(f"w{n}", drawn(lambda x, at=at: 100 * (x - at) ** 2, rng, 300)) for n, at in enumerate(centres)]
    assert "umbrella windows" in fes(*files, "--on", "x", "--temperature", 300)["verdict"]


def test_plain_runs_that_are_stuck_in_two_states_are_not_taken_for_windows(rng):
    files = [colvar(f"w{n}", rng.normal((-1) ** n, 0.1, 300)) for n in range(10)]
    assert "No run made a transition" in fes(*files, "--on", "x", "--temperature", 300)["verdict"]


def test_a_surface_is_not_taken_for_a_run(rng):
    cli("fes", colvar("COLVAR", drawn(lambda x: 0 * x, rng)), "--on", "x", "--temperature", 300, "-o", "fes.dat")
    assert "is a grid" in refusal("fes.dat", "--on", "x")


def test_a_range_takes_multiples_of_pi(rng):
    colvar("COLVAR", drawn(lambda x: 0 * x, rng))
    cli("fes", "COLVAR", "--on", "x", "--temperature", 300, "--range", "-pi", "0.5pi", "--bins", 3, "-o", "fes.dat")
    assert np.loadtxt("fes.dat")[:, 0] == pytest.approx(np.pi * np.array([-0.75, -0.25, 0.25]), abs=1e-4)


def test_a_state_beyond_the_interval_gets_no_free_energy():
    run(f"{X}m: {METAD} INTERVAL=-1.5,0.7\n")
    result = fes("HILLS")
    assert "of right lies beyond INTERVAL" in result["verdict"]
    assert gap(result) is None


def test_an_interval_that_holds_the_states_does_no_harm():
    run(f"{X}m: {METAD} INTERVAL=-1.7,1.7\n")
    assert_right(fes("HILLS"))


def narrow_hills(width):
    """Write hills on the whole numbers 0 and 3, of which the first gets 2 kJ/mol more."""
    n = np.tile([0, 3], 100)
    write_table(
        "HILLS", "time n sigma_n height biasf", np.arange(200), n, width + 0 * n, 0.5 - 0.02 * n / 3, -1 + 0 * n
    )
    return ["HILLS", "--temperature", 300], ["--state", "first:n=:1", "--state", "last:n=2:"]


def test_the_states_of_hills_do_not_depend_on_the_bins():
    words, states = narrow_hills(0.01)
    assert gap(fes(*words, "--bins", 7, states=states)) == pytest.approx(2, abs=0.1)


def test_hills_that_no_grid_resolves_are_refused():
    words, states = narrow_hills(1e-7)
    assert "too narrow" in refusal(*words, states=states)


@pytest.mark.parametrize("source", ["plumed.dat", "*.log"])
def test_hills_under_a_target_are_refused_and_their_table_is_reweighted(source):
    x = np.linspace(-3, 3, 201)
    header = "x m.target der_x\n#! SET min_x -3\n#! SET max_x 3\n#! SET nbins_x 201\n#! SET periodic_x false"
    write_table("target", header, x, np.tanh(2 * x), 2 / np.cosh(2 * x) ** 2)
    run(f"{X}m: {METAD} TARGET=target\n{printing('x,m.bias')}")
    remove("*.log" if source == "plumed.dat" else "plumed.dat")
    assert "has TARGET" in refusal("HILLS")
    assert_right(fes("COLVAR", "--on", "x"))


@pytest.mark.parametrize(("keyword", "said"), [("NEW_OPTION=3", "has NEW_OPTION"), ("STRIDE=4", "every 4 steps")])
def test_a_keyword_that_takes_an_assumption_is_listed(rng, keyword, said):
    written("plumed.dat", f"{X}r: RESTRAINT ARG=x AT=0 KAPPA=1 {keyword}\n{printing('x')}")
    colvar("COLVAR", drawn(lambda x: x**2 / 2, rng))
    (assumption,) = fes("COLVAR", "--on", "x", "--temperature", 300)["assumptions"]
    assert said in assumption


@needs_gromacs
@needs_lammps
@pytest.mark.parametrize("home", [GROMACS, LAMMPS], ids=["2.10", "2.9"])
def test_each_bias_of_plumed_has_a_type_and_each_of_its_keywords_is_known(home):
    manual = json.loads((home / "lib/plumed/json/syntax.json").read_text(), strict=False)
    syntaxes = {
        name: entry["syntax"] for name, entry in manual.items() if isinstance(entry, dict) and "syntax" in entry
    }
    biases = [name for name, syntax in syntaxes.items() if "bias" in syntax.get("output", {})]
    assert len(biases) > 10
    for name in biases:
        assert is_bias(f"{name} KAPPA=1"), name
        keywords = set(syntaxes[name]) - {"output", "HAS_VALUES", "IS_SHORTCUT", "NO_ACTION_LOG"}
        assert keywords <= (known_keywords(name) or keywords), (name, keywords - known_keywords(name))


MANY_WALLS = f"{X}ds: DISTANCES ATOMS1=1,2\nw: UWALLS DATA=ds AT=5 KAPPA=2\n"


def test_walls_on_a_multicolvar_are_reweighted(rng):
    x = drawn(lambda x: 2 * np.maximum(x, 0) ** 2, rng)
    written("plumed.dat", MANY_WALLS + printing("x,w.bias"))
    assert_right(fes(colvar("COLVAR", x, w_bias=2 * np.maximum(x, 0) ** 2), "--on", "x", "--temperature", 300))


def test_unprinted_walls_on_a_multicolvar_are_never_ignored(rng):
    x = drawn(lambda x: 2 * np.maximum(x, 0) ** 2, rng)
    written("plumed.dat", MANY_WALLS + printing("x"))
    assert "UWALLS w" in refusal(colvar("COLVAR", x), "--on", "x", "--temperature", 300)


@pytest.mark.parametrize(("is_late", "listed"), [(True, 2.494339), (False, 0.596161)])
def test_the_kt_of_a_log_is_in_the_unit_that_held_when_it_was_listed(is_late, listed):
    units = ["Action UNITS", "  with label @0", "  energy: kcal/mol = 4.184 kj/mol"]
    setup = [f"KbT: {listed}", "Finished setup"]
    lines = ["PLUMED is starting", *(setup + units if is_late else units + setup)]
    (found,) = read_logged_starts(f"PLUMED: {line}" for line in lines)
    assert found.thermal_energy == pytest.approx(KT / 4.184, rel=1e-5)


def test_all_that_a_bare_table_lacks_is_asked_for_at_once():
    run(f"{X}m: {METAD}\n{printing('x,m.bias')}", steps=3000)
    remove("plumed.dat", "*.log", "HILLS")
    assert {"--on", "--temperature", "--units", "--hills"} <= set(re.findall(r"--\w+", refused("fes", "COLVAR")))


def test_a_bare_multithermal_table_is_not_taken_for_opes_metad(rng):
    bias = np.append(np.zeros(100), rng.normal(0, 1, 2900))
    colvar("COLVAR", drawn(lambda x: 0 * x, rng), opes_bias=bias)
    assert fes("COLVAR", "--on", "x", "--temperature", 300)["biases"][0]["action"] == "OPES_EXPANDED"


def test_the_log_of_an_unpatched_gromacs_points_to_that_of_plumed(rng):
    written("md.log", "                      :-) GROMACS - gmx mdrun, 2026.0 (-:\n\nInput Parameters:\n")
    assert "PLUMED.OUT" in refusal(colvar("COLVAR", drawn(lambda x: 0 * x, rng)), "--on", "x", "--input", "md.log")


@pytest.mark.parametrize("beside", ["plumed.dat", "*.log"])
def test_hills_take_the_input_beside_them_before_one_a_folder_up(beside):
    run(f"{X}m: {METAD}\n", "sub/plumed.dat", steps=2000)
    if beside == "plumed.dat":  # the file was renamed since
        written("sub/plumed.dat", f"{X}m: {METAD} FILE=HILLS_first\n")
    remove("sub/*.log" if beside == "plumed.dat" else "sub/plumed.dat")
    written("other.dat", f"{X}m: {METAD}\nRESTRAINT ARG=x AT=2 KAPPA=50\n")
    (bias,) = fes("sub/HILLS")["biases"]
    assert bias["source"].startswith("sub/")


def test_a_steered_run_is_not_offered_a_formula_of_its_centre(rng):
    pull = "r: MOVINGRESTRAINT ARG=x STEP0=0 AT0=-1 KAPPA0=9 STEP1=90000 AT1=1\nat: COMBINE ARG=r.x_cntr PERIODIC=NO\n"
    written("plumed.dat", f"{X}{pull}{printing('x,at')}")
    colvar("COLVAR", drawn(lambda x: 0 * x, rng), at=np.linspace(-1, 0, 3000))
    assert "--bias-column" not in refusal("COLVAR", "--on", "x", "--temperature", 300)
