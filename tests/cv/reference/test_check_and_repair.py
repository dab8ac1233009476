"""What `check` says of a reference file, and how `convert` repairs it."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ALA2,
    EXTERNAL,
    RUNS,
    assert_keeps_promise,
    atom_lines,
    attempt,
    cli,
    helix,
    needs_external,
    needs_kernel,
    projected,
    reference_text,
    refused,
    saved,
    tumbled,
    wobbling,
    write_colvar,
    write_xtc,
)

import pcavars
from pcavars import PcavarsError, Reference
from pcavars.cv.reference.reference import meaning_of
from pcavars.plumed.verification.kernel import run_kernel

RNG = np.random.default_rng(3)
VECTORS = np.linalg.qr(RNG.normal(size=(36, 2)))[0].T.reshape(2, 12, 3) * 5
ENDS = tumbled(wobbling(helix(12), 2, RNG, 0.1), RNG)
CLEAN = reference_text(helix(12), VECTORS)
LINES = CLEAN.splitlines(keepends=True)
MASSES = np.resize([12.01, 14.01, 1.01], 12)
R = "refused"
M = "misread"
F = "wrong forces"
N = "NaN residual"

# The file; the code and the line of its finding; the verdicts for 2.8 and 2.9, and for 2.10.
FAULTS = {
    "end point": (reference_text(helix(12), ENDS, later="OPTIMAL"), "end-point", 15, [M], [M]),
    "no type": (reference_text(helix(12), VECTORS, later=""), "no-type", 15, [R], []),
    "zero beta": (reference_text(helix(12), VECTORS, beta=0), "zero-beta", 2, [], [R]),
    "zero occupancy": (reference_text(helix(12), VECTORS, occupancy=0), "zero-occupancy", 2, [], []),
    "reordered": ("".join(LINES[:15] + LINES[15:27][::-1] + LINES[27:]), "atom-order", 16, [R], [M]),
    "no last END": (CLEAN.removesuffix("END\n"), "no-last-end", 41, [M], [M]),
    "no last newline": (CLEAN.rstrip(), "no-last-end", 42, [M], [M]),
    "nameless": (CLEAN.replace(" CA ", "    "), "no-name", 2, [R], [R]),
    "lower case": (CLEAN.replace("DIRECTION", "direction"), "spelling", 15, [R], []),
    "loose CRYST1": ("CRYST1 1 1 1 90 90 90\n" + CLEAN, "columns", 1, [R], [R]),
    "END after ENDMDL": (CLEAN.replace("END", "ENDMDL") + "END\n", "empty-frame", 43, [R], [R]),
    "mark before ATOM": ("\ufeff" + "".join(LINES[1:]), "byte-order-mark", 1, [R], [R]),
    "mark before REMARK": ("\ufeff" + CLEAN, "byte-order-mark", 1, [], []),
    "TER": (CLEAN.replace("ATOM      7", "TER\nATOM      7"), "ter", 8, [R], []),
    "text remark": ("REMARK source=notebook\n" + CLEAN, "text-remark", 1, [R], [R]),
    "UTF-16": (CLEAN.encode("utf-16"), "encoding", 1, [R], [R]),
    "gzip": (gzip.compress(CLEAN.encode()), "encoding", 1, [R], [R]),
    "collapsed": ("".join(" ".join(line.split()) + "\n" for line in LINES), "columns", 2, [R], [R]),
    "no weights": ("".join(line[:54].rstrip() + "\n" for line in LINES), "no-weights", 2, [R], [R]),
    "B-factors": (reference_text(helix(12), VECTORS, beta=MASSES), "beta", 3, [F], [F]),
    "fit weights": (reference_text(helix(12), VECTORS, occupancy=MASSES), "occupancy", 3, [F], [F]),
    "SIMPLE": (reference_text(helix(12), VECTORS, "SIMPLE"), "nan-residual", 1, [N], [N]),
    "skewed": (reference_text(helix(12), [VECTORS[0], VECTORS.sum(axis=0)]), "not-orthogonal", 29, [], []),
    "far neighbours": (reference_text(8 * helix(12), VECTORS), "far-neighbours", None, [], []),
}
OLD_ARGUMENT_FILE = "REMARK a=1 t=2\nEND\nREMARK TYPE=EUCLIDEAN\nREMARK a=4 t=6\nEND\n"
PERIODIC_A = "\n#! SET min_a 0\n#! SET max_a 9"
PERIODIC_T = "\n#! SET min_t -pi\n#! SET max_t pi"


def codes_of(result):
    return [finding.code for finding in result.findings]


def kernel_agrees(file, meant, frames):
    """Whether PLUMED's PCAVARS gives for this file the values of the reference `meant`."""
    line = f"p: PCAVARS REFERENCE={file} TYPE={meaning_of(meant).type}"
    run = run_kernel(line, Path(), frames[:3], None, ["p.eig-1", "p.residual"])
    return np.allclose(run.values, meant.project(frames[:3])[:, [0, -1]], rtol=1e-5, atol=1e-5, equal_nan=True)


