"""Random inputs, in every way of writing one: the energies that we compute are those that the kernel printed."""

from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from biased import remove, written
from helpers import columns_of, needs_kernel, relaxing
from host import replay

from pcavars.energy.biases.kind import HillHistory
from pcavars.energy.hills.deposits import parallel_bias
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.reweighting.metadynamics import applied_bias
from pcavars.energy.runs.reading import read_run
from pcavars.io.formats.tables.colvar import read_colvar

pytestmark = needs_kernel
VARIABLES = ["d: DISTANCE ATOMS=1,2 COMPONENTS NOPBC", "t: TORSION ATOMS=1,2,3,4 NOPBC", "r: DISTANCE ATOMS=2,3 NOPBC"]
FORMULAS = [
    "-a^2+3*b",
    "2^-a*cos(b)/(1+a^2)",
    "step(a)*min(a,b)^2-sqrt(abs(b))",
    "c^2-pi*c;c=a-b",
    "1e-1*exp(-a*b)-.5*erf(a)",
]
RANGES = {"d.x": "-6:6", "d.y": "-6:6", "r": "0:9", "t": "-pi:pi"}
KINDS = [
    "RESTRAINT",
    "UPPER_WALLS",
    "LOWER_WALLS",
    "MOVINGRESTRAINT",
    "BIASVALUE",
    "EXTERNAL",
    "METAD",
    "PBMETAD",
    "OPES_METAD",
]
FRAMES = 400


def numbers(rng, count, low, high):
    """Draw the list of a keyword."""
    return ",".join(f"{value:.3f}" for value in rng.uniform(low, high, count))


def restraint_words(names, rng):
    count = len(names)
    centres = ",".join(["-0.75*pi"] * count)
    if rng.random() < 0.7:
        centres = numbers(rng, count, -4, 4)
    words = [f"AT={centres}", f"KAPPA={numbers(rng, count, 1, 20)}", f"SLOPE={numbers(rng, count, -2, 2)}"]
    return words[: rng.integers(2, 4)]


def wall_words(kind, names, rng):
    count = len(names)
    words = [f"AT={numbers(rng, count, -0.3, 1.5)}", f"KAPPA={numbers(rng, count, 1, 20)}"]
    for keyword, low, high in (("OFFSET", 0, 1), ("EPS", 0.5, 2)):
        if rng.random() < 0.5:
            words.append(f"{keyword}={numbers(rng, count, low, high)}")
    # Up to 2.8 a lower wall takes the power of a negative number, so only even ones work.
    powers = ",".join("4" * count)
    if kind == "UPPER_WALLS":
        powers = numbers(rng, count, 1, 4)
    if rng.random() < 0.5:
        words.append(f"EXP={powers}")
    return words


def metadynamics_words(kind, label, names, rng):
    count = len(names)
    files = ",".join(f"H{label}{n}" for n in range(count if kind == "PBMETAD" else 1))
    widths = numbers(rng, count, 0.2, 0.5)
    words = [f"SIGMA={widths}", "HEIGHT=0.7", f"PACE={rng.integers(2, 8)}", "TEMP=300", f"FILE={files}"]
    if kind == "PBMETAD" or rng.random() < 0.7:
        words.append("BIASFACTOR=5")
    if kind == "METAD" and rng.random() < 0.5:
        lows, highs = zip(*(RANGES[name].split(":") for name in names), strict=True)
        words += [f"GRID_MIN={','.join(lows)}", f"GRID_MAX={','.join(highs)}", f"GRID_BIN={','.join(['400'] * count)}"]
        if names == ["d.x"]:
            words.append("INTERVAL=-0.5,0.8")
    return words


def biasvalue_lines(label, rng):
    """Draw a BIASVALUE of a CUSTOM of a COMBINE."""
    coefficients = f"COEFFICIENTS={numbers(rng, 2, -1, 1)}"
    parameters = f"PARAMETERS={numbers(rng, 2, -1, 1)}"
    return [
        [f"{label}c", "COMBINE", "ARG=d.x,r", coefficients, parameters, "POWERS=2,1", "PERIODIC=NO"],
        [f"{label}f", "CUSTOM", f"ARG=d.y,{label}c", "VAR=a,b", f"FUNC={rng.choice(FORMULAS)}", "PERIODIC=NO"],
        [label, "BIASVALUE", f"ARG={label}f"],
    ]


def random_bias(kind, label, rng):
    """Draw the lines of one bias, each as a list of its label, action and keywords."""
    count = 2 if kind == "PBMETAD" else rng.integers(1, 3)
    names = rng.choice(list(RANGES), count, replace=False).tolist()
    if kind == "BIASVALUE":
        return biasvalue_lines(label, rng)
    if kind == "RESTRAINT":
        words = restraint_words(names, rng)
    elif kind.endswith("WALLS"):
        words = wall_words(kind, names, rng)
    elif kind == "MOVINGRESTRAINT":
        words = ["STEP0=0", f"AT0={numbers(rng, count, -1, 1)}", f"KAPPA0={numbers(rng, count, 1, 20)}", "STEP1=50"]
    elif kind == "EXTERNAL":
        words = [f"FILE={wavy_grid(label, names, rng)}", f"SCALE={numbers(rng, 1, -2, 2)}"]
    elif kind == "OPES_METAD":
        words = ["PACE=4", "BARRIER=20", f"SIGMA={numbers(rng, count, 0.2, 0.5)}", "TEMP=300", f"FILE=K{label}"]
    else:
        words = metadynamics_words(kind, label, names, rng)
    return [[label, kind, f"ARG={','.join(names)}", *words]]


