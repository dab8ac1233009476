"""A run is one run, in however many files. The judge is always the same frames in one file."""

import resource
import warnings
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import atom_lines, cli, helix, quietly_built, refused, saved, write_table, write_timed_xtc
from MDAnalysis.lib.formats.libdcd import DCDFile
from MDAnalysisTests import datafiles
from scipy.signal import lfilter

import pcavars
from pcavars.cv.frames.opening import open_runs
from pcavars.io.execution.local import LocalEngine
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.sources import FrameSource, ReadOptions

pytestmark = pytest.mark.filterwarnings("error::pcavars.support.errors.PcavarsWarning")
ATOMS = 8


@pytest.fixture(autouse=True)
def top():
    return saved("top.pdb", atom_lines(helix(ATOMS)))


def wandering(count, rng, start=None):
    """Frames whose coordinates each forget in 50 steps. The first is `start`, if that is given."""
    noise = 0.002 * rng.normal(size=(count, ATOMS, 3))
    noise[0] = 5 * noise[0] if start is None else start - helix(ATOMS) - 2
    return helix(ATOMS) + 2 + lfilter([1], [1, -0.98], noise, axis=0)


@pytest.fixture
def frames(rng):
    frames = wandering(241, rng)
    write_timed_xtc("whole.xtc", frames, np.arange(241))
    return frames


def write_dcd(path, frames):
    with DCDFile(str(path), "w") as file:
        file.write_header("Written by LAMMPS", natoms=ATOMS, istart=0, nsavc=1000, delta=2.0, is_periodic=0)
        for frame in frames:
            file.write(np.float32(10 * frame), None)
    return path


def cut(frames, spans, name="md{}.xtc"):
    """Write these (start, stop) of the frames as parts, and return their names as a shell's glob sorts them."""
    names = [name.format(number) for number in range(1, len(spans) + 1)]
    for path, (start, stop) in zip(names, spans, strict=True):
        if name.endswith(".dcd"):
            write_dcd(path, frames[start:stop])
        else:
            write_timed_xtc(path, frames[start:stop], np.arange(start, stop))
    return sorted(names)


REPEATING = [(start, start + 21) for start in range(0, 240, 20)]
FOLLOWING = [(0, 21), *((start + 1, start + 21) for start in range(20, 240, 20))]
WITH_SINGLE_FRAMES = [(0, 101), (100, 101), (100, 150), (150, 151), (151, 240), (240, 241)]
THIRDS = [(0, 81), (80, 161), (160, 241)]


def runs_of(files, **options):
    selection = Topology("top.pdb").selection(np.arange(ATOMS))
    return open_runs(files, selection, (), ReadOptions(**options), LocalEngine())


def files_of(files, **options):
    return [list(run.origins().files) for run in runs_of(files, **options)]


def pca(files, **settings):
    return pcavars.PCA(files, topology="top.pdb", **settings)


@pytest.mark.parametrize("spans", [REPEATING, FOLLOWING, WITH_SINGLE_FRAMES, [(n, n + 1) for n in range(241)]])
def test_parts_give_the_slow_modes_of_one_file(frames, spans):
    whole, parts = (
        pcavars.TICA(data, topology="top.pdb", lag=10).run(30, 230, 2).results
        for data in ("whole.xtc", cut(frames, spans))
    )
    assert parts.model.info["run_lengths"] == [100]
    assert parts.times.tolist() == whole.times.tolist()
    assert parts.projections == pytest.approx(whole.projections, abs=1e-8)


@pytest.mark.parametrize("spans", [REPEATING, [(0, 101), (100, 101), (100, 241)]])
def test_parts_without_times_are_ordered_by_their_repeated_frames(frames, spans):
    whole, parts = (pca(data).run(5).results for data in (write_dcd("w.dcd", frames), cut(frames, spans, "md{}.dcd")))
    assert parts.times.tolist() == whole.times.tolist()
    assert parts.projections == pytest.approx(whole.projections, abs=1e-10)


def test_parts_without_times_or_a_repeated_frame_stay_apart(frames):
    assert len(runs_of(cut(frames, FOLLOWING, "md{}.dcd"))) == 12


