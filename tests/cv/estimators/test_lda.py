"""LDA and HLDA: their vectors, their shrinkage, their states, and what they say of the separation."""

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
    """Frames of `count` Gaussian states, each with its own mean and covariance."""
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
    lda = LDA(states, shrinkage=0).run()
    rows = np.concatenate(states)
    judge = LinearDiscriminantAnalysis().fit(rows, np.repeat(np.arange(count), 400))
    assert lda.model.labels == tuple(f"ld{n}" for n in range(1, count))
    assert relative_error(np.abs(lda.projections), np.abs(judge.transform(rows))) < 2e-3  # it divides by T, we by T - 1
    assert_parallel(lda.components, judge.scalings_.T)


@pytest.mark.parametrize("count", [2, 4])
def test_the_first_state_has_the_low_scores(rng, count):
    states = clouds(rng, count)
    assert (LDA(states, shrinkage=0).run().transform(states[0]).mean(axis=0) < 0).all()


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
    """Frames of `size` features that repeat each of `independent` draws 20 times, with a little noise."""
    return np.repeat(rng.normal(size=(independent, size)), 20, axis=0) + rng.normal(0, 0.1, (20 * independent, size))


@pytest.mark.parametrize(
    ("size", "independent", "is_oblique"), [(3, 60, False), (40, 30, False), (3, 60, True), (10, 100, True)]
)
def test_hlda_of_few_correlated_frames_finds_what_is_stiff_in_one_state(rng, size, independent, is_oblique):
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] if is_oblique else np.eye(size)
    spreads = np.ones((2, size))
    gap = np.full(size, 3.0)
    spreads[:, 0] = 0.1, 1.4
    states = [(n * gap + spreads[n] * slow_noise(rng, independent, size)) @ axes for n in range(2)]
    harmonic = (gap * (spreads**-2).sum(axis=0)) @ axes
    plain = (gap / (spreads**2).sum(axis=0)) @ axes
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
    spreads = np.array([0.1] + [1] * 11)
    gap = np.full(12, 3.0)
    states = [(spreads * rng.normal(size=(2000, 12))) @ axes, (gap + slow_noise(rng, 12, 12)) @ axes]
    hlda = LDA(states, harmonic=True).run()
    assert hlda.model.info["shrinkage"] > 0.2
    assert degrees_between(hlda.components[0], (gap * (spreads**-2 + 1)) @ axes) < 20


def test_an_atom_keeps_its_stiff_direction_however_the_axes_lie(rng):
    spreads = np.full((2, 4, 3), 0.01)
    gap = np.full((4, 3), 0.03)
    spreads[:, 0, 0] = 0.001, 0.014
    states = [rng.normal(1 + n * gap, spreads[n], (300, 4, 3)) for n in range(2)]
    turn = Rotation.random(random_state=rng).as_matrix()
    settings = {"fit": False, "harmonic": True, "shrinkage": 1}
    straight = LDA(states, **settings).run()
    turned = LDA([state @ turn for state in states], **settings).run()
    assert degrees_between(straight.components[0], (gap * (spreads**-2).sum(axis=0)).ravel()) < 20
    assert relative_error(turned.projections, straight.projections) < 1e-5


def test_hlda_takes_a_feature_that_stands_still_in_one_state(rng):
    states = [rng.normal(size=(200, 3)), rng.normal(8, size=(200, 3))]
    states[0][:, 0] = 0
    hlda = LDA(states, harmonic=True).run()
    assert degrees_between(hlda.components[0], np.eye(3)[0]) < 1
    assert hlda.separation > 8


@pytest.mark.parametrize("harmonic", [False, True])
@pytest.mark.parametrize("shrinkage", [None, 0.3])
def test_rescaling_a_feature_changes_no_score(rng, harmonic, shrinkage):
    states = [np.column_stack([x, x[:, 0] + x[:, 1]]) for x in clouds(rng, 3)]
    scales = 10.0 ** rng.uniform(-4, 4, 7) * rng.choice([-1, 1], 7)
    first = LDA(states, harmonic=harmonic, shrinkage=shrinkage).run()
    second = LDA([state * scales for state in states], harmonic=harmonic, shrinkage=shrinkage).run()
    assert relative_error(first.projections, second.projections) < 1e-7


@pytest.mark.parametrize(
    ("size", "most", "harmonic"), [(150, None, False), (150, None, True), (150, 10, False), (2000, 10, False)]
)
def test_two_runs_of_one_state_are_not_called_separated(rng, size, most, harmonic):
    runs = [np.column_stack([relaxing(100, 2, rng) for _ in range(size)]) for _ in range(2)]
    with pytest.warns(PcavarsWarning, match="only noise"):
        lda = LDA(runs, max_features=most, harmonic=harmonic).run()
    assert lda.separation < 1.5


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    """The files of the two halves of one run, which stays in one state."""
    folder = tmp_path_factory.mktemp("halves")
    positions = read_xtc(RUNS[0])[0]
    return [write_xtc(folder / f"{number}.xtc", half) for number, half in enumerate(np.split(positions, 2))]


