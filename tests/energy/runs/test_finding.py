"""Which input or log describes a table, and what happens where it does not fit."""

import json
from pathlib import Path

import numpy as np
import pytest
from biased import EXACT, METAD, SIDES, X, assert_right, colvar, drawn, fes, gap, printing, refusal, written
from helpers import cli, write_table
from hypothesis import given
from hypothesis import strategies as st
from langevin import KT, difference, double_well

from pcavars.energy.biases.static import UnknownBias
from pcavars.energy.biases.types import TYPES
from pcavars.io.formats.language import formulas
from pcavars.io.formats.language.plumed_input import for_replica, keyword, replica_count

ON_X = ["--on", "x", "--temperature", 300]
TILT = "tilt: RESTRAINT ARG=x AT=0 SLOPE=-2\n"
WITH_TILT = difference(extra=lambda x: -2 * x)


@pytest.fixture
def tilted(rng):
    """Values of x that are drawn under the bias TILT."""
    return drawn(lambda x: -2 * x, rng)


@pytest.fixture
def unprinted_tilt(tilted):
    """A COLVAR without a bias column, beside its input."""
    colvar("COLVAR", tilted)
    written("plumed.dat", X + TILT + printing("x"))


def test_an_unprinted_bias_is_computed_from_its_input(unprinted_tilt):
    result = assert_right(fes("COLVAR", *ON_X))
    (bias,) = result["biases"]
    assert bias["label"] == "tilt"
    assert bias["action"] == "RESTRAINT"
    assert bias["source"] == "plumed.dat"
    assert result["assumptions"] == []


def test_the_text_and_the_page_list_an_unprinted_bias(unprinted_tilt):
    text = cli("fes", "COLVAR", *ON_X, "--html", "page.html").out
    line = "tilt: RESTRAINT (restraint), learnt from plumed.dat"
    assert line in text
    assert line in Path("page.html").read_text()


def test_a_kept_bias_stays_in_the_result(unprinted_tilt):
    assert_right(fes("COLVAR", *ON_X, "--keep", "tilt"), WITH_TILT)


def test_keeping_a_bias_that_the_run_lacks_is_refused(unprinted_tilt):
    assert "the biases of the run are: tilt" in refusal("COLVAR", *ON_X, "--keep", "wall")


def test_a_bare_table_lists_each_guess(tilted):
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted)
    on_input, on_unit, on_bias = assert_right(fes("COLVAR", *ON_X))["assumptions"]
    assert "--input" in on_input
    assert "kJ/mol" in on_unit
    assert "a restraint" in on_bias