def test_each_frame_is_traced_to_its_part(frames):
    (run,) = runs_of(cut(frames, REPEATING), frames=[0, 20, 199, 240])
    origins = run.origins()
    assert [origins.files[number] for number in origins.file_numbers] == ["md1.xtc", "md2.xtc", "md10.xtc", "md12.xtc"]
    assert origins.frames.tolist() == [0, 0, 19, 20]


def without_comments(text):
    return [line for line in text.splitlines() if not line.startswith("#")]


@pytest.mark.parametrize("command", [["project"], ["diagnose", "--json"], ["filter", "-o", "f.npy", "--force"]])
def test_commands_read_parts_as_one_file(frames, command):
    quietly_built("top.pdb", "whole.xtc")
    name, *flags = command
    whole, parts = (cli(name, "out", *data, "--start", 50, *flags) for data in (["whole.xtc"], cut(frames, REPEATING)))
    assert parts.err == whole.err
    assert without_comments(parts.out) == without_comments(whole.out)


def test_a_model_of_parts_is_diagnosed_as_that_of_one_file(frames):
    quietly_built("top.pdb", "whole.xtc", "--start", 50)
    whole = cli("diagnose", "out")
    quietly_built("top.pdb", *cut(frames, REPEATING), "--start", 50)
    assert cli("diagnose", "out") == whole


def test_a_restart_from_an_earlier_checkpoint_replaces_the_overtaken_frames(frames, rng):
    overtaken = np.concatenate([frames[:100], wandering(30, rng, start=frames[100])])
    write_timed_xtc("a.xtc", overtaken, np.arange(130))
    write_timed_xtc("b.xtc", frames[101:], np.arange(101, 241))
    with pytest.warns(pcavars.PcavarsWarning, match="a.xtc: dropped its last 29 frames"):
        parts = pca(["b.xtc", "a.xtc"]).run()
    assert parts.projections == pytest.approx(pca("whole.xtc").run().projections, abs=1e-10)


def test_a_missing_part_is_named_and_not_bridged(frames):
    first, _, last = cut(frames, THIRDS)
    with pytest.warns(pcavars.PcavarsWarning, match="missing between md1.xtc, which ends at 80 ps, and md3.xtc"):
        assert files_of([first, last]) == [[first], [last]]


@pytest.mark.parametrize("spans", [THIRDS, [(0, 80), (80, 160), (160, 241)]])
def test_replicas_with_the_same_times_are_told_apart_by_their_structures(frames, rng, spans):
    replicas = [cut(wandering(241, rng, start=frames[0]), spans, name + "{}.xtc") for name in "abcdef"]
    assert sorted(files_of(rng.permutation(np.ravel(replicas)).tolist())) == replicas


def test_an_independent_run_whose_times_follow_on_is_not_joined(frames, rng):
    write_timed_xtc("other.xtc", wandering(100, rng), np.arange(241, 341))
    with pytest.warns(pcavars.PcavarsWarning, match="its first frame is far from the last"):
        assert len(runs_of(["whole.xtc", "other.xtc"])) == 2


@pytest.mark.parametrize("kind", ["xtc", "dcd"])
def test_runs_that_begin_at_one_structure_are_not_joined(frames, rng, kind):
    files = [cut(wandering(50, rng, frames[0]), [(0, 50)], f"{name}.{kind}")[0] for name in "abc"]
    assert len(runs_of(files)) == 3


@pytest.mark.parametrize("kind", ["xtc", "dcd"])
def test_runs_that_branch_from_the_end_of_one_are_not_joined(frames, rng, kind):
    files = cut(frames, [(0, 51)], f"stem.{kind}")
    for name in "ab":
        files += cut(np.concatenate([frames[:50], wandering(50, rng, frames[50])]), [(50, 100)], f"{name}.{kind}")
    with pytest.warns(pcavars.PcavarsWarning) as caught:
        assert len(runs_of(files)) == 3
    assert "do not show which file continues which" in str(caught[0].message)


def test_a_window_that_resets_the_clock_is_not_joined(frames, rng):
    write_timed_xtc("next.xtc", wandering(50, rng, frames[-1]), np.arange(50))
    with pytest.warns(pcavars.PcavarsWarning, match="the clock starts again"):
        assert len(runs_of(["whole.xtc", "next.xtc"])) == 2


