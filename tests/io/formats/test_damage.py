"""Binary trajectories as killed runs and crashes leave them."""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import MDAnalysis
import numpy as np
import pytest
from helpers import atom_lines, attempt, cli, helix, process, projected, read_xtc, refused, saved, wobbling, write_xtc
from MDAnalysisTests import datafiles

import pcavars

FORMATS = ["xtc", "trr", "dcd", "ncdf"]
SECTOR = 512
DECODER_CHECKS = ["position > end", "position + steps * step_bits > end", "not _FIRST_STEP <= step_bits <= _LAST_STEP"]


class SoundRun(NamedTuple):
    """Eight frames of 700 atoms, a model of them, and for each format the file's bytes and its projection."""

    frames: np.ndarray
    topology: Path
    model: Path
    contents: dict[str, bytes]
    projections: dict[str, np.ndarray]


def written(topology, suffix, frames):
    universe = MDAnalysis.Universe(topology).load_new((10 * frames).astype("f4"))
    universe.atoms.write(f"run.{suffix}", frames="all")
    return Path(f"run.{suffix}")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    topology = saved(folder / "top.pdb", atom_lines(helix(700)))
    frames = wobbling(helix(700), 8, np.random.default_rng(20))
    with contextlib.chdir(folder):
        paths = {suffix: written(topology, suffix, frames) for suffix in FORMATS}
        cli("build", topology, paths["trr"], "-o", "model")
        contents = {suffix: path.read_bytes() for suffix, path in paths.items()}
        projections = {suffix: projected("model", path) for suffix, path in paths.items()}
    return SoundRun(frames, topology, folder / "model", contents, projections)


def sound_part(model, path):
    """Project the frames that the errors' advice leads to."""
    flags = []
    while (outcome := attempt("project", model, path, *flags)).status:
        assert str(path) in outcome.err
        advice = re.search(r"--stop (\d+)", outcome.err)
        if not advice:
            return np.zeros((0, 3))
        assert flags != ["--stop", advice[1]]
        flags = ["--stop", advice[1]]
    return np.loadtxt(outcome.out.splitlines(), ndmin=2)[:, 1:]


def cut_in_last_frame(run, suffix):
    return saved(f"cut.{suffix}", run.contents[suffix][:-99])


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_lost_sector_never_gives_a_wrong_number(run, suffix, rng):
    content = run.contents[suffix]
    n_sectors = len(content) // SECTOR
    sound_counts = set()
    for start in SECTOR * rng.integers(n_sectors // 7, n_sectors, 25):
        path = saved(f"bad.{suffix}", content[:start] + bytes(SECTOR) + content[start + SECTOR :])
        found = sound_part(run.model, path)
        assert np.allclose(found, run.projections[suffix][: len(found)], rtol=0, atol=1e-8)
        sound_counts.add(len(found))
    assert len(sound_counts) > 4


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd"])
def test_a_run_that_went_on_after_a_cut_frame_keeps_the_frames_before_it(run, suffix):
    content = run.contents[suffix]
    middle_of_fifth_frame = len(content) * 9 // 16 // 4 * 4
    found = sound_part(run.model, saved(f"bad.{suffix}", content[:middle_of_fifth_frame] + content))
    assert len(found) == 4
    assert np.allclose(found, run.projections[suffix][:4])


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_choice_of_frames_that_ends_before_a_cut_is_read(run, suffix):
    cut = cut_in_last_frame(run, suffix)
    model = pcavars.load(run.model)
    for choice in (slice(7), slice(2, 7, 2), slice(6, None, -1), [0, 6]):
        assert np.allclose(model.project(cut, frames=choice), run.projections[suffix][choice])


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_choice_of_frames_that_depends_on_the_end_of_a_cut_file_is_refused(run, suffix):
    cut = cut_in_last_frame(run, suffix)
    model = pcavars.load(run.model)
    for choice in (None, slice(8), slice(0, None, 5), slice(-3, 7), slice(-1), slice(None, 2, -1), [-1]):
        with pytest.raises(pcavars.PcavarsError, match=r"middle of frame 7.*frames=slice\(7\)"):
            model.project(cut, frames=choice)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_model_of_the_frames_before_a_cut_can_be_diagnosed(run, suffix):
    cli("build", run.topology, cut_in_last_frame(run, suffix), "--stop", 7, "-o", "partial")
    cli("diagnose", "partial")


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_flat_sheet_is_no_hole(run, suffix):
    frames = run.frames.copy()
    frames[:, 300:, 2] = 0
    frames[0, :, 0] = 0  # nor is a first frame that was built flat
    found = projected(run.model, written(run.topology, suffix, frames))
    assert np.allclose(found, pcavars.load(run.model).project(frames), atol=0.02)


def test_a_netcdf_file_that_is_cut_in_its_header_is_refused(run):
    assert "inside its NetCDF header" in refused("project", run.model, saved("bad.nc", run.contents["ncdf"][:60]))


def test_joined_netcdf_files_are_refused(run):
    assert "cat cannot join" in refused("project", run.model, saved("bad.nc", 2 * run.contents["ncdf"]))


def test_a_pipe_is_no_trajectory(run):
    os.mkfifo("pipe")
    assert "save it as a file" in refused("project", run.model, "pipe")


@pytest.fixture(scope="module")
def fuzzer_outcomes(tmp_path_factory):
    """What the fuzzer saw with the whole decoder, under None, and without each of its checks."""
    folder = tmp_path_factory.mktemp("fuzz")
    positions, _ = read_xtc(datafiles.XTC)
    write_xtc(folder / "clean.xtc", positions[:1, 3300:3500], precision=1000)
    done = process(sys.executable, Path(__file__).with_name("fuzz_xtc.py"), "clean.xtc", *DECODER_CHECKS, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return dict(zip([None, *DECODER_CHECKS], done.stdout.splitlines(), strict=True))


def test_damaged_frames_never_read_out_of_bounds(fuzzer_outcomes):
    assert fuzzer_outcomes[None] == "read refused"


@pytest.mark.parametrize("check", DECODER_CHECKS)
def test_the_fuzzer_notices_a_missing_check(fuzzer_outcomes, check):
    assert fuzzer_outcomes[check] == "out-of-bounds"
