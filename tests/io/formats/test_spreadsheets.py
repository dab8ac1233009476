"""Tables as spreadsheets and people save them. The writers here owe nothing to the package."""

import csv
import io
import json
import warnings

import numpy as np
import pandas
import pytest
from helpers import cli, saved
from hypothesis import given, settings
from hypothesis import strategies as st

from pcavars import PcavarsError, PcavarsWarning
from pcavars.energy.records.columns import variable_columns
from pcavars.io.formats.tables.colvar import read_colvar

NAMES = ("time", "x", "b.bias")
ROWS = [[0, 0.5, -1.25], [1, 1500.5, 2], [2, -0.25, 3e-9]]
BODY = "0,0.5,-1.25\n1,1500.5,2\n2,-0.25,3e-9\n"


def quietly_read(content, name="table.csv"):
    with warnings.catch_warnings(action="error"):
        return read_colvar(saved(name, content))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 1 << 30),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    title=st.sampled_from([[], [["Run 3, at 300 K", "", ""], []], [["Temperature", "300"]], [["a", "b", "c", "d"]]]),
    style=st.sampled_from([str, str.upper, str.title]),
    units=st.sampled_from([None, ["-", "-", "-"], ["picoseconds", "nm", "kJ/mol"], ["[ps]", "", "(kJ mol-1)"]]),
    remarks=st.sampled_from([None, 0, 1, 3]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    declared=st.booleans(),
)
def test_any_mixture_of_forms_gives_the_numbers(
    seed, separator, mark, title, style, units, remarks, quoting, encoding, ending, declared
):
    rng = np.random.default_rng(seed)
    count = rng.choice([2, 7, 230])
    values = np.column_stack([np.arange(count), rng.normal(size=(count, 2)) * 10.0 ** rng.integers(-8, 6, 2)])
    headings = [list(map(style, NAMES))]
    remark_headings = [style("note")]
    if units:
        headings.append(list(units))
        remark_headings.append("")
    rows = [[repr(value).replace(".", mark) for value in row] for row in values.tolist()]
    if remarks is not None:
        notes = rng.choice(["", "ok", 'a "bad"; odd, one', "two\nlines", "café #2"], count).tolist()
        for row, note in zip(headings + rows, remark_headings + notes, strict=True):
            row.insert(remarks, note)
    text = io.StringIO()
    if declared:
        text.write(f"sep={separator}\n")
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(title + headings + rows)
    table = quietly_read(text.getvalue().replace("\n", ending).encode(encoding))
    assert table.names == NAMES
    assert np.array_equal(table.values, values)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(0, 80), st.text('0123456789.,;"\n #-ex', min_size=1, max_size=3))
def test_a_mistyped_table_is_read_or_refused_by_name(place, noise):
    text = "Run 3\ntime,x,b.bias\nps,nm,kJ/mol\n" + BODY
    try:
        with warnings.catch_warnings(action="ignore", category=PcavarsWarning):
            table = read_colvar(saved("table.csv", text[:place] + noise + text[place:]))
    except PcavarsError as error:
        assert "table.csv" in str(error)
    else:
        assert table.values.shape[1] == len(table.names)
        assert 2 <= len(table.values) <= 4


@pytest.mark.parametrize(
    "text",
    [
        "# time,x,b.bias\n" + BODY,
        "# made by hand, on Monday\ntime, x, b.bias,\n" + BODY.replace("\n", ",\n,,,\n").replace(",", ", "),
        "Time (ps),x [nm],b.bias(kJ/mol)\n" + BODY,
        "time,x,b.bias\n" + BODY.replace("\n1,", "\ntime,x,b.bias\n1,"),
        "time,x,b.bias\n" + BODY.replace("1500.5", '"1,500.5"'),
        "time;x;b.bias\n0;0,5;-1,25\n1;1.500,5;2\n2;-0,25;3E-09",
        "time;x;b.bias;day\n0;0,5;-1,25;01.02.2024\n1;1\u00a0500,5;2;01.02.2024\n2;\u22120,25;3e-9;2024-02-02\n",
        "time,x,b.bias\nfs,nm,kJ/mol\n0,0.5,-1.25\n1000,1500.5,2\n2000,-0.25,3e-9\n",
        pandas.DataFrame(ROWS, columns=NAMES).to_csv(),
    ],
)
def test_further_forms_give_the_numbers(text):
    table = quietly_read(text)
    assert table.names == NAMES
    assert table.values.tolist() == ROWS


