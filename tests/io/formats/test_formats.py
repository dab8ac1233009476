"""Round trips through the formats that we write, and the limits of what is read."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    refused,
    saved,
)
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pcavars import PcavarsError, PcavarsWarning
from pcavars.io.atoms import atom_table
from pcavars.io.formats import text
from pcavars.io.formats.modes import gromacs, nmd
from pcavars.io.formats.structures import hybrid36
from pcavars.io.formats.structures.reference_pdb import Frame, format_frames, read_frames
from pcavars.io.formats.tables.colvar import format_colvar, read_colvar

in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
words = st.text("ABCXYZ123'", min_size=1, max_size=4)
finite = st.floats(-1e9, 1e9)


def decimals(low, high, places):
    return st.integers(low, high).map(lambda n: n / 10**places)


@st.composite
def reference_frames(draw):
    count = draw(st.integers(0, 5))

    def column(elements):
        return np.array(draw(st.lists(elements, min_size=count, max_size=count)))

    atoms = atom_table(
        column(st.integers(0, 87_440_030)),
        name=column(words),
        resname=column(words),
        resid=column(st.integers(-999, 2_436_111)),
        chain=column(st.sampled_from(["", "A"])),
        icode=column(st.sampled_from(["", "B"])),
        segid=column(words),
        element=column(st.sampled_from(["", "C", "FE"])),
        hetero=column(st.booleans()),
    )
    coordinate = decimals(-999_999, 9_999_999, 3) | decimals(-999_999, 999_999, 5) | decimals(0, 9_999_999, 7)
    positions = 0.1 * np.column_stack([column(coordinate) for _ in range(3)])
    weight = decimals(0, 99_999, 2) | decimals(0, 99_999, 4)
    values = draw(st.dictionaries(st.sampled_from(["d", "t.x"]), st.lists(finite, min_size=1, max_size=3).map(tuple)))
    remarks = draw(st.lists(st.sampled_from(["made  by hand", "source=notebook", "é"]), max_size=2))
    kind = draw(st.sampled_from(["OPTIMAL", "SIMPLE", "DIRECTION"]))
    return Frame(
        atoms, positions, column(weight), column(weight), kind, values, tuple(values), tuple(remarks), ("TITLE     x",)
    )


@in_one_folder
@given(st.lists(reference_frames(), min_size=1, max_size=3))
def test_reference_frames_round_trip(frames):
    found, _ = read_frames(saved("ref.pdb", "".join(format_frames(frames))))
    for before, after in zip(frames, found, strict=True):
        for name in ("atoms", "positions", "occupancy", "beta"):
            assert np.array_equal(getattr(before, name), getattr(after, name)), name
        for name in ("type", "values", "listed", "remarks", "headers"):
            assert getattr(before, name) == getattr(after, name)


@given(st.integers(-9999, 87_440_031))
def test_hybrid_36_round_trips(number):
    assert hybrid36.decode(hybrid36.encode(number, 5), 5) == number


@pytest.mark.parametrize(
    ("number", "written"), [(99_999, "99999"), (100_000, "A0000"), (43_770_015, "ZZZZZ"), (43_770_016, "a0000")]
)
def test_hybrid_36_goes_from_digits_to_capitals_to_lower_case(number, written):
    assert hybrid36.encode(number, 5) == written


def test_every_field_keeps_its_columns():
    atoms = atom_table([99_999], name="HD11", resname="LEU", resid=10_000, chain="A")
    frame = Frame(atoms, np.full((1, 3), -10.0123), np.array([12.011]), np.array([100.25]))
    assert next(format_frames([frame])) == "ATOM  A0000 HD11 LEU AA000    -100.123-100.123-100.12312.011100.25\n"


def test_a_coordinate_that_outgrows_its_columns_is_refused():
    frame = Frame(atom_table([0], name="CA"), np.full((1, 3), 1e9), np.ones(1), np.ones(1))
    with pytest.raises(PcavarsError, match="does not fit"):
        list(format_frames([frame]))


rows_of_six = arrays(float, st.tuples(st.integers(1, 4), st.just(6)), elements=decimals(-99_999, 99_999, 5))


@in_one_folder
@given(rows_of_six)
def test_tables_round_trip(rows):
    path = saved("COLVAR", "".join(format_colvar("abcdef", [rows])))
    assert np.array_equal(read_colvar(path).values, rows)


@in_one_folder
@given(rows_of_six)
def test_nmd_files_round_trip(rows):
    modes = nmd.Nmd("n", atom_table([0, 1], chain="A"), rows[0].reshape(2, 3), rows, rows[:, 0])
    found = nmd.read_nmd(saved("m.nmd", "".join(nmd.format_nmd(modes))))
    for name in modes._fields:
        assert np.array_equal(getattr(found, name), getattr(modes, name)), name


@in_one_folder
@given(rows_of_six)
def test_gromacs_eigenvectors_round_trip(rows):
    single = rows.astype(np.float32).astype(float)
    structures = single.reshape(-1, 2, 3)
    modes = gromacs.Eigenvectors(structures[0], "mass", structures[-1], True, structures, single[:, 1])
    gromacs.write_eigenvectors(Path("v.trr"), modes)
    found = gromacs.read_eigenvectors("v.trr")
    for name in modes._fields:
        assert np.array_equal(getattr(found, name), getattr(modes, name)), name


def test_collapsed_columns_with_two_readings_are_refused():
    message = refused("check", saved("ref.pdb", "ATOM 1 CA ALA 1 12 3 4 1 1\nEND\n"))
    assert "line 1" in message
    assert "columns" in message


COLVAR_HEADER = "#! FIELDS time a t\n#! SET min_t -pi\n#! SET max_t pi\n"
KILLED_TWICE = (
    f"{COLVAR_HEADER}0 1.00 0.10\n1 2.00 0.20\n2 9.00 0.90\n3 9.{COLVAR_HEADER}2 3.00 0.30\n3 4.00 0.40\n4 5.00 0.5"
)


def test_a_colvar_is_read_through_a_restart_and_cut_lines():
    assert read_colvar(saved("COLVAR", KILLED_TWICE)).column("a").tolist() == [1, 2, 3, 4]


def test_a_colvars_bounds_give_its_periods():
    assert read_colvar(saved("COLVAR", KILLED_TWICE)).periods.tolist() == [0, 0, 2 * np.pi]


@pytest.mark.parametrize("expected", ["line 7: dropped", "line 12: dropped", "dropped 1 row"])
def test_each_row_that_is_dropped_from_a_colvar_gets_a_warning(expected):
    with pytest.warns(PcavarsWarning, match=expected):
        read_colvar(saved("COLVAR", KILLED_TWICE))


@pytest.mark.parametrize(
    ("body", "expected"),
    [("0 1 2\n1 2\n2 3 4\n", "line 5: expected 3 columns"), ("0 1,5 2\n", "decimals with a point")],
)
def test_a_bad_row_of_a_colvar_is_refused(body, expected):
    with pytest.raises(PcavarsError, match=expected):
        read_colvar(saved("COLVAR", COLVAR_HEADER + body))


def test_an_oversized_file_is_refused_unread():
    with open("huge.pdb", "wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    assert "the limit" in refused("check", "huge.pdb")


def test_a_file_that_unpacks_to_oversized_text_is_refused(monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1 << 20)
    assert "the limit" in refused("check", saved("bomb.pdb.gz", gzip.compress(b"REMARK\n" * (1 << 20))))


def test_a_compressed_reference_with_bare_returns_is_described_by_a_verb():
    _, quirks = read_frames(saved("ref.pdb.gz", gzip.compress(b"REMARK a=1\rEND\r")))
    assert [quirk.text for quirk in quirks] == ["is compressed"]
