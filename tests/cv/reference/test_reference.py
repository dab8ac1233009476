"""Reference files: reading, writing, and what PCAVARS computes from them."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    EXTERNAL,
    atom_lines,
    attempt,
    central_differences,
    cli,
    helix,
    needs_external,
    needs_kernel,
    projected,
    reference_text,
    refused,
    relative_error,
    saved,
    tumbled,
    write_colvar,
    write_xtc,
    write_xyz,
)

from pcavars import Reference
from pcavars.plumed.verification.kernel import run_kernel

PUBLIC = EXTERNAL / "public/plumed"
RECORDED = EXTERNAL / "recorded"
CASES = json.loads((RECORDED / "expected.json").read_text()) if EXTERNAL.is_dir() else {}
RECORDED_VERSIONS = {"2.9.5": "2.9", "2.10.1": "2.10", "2.11-dev": "2.10"}  # with the family of each


def distances(path, pairs):
    """The distances (T, P) between these pairs of atoms in an XYZ file, in its own unit."""
    lines = Path(path).read_text().splitlines()
    n_atoms = int(lines[0])
    rows = [line.split()[1:4] for n, line in enumerate(lines) if n % (n_atoms + 2) > 1]
    frames = np.array(rows, dtype=float).reshape(-1, n_atoms, 3)
    return np.column_stack([np.linalg.norm(frames[:, a] - frames[:, b], axis=1) for a, b in pairs])


def recorded_data(case):
    """The trajectory that a recorded case was run on, or a COLVAR file of its arguments."""
    trajectory = RECORDED / "frames.xyz"
    if case.startswith("arguments"):
        return write_colvar("COLVAR", ["d1", "d2"], distances(trajectory, [(0, 1), (2, 3)]) / 10)
    return trajectory


def printed_values(record):
    """The first projection and the residual (T, 2) that PLUMED printed in a recorded case."""
    return np.array([record["eig-1"], record["residual"]], dtype=float).T


@needs_external
@pytest.mark.parametrize("kind", ["OPTIMAL", "SIMPLE"])
def test_plumeds_regression_values_for_atoms(kind):
    values = projected(PUBLIC / "atoms/reference.pdb", PUBLIC / "atoms/pca-test.xyz", "--type", kind)
    assert np.array_equal(values.round(4), np.loadtxt(PUBLIC / f"atoms/{kind.lower()}.colvar")[:, 1:])


@needs_external
@pytest.mark.parametrize("flags", [[], ["--numerical"]])
def test_plumeds_regression_derivatives(flags):
    cli("project", PUBLIC / "atoms/reference.pdb", PUBLIC / "atoms/pca-test.xyz", "--derivatives", "found", *flags)
    assert np.abs(np.loadtxt("found") - np.loadtxt(PUBLIC / "atoms/optimal.derivatives")).max() <= 5.001e-5


@needs_external
@pytest.mark.parametrize(("file", "names"), [("epath.pdb", ["d1", "d2", "d3"]), ("epath2.pdb", ["d.1", "d.2", "d.3"])])
def test_plumeds_regression_values_for_arguments(file, names):
    write_colvar("COLVAR", names, distances(PUBLIC / "diala_traj_nm.xyz", [(0, 1), (2, 3), (4, 5)]))
    assert np.array_equal(
        projected(PUBLIC / "arguments" / file, "COLVAR").round(4),
        np.loadtxt(PUBLIC / "arguments/expected.colvar")[:, 1:],
    )


@needs_external
@pytest.mark.parametrize("version", RECORDED_VERSIONS)
@pytest.mark.parametrize("case", CASES)
def test_each_version_gives_its_recorded_values_or_its_refusal(case, version):
    words = (RECORDED / f"{case}.pdb", recorded_data(case), "--nopbc", "--plumed-version", version)
    record = CASES[case][version]
    if record == "refused":
        assert "refused by PLUMED" in refused("project", *words)
    else:
        tolerance = 2e-8 if version == "2.9.5" else 3e-6
        found = projected(*words)[:, [0, -1]]
        assert np.allclose(found, printed_values(record), rtol=0, atol=tolerance, equal_nan=True)


@needs_external
@pytest.mark.parametrize("case", CASES)
def test_checks_verdict_is_what_each_version_did(case):
    outcome = attempt("check", RECORDED / f"{case}.pdb", "--json")
    verdicts = json.loads(outcome.out)["verdicts"]
    meant = Reference.read(RECORDED / f"{case}.pdb", pbc=False)
    for version, family in RECORDED_VERSIONS.items():
        record = CASES[case][version]
        verdict = verdicts[family]
        assert ("refused" in verdict) == (record == "refused")
        if record != "refused":
            meant_values = meant.project(recorded_data(case))[:, [0, -1]]
            is_as_meant = np.allclose(meant_values, printed_values(record), atol=3e-6, equal_nan=True)
            assert ("misread" in verdict) != is_as_meant
            assert "NaN residual" in verdict or None not in record["residual"]
    is_faulty = {"refused", "misread"} & {*verdicts["2.9"], *verdicts["2.10"]}
    assert outcome.status == (1 if is_faulty else 0)


@pytest.fixture
def vectors(rng):
    return rng.normal(size=(2, 12, 3))


@needs_kernel
@pytest.mark.parametrize("kind", ["OPTIMAL", "SIMPLE"])
@pytest.mark.parametrize("later", ["DIRECTION", "OPTIMAL", ""])
def test_any_weights_give_the_kernels_values(frames, vectors, rng, kind, later):
    occupancy, beta = rng.uniform(0, 9, (2, 12))
    saved("ref.pdb", reference_text(helix(12), vectors, kind, later, occupancy=occupancy, beta=beta))
    boxes = np.repeat(3 * np.eye(3)[None], 5, axis=0)
    for pbc in (True, False):
        text = f"p: PCAVARS REFERENCE=ref.pdb TYPE={kind} {'' if pbc else 'NOPBC'}"
        found = run_kernel(text, Path(), frames[:5] % 3, boxes, ["p.eig-1", "p.eig-2", "p.residual"]).values
        offline = Reference.read("ref.pdb", pbc=pbc, plumed_version="2.10").project(frames[:5] % 3, box=boxes)
        assert np.allclose(found, offline, atol=2e-5, equal_nan=True)


@needs_kernel
@pytest.mark.parametrize(
    ("lines", "keys", "columns", "origin", "direction"),
    [
        ("d: DISTANCE ATOMS1=1,2 ATOMS2=3,7", "d", ["d.1", "d.2"], "d=0.5,0.4", "d=-3,4"),
        ("s: TORSION ATOMS=1,3,8,12\nt: TORSION ATOMS=1,2,3,4", "s,t", ["s", "t"], "s=3.0 t=0.5", "s=3 t=-4"),
    ],
    ids=["vector", "periodic"],
)
def test_arguments_alone_and_beside_atoms_give_the_kernels_values(
    frames, vectors, lines, keys, columns, origin, direction
):
    first = f"REMARK TYPE=OPTIMAL ARG={keys} {origin}\n"
    second = f"REMARK TYPE=DIRECTION ARG={keys} {direction}\n"
    saved("atoms.pdb", reference_text(helix(12), vectors[:1]))
    saved("arguments.pdb", f"{first}END\n{second}END\n")
    saved("both.pdb", f"{first}{atom_lines(helix(12))}END\n{second}{atom_lines(vectors[0])}END\n")
    text = f"{lines}\na: PCAVARS REFERENCE=atoms.pdb TYPE=OPTIMAL\nb: PCAVARS REFERENCE=arguments.pdb ARG={keys}"
    found = run_kernel(text, Path(), frames, None, [keys, "a.eig-1", "b.eig-1", "a.residual", "b.residual"]).values
    periods = "".join(f"\n#! SET min_{name} -pi\n#! SET max_{name} pi" for name in "st")
    write_colvar("COLVAR", columns, found[:, :2], periods)
    if "TORSION" in lines:
        assert found[:, 0].min() < -0.2  # so that some differences are wrapped
    assert np.allclose(projected("arguments.pdb", "COLVAR"), found[:, [3, 5]], atol=1e-5)

    # 2.11-dev cannot run a file with both, so its value is put together from PLUMED's values for the two parts.
    lengths = np.array([np.linalg.norm(vectors[0].round(4)), 5])
    projection = found[:, 2:4] @ lengths / np.linalg.norm(lengths)
    residual = np.sqrt((found[:, 2:] ** 2).sum(axis=1) - projection**2)
    offline = projected("both.pdb", write_xyz("run.xyz", 10 * frames), "--colvar", "COLVAR")
    assert np.allclose(offline, np.column_stack([projection, residual]), atol=1e-5)


def test_a_file_of_atoms_and_arguments_asks_for_a_colvar(frames, vectors):
    first = f"REMARK TYPE=OPTIMAL ARG=s s=3\n{atom_lines(helix(12))}END\n"
    second = f"REMARK TYPE=DIRECTION ARG=s s=1\n{atom_lines(vectors[0])}END\n"
    assert "--colvar" in refused("project", saved("both.pdb", first + second), write_xyz("run.xyz", 10 * frames))


def test_an_end_point_means_end_minus_reference_after_the_fit_and_warns(frames, rng):
    end = frames[0]
    saved("ref.pdb", reference_text(helix(12), [end], later="OPTIMAL"))
    write_xtc("ends.xtc", tumbled(np.array([helix(12), end]), rng))
    values = projected("ref.pdb", "ends.xtc")
    rmsd = np.hypot(*values[1])
    assert values[:, 0] == pytest.approx([0, rmsd / np.sqrt(12)], abs=2e-5)
    assert "end point" in cli("project", "ref.pdb", "ends.xtc").err


@pytest.mark.parametrize(("listed", "expected"), [("", 3.0), ("REMARK ARG=a,b\n", 1 / np.sqrt(10))])
def test_an_untyped_argument_frame_is_an_end_point_only_with_arg_lines(listed, expected):
    saved("ref.pdb", f"{listed}REMARK a=1 b=0\nEND\n{listed}REMARK a=0 b=3\nEND\n")
    assert projected("ref.pdb", write_colvar("COLVAR", ["b", "a"], [[3.0, 9.0]]))[0, 0] == pytest.approx(expected)


def test_a_vectors_length_does_not_matter(frames, vectors):
    short, long = (
        Reference.read(saved("ref.pdb", reference_text(helix(12), scale * vectors.round(3)))) for scale in (1, 10)
    )
    assert np.allclose(short.project(frames), long.project(frames), atol=1e-12)


@pytest.mark.parametrize("kind", ["OPTIMAL", "SIMPLE"])
def test_derivatives_equal_central_differences_for_any_weights(frames, vectors, rng, kind):
    occupancy, beta = rng.uniform(0, 9, (2, 12)) * (rng.uniform(size=(2, 12)) > 0.2)
    reference = Reference.read(
        saved("ref.pdb", reference_text(helix(12), vectors, kind, occupancy=occupancy, beta=beta))
    )
    box = np.array([[3, 0, 0], [1, 3, 0], [0.5, -1, 3]])
    frame = frames[np.isfinite(reference.project(frames)[:, -1])][0] + rng.integers(-1, 2, (12, 3)) @ box
    analytic = reference.derivatives(frame, box=box)
    numerical = reference.derivatives(frame, box=box, numerical=True)
    expected = central_differences(lambda moved: reference.project(moved, box=box), frame, range(12))
    assert relative_error(analytic.atoms[0], expected) < 1e-7
    assert relative_error(analytic.atoms, numerical.atoms) < 1e-7
    assert relative_error(analytic.box, numerical.box) < 1e-7


def test_argument_derivatives_are_the_direction_and_the_unit_remainder():
    reference = Reference.read(saved("ref.pdb", "REMARK a=1 b=1\nEND\nREMARK a=3 b=4\nEND\n"))
    found = reference.derivatives([[5.0, -2.0]])
    assert np.allclose(found.values, [[0, 5]])
    assert np.allclose(found.arguments, [[[0.6, 0.8], [0.8, -0.6]]])


@pytest.mark.parametrize(
    ("kind", "cure"),
    [
        ("DRMSD", "--distances"),
        ("MAHALANOBIS", "metric"),
        ("NORM-EUCLIDEAN", "weights"),
        ("MULTI-OPTIMAL", "each domain"),
        ("DIRECTION", "first"),
    ],
)
def test_other_types_are_refused_with_a_way_out(vectors, kind, cure):
    message = refused("project", saved("ref.pdb", reference_text(helix(12), vectors, kind)), "run.xtc")
    assert "line 1" in message
    assert kind in message
    assert cure in message


def test_a_vector_one_atom_too_long_gives_both_counts(rng):
    message = refused("project", saved("ref.pdb", reference_text(helix(12), rng.normal(size=(1, 13, 3)))), "run.xtc")
    assert "line 15" in message
    assert "13 atoms" in message
    assert "has 12" in message


@pytest.fixture
def large_system_reference(vectors):
    """A reference with a remark, whose last two serials need hybrid-36."""
    text = reference_text(helix(12), vectors, serials=range(99_990, 100_002))
    text = text.replace("100000", "A0000").replace("100001", "A0001")
    return Reference.read(saved("ref.pdb", "REMARK made by hand\n" + text))


@pytest.fixture
def edited_tables(large_system_reference):
    """Its frames in biopandas, cut to the first 8 atoms and numbered from 1."""
    tables = large_system_reference.to_pandas()
    for table in tables:
        atoms = table.df["ATOM"]
        table.df["ATOM"] = atoms[atoms.residue_number <= 8].assign(occupancy=2.5, atom_number=range(1, 9))
    return tables


def test_frames_go_to_pandas_and_back_unchanged(large_system_reference):
    large_system_reference.write("before.pdb")
    Reference.from_pandas(large_system_reference.to_pandas()).write("after.pdb")
    assert Path("after.pdb").read_text() == Path("before.pdb").read_text()


def test_frames_that_were_edited_in_pandas_give_the_edited_variable(edited_tables, vectors, frames):
    expected = Reference.read(saved("cut.pdb", reference_text(helix(12)[:8], vectors[:, :8])))
    assert np.allclose(Reference.from_pandas(edited_tables).project(frames), expected.project(frames))


def test_biopandas_can_write_the_frames(edited_tables):
    edited_tables[0].to_pdb("by-biopandas.pdb")
    assert Path("by-biopandas.pdb").read_text().count("ATOM") == 8


def test_a_reference_has_a_repr_of_one_line(large_system_reference):
    assert repr(large_system_reference) == "<Reference ref.pdb: 3 frames>"


def test_a_notebook_shows_a_row_for_each_frame(large_system_reference):
    assert "<tr><td>3</td><td>DIRECTION</td><td>12</td><td></td></tr>" in large_system_reference._repr_html_()


def test_derivatives_have_a_repr_of_one_line(vectors, frames):
    reference = Reference.read(saved("ref.pdb", reference_text(helix(12), vectors)))
    assert repr(reference.derivatives(frames)) == "<Derivatives: 3 values in 60 frames, by 12 atoms and 0 arguments>"
