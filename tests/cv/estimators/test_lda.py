"""Discriminants."""

import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    attempt,
    cli,
    quietly_built,
    read_xtc,
    refused,
    relative_error,
    relaxing,
    write_table,
    write_xtc,
)
from scipy.spatial.transform import Rotation
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import pcavars
from pcavars import LDA, PcavarsWarning


def clouds(rng, count, frames=400, size=6):
    return [
        rng.normal(size=(frames, size)) @ rng.normal(size=(size, size)) + 6 * rng.normal(size=size)
        for _ in range(count)
    ]


def assert_parallel(first, second):
    for ours, theirs in zip(first, second, strict=True):
        assert abs(ours @ theirs) == pytest.approx(np.linalg.norm(ours) * np.linalg.norm(theirs), rel=1e-10)


@pytest.mark.parametrize("count", [2, 4])
def test_lda_equals_scikit_learns(rng, count):
    states = clouds(rng, count)
    lda, rows = LDA(states, shrinkage=0).run(), np.concatenate(states)
    judge = LinearDiscriminantAnalysis().fit(rows, np.repeat(np.arange(count), 400))
    assert lda.model.labels == tuple(f"ld{n}" for n in range(1, count))
    assert relative_error(np.abs(lda.projections), np.abs(judge.transform(rows))) < 2e-3  # it divides by T, we by T - 1
    assert_parallel(lda.components, judge.scalings_.T)
    assert (lda.transform(states[0]).mean(axis=0) < 0).all()


@pytest.mark.parametrize("count", [2, 3])
def test_hlda_equals_its_closed_form(rng, count):
    states = clouds(rng, count)
    offsets = np.mean(states, axis=1) - np.mean(states, axis=(0, 1))
    values, vectors = np.linalg.eig(sum(np.linalg.inv(np.cov(x.T)) for x in states) @ offsets.T @ offsets)
    order = np.argsort(-values.real)[: count - 1]
    hlda = LDA(states, harmonic=True, shrinkage=0).run()
    assert hlda.eigenvalues == pytest.approx(values.real[order])
    assert_parallel(hlda.components, vectors.real.T[order])


def degrees_between(first, second):
    return np.degrees(np.arccos(min(abs(first @ second) / np.linalg.norm(first) / np.linalg.norm(second), 1)))


def slow_noise(rng, independent, size):
    return np.repeat(rng.normal(size=(independent, size)), 20, axis=0) + rng.normal(0, 0.1, (20 * independent, size))


@pytest.mark.parametrize(
    ("size", "independent", "is_oblique"), [(3, 60, False), (40, 30, False), (3, 60, True), (10, 100, True)]
)
def test_hlda_of_few_correlated_frames_finds_what_is_stiff_in_one_state(rng, size, independent, is_oblique):
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] if is_oblique else np.eye(size)
    spreads, gap = np.ones((2, size)), np.full(size, 3.0)
    spreads[:, 0] = 0.1, 1.4
    states = [(n * gap + spreads[n] * slow_noise(rng, independent, size)) @ axes for n in range(2)]
    harmonic, plain = (gap * (spreads**-2).sum(axis=0)) @ axes, (gap / (spreads**2).sum(axis=0)) @ axes
    assert degrees_between(harmonic, plain) > 50
    assert degrees_between(LDA(states, harmonic=True).run().components[0], harmonic) < 20


def test_each_state_of_hlda_shrinks_toward_its_own_variances(rng):
    states = clouds(rng, 2)
    shrunk = [0.6 * np.cov(x.T) + 0.4 * np.diag(x.var(axis=0, ddof=1)) for x in states]
    expected = sum(map(np.linalg.inv, shrunk)) @ (states[1].mean(axis=0) - states[0].mean(axis=0))
    assert degrees_between(LDA(states, harmonic=True, shrinkage=0.4).run().components[0], expected) < 0.2