def test_a_file_that_ends_inside_another_is_named_as_a_possible_excerpt(frames):
    with pytest.warns(pcavars.PcavarsWarning, match="If that file is only an excerpt"):
        runs_of(["whole.xtc", *cut(frames, [(100, 130)])])


def test_files_that_are_given_twice_are_two_runs(frames):
    parts = cut(frames, THIRDS)
    assert files_of(parts + parts) == [parts, parts]


def test_separate_keeps_parts_apart(frames):
    assert quietly_built("top.pdb", *cut(frames, FOLLOWING), "--separate").info["run_lengths"] == [21] + [20] * 11


def test_files_of_different_systems_are_not_joined(frames):
    first, second = cut(frames, [(0, 100), (100, 241)])
    other = Topology(saved("other.pdb", Path("top.pdb").read_text().replace(" CA ", " CB ")))
    assert len(runs_of([first, FrameSource(second, located=other.selection(np.arange(ATOMS)))])) == 2


def test_single_structures_with_times_are_not_joined(frames):
    for time in range(4):
        saved(f"s{time}.pdb", f"TITLE     t= {time}.00000\n" + atom_lines(frames[time]))
    assert len(runs_of([f"s{time}.pdb" for time in range(4)])) == 4


def test_a_molecule_that_is_wrapped_between_two_parts_still_goes_on(frames):
    universe = MDAnalysis.Universe("top.pdb")
    for name, first, shift in ("a.xtc", 0, 0), ("b.xtc", 100, 4):
        with MDAnalysis.Writer(name, ATOMS) as writer:
            for time in range(first, first + 100):
                universe.atoms.positions = 10 * (frames[time] + shift)
                universe.dimensions = [40, 40, 40, 90, 90, 90]
                universe.trajectory.ts.time = time
                writer.write(universe.atoms)
    assert len(runs_of(["a.xtc", "b.xtc"])) == 1


def test_a_universe_of_parts_is_one_run(frames):
    universe = MDAnalysis.Universe("top.pdb", cut(frames, THIRDS))
    with warnings.catch_warnings(action="ignore"):
        assert pcavars.PCA(universe).run().model.info["run_lengths"] == [241]


def cut_short(name):
    saved(name, Path(name).read_bytes()[:-20])


def test_a_killed_part_is_no_fault_where_the_next_has_its_frames(frames):
    parts = cut(frames, [(0, 102), (100, 241)])
    cut_short(parts[0])
    assert len(runs_of(parts)[0]) == 241


def test_the_sound_frames_of_a_running_job_are_counted_through_its_parts(frames):
    parts = cut(frames, THIRDS)
    cut_short(parts[-1])
    assert "--stop 240" in refused("build", "top.pdb", *parts, "-o", "out")
    assert len(runs_of(parts, frames=slice(240))[0]) == 240


def test_a_nan_is_reported_with_its_own_file_and_frame(frames):
    frames[130, 2] = np.nan
    with pytest.raises(pcavars.PcavarsError, match=r"^md2.dcd: frame 50 "):
        pca(cut(frames, THIRDS, "md{}.dcd")).run()


def test_many_text_parts_need_few_open_files(frames):
    names = []
    for start in range(0, 240, 2):
        lines = [f"{ATOMS}\n\n" + "".join(f"C {x} {y} {z}\n" for x, y, z in 10 * f) for f in frames[start : start + 3]]
        names.append(saved(f"{start}.xyz", "".join(lines)))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(list(Path("/dev/fd").iterdir())) + 60, limits[1]))
    try:
        assert pca(sorted(names)).run().model.info["run_lengths"] == [241]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_two_real_transitions_in_parts_are_told_apart():
    expected = []
    for name, trajectory in ("a", datafiles.DCD), ("b", datafiles.DCD2):
        atoms = MDAnalysis.Universe(datafiles.PSF, trajectory).select_atoms("name CA")
        positions = np.array([atoms.positions / 10 for _ in atoms.universe.trajectory])
        expected.append(cut(positions, [(start, start + 15) for start in range(0, 90, 15)], name + "{}.xtc"))
    selection = Topology.anonymous(214).selection(np.arange(214))
    runs = open_runs(sorted(np.ravel(expected).tolist(), reverse=True), selection, (), ReadOptions(), LocalEngine())
    assert [list(run.origins().files) for run in runs] == expected[::-1]


