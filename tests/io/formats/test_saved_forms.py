"""Files as people save them, and damaged files, for every text format that we read."""

import contextlib
import shutil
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
    saved,
    tumbled,
    wobbling,
    write_colvar,
    write_xtc,
    write_xyz,
)
from samples import cif_text, cpptraj_text

import pcavars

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
MUTATIONS = [b"", b" ", b"\n", b"-", b"nan", b"1e999", 20 * b"9", b"END\n", b"=", b"\x00", b"\xff", b",", b"0"]


def write_clean_files(frames):
    """Write a clean file of each format. Return for each its path, and a command that reads it in place of "{}"."""
    top = saved("top.pdb", atom_lines(frames[0], chain="A"))
    run = write_xtc("run.xtc", frames[:8])
    cli("build", top, run, "-o", "m")
    model = pcavars.load("m")
    for name in ("modes.nmd", "modes.trr"):
        cli("convert", "m", "-o", name)
    MDAnalysis.Universe(top).atoms.write("top.gro")
    np.savetxt("vectors.txt", model.components)
    np.save("mean.npy", model.origin)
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


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    rng = np.random.default_rng(20)
    frames = tumbled(wobbling(helix(12), 60, rng), rng).round(4)
    with contextlib.chdir(folder):
        return folder, write_clean_files(frames)


@pytest.fixture
def readers(originals):
    """For each format a clean file in the test's own folder, and the command that reads it."""
    folder, files_and_commands = originals
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    return files_and_commands


def outcome_of(reader, content):
    """Run a format's command on this content. A model that it makes stands for its output."""
    clean, command = reader
    path = saved(f"variant{clean.suffix}", content)
    outcome = attempt(*(path if word == "{}" else word for word in command))
    if "made.npz" in command and outcome.status == 0:
        return outcome._replace(out=Path("made.npz").read_bytes())
    return outcome


def mutated(clean, rng):
    """Replace one to three stretches of a file's bytes by something else."""
    data = bytearray(clean)
    for start in rng.integers(0, len(clean), rng.integers(1, 4)):
        length = rng.choice([0, 1, 1, 3, 70, len(clean)])
        data[start : start + length] = MUTATIONS[rng.integers(len(MUTATIONS))]
    return bytes(data)


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_files_as_people_save_them_give_the_clean_result(readers, name):
    path, _ = readers[name]
    clean = path.read_text()
    expected = outcome_of(readers[name], clean)
    assert expected.status == 0, expected.err
    forms = SAVED_AS | PDB_FORMS if "ATOM   " in clean else SAVED_AS
    for form, change in forms.items():
        found = outcome_of(readers[name], change(clean))
        assert found.status == 0, f"{form}: {found.err}"
        assert found.out == expected.out, form


@pytest.mark.parametrize("name", [*TEXT_FORMATS, "trr", "model"])
def test_mutated_files_give_a_result_or_our_own_error(readers, name, rng):
    path, _ = readers[name]
    clean = path.read_bytes()
    outcomes = [outcome_of(readers[name], mutated(clean, rng)) for _ in range(60)]  # any other exception fails
    for outcome in outcomes:
        if outcome.status != 0:
            assert outcome.err.splitlines()[-1].startswith("error: ")
    assert any(outcome.status == 1 for outcome in outcomes)
