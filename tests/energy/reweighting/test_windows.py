"""Runs with any static biases go through MBAR, as pymbar has it."""

import numpy as np
import pytest
from biased import X, assert_right, colvar, drawn, fes, gap, printing, refusal, remove, written
from helpers import atom_lines, breathing, helix, refused, relaxing, saved, write_table, write_timed_xtc
from langevin import KT

import pcavars

ON_X = ["--on", "x", "--temperature", 300]


def harmonic(centre):
    return f"b: RESTRAINT ARG=x AT={centre} KAPPA=200\n", lambda x: 100 * (x - centre) ** 2


def flat(centre):
    lines = f"lo: LOWER_WALLS ARG=x AT={centre - 0.1} KAPPA=200\nb: UPPER_WALLS ARG=x AT={centre + 0.1} KAPPA=200\n"
    return lines, lambda x: 200 * np.maximum(np.abs(x - centre) - 0.1, 0) ** 2


def formula(centre):
    return (
        f"v: CUSTOM ARG=x FUNC=25*abs(x-({centre})) PERIODIC=NO\nb: BIASVALUE ARG=v\n",
        lambda x: 25 * np.abs(x - centre),
    )


def shifted(centre):
    lines = f"v: COMBINE ARG=x PARAMETERS={centre} PERIODIC=NO\nb: RESTRAINT ARG=v AT=0 KAPPA=200\n"
    return lines, harmonic(centre)[1]


def unbiased(_):
    return "", lambda x: 0 * x


def by_pymbar(samples, biases):
    from pymbar import MBAR

    x = np.concatenate(samples)
    reduced = np.array([bias(x) for bias in biases]) / KT
    weights = 1 / np.exp(MBAR(reduced, list(map(len, samples))).f_k - reduced.T).dot(list(map(len, samples)))
    return -KT * np.log(weights[x >= 0].sum() / weights[x < 0].sum())


@pytest.mark.parametrize("kinds", [[harmonic], [flat], [formula], [shifted], [harmonic, flat, formula, unbiased]])
def test_windows_of_any_shape_equal_pymbar(rng, kinds):
    samples = []
    biases = []
    for n, centre in enumerate(np.linspace(-1.3, 1.3, 14).round(2).tolist()):
        lines, bias = kinds[n % len(kinds)](centre)
        samples.append(drawn(bias, rng, 800))
        biases.append(bias)
        columns = {"v": samples[-1] - centre} if kinds == [shifted] else {}
        colvar(f"{n}/COLVAR", samples[-1], **columns)
        written(f"{n}/plumed.dat", X + lines + printing(",".join(["x", *columns])))
    result = assert_right(fes(*(f"{n}/COLVAR" for n in range(14)), *ON_X))
    assert gap(result) == pytest.approx(by_pymbar(samples, biases), abs=1e-4)
    assert result["converged"]
    assert not result["assumptions"]


def test_the_walls_of_bare_tables_are_fitted(rng):
    centres = np.linspace(-1.3, 1.3, 14)
    samples = [drawn(flat(centre)[1], rng, 1500) for centre in centres]
    for n, (x, centre) in enumerate(zip(samples, centres, strict=True)):
        low, high = (200 * np.maximum(side * (x - centre) - 0.1, 0) ** 2 for side in (-1, 1))
        colvar(f"C{n}", x, lo_bias=low, hi_bias=high)
    expected = by_pymbar(samples, [flat(centre)[1] for centre in centres])
    assert gap(fes(*(f"C{n}" for n in range(14)), *ON_X)) == pytest.approx(expected, abs=0.01)


class TestNamedInputs:
    CENTRES = np.linspace(-1.3, 1.3, 14).round(2).tolist()

    @pytest.fixture
    def tables(self, rng):
        return [colvar(f"data/COLVAR.{n}", drawn(harmonic(at)[1], rng, 800)) for n, at in enumerate(self.CENTRES)]

    @pytest.fixture
    def inputs(self):
        return [written(f"in/{n}/plumed.dat", X + harmonic(at)[0] + printing("x")) for n, at in enumerate(self.CENTRES)]

    def test_one_for_all_replicas_equals_one_for_each_window(self, tables, inputs):
        expected = gap(assert_right(fes(*tables, *ON_X, "--input", *inputs)))
        written("in/all.dat", X + harmonic(f"@replicas:{','.join(map(str, self.CENTRES))}")[0] + printing("x"))
        assert gap(fes(*tables, *ON_X, "--input", "in/all.dat")) == expected

    def test_too_few_are_refused(self, tables, inputs):
        assert "one for each of 14" in refusal(*tables, *ON_X, "--input", *inputs[:2])

    def test_swapped_ones_are_not_converged(self, tables, inputs):
        swapped = fes(*tables, *ON_X, "--input", *inputs[::-1])
        assert not swapped["converged"]
        assert "not distributed as its bias" in swapped["verdict"]


@pytest.fixture
def printed_windows(rng):
    tables = []
    for n, centre in enumerate(np.linspace(-1.3, 1.3, 14)):
        _, bias = harmonic(centre)
        x = drawn(bias, rng, 800)
        tables.append(colvar(f"C{n}", x, b_bias=bias(x)))
    return tables