def long_rows():
    """Return rows for several batches, with a remark that spans the border between the first two."""
    rows = [f"{n};{n},5" for n in range(13_000)]
    rows[4095] += ';"a remark\non two lines"'
    return rows


def test_a_long_table_keeps_its_rows_between_batches():
    table = quietly_read("time;x;note\n" + "\n".join(long_rows()))
    assert np.array_equal(table.values, np.arange(13_000)[:, None] + [0, 0.5])


def test_a_long_table_keeps_its_line_numbers_between_batches():
    rows = long_rows()
    rows[12_900] = "12900;1.5"
    with pytest.raises(PcavarsError, match="line 12903: expected a number with a decimal comma"):
        read_colvar(saved("table.csv", "time;x;note\n" + "\n".join(rows)))


def test_excels_unicode_text_is_read():
    text = ("time,x,b.bias\n" + BODY).replace(",", "\t")
    assert quietly_read(text.encode("utf-16"), "table.txt").values.tolist() == ROWS


def test_a_column_whose_numbers_start_late_is_kept_and_late_remarks_are_not():
    table = quietly_read("time,late,note\n" + "".join(f"{n},,\n" for n in range(300)) + "300,7,done\n")
    assert table.names == ("time", "late")
    assert np.nansum(table.column("late")) == 7


def test_labels_keep_their_capitals_and_are_found_without_them():
    table = quietly_read("Time,RMSD,d,D\n0,1,2,3\n")
    assert table.names == ("time", "RMSD", "d", "D")
    assert [table.column(name)[0] for name in ("Time", "rmsd", "d", "D")] == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time;x\n0;1,234\n1;2,345\n", "line 2: '1,234' can have decimals or thousands"),
        ("time;x\n0;0,5\n1;1.234\n", "line 3: '1.234' can have decimals or thousands"),
        ("time;x\n0;0,5\n1;0.5\n", "line 3: expected a number with a decimal comma"),
        ("time,x\n0,0,5\n1,1,5\n", "Decimal commas need semicolons"),
        ("time,x,note\n0,0.5,a\n1,1,500.5,b\n2,0.5,c\n", "line 3: expected 3 columns, found 4"),
        ("time,x\n0,oops\n1,0.5\n2,0.7\n", "line 2: expected a number under 'x'"),
        ("time,x\n0,0.5 nm\n1,0.7 nm\n", "line 2: expected a number under 'x'"),
        ("time,x,b.bias\n0,0.5,low\n1,0.7,high\n", "line 2: expected a number under 'b.bias'"),
        ("time,x\n0,0.5\n1,0.7\nmean,0.6\n", "line 4: expected a number under 'time'"),
        ('time,x,note\n0,0.5,"open\n1,0.7,a\n2,0.8,b\n', "line 2: a quotation mark is left open"),
        ("first,second\nx,y\n0.5,0.7\n", "lines 1 and 2 can each be the names"),
        ("0,0.5\n1,0.7\n", "line 1: expected a row above"),
        ("time,x\x1b[0m\n0,1\n", "control characters"),
        ("time,x,x\n0,1,2\n", "found x twice"),
        ("time,x,b.bias\nps,nm,kT\n" + BODY, "as the unit of b.bias"),
        ("time,a.bias,b.bias\nps,eV,kJ/mol\n" + BODY, "one unit for all biases"),
    ],
)
def test_a_table_that_allows_two_readings_or_none_is_refused(text, words):
    with pytest.raises(PcavarsError) as caught:
        read_colvar(saved("table.csv", text))
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("header", "unit", "flags"),
    [
        ("time,x,b.bias\nps,nm,kcal/mol", 4.184, ["--on", "x"]),
        ("Time,X,b.Bias", 1, ["--on", "x"]),
        ("TIME,X,B.BIAS", 1, ["--on", "X", "--bias-column", "B.BIAS"]),
        ("time,x,V\nps,nm,kcal/mol", 4.184, ["--on", "x", "--bias-column", "V"]),
    ],
)
def test_the_free_energy_heeds_units_and_ignores_capitals(rng, header, unit, flags):
    """The frames are uniform, so a bias of 3 x kJ/mol means that the free energy falls by 3 between the halves."""
    x = rng.permutation(np.linspace(-1, 1, 2000))
    np.savetxt("t.csv", np.column_stack([np.arange(2000), x, 3 * x / unit]), delimiter=",", header=header, comments="")
    states = [f"--state={name}:{flags[1]}={span}" for name, span in (("left", ":0"), ("right", "0:"))]
    result = json.loads(cli("fes", "t.csv", *flags, *states, "--temperature", 300, "--json").out)
    assert result["states"][1]["free_energy"] - result["states"][0]["free_energy"] == pytest.approx(-3, abs=0.01)


