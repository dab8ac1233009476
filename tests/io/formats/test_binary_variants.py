"""Layouts of DCD and TRR that MDAnalysis's own test files lack."""

import struct

import MDAnalysis
import numpy as np
import pytest
from helpers import ALA2, RUNS, amber, needs_amber, projected, refused, saved

from pcavars.io.trajectory.readers import BinaryReader
from pcavars.io.trajectory.sources import open_file


def dcd(frames, order, has_box, fixed=0, marker="i"):
    def record(content):
        return struct.pack(order + marker, len(content)) + content + struct.pack(order + marker, len(content))

    count = frames.shape[1]
    control = struct.pack(f"{order}9if10i", len(frames), 0, 10, *[0] * 5, fixed, 0.04, has_box, *[0] * 8, 24)
    parts = [b"CORD" + control, struct.pack(f"{order}i80s", 1, b"title"), struct.pack(f"{order}i", count)]
    parts += [np.arange(fixed + 1, count + 1, dtype=f"{order}i4").tobytes()] * bool(fixed)
    for n, frame in enumerate(10 * frames):
        parts += [np.array([50, 80, 60, 90, 70, 65], f"{order}f8").tobytes()] * has_box
        parts += [axis[fixed * bool(n) :].astype(f"{order}f4").tobytes() for axis in frame.T]
    return b"".join(map(record, parts))


def trr(frames, kind, has_box, extras):
    size, parts = np.dtype(kind).itemsize, []
    for n, frame in enumerate(frames):
        sizes = [0, 0, 9 * size * has_box, 0, 0, 0, 0, *(frame.size * size * (block <= extras) for block in range(3))]
        parts.append(struct.pack(">3i12s13i", 1993, 13, 12, b"GMX_trn_file", *sizes, len(frame), n, 0))
        blocks = [[n, 0], *[[5, 0, 0, 1, 6, 0, 1, 1, 7]] * has_box, frame, *[-frame] * extras]
        parts += [np.array(block, kind).tobytes() for block in blocks]
    return b"".join(parts)


@pytest.mark.parametrize("has_box", [False, True])
@pytest.mark.parametrize(
    ("form", "variant", "extra"),
    [("DCD", "<", 0), ("DCD", ">", 0), ("DCD", "<", 3), ("TRR", ">f4", 2), ("TRR", ">f8", 0), ("TRR", ">f8", 1)],
    ids=["little-endian", "big-endian", "fixed atoms", "velocities and forces", "double", "double with velocities"],
)
def test_each_layout_reads_as_in_mdanalysis_and_a_cut_is_named(folder, ala2_frames, form, variant, extra, has_box):
    content = (dcd if form == "DCD" else trr)(ala2_frames, variant, has_box, extra)
    path = saved(f"run.{form.lower()}", content)
    reader, atoms = open_file(path, form, 22), np.array([20, 1, 7])
    found = reader.read(np.arange(6), atoms)
    assert isinstance(reader, BinaryReader) != (form == "DCD" and extra > 0)  # fixed atoms are handed over
    for n, step in enumerate(MDAnalysis.Universe(ALA2, path).trajectory):
        assert np.allclose(10 * found.positions[n], step.positions[atoms], atol=1e-4)
        box = np.zeros(1) if found.boxes is None else 10 * found.boxes[n]
        assert np.allclose(box, step.triclinic_dimensions if has_box else 0, atol=1e-3)
    cut = saved(f"cut.{form.lower()}", content[:-9])
    assert "middle of frame 5" in refused("project", folder, cut)
    assert np.array_equal(projected(folder, cut, "--stop", 5), projected(folder, path)[:5])


@pytest.mark.parametrize("order", "<>")
def test_record_lengths_of_64_bits(folder, ala2_frames, order):
    wide, usual = (saved(f"run-{marker}", dcd(ala2_frames, order, True, marker=marker)) for marker in "qi")
    assert np.array_equal(projected(folder, wide), projected(folder, usual))


@needs_amber
def test_cpptrajs_64_bit_dcd_is_read_and_its_restart_files_are_named(folder):
    outputs = ["wide.dcd x64", "usual.dcd", "last.ncrst onlyframes 1", "last.rst7 onlyframes 1"]
    amber(
        "cpptraj",
        "-p",
        ALA2,
        input=f"trajin {RUNS[0]} 1 9\n" + "".join(f"trajout {words}\n" for words in outputs) + "run\n",
    )
    assert np.array_equal(projected(folder, "wide.dcd"), projected(folder, "usual.dcd"))
    assert all("Amber restart file" in refused("project", folder, name) for name in ("last.ncrst", "last.rst7"))