def test_the_text_and_the_page_list_a_guess(tilted):
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted)
    text = cli("fes", "COLVAR", *ON_X, "--html", "page.html").out
    assert "tilt.bias is taken for a restraint" in text
    assert "tilt.bias is taken for a restraint" in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("table", "inputs"),
    [
        ("out/COLVAR", {"plumed.dat": X + TILT + printing("x", "out/COLVAR")}),
        ("run/COLVAR", {"plumed.dat": X + TILT + printing("x")}),
        ("COLVAR", {"main": "INCLUDE FILE=a\nINCLUDE FILE=sub/b\n", "a": X + TILT, "sub/b": printing("x")}),
        ("COLVAR", {"main": X + TILT + "INCLUDE FILE=out.dat\n", "out.dat": X + printing("x")}),
        ("COLVAR", {"in": X + printing("d.y", "Y") + TILT + printing("x") + "ENDPLUMED\nb: ABMD ARG=x\n"}),
        ("COLVAR.1", {"in": X + TILT.replace("-2", "@replicas:5,-2,7") + printing("x")}),
        ("colvar.1.dat", {"in": X + TILT.replace("-2", "@replicas:{5 -2}") + printing("x", "colvar.dat")}),
        (
            "COLVAR.1",
            {"in.0.dat": X + printing("x"), "in.1.dat": X + TILT + printing("x"), "in.dat": X + printing("x")},
        ),
        ("1/COLVAR.1", {"in": X + "INCLUDE FILE=../b.dat\n" + printing("x"), "b.0.dat": "FLUSH", "b.1.dat": TILT}),
        (
            "COLVAR",
            {"in": X + TILT + printing("x"), "in~": X + printing("x"), "go.sh": f"cat > in <<E\n{X}{printing('x')}E"},
        ),
        ("COLVAR", {"in": X + TILT + printing("x"), "form": X + TILT.replace("-2", "__FILL__") + printing("x")}),
        (
            "COLVAR",
            {"in": X + TILT + printing("x"), "other": X + printing("x,d.y"), "all": "e: ENERGY\n" + printing("*")},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "+".join(value),
)
def test_inputs_as_people_lay_them_out(tilted, table, inputs):
    colvar(table, tilted)
    for name, text in inputs.items():
        written(name, text)
    assert not assert_right(fes(table, *ON_X))["assumptions"]


def test_an_input_one_folder_up_with_a_table_of_its_own_is_another_runs(rng, tilted):
    colvar("COLVAR", tilted)
    colvar("plain/COLVAR", drawn(lambda x: 0, rng))
    written("plumed.dat", X + TILT + printing("x"))
    assert not assert_right(fes("plain/COLVAR", *ON_X))["biases"]


@pytest.fixture
def two_inputs(tilted):
    """Two inputs print COLVAR, and only a.dat has its bias."""
    colvar("COLVAR", tilted)
    written("a.dat", X + TILT + printing("x"))
    written("b.dat", X + printing("x"))


def test_inputs_that_disagree_need_a_choice(two_inputs):
    assert "a.dat, b.dat each print" in refusal("COLVAR", *ON_X)


def test_the_named_one_of_two_inputs_holds(two_inputs):
    assert_right(fes("COLVAR", *ON_X, "--input", "a.dat"))


def test_replicas_that_differ_need_the_number_of_the_table(two_inputs):
    written("b.dat", X + TILT.replace("-2", "@replicas:5,-2") + printing("x"))
    assert "COLVAR.3" in refusal("COLVAR", *ON_X, "--input", "b.dat")


TRUE_INPUT = X + TILT + printing("x,tilt.bias")
EDITED_INPUT = TRUE_INPUT.replace("-2", "-3")


@pytest.fixture
def edited_input(tilted):
    """COLVAR prints its bias, and a.dat has another slope."""
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted)
    written("a.dat", EDITED_INPUT)


def test_the_printed_energy_picks_the_input(edited_input):
    written("b.dat", TRUE_INPUT)
    assert fes("COLVAR", *ON_X)["biases"][0]["source"] == "b.dat"


def test_a_named_input_that_was_edited_is_refused(edited_input):
    written("b.dat", TRUE_INPUT)
    assert "was edited since" in refusal("COLVAR", *ON_X, "--input", "a.dat")


def test_an_edited_input_gives_way_to_the_printed_energy_with_a_warning(edited_input):
    outcome = cli("fes", "COLVAR", *ON_X, *SIDES, "--json")
    assert "was edited since" in outcome.err
    assert assert_right(json.loads(outcome.out))["assumptions"]


def test_an_edited_input_with_an_unprinted_bias_is_refused(edited_input):
    written("a.dat", EDITED_INPUT + "w: UPPER_WALLS ARG=x AT=1 KAPPA=5\n")
    assert "was edited since" in refusal("COLVAR", *ON_X)


def test_few_printed_digits_are_no_disagreement(rng):
    x = drawn(lambda x: 2000 * (x + 1) ** 2, rng)
    colvar("COLVAR", x.round(2), r_bias=(2000 * (x + 1) ** 2).round(2))
    written("plumed.dat", X + "r: RESTRAINT ARG=x AT=-1 KAPPA=4000\n" + printing("x,r.bias"))
    assert not fes("COLVAR", *ON_X)["assumptions"]


