"""Binary trajectories as killed runs and crashes leave them."""

import os
import re
import sys
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import atom_lines, attempt, cli, helix, process, projected, read_xtc, refused, saved, wobbling, write_xtc
from MDAnalysisTests import datafiles

import pcavars

FORMATS = ["xtc", "trr", "dcd", "ncdf"]


def written(suffix, frames):
    universe = MDAnalysis.Universe("top.pdb").load_new((10 * frames).astype("f4"))
    universe.atoms.write(f"run.{suffix}", frames="all")
    return Path(f"run.{suffix}")


@pytest.fixture
def frames(rng):
    saved("top.pdb", atom_lines(helix(700)))
    frames = wobbling(helix(700), 8, rng)
    cli("build", "top.pdb", written("trr", frames), "-o", "model")
    return frames


def sound_part(path):
    """The values of the frames that the errors' advice leads to."""
    words = []
    while (outcome := attempt("project", "model", path, *words)).status:
        assert str(path) in outcome.err
        if not (advice := re.search(r"--stop (\d+)", outcome.err)):
            return np.zeros((0, 3))
        assert words != ["--stop", advice[1]]
        words = ["--stop", advice[1]]
    return projected("model", path, *words)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_lost_sector_never_gives_a_wrong_number(frames, suffix, rng):
    path = written(suffix, frames)
    content, expected, counts = path.read_bytes(), projected("model", path), set()
    for start in 512 * rng.integers(len(content) // 512 // 7, len(content) // 512, 25):
        found = sound_part(saved(f"bad.{suffix}", content[:start] + bytes(512) + content[start + 512 :]))
        assert np.allclose(found, expected[: len(found)], rtol=0, atol=1e-8)
        counts.add(len(found))
    assert len(counts) > 4


@pytest.mark.parametrize("suffix", FORMATS[:3])
def test_a_run_that_went_on_after_a_cut_frame(frames, suffix):
    path = written(suffix, frames)
    content = path.read_bytes()
    found = sound_part(saved(f"bad.{suffix}", content[: len(content) * 9 // 16 // 4 * 4] + content))
    assert len(found) == 4 and np.allclose(found, projected("model", path)[:4])


@pytest.mark.parametrize("suffix", FORMATS)
def test_only_a_choice_that_ends_before_a_cut_reads_the_file(frames, suffix):
    path = written(suffix, frames)
    cut, expected, model = (
        saved(f"cut.{suffix}", path.read_bytes()[:-99]),
        projected("model", path),
        pcavars.load("model"),
    )
    for choice in (slice(7), slice(2, 7, 2), slice(6, None, -1), [0, 6]):
        assert np.allclose(model.project(cut, frames=choice), expected[choice])
    for choice in (None, slice(8), slice(0, None, 5), slice(-3, 7), slice(-1), slice(None, 2, -1), [-1]):
        with pytest.raises(pcavars.PcavarsError, match=r"middle of frame 7.*--stop 7"):
            model.project(cut, frames=choice)
    cli("build", "top.pdb", cut, "--stop", 7, "-o", "partial")
    cli("diagnose", "partial")


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_flat_sheet_is_no_hole(frames, suffix):
    frames[:, 300:] = frames[:, 300:] * [1, 1, 0]
    frames[0, :, 0] = 0  # nor is a first frame that was built flat
    assert np.allclose(projected("model", written(suffix, frames)), pcavars.load("model").project(frames), atol=0.02)


def test_netcdf_files_that_are_cut_early_or_joined(frames):
    content = written("ncdf", frames).read_bytes()
    assert "inside its NetCDF header" in refused("project", "model", saved("bad.nc", content[:60]))
    assert "cat cannot join" in refused("project", "model", saved("bad.nc", 2 * content))


def test_a_pipe_is_no_trajectory(frames):
    os.mkfifo("pipe")
    assert "save it as a file" in refused("project", "model", "pipe")


def fuzzed_xtc(*checks_to_remove):
    write_xtc("clean.xtc", read_xtc(datafiles.XTC)[0][:1, 3300:3500], precision=1000)
    return process(sys.executable, Path(__file__).with_name("fuzz_xtc.py"), "clean.xtc", *checks_to_remove)


def test_damaged_frames_never_read_out_of_bounds():
    done = fuzzed_xtc()
    assert (done.returncode, done.stdout.split()) == (0, ["read", "refused"]), done.stderr


@pytest.mark.parametrize(
    "check", ["position > end", "position + steps * step_bits > end", "not _FIRST_STEP <= step_bits <= _LAST_STEP"]
)
def test_the_fuzzer_notices_a_missing_check(check):
    assert "IndexError: index is out of bounds" in fuzzed_xtc(check).stderr
