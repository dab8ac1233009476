"""Each type of bias on the particle, under the real kernel, gives the exact free energy or a refusal."""

import shutil
from contextlib import chdir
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
OPES = "ARG=x PACE=25 BARRIER=18 SIGMA=0.15 TEMP=300"


@pytest.fixture(scope="module")
def simulations():
    """The folder of each simulation that has been run, by its function and arguments."""
    return {}


@pytest.fixture
def files_of(simulations, tmp_path_factory):
    """A function that copies the files of a simulation into the test's folder. Each simulation is run only once."""

    def copy(simulate, *arguments):
        key = (simulate, *arguments)
        if key not in simulations:
            folder = tmp_path_factory.mktemp(simulate.__name__)
            with chdir(folder):
                simulate(*arguments)
            simulations[key] = folder
        shutil.copytree(simulations[key], ".", dirs_exist_ok=True)

    return copy


def metadynamics_in_three_tables():
    """Only FULL and BIAS print its rbias."""
    Path("out").mkdir()
    biases = f"w: UPPER_WALLS ARG=x AT=1.6 KAPPA=99\nm: {METAD} CALC_RCT\n"
    prints = printing("x,w.bias", "out/COLVAR") + printing("x,m.rbias,w.bias", "FULL") + printing("m.rbias", "BIAS", 10)
    run(X + biases + prints)


def hide_printed_rbias():
    shutil.move("FULL", "full")
    shutil.move("BIAS", "bias")


def test_a_printed_rbias_needs_no_assumption(files_of):
    files_of(metadynamics_in_three_tables)
    result = assert_right(fes("FULL", *ON_X))
    assert not result["assumptions"]
    assert result["thermal_energy"] == pytest.approx(KT)


def test_an_rbias_in_another_table_of_the_run_is_joined_by_time(files_of):
    files_of(metadynamics_in_three_tables)
    assert "m.rbias" in assert_right(fes("out/COLVAR", *ON_X))["method"]


@pytest.mark.parametrize(
    ("gone", "is_assumed"),
    [("nothing", False), ("plumed.dat", False), ("plumed.*", True)],
    ids=["input", "log", "bare"],
)
def test_unprinted_metadynamics_weighs_as_its_printed_rbias_does(files_of, gone, is_assumed):
    files_of(metadynamics_in_three_tables)
    expected = gap(fes("FULL", *ON_X))
    hide_printed_rbias()
    remove(gone)
    result = fes("out/COLVAR", *ON_X)
    assert gap(result) == pytest.approx(expected, abs=0.03)
    assert bool(result["assumptions"]) == is_assumed


def test_a_table_of_the_rbias_can_be_given_beside_a_bare_table(files_of):
    files_of(metadynamics_in_three_tables)
    hide_printed_rbias()
    remove("plumed.*")
    assert "m.rbias" in assert_right(fes("out/COLVAR", "bias", *ON_X, "--temperature", 300))["method"]


def test_hills_that_end_before_the_table_are_refused(files_of):
    files_of(metadynamics_in_three_tables)
    hide_printed_rbias()
    remove("plumed.*")
    written("HILLS", "".join(Path("HILLS").read_text().splitlines(True)[:300]))
    assert "went on after the last hill" in refusal("out/COLVAR", *ON_X)


def finished_metadynamics():
    """A first run, whose c(t) PLUMED never updates, prints FIRST. A second under its hills prints COLVAR and BARE."""
    run(X + f"m: {METAD} CALC_RCT RCT_USTRIDE=100000\n" + printing("x,m.bias,m.rbias", "FIRST"), "first.dat")
    frozen = f"m: {METAD.replace('PACE=25', 'PACE=100000000')} RESTART=YES\n"
    run(X + frozen + printing("x,m.bias") + printing("x", "BARE"), seed=2, steps=10_000)


def test_an_offset_that_plumed_never_updated_is_rebuilt(files_of):
    files_of(finished_metadynamics)
    assert "c(t) from HILLS" in assert_right(fes("FIRST", *ON_X))["method"]


def test_a_finished_bias_is_static(files_of):
    files_of(finished_metadynamics)
    result = assert_right(fes("COLVAR", *ON_X))
    assert "finished" in result["biases"][0]["kind"]
    assert "Dropped" not in result["verdict"]


def test_an_unprinted_finished_bias_is_the_sum_of_its_hills(files_of):
    files_of(finished_metadynamics)
    expected = gap(fes("COLVAR", *ON_X))
    remove("COLVAR")
    result = fes("BARE", *ON_X)
    assert gap(result) == pytest.approx(expected, abs=0.01)
    assert "Dropped" not in result["verdict"]


def test_a_finished_bias_is_recognised_without_its_input(files_of):
    files_of(finished_metadynamics)
    expected = gap(fes("COLVAR", *ON_X))
    remove("*.dat", "*.log")
    result = fes("COLVAR", *ON_X, "--temperature", 300)
    assert gap(result) == pytest.approx(expected, abs=0.01)
    assert "Dropped" not in result["verdict"]