def wavy_grid(label, names, rng):
    """Write a grid file with a sine wave in these variables, and return its name."""
    axes = []
    header = f"#! FIELDS {' '.join(names)} {label}.bias {' '.join(f'der_{name}' for name in names)}\n"
    for name in names:
        low, high = RANGES[name].split(":")
        is_angle = name == "t"
        axes.append(np.linspace(-np.pi, np.pi, 13)[:-1] if is_angle else np.linspace(float(low), float(high), 13))
        header += f"#! SET min_{name} {low}\n#! SET max_{name} {high}\n#! SET nbins_{name} {len(axes[-1])}\n"
        header += f"#! SET periodic_{name} {str(is_angle).lower()}\n"
    points = np.array(np.meshgrid(*axes)).reshape(len(names), -1)
    phases = points.sum(axis=0) + rng.normal()
    np.savetxt(
        f"{label}.grid",
        np.array([*points, 3 + np.sin(phases), *[np.cos(phases)] * len(names)]).T,
        "%.9f",
        header=header[:-1],
        comments="",
    )
    return f"{label}.grid"


def in_braces(word):
    """Write a keyword's list in braces, as AT={1 2}."""
    if "," not in word or "FUNC" in word:
        return word
    keyword, _, values = word.partition("=")
    return f"{keyword}={{{values.replace(',', ' ')}}}"


def spelt(line, rng):
    """Write a line in one of the ways that PLUMED takes: in lower case, with braces, with LABEL, or over lines."""
    label, action, *words = line
    if rng.random() < 0.3:
        action = action.lower()
        words = [word.replace("ARG=", "arg=").replace("KAPPA=", "kappa=") for word in words]
    if rng.random() < 0.3:
        words = [in_braces(word) for word in words]
    if rng.random() < 0.5:
        head = f"{label}: {action}"
    else:
        head = action
        words.append(f"LABEL={label}")
    if rng.random() < 0.4:
        return f"{head} ...\n" + "".join(f"\t{word}  # KAPPA=1\n" for word in words) + "...\n"
    return " ".join([head, *words]) + "\n"


def write_random_input(kinds, in_kcal, rng):
    """Write plumed.dat with biases of these kinds, of which the last two are in an INCLUDE file."""
    texts = []
    for number, kind in enumerate(kinds):
        texts.append("".join(spelt(line, rng) for line in random_bias(kind, f"b{number}", rng)))
    written("more/biases.dat", "".join(texts[3:]) + "ENDPLUMED\nignored: RESTRAINT ARG=r AT=0 KAPPA=9\n")
    lines = [*VARIABLES, *texts[:3], "INCLUDE FILE=more/biases.dat"]
    if in_kcal:
        lines.insert(0, "UNITS ENERGY=kcal/mol")
    printed = rng.choice(["d.*,t,r", "d.x,d.y,t,r", r"(d\.[xy]),t,r"])
    lines += [f"PRINT ARG={printed} FILE=COLVAR", "PRINT ARG=*.bias FILE=TRUTH"]
    written("plumed.dat", "\n".join(lines) + "\nENDPLUMED\nanything goes\n")


class RandomRun(NamedTuple):
    """A random input's biases and unit, the energies that the kernel printed, and the run as read by each source."""

    kinds: list
    unit: float
    truth: dict
    by_source: dict


@pytest.fixture(scope="module", params=range(16))
def random_run(request, tmp_path_factory):
    seed = request.param
    rng = np.random.default_rng(seed)
    kinds = [KINDS[seed % len(KINDS)], *rng.choice(KINDS, 4).tolist()]
    in_kcal = seed % 2 == 1
    with chdir(tmp_path_factory.mktemp("random")):
        write_random_input(kinds, in_kcal, rng)
        frames = np.array([relaxing(FRAMES, 15, rng) for _ in range(12)]).T.reshape(-1, 4, 3)
        replay(Path("plumed.dat").absolute(), 0.6 * frames)
        truth = columns_of("TRUTH")
        remove("TRUTH")
        by_source = {}
        for source in ("plumed.dat", "plumed.log"):
            by_source[source] = read_run(read_colvar("COLVAR"), np.arange(FRAMES), ReweightingRequest(300))
            remove(source)
    return RandomRun(kinds, 4.184 if in_kcal else 1, truth, by_source)


def test_the_input_and_the_log_each_give_all_biases_and_the_unit(random_run):
    for source, run in random_run.by_source.items():
        found = [(bias.action.label, bias.action.name, bias.action.source) for bias in run.biases]
        assert found == [(f"b{number}", kind, source) for number, kind in enumerate(random_run.kinds)]
        assert run.unit.size == random_run.unit
        assert not run.assumptions


def test_computed_energies_are_the_printed_ones(random_run):
    for run in random_run.by_source.values():
        for bias in run.biases:
            expected = random_run.truth[f"{bias.action.label}.bias"]
            # Hills on PLUMED's grid are a spline, and the variables have six decimals.
            within = 2e-3 if isinstance(bias.weight, HillHistory) else 2e-5
            for energy in energies_of(bias, run.thermostat.thermal_energy):
                misfit = np.abs(energy - expected)[run.frames.rows].max()
                assert misfit < within * max(np.abs(expected).max(), 1), bias.action


def energies_of(bias, thermal_energy):
    """Return a bias's energy, in each way in which pcavars computes it."""
    if not isinstance(bias.weight, HillHistory):
        return [bias.energy]
    deposits, points, felt = bias.weight
    sums = [deposit.at(values, felt) for deposit, values in zip(deposits, points, strict=True)]
    energies = [parallel_bias(np.array(sums), thermal_energy)]
    if len(deposits) == 1:
        energies.append(applied_bias(deposits[0], points[0], felt))
    return energies
