"""Random inputs, in every way of writing one: the energies that we compute are those that the kernel printed."""

from pathlib import Path

import numpy as np
import pytest
from biased import remove, written
from helpers import columns_of, needs_kernel, relaxing
from host import replay

from pcavars.energy.biases.kind import HillHistory
from pcavars.energy.hills.deposits import parallel_bias
from pcavars.energy.records.scene import ReweightingRequest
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


def numbers(rng, count, low, high):
    return ",".join(f"{value:.3f}" for value in rng.uniform(low, high, count))


def random_bias(kind, label, rng):
    """The lines of one bias, each as its label, action and keywords."""
    names = rng.choice(list(RANGES), 2 if kind == "PBMETAD" else rng.integers(1, 3), replace=False).tolist()
    count, words = len(names), [f"ARG={','.join(names)}"]
    if kind == "RESTRAINT":
        at = numbers(rng, count, -4, 4) if rng.random() < 0.7 else ",".join(["-0.75*pi"] * count)
        words += [f"AT={at}", f"KAPPA={numbers(rng, count, 1, 20)}", f"SLOPE={numbers(rng, count, -2, 2)}"][
            : rng.integers(2, 4)
        ]
    elif kind.endswith("WALLS"):
        words += [f"AT={numbers(rng, count, -0.3, 1.5)}", f"KAPPA={numbers(rng, count, 1, 20)}"]
        words += [
            f"{name}={numbers(rng, count, *span)}"
            for name, span in {"OFFSET": (0, 1), "EPS": (0.5, 2)}.items()
            if rng.random() < 0.5
        ]
        # Up to 2.8 a lower wall takes the power of a negative number, so only even ones work.
        words += [f"EXP={numbers(rng, count, 1, 4) if kind == 'UPPER_WALLS' else ','.join('4' * count)}"] * (
            rng.random() < 0.5
        )
    elif kind == "MOVINGRESTRAINT":
        words += ["STEP0=0", f"AT0={numbers(rng, count, -1, 1)}", f"KAPPA0={numbers(rng, count, 1, 20)}", "STEP1=50"]
    elif kind == "BIASVALUE":
        mixed = [
            f"{label}c",
            "COMBINE",
            "ARG=d.x,r",
            f"COEFFICIENTS={numbers(rng, 2, -1, 1)}",
            f"PARAMETERS={numbers(rng, 2, -1, 1)}",
            "POWERS=2,1",
            "PERIODIC=NO",
        ]
        formula = [f"{label}f", "CUSTOM", f"ARG=d.y,{label}c", "VAR=a,b", f"FUNC={rng.choice(FORMULAS)}", "PERIODIC=NO"]
        return [mixed, formula, [label, kind, f"ARG={label}f"]]
    elif kind == "EXTERNAL":
        words += [f"FILE={wavy_grid(label, names, rng)}", f"SCALE={numbers(rng, 1, -2, 2)}"]
    elif kind == "OPES_METAD":
        words += ["PACE=4", "BARRIER=20", f"SIGMA={numbers(rng, count, 0.2, 0.5)}", "TEMP=300", f"FILE=K{label}"]
    else:
        files = ",".join(f"H{label}{n}" for n in range(count if kind == "PBMETAD" else 1))
        words += [
            f"SIGMA={numbers(rng, count, 0.2, 0.5)}",
            "HEIGHT=0.7",
            f"PACE={rng.integers(2, 8)}",
            "TEMP=300",
            f"FILE={files}",
        ]
        words += ["BIASFACTOR=5"] * (kind == "PBMETAD" or rng.random() < 0.7)
        if kind == "METAD" and rng.random() < 0.5:
            lows, highs = zip(*(RANGES[name].split(":") for name in names), strict=True)
            words += [
                f"GRID_MIN={','.join(lows)}",
                f"GRID_MAX={','.join(highs)}",
                f"GRID_BIN={','.join(['400'] * count)}",
            ]
            words += ["INTERVAL=-0.5,0.8"] * (names == ["d.x"])
    return [[label, kind, *words]]