def test_an_unbiased_run_may_join_the_windows(printed_windows, rng):
    free = colvar("free", drawn(lambda x: 0, rng, 800))
    assert assert_right(fes(*printed_windows, free, *ON_X))["converged"]


def test_an_unbiased_run_that_is_stuck_is_named(printed_windows, rng):
    stuck = colvar("free", drawn(lambda x: 99 * (x < 0), rng, 800))
    assert "frames of free shift" in fes(*printed_windows, stuck, *ON_X)["verdict"]


@pytest.mark.parametrize("slopes", [(6, -6), (6, 6)], ids=["alternating", "adding up"])
def test_windows_with_a_bias_of_their_own_are_weighted_samples(rng, slopes):
    tables = []
    for n, centre in enumerate(np.linspace(-1.3, 1.3, 14).tolist()):
        lines, bias = harmonic(centre)
        x = drawn(lambda x, bias=bias, n=n: bias(x) + slopes[n % 2] * x, rng)
        tables.append(colvar(f"{n}/COLVAR", x, o_bias=slopes[n % 2] * x - 10 * n))
        written(f"{n}/plumed.dat", X + lines + "o: OPES_METAD ARG=x PACE=5 BARRIER=9\n" + printing("x,o.bias"))
    assert_right(fes(*tables, *ON_X))


@pytest.fixture
def unprinted_windows(rng):
    """Two windows whose restrained CV is not printed; and a file, `joined`, with the rows of both."""
    for n, centre in enumerate((-0.2, 0.2)):
        x = drawn(harmonic(centre)[1], rng)
        colvar(f"{n}/COLVAR", rng.normal(size=len(x)), b_bias=harmonic(centre)[1](x))
        written(f"{n}/plumed.dat", X + harmonic(centre)[0].replace("=x", "=d.y") + printing("x,b.bias"))
        write_table("joined", "time x b.bias", np.arange(len(x)), x, harmonic(centre)[1](x), mode="a")
    return ["0/COLVAR", "1/COLVAR"]


def test_windows_that_keep_their_restraints_are_different_systems(unprinted_windows):
    assert "different systems" in refusal(*unprinted_windows, *ON_X, "--keep", "b")


@pytest.mark.parametrize("gone", [[], ["*/plumed.dat"]], ids=["with inputs", "bare"])
def test_windows_that_cannot_be_evaluated_are_refused(unprinted_windows, gone):
    remove(*gone)
    assert "Print the restrained CV" in refusal(*unprinted_windows, *ON_X)


def test_windows_that_were_joined_in_one_file_are_refused(unprinted_windows):
    remove("*/plumed.dat")
    assert "joins several umbrella windows" in refusal("joined", *ON_X)


@pytest.mark.parametrize(
    ("frames_kept", "clock"), [(slice(None), "anew"), (slice(None), "on"), (slice(2, None, 2), "on")]
)
def test_windows_whose_trajectories_were_joined(rng, frames_kept, clock):
    top = saved("top.pdb", atom_lines(helix(8)))
    tables = []
    parts = []
    for n, centre in enumerate(np.linspace(-2, 2, 5)):
        amounts = (4 * centre + np.sqrt(5) * relaxing(301, 2, rng)) / 5
        parts.append(breathing(amounts, rng))
        tables.append(colvar(f"C{n}", amounts, b_bias=2 * KT * (amounts - centre) ** 2))
        write_timed_xtc(f"{n}.xtc", parts[-1][frames_kept], np.arange(301.0)[frames_kept])
    frames = np.concatenate([part[frames_kept] for part in parts])
    write_timed_xtc("all.xtc", frames, np.arange(len(frames)) % (301 if clock == "anew" else len(frames)))
    joined, apart = (
        pcavars.PCA(data, topology=top, weights=pcavars.BiasWeights(tables, 300)).run().results.weights
        for data in ("all.xtc", [f"{n}.xtc" for n in range(5)])
    )
    assert np.allclose(joined, apart)
    assert "order" in refused("build", top, "all.xtc", "--reweight", *tables[::-1], "--temperature", 300, "-o", "out")


QUARTIC = [lambda x, centre=centre: 900 * (x - centre) ** 4 for centre in np.linspace(-1.2, 1.2, 9)]


def test_arrays_of_windows_without_a_known_formula_are_refused(rng):
    samples = [drawn(bias, rng, 800) for bias in QUARTIC]
    with pytest.raises(pcavars.PcavarsError, match="different biases"):
        pcavars.free_energy(samples, "x", 300, bias=[bias(x) for bias, x in zip(QUARTIC, samples, strict=True)])


def test_bare_windows_never_pass_for_one_run(rng):
    samples = [drawn(bias, rng, 800) for bias in QUARTIC]
    samples[4] = drawn(lambda x: 900 * x**4 + 15 * np.cos(9 * x), rng, 800)  # only this one crosses
    assert "as umbrella windows do" in fes(*(colvar(f"C{n}", x) for n, x in enumerate(samples)), *ON_X)["verdict"]