def test_random_cuts_in_any_order_give_the_frames_of_one_file(frames, rng):
    (whole,) = runs_of(["whole.xtc"])
    for _ in range(10):
        edges = [0, *np.sort(rng.choice(np.arange(1, 241), 8, replace=False)).tolist(), 241]
        spans = [(start, stop + int(rng.integers(2))) for start, stop in pairwise(edges[:-1])]
        (run,) = runs_of(rng.permutation(cut(frames, [*spans, (edges[-2], 241)])).tolist())
        assert np.array_equal(run.first(len(run)).positions, whole.first(241).positions)


# Weights and states.


def write_colvar(name, frames, start, stop, clock_start=None):
    """The rows of these frames under a static linear bias on the length of the helix."""
    length = np.linalg.norm(frames[start:stop, -1] - frames[start:stop, 0], axis=1)
    times = np.arange(len(length)) + (start if clock_start is None else clock_start)
    return write_table(name, "time d pull.bias", times, length, -100 * length, mode="a")


def weights_of(data, tables):
    return pca(data, weights=pcavars.BiasWeights(tables, 300, ["pull.bias"])).run(30).results.weights


@pytest.mark.parametrize("kind", ["xtc", "dcd"])
@pytest.mark.parametrize("tables", ["one", "by file", "by file from zero", "one from zero"])
def test_parts_get_the_weights_of_one_file(frames, kind, tables):
    expected = weights_of("whole.xtc", write_colvar("whole.dat", frames, 0, 241))
    files = set()
    for number, span in enumerate(THIRDS, start=1):
        name = f"COLVAR{number}" if "by file" in tables else "COLVAR"
        files.add(write_colvar(name, frames, *span, clock_start=0 if "zero" in tables else None))
    with warnings.catch_warnings(action="ignore"):
        found = weights_of(cut(frames, THIRDS, "md{}." + kind)[::-1], sorted(files, reverse=True))
    assert found == pytest.approx(expected)


def test_each_run_in_parts_may_have_one_table(frames, rng):
    other = wandering(241, rng)
    write_timed_xtc("other.xtc", other, np.arange(241))
    tables = [write_colvar("a.dat", frames, 0, 241), write_colvar("b.dat", other, 0, 241)]
    parts = cut(frames, REPEATING, "a{}.xtc") + cut(other, THIRDS, "b{}.xtc")
    assert weights_of(parts, tables) == pytest.approx(weights_of(["whole.xtc", "other.xtc"], tables))


def test_a_bias_that_grows_through_the_tables_of_parts_is_one_bias(frames):
    times = np.arange(241.0)
    length = np.linalg.norm(frames[:, -1] - frames[:, 0], axis=1)
    hills = 0.2 * np.exp(-0.5 * ((length[:, None] - length) / 0.02) ** 2)
    bias = np.tril(hills[:, 1:], -2).sum(axis=1)
    write_table("HILLS", "time d sigma_d height biasf", times[1:], length[1:], *np.tile([[0.02], [0.2], [-1]], 240))
    write_table("whole.dat", "time d m.bias", times, length, bias)
    tables = [write_table(f"{a}.dat", "time d m.bias", times[a:b], length[a:b], bias[a:b]) for a, b in THIRDS]
    with warnings.catch_warnings(action="ignore"):
        whole, parts = (
            pca(data, weights=pcavars.BiasWeights(files, 300, hills="HILLS")).run(30).results
            for data, files in (("whole.xtc", "whole.dat"), (cut(frames, THIRDS), tables))
        )
    assert parts.weights == pytest.approx(whole.weights)
    assert parts.model.info["weighing"] == whole.model.info["weighing"]