def wavy_grid(label, names, rng):
    axes, header = [], f"#! FIELDS {' '.join(names)} {label}.bias {' '.join(f'der_{name}' for name in names)}\n"
    for name in names:
        (low, high), is_angle = RANGES[name].split(":"), name == "t"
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


def spelt(line, rng):
    label, action, *words = line
    if rng.random() < 0.3:
        action, words = action.lower(), [word.replace("ARG=", "arg=").replace("KAPPA=", "kappa=") for word in words]
    if rng.random() < 0.3:
        words = [
            f"{word.partition('=')[0]}={{{word.partition('=')[2].replace(',', ' ')}}}"
            if "," in word and "FUNC" not in word
            else word
            for word in words
        ]
    head, words = ([f"{label}:", action], words) if rng.random() < 0.5 else ([action], [*words, f"LABEL={label}"])
    if rng.random() < 0.4:
        return f"{' '.join(head)} ...\n" + "".join(f"\t{word}  # KAPPA=1\n" for word in words) + "...\n"
    return " ".join([*head, *words]) + "\n"


@pytest.mark.parametrize("seed", range(16))
def test_computed_energies_are_the_printed_ones(seed):
    rng = np.random.default_rng(seed)
    kinds = [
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
    chosen = [kinds[seed % len(kinds)], *rng.choice(kinds, 4).tolist()]
    texts = ["".join(spelt(line, rng) for line in random_bias(kind, f"b{n}", rng)) for n, kind in enumerate(chosen)]
    written("more/biases.dat", "".join(texts[3:]) + "ENDPLUMED\nignored: RESTRAINT ARG=r AT=0 KAPPA=9\n")
    lines = ["UNITS ENERGY=kcal/mol"] * (seed % 2) + VARIABLES + texts[:3] + ["INCLUDE FILE=more/biases.dat"]
    printed = rng.choice(["d.*,t,r", "d.x,d.y,t,r", r"(d\.[xy]),t,r"])
    lines += [f"PRINT ARG={printed} FILE=COLVAR", "PRINT ARG=*.bias FILE=TRUTH"]
    written("plumed.dat", "\n".join(lines) + "\nENDPLUMED\nanything goes\n")
    frames = np.array([relaxing(400, 15, rng) for _ in range(12)]).T.reshape(-1, 4, 3)
    replay(Path("plumed.dat").absolute(), 0.6 * frames)
    truth = columns_of("TRUTH")
    remove("TRUTH")
    for source in ("plumed.dat", "plumed.log"):
        run = read_run(read_colvar("COLVAR"), np.arange(400), ReweightingRequest(300))
        assert [(bias.action.label, bias.action.name, bias.action.source) for bias in run.biases] == [
            (f"b{n}", kind, source) for n, kind in enumerate(chosen)
        ]
        assert run.unit.size == (4.184 if seed % 2 else 1) and not run.assumptions
        for bias in run.biases:
            rows, expected = run.frames.rows, truth[f"{bias.action.label}.bias"]
            for energy in energies_of(bias, run.thermostat.thermal_energy):
                # Hills on PLUMED's grid are a spline, and the variables have six decimals.
                within = 2e-3 if isinstance(bias.weight, HillHistory) else 2e-5
                assert np.abs(energy - expected)[rows].max() < within * max(np.abs(expected).max(), 1), bias.action
        remove(source)


def energies_of(bias, thermal_energy):
    if not isinstance(bias.weight, HillHistory):
        return [bias.energy]
    deposits, points, felt = bias.weight
    exact = parallel_bias(
        np.array([own.at(at, felt) for own, at in zip(deposits, points, strict=True)]), thermal_energy
    )
    return [exact, applied_bias(deposits[0], points[0], felt)] if len(deposits) == 1 else [exact]