@pytest.fixture
def renamed_in_kcal(tilted):
    """The input prints COLVAR in kcal/mol, and that has been renamed to COLVAR_300K."""
    colvar("COLVAR_300K", tilted, tilt_bias=-2 * tilted / 4.184)
    written("in", "UNITS ENERGY=kcal/mol\n" + X + TILT.replace("-2", "-2/4.184") + printing("x,tilt.bias"))


def test_a_renamed_table_takes_its_unit_from_the_input_with_a_word(renamed_in_kcal):
    assert "is taken to be the table's input" in assert_right(fes("COLVAR_300K", *ON_X))["assumptions"][0]


def test_a_unit_that_contradicts_the_input_is_refused(renamed_in_kcal):
    assert "Leave --units out" in refusal("COLVAR_300K", *ON_X, "--units", "eV")


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("missing", None, "no such file"),
        ("script", "for n in 1 2; do\n", "expected a PLUMED input or log"),
        ("other", "phi: TORSION ATOMS=1,2,3,4\n", "defines none of its columns"),
        ("cut.log", "PLUMED: PLUMED is starting\nPLUMED: Action METAD\n", "Finished setup"),
    ],
)
def test_a_named_input_must_be_one(tilted, name, text, expected):
    colvar("COLVAR", tilted)
    if text:
        written(name, text)
    assert expected in refusal("COLVAR", *ON_X, "--input", name)


def test_a_missing_include_is_an_assumption(tilted):
    colvar("COLVAR", tilted)
    written("in", "INCLUDE FILE=/gone/cvs.dat\n" + TILT + printing("x"))
    assert "is missing" in assert_right(fes("COLVAR", *ON_X))["assumptions"][0]


UNKNOWN_ACTIONS = [name for name, reader in TYPES.items() if reader is UnknownBias and name != "BIAS"]


@pytest.fixture(params=[*UNKNOWN_ACTIONS, "MY_PLUGIN"])
def unknown_action(request, tilted):
    """The name of a bias that pcavars cannot reweight, which has printed b.bias into COLVAR."""
    colvar("COLVAR", tilted, b_bias=-2 * tilted)
    written("in", X + f"b: {request.param} ARG=x\n" + printing("x,b.bias"))
    return request.param


def test_a_bias_that_we_cannot_reweight_is_refused_by_name(unknown_action):
    message = refusal("COLVAR", *ON_X)
    assert unknown_action in message
    assert "--bias-column b.bias" in message
    assert "--keep b" in message


def test_both_cures_for_a_bias_that_we_cannot_reweight_work(unknown_action):
    assert_right(fes("COLVAR", *ON_X, "--bias-column", "b.bias"))
    assert_right(fes("COLVAR", *ON_X, "--keep", "b"), WITH_TILT)


@pytest.mark.parametrize(
    ("column", "expected"),
    [("abf_x_biasforce", "DRR"), ("eds_x_coupling", "EDS"), ("wall_force2", "no bias column"), ("opes_zed", "OPES")],
)
def test_a_bare_table_with_traces_of_a_bias_is_refused(tilted, column, expected):
    assert expected in refusal(colvar("COLVAR", tilted, **{column: tilted**2}), *ON_X)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("w: UPPER_WALLS ARG=d.y AT=1 KAPPA=5", "UPPER_WALLS w in in acted on the run"),
        ("EXTERNAL ARG=x FILE=gone.grid", "--keep EXTERNAL"),
        (f"m: {METAD}", "its file HILLS is missing"),
        ("o: OPES_METAD ARG=x PACE=5 BARRIER=9", "KERNELS"),
        ("a: ABMD ARG=x TO=1 KAPPA=5", "steering"),
        ("e: EXTENDED_LAGRANGIAN ARG=x KAPPA=9 TAU=1 TEMP=900", "TAMD"),
    ],
)
def test_a_bias_that_cannot_be_had_is_named(tilted, line, expected):
    colvar("COLVAR", tilted)
    written("in", f"{X}{line}\n" + printing("x"))
    assert expected in refusal("COLVAR", *ON_X)