def continued_metadynamics():
    run(X + f"m: {METAD}\n", steps=2000)
    run(X + f"m: {METAD} RESTART=YES\n" + printing("x,m.bias"), first_step=2000, seed=2)


def test_a_continued_run_is_reweighted_by_all_its_hills(files_of):
    files_of(continued_metadynamics)
    assert_right(fes("COLVAR", *ON_X))


def test_a_continued_run_without_its_hills_is_not_taken_for_static(files_of):
    files_of(continued_metadynamics)
    remove("HILLS", "plumed.*")
    assert "its hills were not found" in refusal("COLVAR", *ON_X, "--temperature", 300)


def extended_variable():
    spring = "e: EXTENDED_LAGRANGIAN ARG=x KAPPA=100 TAU=0.03 FRICTION=40 TEMP=300\n"
    metadynamics = f"m: {METAD.replace('=x', '=e.x_fict')} CALC_RCT\n"
    run(X + spring + metadynamics + printing("x,e.x_fict,e.bias,m.rbias"), steps=30_000)


def test_the_spring_of_an_extended_variable_stays_out(files_of):
    files_of(extended_variable)
    assert "e.bias" not in assert_right(fes("COLVAR", *ON_X))["method"]


def test_the_spring_of_an_extended_variable_is_recognised_without_its_input(files_of):
    files_of(extended_variable)
    expected = gap(fes("COLVAR", *ON_X))
    remove("plumed.*")
    assert gap(fes("COLVAR", *ON_X)) == pytest.approx(expected, abs=1e-3)


def multithermal():
    """COLVAR has the potential energy, and LESS does not."""
    expansion = "e: ENERGY\necv: ECV_MULTITHERMAL ARG=e TEMP_MAX=1200 TEMP_STEPS=6\n"
    prints = printing("x,e,o.bias") + printing("x,o.bias", "LESS")
    run(X + expansion + "o: OPES_EXPANDED ARG=ecv.e PACE=25\n" + prints, steps=40_000, tells_kt=KT)


# Without the log, the names in DELTAFS tell the thermostat.
with_and_without_log = pytest.mark.parametrize("gone", ["nothing", "plumed.log"], ids=["log", "no log"])


@with_and_without_log
def test_a_multithermal_run_gives_its_thermostats_temperature_by_default(files_of, gone):
    files_of(multithermal)
    remove(gone)
    assert_right(fes("COLVAR", *ON_X))


@with_and_without_log
def test_a_multithermal_run_gives_any_temperature_in_its_range(files_of, gone):
    files_of(multithermal)
    remove(gone)
    result = assert_right(fes("COLVAR", *ON_X, "--temperature", 600), difference(thermal_energy=2 * KT))
    assert not result["assumptions"]


def test_the_surface_at_another_temperature_is_the_potential(files_of):
    files_of(multithermal)
    remove("plumed.log")
    result = pcavars.free_energy("COLVAR", "x", 600)
    (x,) = result.points
    assert (result.free - langevin.double_well(x))[np.abs(x) < 1.3].std() < 0.3 * KT


def test_a_temperature_outside_the_range_is_refused(files_of):
    files_of(multithermal)
    remove("plumed.log")
    assert "outside that range" in refusal("COLVAR", *ON_X, "--temperature", 1500)


def test_another_temperature_needs_the_potential_energy(files_of):
    files_of(multithermal)
    remove("plumed.log", "COLVAR")
    assert "needs e" in refusal("LESS", *ON_X, "--temperature", 600)


def opes(action):
    """A run that stores its states, and in again/ a second one under the last state."""
    storing = "STATE_WFILE=STATE STATE_WSTRIDE=1000 STORE_STATES"
    run(X + f"o: {action} {OPES} {storing}\n" + printing("x", stride=25), steps=20_001)
    states = Path("STATE").read_text()
    written("again/STATE", states[states.rindex("#! FIELDS") :])
    frozen = f"o: {action} {OPES.replace('PACE=25', 'PACE=10000000')} STATE_RFILE=STATE RESTART=YES\n"
    run(X + frozen + printing("x,o.bias") + printing("x", "BARE"), "again/plumed.dat", steps=3000)


@pytest.mark.parametrize("action", ["OPES_METAD", "OPES_METAD_EXPLORE"])
class TestOpes:
    @pytest.fixture(autouse=True)
    def simulated(self, files_of, action):
        files_of(opes, action)

    def test_its_state_gives_the_free_energy_but_cannot_show_convergence(self):
        assert not assert_right(fes("STATE"))["converged"]

    def test_its_kernels_give_an_unprinted_bias(self):
        assert "logweight" in assert_right(fes("COLVAR", *ON_X))["method"]

    def test_the_surface_of_its_state_mirrors_the_bias_that_it_applies(self):
        result = pcavars.free_energy("STATE", bins=4000)
        printed = columns_of("again/COLVAR")
        free = np.interp(printed["x"], result.points[0], result.free)
        bias_factor = 18 / KT
        assert np.ptp(free * (1 - 1 / bias_factor) + printed["o.bias"]) < 0.01

    def test_its_state_gives_an_unprinted_finished_bias(self):
        expected = gap(fes("again/COLVAR", *ON_X))
        remove("again/COLVAR")
        assert gap(fes("again/BARE", *ON_X)) == pytest.approx(expected, abs=1e-3)

    def test_its_state_alone_needs_the_temperature(self):
        remove("plumed.*")
        assert "--temperature" in refusal("STATE")