@pytest.fixture(scope="module")
def two_states(halves, tmp_path_factory):
    """The folder of an HLDA in which both halves are one state, and the outcome of its build."""
    folder = tmp_path_factory.mktemp("two_states") / "out"
    flags = ["--select", HEAVY, "--method", "hlda", "--states", "eq,eq,ax"]
    return folder, cli("build", ALA2, *halves, RUNS[1], *flags, "-o", folder)


def test_build_warns_of_two_states_that_are_really_one(halves):
    outcome = cli("build", ALA2, *halves, RUNS[1], "--select", HEAVY, "--method", "hlda", "-o", "out")
    assert "The states 1 and 2 are not separated" in outcome.err


def test_trajectories_with_one_name_are_one_state(two_states):
    _, outcome = two_states
    assert not outcome.err
    assert "The states eq and ax lie" in outcome.out
    assert "ld1" in outcome.out
    assert "ld2" not in outcome.out


def test_the_report_says_how_well_states_separate(two_states):
    folder, _ = two_states
    assert "left-out blocks" in cli("report", folder).out


@pytest.mark.parametrize(
    "words", [["animate", "-o", "a.pdb"], ["convert", "-o", "a.nmd"], ["filter", RUNS[0], "-o", "f.xtc"], ["diagnose"]]
)
def test_the_other_commands_take_a_discriminant(two_states, words):
    folder, _ = two_states
    command, *flags = words
    cli(command, folder, *flags)


def test_a_pca_of_runs_that_never_meet_advises_a_discriminant():
    assert "--method hlda" in cli("build", ALA2, *RUNS, "--select", HEAVY, "-o", "out").out


def test_a_pca_of_runs_of_one_state_advises_no_discriminant(halves):
    assert "--method hlda" not in cli("build", ALA2, *halves, "--select", HEAVY, "-o", "out").out


def test_weights_count_like_repeated_frames(rng):
    states = clouds(rng, 2, 2000)
    repeats = rng.integers(0, 4, (2, 2000))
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


def hlda_of_chosen_distances():
    return LDA(RUNS, topology=ALA2, select=HEAVY, harmonic=True, features=pcavars.Distances(), max_features=12)


@pytest.fixture(scope="module")
def scores_of_one_thread():
    return hlda_of_chosen_distances().run(workers=1).projections


def test_two_threads_agree_with_one(scores_of_one_thread):
    assert relative_error(hlda_of_chosen_distances().run(workers=2).projections, scores_of_one_thread) < 1e-7


def test_dask_agrees_with_one_thread(scores_of_one_thread):
    from distributed import Client

    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        scores = hlda_of_chosen_distances().run(client=client).projections
    assert relative_error(scores, scores_of_one_thread) < 1e-7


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


def test_states_without_a_discriminant_are_a_wrong_call():
    assert attempt("build", ALA2, *RUNS, "--states", "A,B", "-o", "out").status == 2


@pytest.mark.parametrize(("flags", "is_steep"), [([], False), (["--distances"], True)])
def test_the_default_width_is_the_narrowest_states_unless_dynamics_could_not_follow(flags, is_steep):
    model = quietly_built(ALA2, *RUNS, "--select", HEAVY, "--method", "hlda", *flags)
    sigma = float(cli("plumed", "out", "--bias", "opes").out.partition(" SIGMA=")[2].split()[0])
    slope = max(np.linalg.norm(model.derivatives(run, frames=[0]).atoms[0, 0]) for run in RUNS)
    narrowest = min(model.transform(run).std(ddof=1) for run in RUNS)
    assert sigma == pytest.approx(0.0025 * slope if is_steep else narrowest, rel=1e-3)
    assert sigma > 0.999 * narrowest


def test_fewer_discriminants_do_not_claim_the_separation_of_all(rng):
    model = LDA(clouds(rng, 3)).run().model
    assert "separations" in model.truncated(2).info
    assert "separations" not in model.truncated(1).info


@pytest.mark.parametrize(("method", "is_renamed"), [("pca", False), ("lda", True)])
def test_a_column_called_ld1_is_renamed_only_where_that_label_is_taken(rng, method, is_renamed):
    files = [write_table(f"C{n}", "time ld1 x", np.arange(400), rng.normal(9 * n, size=(400, 2))) for n in range(2)]
    quietly_built(*files, "--method", method)
    text = cli("plumed", "out").out.replace("\n# ", " ")
    assert ("ld1 as arg_ld1" in text) == is_renamed
