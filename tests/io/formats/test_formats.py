"""Round trips, files as people save them, and damaged files, for every format that we read."""

import gzip
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    atom_lines,
    attempt,
    cli,
    helix,
    reference_text,
    refused,
    saved,
    write_colvar,
    write_xtc,
    write_xyz,
)
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from samples import cif_text, cpptraj_text

import pcavars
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


def test_every_field_keeps_its_columns():
    assert [hybrid36.encode(n, 5) for n in (99_999, 100_000, 43_770_015, 43_770_016)] == [
        "99999",
        "A0000",
        "ZZZZZ",
        "a0000",
    ]
    atoms = atom_table([99_999], name="HD11", resname="LEU", resid=10_000, chain="A")
    frame = Frame(atoms, np.full((1, 3), -10.0123), np.array([12.011]), np.array([100.25]))
    assert next(format_frames([frame])) == "ATOM  A0000 HD11 LEU AA000    -100.123-100.123-100.12312.011100.25\n"
    with pytest.raises(PcavarsError, match="does not fit"):
        list(format_frames([Frame(atoms, np.full((1, 3), 1e9), np.ones(1), np.ones(1))]))


@in_one_folder
@given(arrays(float, st.tuples(st.integers(1, 4), st.just(6)), elements=decimals(-99_999, 99_999, 5)))
def test_tables_nmd_and_trr_round_trip(rows):
    assert np.array_equal(read_colvar(saved("COLVAR", "".join(format_colvar("abcdef", [rows])))).values, rows)
    atoms = atom_table([0, 1], chain="A")
    modes = nmd.read_nmd(
        saved("m.nmd", "".join(nmd.format_nmd(nmd.Nmd("n", atoms, rows[0].reshape(2, 3), rows, rows[:, 0]))))
    )
    assert all(map(np.array_equal, modes[1:], (atoms, rows[0].reshape(2, 3), rows, rows[:, 0])))
    single = rows.astype(np.float32).astype(float)
    vectors = gromacs.Eigenvectors(
        single[0].reshape(2, 3), "mass", single[-1].reshape(2, 3), True, single.reshape(-1, 2, 3), single[:, 1]
    )
    gromacs.write_eigenvectors(Path("v.trr"), vectors)
    assert all(map(np.array_equal, gromacs.read_eigenvectors("v.trr"), vectors))


@pytest.fixture
def readers(frames):
    """For each format a clean file, and the command that reads it and prints a result."""
    frames = frames.round(4)
    top, run = saved("top.pdb", atom_lines(frames[0], chain="A")), write_xtc("run.xtc", frames[:8])
    cli("build", top, run, "-o", "m")
    model = pcavars.load("m")
    for name in ("modes.nmd", "modes.trr"):
        cli("convert", "m", "-o", name)
    MDAnalysis.Universe(top).atoms.write("top.gro")
    np.savetxt("vectors.txt", model.components), np.save("mean.npy", model.origin)
    saved(
        "args.pdb", "REMARK ARG=a,b\nREMARK a=1 b=2\nEND\nREMARK TYPE=DIRECTION\nREMARK ARG=a,b\nREMARK a=3 b=4\nEND\n"
    )
    importing = ["convert", "{}", "--topology", top, "-o", "made.npz", "--force"]
    building = ["-o", "made", "--force"]
    return {
        "reference": (saved("ref.pdb", reference_text(helix(12), frames[1:3])), ["project", "{}", run]),
        "arguments": (Path("args.pdb"), ["project", "{}", write_colvar("COLVAR", "ab", frames[:5, 0, :2])]),
        "colvar": (Path("COLVAR"), ["project", "args.pdb", "{}"]),
        "xyz": (write_xyz("run.xyz", 10 * frames[:2], "50 50 50"), ["project", "m", "{}"]),
        "pdb": (saved("run.pdb", atom_lines(frames[3], chain="A") + "END\n"), ["project", "m", "{}"]),
        "crystal": (
            saved("x.pdb", atom_lines(frames[3], chain="A") + "END\n"),
            ["project", "m", "{}", "--match", "name"],
        ),
        "cif": (saved("x.cif", cif_text([atom_lines(frames[3], chain="A")])), ["project", "m", "{}"]),
        "topology": (top, ["build", "{}", run, *building]),
        "gro": (Path("top.gro"), ["build", "{}", run, *building]),
        "ndx": (
            saved("i.ndx", "[ g ]\n1 2 3\n5 8\n"),
            ["build", top, run, "--index", "{}", "--select", "g", *building],
        ),
        "nmd": (Path("modes.nmd"), importing),
        "cpptraj": (
            saved("evecs.dat", cpptraj_text("COVAR", 10 * model.origin, model.eigenvalues, model.components)),
            importing,
        ),
        "matrix": (Path("vectors.txt"), [*importing, "--average", "mean.npy"]),
        "trr": (Path("modes.trr"), importing),
        "model": (Path("m/model.npz"), ["project", "{}", run]),
    }