def adaptive_widths():
    variable = "s: CUSTOM ARG=x FUNC=exp(x) PERIODIC=NO\n"
    metadynamics = "m: METAD ARG=s ADAPTIVE=GEOM SIGMA=0.15 HEIGHT=1 PACE=25 BIASFACTOR=6 TEMP=300\n"
    run(X + variable + metadynamics + printing("x,s,m.bias"))


def test_hills_of_adaptive_width_are_refused_for_states(files_of):
    files_of(adaptive_widths)
    assert "adaptive widths" in refusal("HILLS", states=["--state", "a:s=:1"])


def test_hills_of_adaptive_width_are_no_free_energy(files_of):
    files_of(adaptive_widths)
    result = fes("HILLS", states=[])
    assert "adaptive widths" in result["verdict"]
    assert gap(result) is None


def test_a_run_with_hills_of_adaptive_width_can_be_reweighted(files_of):
    files_of(adaptive_widths)
    assert_right(fes("COLVAR", *ON_X))


def metadynamics_with_two_walls():
    """One wall is never touched. The CV is called sigma_x, like a width in a HILLS file."""
    walls = "far: LOWER_WALLS ARG=y AT=-9 KAPPA=9\nnear: UPPER_WALLS ARG=x AT=0.6 KAPPA=40\n"
    lines = X + Y + walls + f"m: {METAD}\n"
    run(lines.replace("x:", "sigma_x:").replace("=x", "=sigma_x") + printing("y"))


SIGMA_SIDES = ["--state", "left:sigma_x=:0", "--state", "right:sigma_x=0:"]


def test_hills_alone_do_not_hide_another_bias(files_of):
    files_of(metadynamics_with_two_walls)
    assert "--keep near" in refusal("HILLS", states=SIGMA_SIDES)


def test_a_kept_wall_stays_in_the_surface_of_hills(files_of):
    files_of(metadynamics_with_two_walls)
    expected = difference(extra=lambda x: 40 * np.maximum(x - 0.6, 0) ** 2)
    result = assert_right(fes("HILLS", "--keep", "near", states=SIGMA_SIDES), expected)
    assert [bias["label"] for bias in result["biases"]] == ["m", "far", "near"]


def steering():
    """The pull ends in row 100. COLVAR prints its energy, and BARE does not."""
    pull = "p: MOVINGRESTRAINT ARG=x STEP0=0 AT0=-1 KAPPA0=50 STEP1=500 AT1=0 KAPPA1=2\n"
    run(X + pull + printing("x,p.bias") + printing("x", "BARE"), steps=3000, tells_kt=KT)


with_and_without_energy = pytest.mark.parametrize(("table", "gone"), [("COLVAR", "nothing"), ("BARE", "COLVAR")])


@with_and_without_energy
def test_the_refusal_of_steering_names_the_row_at_which_it_rests(files_of, table, gone):
    files_of(steering)
    remove(gone)
    start = int(refusal(table, *ON_X).rpartition("--start ")[2])
    assert 90 < start <= 100


@with_and_without_energy
def test_steering_counts_once_it_rests(files_of, table, gone):
    files_of(steering)
    remove(gone)
    assert "p" in fes(table, *ON_X, "--start", 100)["method"]


def eight_parallel_biases():
    """Independent runs in the folders 0 to 7."""
    line = "p: PBMETAD ARG=x,y SIGMA=0.15,0.15 HEIGHT=2 PACE=25 BIASFACTOR=10 TEMP=300 GRID_MIN=-3,-3 GRID_MAX=3,3\n"
    inputs = [written(f"{number}/plumed.dat", X + Y + line + printing("x,y,p.bias")) for number in range(8)]
    langevin.simulate(inputs, "double_well", 10_000, seed=1)


def test_the_error_of_a_last_bias_holds_its_noise(files_of):
    files_of(eight_parallel_biases)
    states = [fes(f"{number}/COLVAR", *ON_X)["states"][1] for number in range(8)]
    scores = [(state["free_energy"] - difference()) / state["error"] for state in states]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.parametrize(("words", "expected"), [(["0/HILLS.x"], "at 300 K"), (["0/COLVAR", *ON_X], "PBMETAD")])
def test_a_parallel_bias_is_recognised_without_its_input(files_of, words, expected):
    files_of(eight_parallel_biases)
    remove("0/plumed.*")
    assert expected in cli("fes", *words).out
