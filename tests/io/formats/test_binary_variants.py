"""Layouts of DCD and TRR that MDAnalysis's own test files lack."""

import struct

import MDAnalysis
import numpy as np
import pytest
from helpers import ALA2, RUNS, amber, needs_amber, projected, refused, saved

from pcavars.io.trajectory.readers import BinaryReader
from pcavars.io.trajectory.sources import open_file

LAYOUTS = {
    "little-endian": ("DCD", {"order": "<"}),
    "big-endian": ("DCD", {"order": ">"}),
    "fixed atoms": ("DCD", {"order": "<", "n_fixed": 3}),
    "velocities and forces": ("TRR", {"dtype": ">f4", "n_extra_blocks": 2}),
    "double": ("TRR", {"dtype": ">f8", "n_extra_blocks": 0}),
    "double with velocities": ("TRR", {"dtype": ">f8", "n_extra_blocks": 1}),
}
in_each_layout = pytest.mark.parametrize("layout", LAYOUTS)
with_and_without_box = pytest.mark.parametrize("has_box", [False, True])


def dcd(frames, has_box, order, n_fixed=0, marker="i"):
    """Return the bytes of a DCD file. `marker` is the type of a record's length."""

    def record(content):
        length = struct.pack(order + marker, len(content))
        return length + content + length

    n_atoms = frames.shape[1]
    control = struct.pack(f"{order}9if10i", len(frames), 0, 10, *[0] * 5, n_fixed, 0.04, has_box, *[0] * 8, 24)
    parts = [b"CORD" + control, struct.pack(f"{order}i80s", 1, b"title"), struct.pack(f"{order}i", n_atoms)]
    if n_fixed:
        parts.append(np.arange(n_fixed + 1, n_atoms + 1, dtype=f"{order}i4").tobytes())
    for n, frame in enumerate(10 * frames):
        if has_box:
            parts.append(np.array([50, 80, 60, 90, 70, 65], f"{order}f8").tobytes())
        stored = frame if n == 0 else frame[n_fixed:]
        parts += [axis.astype(f"{order}f4").tobytes() for axis in stored.T]
    return b"".join(map(record, parts))


def trr(frames, has_box, dtype, n_extra_blocks):
    """Return the bytes of a TRR file. Its extra blocks are velocities, and then forces."""
    number_bytes = np.dtype(dtype).itemsize
    box = [5, 0, 0, 1, 6, 0, 1, 1, 7] if has_box else []
    parts = []
    for step, frame in enumerate(frames):
        vector_sizes = [frame.size * number_bytes] * (1 + n_extra_blocks) + [0] * (2 - n_extra_blocks)
        sizes = [0, 0, len(box) * number_bytes, 0, 0, 0, 0, *vector_sizes]
        parts.append(struct.pack(">3i12s13i", 1993, 13, 12, b"GMX_trn_file", *sizes, len(frame), step, 0))
        blocks = [[step, 0], box, frame, *[-frame] * n_extra_blocks]
        parts += [np.array(block, dtype).tobytes() for block in blocks]
    return b"".join(parts)


def saved_in(layout, frames, has_box):
    """Write a trajectory, and return its path and its format."""
    form, options = LAYOUTS[layout]
    write = {"DCD": dcd, "TRR": trr}[form]
    return saved(f"run.{form.lower()}", write(frames, has_box, **options)), form


@with_and_without_box
@in_each_layout
def test_each_layout_reads_as_in_mdanalysis(ala2_frames, layout, has_box):
    path, form = saved_in(layout, ala2_frames, has_box)
    reader = open_file(path, form, 22)
    atoms = np.array([20, 1, 7])
    found = reader.read(np.arange(6), atoms)
    assert isinstance(reader, BinaryReader) == (layout != "fixed atoms")  # those are handed over
    for n, step in enumerate(MDAnalysis.Universe(ALA2, path).trajectory):
        assert np.allclose(10 * found.positions[n], step.positions[atoms], atol=1e-4)
        if has_box:
            assert np.allclose(10 * found.boxes[n], step.triclinic_dimensions, atol=1e-3)
        elif found.boxes is not None:
            assert not found.boxes[n].any()


@with_and_without_box
@in_each_layout
def test_a_cut_in_each_layout_is_named_and_spares_the_frames_before_it(folder, ala2_frames, layout, has_box):
    path, _ = saved_in(layout, ala2_frames, has_box)
    cut = saved(f"cut{path.suffix}", path.read_bytes()[:-9])
    assert "middle of frame 5" in refused("project", folder, cut)
    assert np.array_equal(projected(folder, cut, "--stop", 5), projected(folder, path)[:5])


@pytest.mark.parametrize("order", "<>")
def test_record_lengths_of_64_bits_are_read(folder, ala2_frames, order):
    wide = saved("wide", dcd(ala2_frames, True, order, marker="q"))
    usual = saved("usual", dcd(ala2_frames, True, order))
    assert np.array_equal(projected(folder, wide), projected(folder, usual))


@pytest.fixture(scope="module")
def from_cpptraj(tmp_path_factory):
    """A folder with DCD and restart files that cpptraj wrote."""
    folder = tmp_path_factory.mktemp("cpptraj")
    outputs = ["wide.dcd x64", "usual.dcd", "last.ncrst onlyframes 1", "last.rst7 onlyframes 1"]
    script = f"trajin {RUNS[0]} 1 9\n" + "".join(f"trajout {words}\n" for words in outputs) + "run\n"
    amber("cpptraj", "-p", ALA2, input=script, cwd=folder)
    return folder


@needs_amber
def test_cpptrajs_64_bit_dcd_is_read(folder, from_cpptraj):
    assert np.array_equal(projected(folder, from_cpptraj / "wide.dcd"), projected(folder, from_cpptraj / "usual.dcd"))


@needs_amber
@pytest.mark.parametrize("name", ["last.ncrst", "last.rst7"])
def test_amber_restart_files_are_named(folder, from_cpptraj, name):
    assert "Amber restart file" in refused("project", folder, from_cpptraj / name)