@pytest.fixture
def argument_file():
    """A repaired file of the arguments a and t."""
    cli("convert", saved("old.pdb", OLD_ARGUMENT_FILE), "-o", "new.pdb")
    return Path("new.pdb")


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_has_its_line_its_cure_and_its_verdicts(fault):
    text, code, line, old, new = FAULTS[fault]
    outcome = attempt("check", saved("old.pdb", text), "--json")
    result = json.loads(outcome.out)
    (finding,) = [finding for finding in result["findings"] if finding["code"] == code]
    assert finding["line"] > 0
    assert line in (finding["line"], None)
    assert finding["cure"]
    assert result["verdicts"] == {"2.8": old, "2.9": old, "2.10": new}
    assert outcome.status == (1 if {R, M} & {*old, *new} else 0)
    assert f"line {finding['line']}" in attempt("check", "old.pdb").out


@needs_kernel
@pytest.mark.parametrize("fault", FAULTS)
def test_the_kernel_does_what_check_says(fault, frames):
    text, *_, verdict = FAULTS[fault]
    meant = Reference.read(saved("old.pdb", text))
    if R in verdict:
        with pytest.raises(PcavarsError, match="PLUMED refused"):
            kernel_agrees("old.pdb", meant, frames)
    else:
        assert kernel_agrees("old.pdb", meant, frames) == (M not in verdict)


@needs_kernel
@pytest.mark.parametrize("fault", FAULTS)
def test_the_kernel_reads_a_repaired_file_as_it_was_meant(fault, frames):
    meant = Reference.read(saved("old.pdb", FAULTS[fault][0]))
    outcome = cli("convert", "old.pdb", "-o", "new.pdb")
    assert kernel_agrees("new.pdb", meant, frames)
    assert pcavars.check("new.pdb").ok
    assert pcavars.check("old.pdb").ok or "nothing needed" not in outcome.out


@pytest.mark.parametrize(("later", "words"), [(0 * VECTORS, "zero"), (VECTORS[:, :11], "11 atoms")])
def test_a_file_without_a_meaning_is_a_finding_too(later, words):
    result = pcavars.check(saved("ref.pdb", reference_text(helix(12), later)))
    assert not result.ok
    assert words in result.findings[0].message
    assert result.findings[0].line == 15


def test_the_loss_to_rounding_is_estimated(rng):
    vector = rng.normal(size=(3000, 3))
    vector /= np.linalg.norm(vector)
    (finding,) = pcavars.check(saved("ref.pdb", reference_text(helix(3000) / [1, 1, 50], [vector / 10]))).findings
    assert f"{np.linalg.norm(vector.round(3) - vector):.1%}" in finding.message


def test_a_built_reference_suits_its_topology(folder):
    assert pcavars.check(folder / "reference.pdb", topology=ALA2).findings == ()


def test_a_shifted_serial_is_reported_with_the_atom_that_it_selects(folder):
    shifted = saved("shifted.pdb", (folder / "reference.pdb").read_text().replace("ATOM      9", "ATOM     10"))
    assert "HA of ALA 2" in attempt("check", shifted, "--topology", ALA2).out


def test_serials_beyond_the_topology_are_reported():
    saved("ref.pdb", reference_text(helix(12), VECTORS, serials=range(20, 32)))
    assert codes_of(pcavars.check("ref.pdb", topology=ALA2)) == ["serial-range"]


def test_neighbours_over_half_the_topologys_box_apart_are_a_fault():
    box = "CRYST1   30.000   30.000   30.000  90.00  90.00  90.00 P 1           1\n"
    saved("top.pdb", box + atom_lines(helix(12)))
    saved("ref.pdb", reference_text(5 * helix(12), VECTORS))
    assert not pcavars.check("ref.pdb", topology="top.pdb").ok


def test_an_old_argument_file_has_its_findings():
    result = pcavars.check(saved("old.pdb", OLD_ARGUMENT_FILE))
    assert set(codes_of(result)) == {"no-arg-remark", "end-point", "arg-keyword", "periodic"}


def test_an_end_point_of_arguments_is_repaired_to_a_direction(argument_file):
    assert argument_file.read_text().endswith("REMARK TYPE=DIRECTION\nREMARK ARG=a,t\nREMARK a=3.0 t=4.0\nEND\n")
    assert pcavars.check(argument_file).ok


@pytest.mark.parametrize(
    ("header", "on_2_10"), [(PERIODIC_T, [R]), (PERIODIC_A + PERIODIC_T, [])], ids=["one of two", "both"]
)
def test_periodic_arguments_are_taken_only_from_2_10_on_and_never_mixed(argument_file, header, on_2_10):
    colvar = write_colvar("COLVAR", ["a", "t"], [[0, 0]], header)
    assert pcavars.check(argument_file, colvar=colvar).verdicts == {"2.8": [R], "2.9": [R], "2.10": on_2_10}


