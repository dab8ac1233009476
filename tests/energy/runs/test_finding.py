"""Which input or log describes a table, and what happens where it does not fit."""

import json
from pathlib import Path

import numpy as np
import pytest
from biased import EXACT, METAD, SIDES, X, assert_right, colvar, drawn, fes, gap, printing, refusal, remove, written
from helpers import cli, write_table
from hypothesis import given
from hypothesis import strategies as st
from langevin import KT, difference, double_well

from pcavars.energy.biases.types import TYPES
from pcavars.io.formats.language import formulas
from pcavars.io.formats.language.plumed_input import for_replica, keyword, replica_count

ON_X = ["--on", "x", "--temperature", 300]
TILT = "tilt: RESTRAINT ARG=x AT=0 SLOPE=-2\n"


@pytest.fixture
def tilted(rng):
    return drawn(lambda x: -2 * x, rng)


def test_an_unprinted_bias_is_computed_and_listed_everywhere(tilted):
    colvar("COLVAR", tilted), written("plumed.dat", X + TILT + printing("x"))
    result = assert_right(fes("COLVAR", *ON_X))
    (bias,) = result["biases"]
    assert (bias["label"], bias["action"], bias["source"], result["assumptions"]) == (
        "tilt",
        "RESTRAINT",
        "plumed.dat",
        [],
    )
    text = cli("fes", "COLVAR", *ON_X, "--html", "page.html").out
    assert all(
        "tilt: RESTRAINT (restraint), learnt from plumed.dat" in own for own in (text, Path("page.html").read_text())
    )
    assert_right(fes("COLVAR", *ON_X, "--keep", "tilt"), difference(extra=lambda x: -2 * x))
    assert "the biases of the run are: tilt" in refusal("COLVAR", *ON_X, "--keep", "wall")


def test_a_bare_table_lists_each_guess(tilted):
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted)
    sentences = assert_right(fes("COLVAR", *ON_X))["assumptions"]
    assert [word in own for word, own in zip(["--input", "kJ/mol", "a restraint"], sentences, strict=True)] == [
        True
    ] * 3
    text = cli("fes", "COLVAR", *ON_X, "--html", "page.html").out
    assert all("tilt.bias is taken for a restraint" in own for own in (text, Path("page.html").read_text()))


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
    colvar("COLVAR", tilted), colvar("plain/COLVAR", drawn(lambda x: 0, rng))
    written("plumed.dat", X + TILT + printing("x"))
    assert not assert_right(fes("plain/COLVAR", *ON_X))["biases"]


def test_inputs_that_disagree_need_a_choice(tilted):
    colvar("COLVAR", tilted), written("a.dat", X + TILT + printing("x")), written("b.dat", X + printing("x"))
    assert "a.dat, b.dat each print" in refusal("COLVAR", *ON_X)
    assert_right(fes("COLVAR", *ON_X, "--input", "a.dat"))
    written("b.dat", X + TILT.replace("-2", "@replicas:5,-2") + printing("x"))
    assert "COLVAR.3" in refusal("COLVAR", *ON_X, "--input", "b.dat")


def test_the_printed_energy_picks_the_input_and_exposes_an_edited_one(tilted):
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted)
    lines = X + TILT + printing("x,tilt.bias")
    written("a.dat", lines.replace("-2", "-3")), written("b.dat", lines)
    assert fes("COLVAR", *ON_X)["biases"][0]["source"] == "b.dat"
    assert "was edited since" in refusal("COLVAR", *ON_X, "--input", "a.dat")
    remove("b.dat")
    outcome = cli("fes", "COLVAR", *ON_X, *SIDES, "--json")
    assert "was edited since" in outcome.err and assert_right(json.loads(outcome.out))["assumptions"]
    written("a.dat", lines.replace("-2", "-3") + "w: UPPER_WALLS ARG=x AT=1 KAPPA=5\n")
    assert "was edited since" in refusal("COLVAR", *ON_X)