@pytest.fixture
def static_and_growing(tilted):
    """COLVAR prints a restraint and a metadynamics."""
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted, m_bias=np.linspace(0, 9, len(tilted)))
    written("in", X + TILT + f"m: {METAD}\n" + printing("x,tilt.bias,m.bias"))


def test_named_columns_never_leave_out_a_growing_bias(static_and_growing):
    assert "--bias-column leaves it out" in refusal("COLVAR", *ON_X, "--bias-column", "tilt.bias")


def test_a_static_bias_that_is_not_named_stays_in_the_result(static_and_growing):
    assert "kept in the result" in fes("COLVAR", *ON_X, "--bias-column", "m.bias")["biases"][0]["rule"]


@pytest.fixture
def own_sum(tilted):
    """COLVAR prints only the sum of two biases, as `all`."""
    lines = X + "w: UPPER_WALLS ARG=d.y AT=1 KAPPA=5\n" + TILT + "all: COMBINE ARG=w.bias,tilt.bias PERIODIC=NO\n"
    colvar("COLVAR", tilted, all=-2 * tilted)
    written("in", lines + printing("x,all"))


def test_a_refusal_points_to_a_sum_of_the_users_own(own_sum):
    assert "If all adds up all biases" in refusal("COLVAR", *ON_X)


def test_a_sum_of_the_users_own_counts_once(own_sum):
    assert_right(fes("COLVAR", *ON_X, "--bias-column", "all"))


FLATTENING = (
    X + "v: CUSTOM ARG=x FUNC=-0.8*(5*(x^2-1)^2+0.75*x) PERIODIC=NO\nb: BIASVALUE ARG=v\n" + printing("x,b.bias")
)
IDLE_WALL = "w: UPPER_WALLS ARG=x AT=9 KAPPA=1\n"
AT_KT_ONE = ["--on", "x", "--temperature", 1]


@pytest.fixture
def in_natural_units(rng):
    """A COLVAR of the input FLATTENING, with its bias in units of kT."""
    x = drawn(lambda x: -0.8 * double_well(x), rng)
    colvar("COLVAR", x, b_bias=-0.8 * double_well(x) / KT)


@pytest.mark.parametrize(("units", "flags"), [("UNITS NATURAL\n", []), ("", ["--units", "natural"])])
def test_natural_units_come_from_the_input_or_the_user(in_natural_units, units, flags):
    written("in", units + FLATTENING)
    result = assert_right(fes("COLVAR", *AT_KT_ONE, *flags), EXACT / KT)
    assert result["unit"] == "natural units"
    assert result["thermal_energy"] == 1


def test_in_natural_units_a_biasvalue_beside_another_bias_may_be_the_potential(in_natural_units):
    written("in", "UNITS NATURAL\n" + FLATTENING + IDLE_WALL)
    assert "the model's own potential" in refusal("COLVAR", *AT_KT_ONE)


def test_in_natural_units_a_named_biasvalue_is_a_bias(in_natural_units):
    written("alone", FLATTENING)
    written("in", "UNITS NATURAL\n" + FLATTENING + IDLE_WALL)
    expected = gap(fes("COLVAR", *AT_KT_ONE, "--input", "alone", "--units", "natural"))
    assert gap(fes("COLVAR", *AT_KT_ONE, "--input", "in", "--bias-column", "b.bias")) == expected


def test_a_table_from_the_driver_takes_the_bias_of_the_table_that_it_read(tilted):
    colvar("OLD", tilted, tilt_bias=-2 * tilted)
    colvar("NEW", tilted)
    written("analysis.dat", "x: READ FILE=OLD VALUES=x\n" + printing("x", "NEW"))
    assert "only analyses" in assert_right(fes("NEW", *ON_X))["assumptions"][0]