@pytest.mark.parametrize(
    "header",
    [
        *(f"time,x,b.bias{unit}" for unit in (" / kcal/mol", "/kcal mol-1", " in kcal/mol", "_kcal_mol", " kcal")),
        "time / ps,x / nm,b.bias / (kcal/mol)",
        "ps,nm,kcal/mol\ntime,x,b.bias",
        ",,kcal/mol\nRun 3\ntime,x,b.bias",
        ",x,b.bias\n,nm,kcal/mol\ntime,,",
    ],
)
def test_a_unit_counts_wherever_the_headings_give_it(header):
    table = quietly_read(f"{header}\n{BODY}")
    assert table.names == (*NAMES, "energy_unit")
    assert table.values.tolist() == [[*row, 4.184] for row in ROWS]


def test_a_title_that_may_give_the_unit_gets_a_warning():
    with pytest.warns(PcavarsWarning, match="line 1: skipped a title that mentions kcal"):
        read_colvar(saved("table.csv", "Energies in kcal/mol\ntime,x,b.bias\n" + BODY))


def test_a_whole_title_finds_its_column_and_a_copy_keeps_its_own():
    table = quietly_read("time,time_ns,x / nm,d_a\n1000,1,2,3\n")
    assert [table.column(name)[0] for name in ("time", "time_ns", "x", "x_/_nm", "d_a")] == [1000, 1, 2, 2, 3]
    assert variable_columns(table.names) == ("x", "d_a")


def test_a_time_in_ns_is_converted_to_ps():
    assert quietly_read("time_ns,x\n1,2\n").times.tolist() == [1000]


@pytest.mark.parametrize("title", ["Unnamed: 0", "Frame", "frame no.", "Step", "index", "time_ns", "time / s"])
def test_a_column_that_counts_rows_is_no_variable(title):
    assert variable_columns(quietly_read(f"{title},x,b.bias\n{BODY}").names) == ("x",)


def test_a_plumed_label_that_sounds_like_a_counter_is_a_variable():
    assert variable_columns(("time", "step")) == ("step",)  # PLUMED's labels are the user's choice


def test_side_notes_and_comments_are_left_out():
    text = "time,x,b.bias,,\n0,0.5,-1.25,,T =\n1,1500.5,2,,300\n#1.5,7,7,,\n2,-0.25,3e-9,,\n,,,,done\n"
    table = quietly_read(text)
    assert table.names == NAMES
    assert table.values.tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"time,x,b.bias\n{BODY},,\n,1500.75,0.75\n", "line 6: expected a number under 'time', found none. Delete"),
        (f"time,x,b.bias\n{BODY}nan,1500.75,0.75\n", "line 5: expected a number under 'time'"),
        (f"Frame,x,b.bias\n{BODY},1500.75,0.75\n", "line 5: expected a number under 'Frame'"),
        (f",x,b.bias\n{BODY}Total,1500.75,0.75\n", "line 5: expected a number under the index"),
        ("note,time,x\nok,0,0.5\n#1 check,1,0.7\nok,2,0.8\n", "line 3: '#1 check' can be the remark of a frame"),
        ("time,x,\n0,0.5,300\n1,0.7,\n2,0.8,\n", "line 1: column 3 holds numbers and has no name"),
        ("time,x,b.bias / Eh\n" + BODY, "as the unit of b.bias"),
        ("ps,nm,eV\ntime,x,b.bias\nps,nm,kJ/mol\n" + BODY, "lines 1 and 3 can each be the units"),
    ],
)
def test_a_row_or_a_heading_of_doubtful_meaning_is_refused(text, words):
    with pytest.raises(PcavarsError) as caught:
        read_colvar(saved("table.csv", text))
    assert words in str(caught.value)


def test_a_comment_inside_the_only_row_is_no_header():
    with pytest.raises(PcavarsError, match="expected a row above"):
        read_colvar(saved("table.csv", '1;"\n#x'))