def test_few_printed_digits_are_no_disagreement(rng):
    x = drawn(lambda x: 2000 * (x + 1) ** 2, rng)
    colvar("COLVAR", x.round(2), r_bias=(2000 * (x + 1) ** 2).round(2))
    written("plumed.dat", X + "r: RESTRAINT ARG=x AT=-1 KAPPA=4000\n" + printing("x,r.bias"))
    assert not fes("COLVAR", *ON_X)["assumptions"]


def test_a_renamed_table_takes_its_unit_from_the_input_with_a_word(tilted):
    colvar("COLVAR_300K", tilted, tilt_bias=-2 * tilted / 4.184)
    written("in", "UNITS ENERGY=kcal/mol\n" + X + TILT.replace("-2", "-2/4.184") + printing("x,tilt.bias"))
    assert "is taken to be the table's input" in assert_right(fes("COLVAR_300K", *ON_X))["assumptions"][0]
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
    colvar("COLVAR", tilted), written("in", "INCLUDE FILE=/gone/cvs.dat\n" + TILT + printing("x"))
    assert "is missing" in assert_right(fes("COLVAR", *ON_X))["assumptions"][0]


@pytest.mark.parametrize(
    "action", [name for name, kind in TYPES.items() if kind.__name__ == "Unknown" and name != "BIAS"] + ["MY_PLUGIN"]
)
def test_a_bias_that_we_cannot_reweight_is_refused_by_name(tilted, action):
    colvar("COLVAR", tilted, b_bias=-2 * tilted), written("in", X + f"b: {action} ARG=x\n" + printing("x,b.bias"))
    assert all(word in refusal("COLVAR", *ON_X) for word in (action, "--bias-column b.bias", "--keep b"))
    assert_right(fes("COLVAR", *ON_X, "--bias-column", "b.bias"))
    assert_right(fes("COLVAR", *ON_X, "--keep", "b"), difference(extra=lambda x: -2 * x))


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
    colvar("COLVAR", tilted), written("in", f"{X}{line}\n" + printing("x"))
    assert expected in refusal("COLVAR", *ON_X)


def test_named_columns_leave_out_a_static_bias_and_never_a_growing_one(tilted):
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted, m_bias=np.linspace(0, 9, len(tilted)))
    written("in", X + TILT + f"m: {METAD}\n" + printing("x,tilt.bias,m.bias"))
    assert "--bias-column leaves it out" in refusal("COLVAR", *ON_X, "--bias-column", "tilt.bias")
    assert "kept in the result" in fes("COLVAR", *ON_X, "--bias-column", "m.bias")["biases"][0]["rule"]


def test_a_sum_of_the_users_own_counts_once(tilted):
    lines = X + "w: UPPER_WALLS ARG=d.y AT=1 KAPPA=5\n" + TILT + "all: COMBINE ARG=w.bias,tilt.bias PERIODIC=NO\n"
    colvar("COLVAR", tilted, all=-2 * tilted), written("in", lines + printing("x,all"))
    assert "If all adds up all biases" in refusal("COLVAR", *ON_X)
    assert_right(fes("COLVAR", *ON_X, "--bias-column", "all"))


def test_natural_units(rng):
    x = drawn(lambda x: -0.8 * double_well(x), rng)
    colvar("COLVAR", x, b_bias=-0.8 * double_well(x) / KT)
    lines = (
        X + "v: CUSTOM ARG=x FUNC=-0.8*(5*(x^2-1)^2+0.75*x) PERIODIC=NO\nb: BIASVALUE ARG=v\n" + printing("x,b.bias")
    )
    for units, flags in (("UNITS NATURAL\n", []), ("", ["--units", "natural"])):
        written("in", units + lines)
        result = assert_right(fes("COLVAR", "--on", "x", "--temperature", 1, *flags), EXACT / KT)
        assert (result["unit"], result["thermal_energy"]) == ("natural units", 1)
    written("in", "UNITS NATURAL\n" + lines + "w: UPPER_WALLS ARG=x AT=9 KAPPA=1\n")
    assert "the model's own potential" in refusal("COLVAR", "--on", "x", "--temperature", 1)
    assert gap(fes("COLVAR", "--on", "x", "--temperature", 1, "--bias-column", "b.bias")) == gap(result)