@pytest.fixture
def following_windows(frames):
    """The trajectories and the tables of two umbrella windows, of which the second goes on from the first."""
    length = np.linalg.norm(frames[:, -1] - frames[:, 0], axis=1)
    tables = []
    for start, stop in (0, 120), (120, 241):
        own = length[start:stop]
        centre = round(own.mean(), 3)
        Path(f"w{start}").mkdir()
        lines = [
            "d: DISTANCE ATOMS=1,8",
            f"r: RESTRAINT ARG=d AT={centre} KAPPA=5000",
            "PRINT ARG=d,r.bias FILE=COLVAR",
        ]
        saved(f"w{start}/plumed.dat", "\n".join(lines) + "\n")
        energy = 2500 * (own - centre) ** 2
        tables.append(write_table(f"w{start}/COLVAR", "time d r.bias", np.arange(start, stop), own, energy))
    return cut(frames, [(0, 120), (120, 241)]), tables


@pytest.mark.parametrize("choice", [{"start": 20}, {"stop": 200}])
def test_windows_that_follow_each_other_are_not_cut_as_one_run(following_windows, choice):
    files, tables = following_windows
    with warnings.catch_warnings(action="ignore"), pytest.raises(pcavars.PcavarsError, match="`separate=True`"):
        pca(files, weights=pcavars.BiasWeights(tables, 300)).run(**choice)


def test_windows_that_follow_each_other_keep_their_own_restraints(following_windows):
    files, tables = following_windows
    with warnings.catch_warnings(action="ignore"):
        joined, apart = (
            pca(files, weights=pcavars.BiasWeights(tables, 300), separate=separate).run().results.weights
            for separate in (False, True)
        )
    assert joined == pytest.approx(apart)


def test_tables_in_parts_are_one_run_of_data(frames):
    write_colvar("whole.dat", frames, 0, 241)
    parts = sorted(write_colvar(f"COLVAR{number}", frames, *span) for number, span in enumerate(REPEATING))
    whole, joined = (
        pcavars.PCA(data, features=pcavars.Columns(["d"]), n_components=1, weights=weights).run(30).results
        for data in (["whole.dat"], parts)
        for weights in [pcavars.BiasWeights(data, 300, ["pull.bias"])]
    )
    assert joined.model.info["run_lengths"] == [211]
    assert joined.weights == pytest.approx(whole.weights)


@pytest.mark.parametrize("form", ["lists", "stored", "lists of chosen", "chosen"])
def test_given_weights_stay_with_their_frames(frames, rng, form):
    weights = rng.uniform(1, 2, 241)
    given = {
        "lists": [weights[160:], weights[80:161], weights[:81]],
        "stored": np.concatenate([weights[160:], weights[80:161], weights[:81]]),
        "lists of chosen": [weights[160:], weights[80:160], weights[30:80]],
        "chosen": weights[30:],
    }[form]
    found = pca(cut(frames, THIRDS)[::-1], weights=given).run(30).results.weights
    assert found == pytest.approx(weights[30:] / weights[30:].sum())


def test_files_of_different_states_are_not_joined(frames):
    model = pcavars.LDA(cut(frames, THIRDS), topology="top.pdb", states=["A", "A", "B"])
    with warnings.catch_warnings(action="ignore"):
        assert model.run().model.info["run_lengths"] == [160, 81]


def test_a_joined_run_is_one_state_by_default(frames, rng):
    parts = cut(frames, THIRDS, "a{}.xtc") + cut(wandering(241, rng), REPEATING, "b{}.xtc")
    with warnings.catch_warnings(action="ignore"):
        assert pcavars.LDA(parts, topology="top.pdb").run().model.info["states"] == ["1", "2"]


def test_dask_workers_read_parts_as_one_file(frames):
    from dask.distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": "dask"}
    with Client(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **options) as client:
        found = pca(cut(frames, REPEATING, "md{}.dcd")).run(30, client=client).projections
    assert found == pytest.approx(pca(write_dcd("whole.dcd", frames)).run(30).projections, abs=1e-10)


def test_a_folder_of_an_earlier_release_keeps_its_separate_runs(frames):
    model = quietly_built("top.pdb", *cut(frames, FOLLOWING), "--separate", "--start", 2)
    expected = cli("diagnose", "out")
    info = {key: value for key, value in model.info.items() if key != "separate"}
    replace(model, info=info).save("out/model.npz", force=True)
    assert cli("diagnose", "out") == expected