def outcome_of(reader, content):
    clean, command = reader
    path = saved(f"variant{clean.suffix}", content)
    outcome = attempt(*(path if word == "{}" else word for word in command))
    return (
        outcome._replace(out=Path("made.npz").read_bytes()) if "made.npz" in command and not outcome.status else outcome
    )


TEXT_FORMATS = [
    "reference",
    "arguments",
    "colvar",
    "xyz",
    "pdb",
    "crystal",
    "cif",
    "topology",
    "gro",
    "ndx",
    "nmd",
    "cpptraj",
    "matrix",
]
SAVED_AS = {
    "UTF-8 with a mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-be"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "blank lines": lambda t: t[:-1] + "\n\n \n",
    "no last newline": str.rstrip,
    "padded lines": lambda t: t.replace("\n", "  \n"),
    "no-break spaces": lambda t: t.replace(" ", "\u00a0"),
}
PDB_FORMS = {
    "titles": lambda t: ("TITLE     prot\xe9ine\nREMARK \xc5ngstr\xf6m\n" + t).encode("latin-1"),
    "stray bytes as elements": lambda t: t.replace("1.00\n", "1.00          \xb5\xff\n").encode("latin-1"),
    "models": lambda t: "MODEL        1\n" + t.replace("END\n", "TER\nENDMDL\n") + "END\n",
    "HETATM and TER": lambda t: t.replace("ATOM      7", "TER\nHETATM    7"),
    "blank lines": lambda t: t.replace("\n", "\n\n"),
    "trimmed": lambda t: "".join(line[:54] + "\n" for line in t.splitlines()),
    "no last END": lambda t: t.removesuffix("END\n"),
    "collapsed": lambda t: "".join(" ".join(line.split()) + "\n" for line in t.splitlines()),
    "indented": lambda t: "".join(f"  {line}\n" for line in t.splitlines()),
}


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_files_as_people_save_them_give_the_clean_result(readers, name):
    clean = readers[name][0].read_text()
    expected = outcome_of(readers[name], clean)
    assert expected.status == 0, expected.err
    forms = SAVED_AS | (PDB_FORMS if "ATOM   " in clean else {})
    for form, change in forms.items():
        found = outcome_of(readers[name], change(clean))
        assert found[:2] == expected[:2], f"{form}: {found.err}"


@pytest.mark.parametrize("name", [*TEXT_FORMATS, "trr", "model"])
def test_mutated_files_give_a_result_or_our_own_error(readers, name, rng):
    clean, statuses = readers[name][0].read_bytes(), set()
    pieces = [
        b"",
        b" ",
        b"\n",
        b"-",
        b"nan",
        b"1e999",
        b"99999999999999999999",
        b"END\n",
        b"=",
        b"\x00",
        b"\xff",
        b",",
        b"0",
    ]
    for _ in range(60):
        data = bytearray(clean)
        for start in rng.integers(0, len(clean), rng.integers(1, 4)):
            data[start : start + rng.choice([0, 1, 1, 3, 70, len(clean)])] = pieces[rng.integers(len(pieces))]
        outcome = outcome_of(readers[name], bytes(data))  # any other exception fails the test
        assert outcome.status == 0 or outcome.err.splitlines()[-1].startswith("error: ")
        statuses.add(outcome.status)
    assert 1 in statuses


def test_collapsed_columns_with_two_readings_are_refused():
    message = refused("check", saved("ref.pdb", "ATOM 1 CA ALA 1 12 3 4 1 1\nEND\n"))
    assert "line 1" in message and "columns" in message


def test_a_colvar_through_restarts_and_a_cut_line():
    header = "#! FIELDS time a t\n#! SET min_t -pi\n#! SET max_t pi\n"
    saved("COLVAR", f"{header}0 1.00 0.10\n1 2.00 0.20\n2 9.00 0.90\n3 9.{header}2 3.00 0.30\n3 4.00 0.40\n4 5.00 0.5")
    with pytest.warns(PcavarsWarning) as caught:
        table = read_colvar("COLVAR")
    assert table.values[:, 1].tolist() == [1, 2, 3, 4] and table.periods.tolist() == [0, 0, 2 * np.pi]
    messages = " ".join(str(warning.message) for warning in caught)
    assert "line 7: dropped" in messages and "line 12: dropped" in messages and "dropped 1 row" in messages
    for body, words in (("0 1 2\n1 2\n2 3 4\n", "line 5: expected 3 columns"), ("0 1,5 2\n", "decimals with a point")):
        with pytest.raises(PcavarsError, match=words):
            read_colvar(saved("COLVAR", header + body))


def test_oversized_text_is_refused_quickly(monkeypatch):
    with open("huge.pdb", "wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    assert "the limit" in refused("check", "huge.pdb")
    monkeypatch.setattr(text, "MAX_BYTES", 1 << 20)
    assert "the limit" in refused("check", saved("bomb.pdb.gz", gzip.compress(b"REMARK\n" * (1 << 20))))