def test_a_table_from_the_driver_takes_the_bias_of_the_table_that_it_read(tilted):
    colvar("OLD", tilted, tilt_bias=-2 * tilted), colvar("NEW", tilted)
    written("analysis.dat", "x: READ FILE=OLD VALUES=x\n" + printing("x", "NEW"))
    assert "only analyses" in assert_right(fes("NEW", *ON_X))["assumptions"][0]


def test_a_bare_table_takes_the_bias_beside_it_that_has_its_times(tilted):
    colvar("COLVAR", tilted), write_table("BIAS", "time b.bias", np.arange(0, len(tilted), 2), -2 * tilted[::2])
    colvar("OTHER", tilted[::-1], b_bias=tilted), write_table("A", "time b.bias", np.arange(500), tilted[:500])
    assert "BIAS is taken to hold" in assert_right(fes("COLVAR", *ON_X))["assumptions"][2]


def test_a_like_input_with_a_bias_that_the_table_lacks_is_not_passed_over(tilted):
    idle = "w: UPPER_WALLS ARG=x AT=9 KAPPA=1\n"
    colvar("renamed", tilted, w_bias=0 * tilted), written("in", X + TILT + idle + printing("x,w.bias"))
    assert "RESTRAINT tilt in in" in refusal("renamed", *ON_X)
    assert_right(fes("renamed", *ON_X, "--input", "in"))
    assert_right(fes("renamed", *ON_X, "--keep", "tilt"), difference(extra=lambda x: -2 * x))
    colvar("COLVAR", np.tile(tilted, 2), w_bias=np.zeros(2 * len(tilted)))  # of which it is the start
    assert_right(fes("renamed", *ON_X))


def test_a_frozen_analysis_does_not_hide_the_first_runs_other_biases(tilted):
    write_table("NEW", "time x m.bias", 7.0 * np.arange(len(tilted)), tilted, 0 * tilted)
    frozen = f"m: {METAD.replace('HEIGHT=1', 'HEIGHT=0')}\n"
    written("analysis.dat", "x: READ FILE=COLVAR VALUES=x IGNORE_TIME\n" + frozen + printing("x,m.bias", "NEW"))
    colvar("COLVAR", tilted, tilt_bias=-2 * tilted), written("in", X + TILT + f"n: {METAD}\n" + printing("x,tilt.bias"))
    assert_right(fes("NEW", *ON_X))
    colvar("COLVAR", tilted), written("in", X + TILT + f"n: {METAD}\n" + printing("x"))
    assert "--input in" in refusal("NEW", *ON_X)


def test_a_formula_is_never_run_as_python():
    for text in ("__import__(x)", "x.real", "(lambda:1)()", "x[0]", "x**", "1" + "+1" * 100_000):
        with pytest.raises(formulas.FormulaError):
            formulas.evaluate(text, {"x": 1.0})
    assert formulas.evaluate("-lambda^2+2^-1", {"lambda": 3.0}) == -8.5


@given(
    st.lists(st.lists(st.integers(-9, 9).map(str), min_size=1, max_size=3), min_size=1, max_size=5),
    st.sampled_from([" ", ","]),
)
def test_each_replica_gets_its_own_list(values, separator):
    line = f"r: RESTRAINT AT=@replicas:{{ {separator.join('{' + ','.join(own) + '}' for own in values)} }} ARG=x"
    assert replica_count(line) == len(values)
    assert [keyword(for_replica(line, n), "AT").split(",") for n in range(len(values))] == values