def test_a_bare_table_takes_the_bias_beside_it_that_has_its_times(tilted):
    colvar("COLVAR", tilted)
    write_table("BIAS", "time b.bias", np.arange(0, len(tilted), 2), -2 * tilted[::2])
    colvar("OTHER", tilted[::-1], b_bias=tilted)
    write_table("A", "time b.bias", np.arange(500), tilted[:500])
    assert "BIAS is taken to hold" in assert_right(fes("COLVAR", *ON_X))["assumptions"][2]


@pytest.fixture
def renamed_without_tilt(tilted):
    """A renamed table, which prints only one of the two biases of its input."""
    colvar("renamed", tilted, w_bias=0 * tilted)
    written("in", X + TILT + IDLE_WALL + printing("x,w.bias"))


def test_a_like_input_with_a_bias_that_the_table_lacks_is_not_passed_over(renamed_without_tilt):
    assert "RESTRAINT tilt in in" in refusal("renamed", *ON_X)


def test_a_like_input_holds_once_it_is_named(renamed_without_tilt):
    assert_right(fes("renamed", *ON_X, "--input", "in"))


def test_a_like_input_holds_once_its_unprinted_bias_is_kept(renamed_without_tilt):
    assert_right(fes("renamed", *ON_X, "--keep", "tilt"), WITH_TILT)


def test_a_like_input_holds_for_a_table_that_was_cut_from_its_own(renamed_without_tilt, tilted):
    colvar("COLVAR", np.tile(tilted, 2), w_bias=np.zeros(2 * len(tilted)))
    assert_right(fes("renamed", *ON_X))


@pytest.fixture
def frozen_analysis(tilted):
    """NEW is the table of an analysis that reads COLVAR and repeats its metadynamics, on a clock of its own."""
    write_table("NEW", "time x m.bias", 7.0 * np.arange(len(tilted)), tilted, 0 * tilted)
    frozen = f"m: {METAD.replace('HEIGHT=1', 'HEIGHT=0')}\n"
    written("analysis.dat", "x: READ FILE=COLVAR VALUES=x IGNORE_TIME\n" + frozen + printing("x,m.bias", "NEW"))


def test_a_frozen_analysis_does_not_hide_the_first_runs_other_biases(frozen_analysis, tilted):
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted)
    written("in", X + TILT + f"n: {METAD}\n" + printing("x,tilt.bias"))
    assert_right(fes("NEW", *ON_X))


def test_an_analysis_is_refused_if_no_table_has_a_bias_of_the_first_run(frozen_analysis, tilted):
    colvar("COLVAR", tilted)
    written("in", X + TILT + f"n: {METAD}\n" + printing("x"))
    assert "--input in" in refusal("NEW", *ON_X)


@pytest.mark.parametrize(
    "text", ["__import__(x)", "x.real", "(lambda:1)()", "x[0]", "x**", pytest.param("1" + "+1" * 100_000, id="huge")]
)
def test_a_formula_is_never_run_as_python(text):
    with pytest.raises(formulas.FormulaError):
        formulas.evaluate(text, {"x": 1.0})


def test_a_formula_may_use_a_keyword_of_python_as_a_name():
    assert formulas.evaluate("-lambda^2+2^-1", {"lambda": 3.0}) == -8.5


@given(
    st.lists(st.lists(st.integers(-9, 9).map(str), min_size=1, max_size=3), min_size=1, max_size=5),
    st.sampled_from([" ", ","]),
)
def test_each_replica_gets_its_own_list(values, separator):
    lists = separator.join("{" + ",".join(numbers) + "}" for numbers in values)
    line = f"r: RESTRAINT AT=@replicas:{{ {lists} }} ARG=x"
    assert replica_count(line) == len(values)
    assert [keyword(for_replica(line, n), "AT").split(",") for n in range(len(values))] == values