def test_each_state_of_hlda_shrinks_as_far_as_its_own_frames_ask(rng):
    """The stiff direction of the long run is known well, whatever the short one needs."""
    axes = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    spreads, gap = np.array([0.1] + [1] * 11), np.full(12, 3.0)
    states = [(spreads * rng.normal(size=(2000, 12))) @ axes, (gap + slow_noise(rng, 12, 12)) @ axes]
    hlda = LDA(states, harmonic=True).run()
    assert hlda.model.info["shrinkage"] > 0.2
    assert degrees_between(hlda.components[0], (gap * (spreads**-2 + 1)) @ axes) < 20


def test_an_atom_keeps_its_stiff_direction_however_the_axes_lie(rng):
    spreads, gap = np.full((2, 4, 3), 0.01), np.full((4, 3), 0.03)
    spreads[:, 0, 0] = 0.001, 0.014
    states = [rng.normal(1 + n * gap, spreads[n], (300, 4, 3)) for n in range(2)]
    turn, settings = Rotation.random(random_state=rng).as_matrix(), {"fit": False, "harmonic": True, "shrinkage": 1}
    straight, turned = (LDA([x @ by for x in states], **settings).run() for by in (np.eye(3), turn))
    assert degrees_between(straight.components[0], (gap * (spreads**-2).sum(axis=0)).ravel()) < 20
    assert relative_error(turned.projections, straight.projections) < 1e-5


def test_hlda_takes_a_feature_that_stands_still_in_one_state(rng):
    states = [rng.normal(size=(200, 3)), rng.normal(8, size=(200, 3))]
    states[0][:, 0] = 0
    hlda = LDA(states, harmonic=True).run()
    assert degrees_between(hlda.components[0], np.eye(3)[0]) < 1 and hlda.separation > 8


@pytest.mark.parametrize("harmonic", [False, True])
@pytest.mark.parametrize("shrinkage", [None, 0.3])
def test_rescaling_a_feature_changes_no_score(rng, harmonic, shrinkage):
    states = [np.column_stack([x, x[:, 0] + x[:, 1]]) for x in clouds(rng, 3)]
    scales = 10.0 ** rng.uniform(-4, 4, 7) * rng.choice([-1, 1], 7)
    first, second = (LDA([x * by for x in states], harmonic=harmonic, shrinkage=shrinkage).run() for by in (1, scales))
    assert relative_error(first.projections, second.projections) < 1e-7


@pytest.mark.parametrize(
    ("size", "most", "harmonic"), [(150, None, False), (150, None, True), (150, 10, False), (2000, 10, False)]
)
def test_two_runs_of_one_state_are_not_called_separated(rng, size, most, harmonic):
    runs = [np.column_stack([relaxing(100, 2, rng) for _ in range(size)]) for _ in range(2)]
    with pytest.warns(PcavarsWarning, match="only noise"):
        lda = LDA(runs, max_features=most, harmonic=harmonic).run()
    assert lda.separation < 1.5


def test_the_summary_and_the_report_say_how_well_states_separate():
    positions = read_xtc(RUNS[0])[0]
    halves = [write_xtc(f"{n}.xtc", half) for n, half in enumerate(np.split(positions, 2))]
    words = ["build", ALA2, *halves, RUNS[1], "--select", HEAVY, "--method", "hlda"]
    assert "The states 1 and 2 are not separated" in cli(*words, "-o", "three").err
    done = cli(*words, "--states", "eq,eq,ax", "-o", "two")
    assert not done.err and "The states eq and ax lie" in done.out and "ld1" in done.out and "ld2" not in done.out
    assert "left-out blocks" in cli("report", "two").out
    assert "--method hlda" in cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "pca").out
    assert "--method hlda" not in cli("build", ALA2, *halves, "--select", HEAVY, "-o", "one").out
    for command in (
        ["animate", "-o", "a.pdb"],
        ["convert", "-o", "a.nmd"],
        ["filter", RUNS[0], "-o", "f.xtc"],
        ["diagnose"],
    ):
        cli(command[0], "two", *command[1:])