def test_projecting_as_2_9_refuses_periodic_arguments(argument_file):
    colvar = write_colvar("COLVAR", ["a", "t"], [[0, 0]], PERIODIC_A + PERIODIC_T)
    assert "is periodic" in refused("project", argument_file, colvar, "--plumed-version", "2.9")


def test_a_vector_argument_is_taken_only_from_2_10_on():
    saved("vector.pdb", "REMARK ARG=d\nREMARK d=1,2\nEND\nREMARK TYPE=DIRECTION\nREMARK ARG=d\nREMARK d=0,1\nEND\n")
    assert pcavars.check("vector.pdb").verdicts == {"2.8": [R], "2.9": [R], "2.10": []}


def test_a_multi_type_is_taken_only_before_2_10():
    saved("multi.pdb", CLEAN.replace("OPTIMAL", "MULTI-OPTIMAL"))
    assert pcavars.check("multi.pdb").verdicts == {"2.8": [], "2.9": [], "2.10": [R]}


@pytest.mark.parametrize("version", ["2.9", "2.10"])
def test_repair_can_keep_a_versions_own_numbers(frames, version):
    saved("old.pdb", FAULTS["end point"][0])
    assert "DIRECTION" in cli("convert", "old.pdb", "-o", "new.pdb", "--plumed-version", version).out
    expected = projected("old.pdb", write_xtc("run.xtc", frames), "--plumed-version", version)
    assert np.allclose(projected("new.pdb", "run.xtc"), expected, atol=1e-6)
    assert not np.allclose(projected("old.pdb", "run.xtc"), expected, atol=1e-3)


@needs_kernel
@pytest.mark.parametrize("kind", ["OPTIMAL", "SIMPLE"])
@pytest.mark.parametrize(
    "weights", [{}, {"occupancy": MASSES, "beta": MASSES}, {"occupancy": np.arange(12) < 6, "beta": np.arange(12) >= 6}]
)
def test_an_old_file_as_a_model_has_its_projections_and_exact_forces(frames, kind, weights):
    saved("old.pdb", reference_text(helix(12), VECTORS, kind, **weights))
    cli("convert", "old.pdb", "-o", "out")
    model = pcavars.load("out")
    assert np.allclose(model.transform(frames), Reference.read("old.pdb").project(frames)[:, :2], atol=1e-12)
    assert_keeps_promise(model, "out/plumed.dat", frames[:5])
    assert pcavars.check("out/reference.pdb").ok


def test_native_plumed_is_not_written_for_an_unsound_file():
    assert "wrong forces" in refused("plumed", saved("old.pdb", FAULTS["B-factors"][0]))


@needs_external
@pytest.mark.parametrize("path", sorted(EXTERNAL.glob("**/*.pdb")), ids=lambda path: path.name)
def test_every_external_pdb_reads(path):
    result = pcavars.check(path)
    assert result.description
    if "pcarmsd" not in path.parts:
        cli("convert", path, "-o", "new.pdb")
        assert pcavars.check("new.pdb").ok or path.name == "epath2.pdb"  # 2.9 has no vectors
        cli("convert", path, "-o", "out")
        assert pcavars.check("out/reference.pdb").ok


@needs_kernel
def test_an_old_file_of_periodic_arguments_as_a_model():
    cli("convert", saved("old.pdb", "REMARK phi=3 psi=-3\nEND\nREMARK phi=0.7 psi=-1\nEND\n"), "-o", "out")
    angles = "phi: TORSION ATOMS=5,7,9,15\npsi: TORSION ATOMS=7,9,15,17\n"
    cli("verify", "out", RUNS[0], "--input", saved("out/whole.dat", angles + Path("out/plumed.dat").read_text()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN, "<CheckResult: ref.pdb, read as meant by every version, 0 findings>"),
        (FAULTS["no type"][0], "<CheckResult: ref.pdb, refused or misread, 1 finding>"),
    ],
    ids=["sound", "faulty"],
)
def test_a_result_has_a_repr_of_one_line(text, expected):
    assert repr(pcavars.check(saved("ref.pdb", text))) == expected


def test_a_notebook_shows_the_findings_and_the_verdicts():
    html = pcavars.check(saved("ref.pdb", FAULTS["no type"][0]))._repr_html_()
    assert "<td>15</td><td>2.8: refused; 2.9: refused</td>" in html
    assert "PLUMED 2.10 and later: ok" in html


def test_the_findings_go_to_pandas_with_a_column_for_each_version():
    table = pcavars.check(saved("ref.pdb", FAULTS["no type"][0])).to_pandas()
    assert table[["line", "code", "2.8", "2.9", "2.10"]].to_numpy().tolist() == [[15, "no-type", R, R, ""]]