def test_weights_count_like_repeated_frames(rng):
    states, repeats = clouds(rng, 2, 2000), rng.integers(0, 4, (2, 2000))
    weighted = LDA(states, weights=repeats.ravel(), shrinkage=0.1).run()
    repeated = LDA([np.repeat(x, n, axis=0) for x, n in zip(states, repeats, strict=True)], shrinkage=0.1).run()
    assert relative_error(weighted.components, repeated.components) < 1e-3


def test_states_from_ranges_of_a_colvar(rng):
    positions = np.concatenate([read_xtc(run)[0] for run in RUNS])
    order = rng.permutation(2000)
    write_xtc("mixed.xtc", positions[order])
    write_table("COLVAR", "time side b.bias", np.arange(2000), np.where(order < 1000, -1, 1), np.zeros(2000))
    flags = ["--select", HEAVY, "--method", "lda", "--shrinkage", 0.01]
    expected = quietly_built(ALA2, *RUNS, *flags).transform(RUNS[0])
    for source in (["--colvar", "COLVAR"], ["--reweight", "COLVAR", "--temperature", 300]):
        model = quietly_built(ALA2, "mixed.xtc", *flags, "--state", "A:side=:0", "--state", "B:side=0:", *source)
        assert relative_error(model.transform(RUNS[0]), expected) < 1e-3


def test_threads_scratch_and_dask_agree():
    from distributed import Client

    settings = {
        "topology": ALA2,
        "select": HEAVY,
        "harmonic": True,
        "features": pcavars.Distances(),
        "max_features": 12,
    }
    expected = LDA(RUNS, **settings).run(workers=1).projections
    assert relative_error(LDA(RUNS, **settings).run(workers=2).projections, expected) < 1e-7
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert relative_error(LDA(RUNS, **settings).run(client=client).projections, expected) < 1e-7


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--states", "A,A"], "two or more states"),
        (["--states", "A,B,C"], "each of the 2"),
        (["--shrinkage", 2], "0 to 1"),
        (["-n", 2], "1 discriminant"),
        (["--state", "A:x=0:1"], "--colvar"),
        (["--stop", 5], "8 frames"),
        (["--stop", 10, "--shrinkage", 0, "--distances"], "--shrinkage"),
        (["--max-features", 3], "--select"),
    ],
)
def test_what_cannot_work_is_refused(flags, expected):
    assert expected in refused("build", ALA2, *RUNS, "--select", HEAVY, "--method", "lda", "-o", "out", *flags)
    assert attempt("build", ALA2, *RUNS, "--states", "A,B", "-o", "out").status == 2


@pytest.mark.parametrize(("flags", "is_steep"), [([], False), (["--distances"], True)])
def test_the_default_width_is_the_narrowest_states_unless_dynamics_could_not_follow(flags, is_steep):
    model = quietly_built(ALA2, *RUNS, "--select", HEAVY, "--method", "hlda", *flags)
    sigma = float(cli("plumed", "out", "--bias", "opes").out.partition(" SIGMA=")[2].split()[0])
    slope = max(np.linalg.norm(model.derivatives(run, frames=[0]).atoms[0, 0]) for run in RUNS)
    narrowest = min(model.transform(run).std(ddof=1) for run in RUNS)
    assert sigma == pytest.approx(0.0025 * slope if is_steep else narrowest, rel=1e-3) and sigma > 0.999 * narrowest


def test_fewer_discriminants_do_not_claim_the_separation_of_all(rng):
    model = LDA(clouds(rng, 3)).run().model
    assert "separations" in model.truncated(2).info and "separations" not in model.truncated(1).info


def test_a_column_called_ld1_is_renamed_only_where_that_label_is_taken(rng):
    files = [write_table(f"C{n}", "time ld1 x", np.arange(400), rng.normal(9 * n, size=(400, 2))) for n in range(2)]
    for method in ("pca", "lda"):
        quietly_built(*files, "--method", method)
        assert ("ld1 as arg_ld1" in cli("plumed", "out").out.replace("\n# ", " ")) == (method == "lda")
