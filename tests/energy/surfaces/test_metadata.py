"""Umbrella windows from WHAM's metadata file."""

from pathlib import Path

import numpy as np
import pytest
from biased import assert_right, colvar, drawn, fes, gap, refusal, written
from helpers import cli
from langevin import KT

CENTRES = np.linspace(-1.5, 1.5, 21)
KAPPA = 200.0


def bare_windows(rng, stated=KAPPA, more=""):
    """Write windows without headers, and a metadata file that gives them the `stated` force constant."""
    Path("windows").mkdir()
    for n, at in enumerate(CENTRES):
        x = drawn(lambda x, at=at: KAPPA / 2 * (x - at) ** 2, rng, 1000)
        np.savetxt(f"windows/{n}.xvg", np.column_stack([np.arange(len(x)), x]), header="title", comments="@ ")
    lines = [f"{n}.xvg {at:.4f} {stated}{more}\n" for n, at in enumerate(CENTRES)]
    return written("windows/metadata", "# file, centre, constant\n" + "".join(lines))


@pytest.mark.parametrize(("unit", "size"), [("kJ/mol", 1), ("kcal/mol", 4.184)])
def test_the_frames_show_the_unit_of_the_force_constants(rng, unit, size):
    result = assert_right(fes(bare_windows(rng, KAPPA / size), "--temperature", 300))
    assert any(f"taken to be in {unit}" in sentence for sentence in result["assumptions"])
    assert result["windows"][0]["kappa"] == {"x": pytest.approx(KAPPA)}


def test_constants_without_the_factor_one_half_are_refused(rng):
    assert "double those of Amber" in refusal(bare_windows(rng, KAPPA / 2), "--temperature", 300)


def test_a_unit_that_the_frames_belie_is_not_converged(rng):
    result = fes(bare_windows(rng), "--temperature", 300, "--units", "kcal/mol")
    assert result["verdict"].startswith("Not converged.\nThe frames felt 0.2")


def test_a_last_row_that_was_cut_short_is_dropped(rng):
    path = bare_windows(rng)
    window = Path("windows/3.xvg")
    window.write_text(window.read_text()[:-6])
    assert "3.xvg, line 1001: dropped" in cli("fes", path, "--temperature", 300).err


def test_the_temperature_can_stand_in_the_file(rng):
    assert fes(bare_windows(rng, more=" 10 300"))["thermal_energy"] == pytest.approx(KT, rel=1e-4)


def test_a_missing_window_gets_its_line(rng):
    path = bare_windows(rng)
    Path("windows/3.xvg").unlink()
    assert "line 5: there is no file 3.xvg" in refusal(path, "--temperature", 300)


def test_as_the_input_of_tables_it_finds_their_column_and_counts_a_printed_restraint_once(rng):
    files = []
    for n, at in enumerate(CENTRES):
        x = drawn(lambda x, at=at: KAPPA / 2 * (x - at) ** 2, rng, 1000)
        files.append(colvar(f"w{n}", rng.normal(size=len(x)), q=x, r_bias=KAPPA / 2 * (x - at) ** 2))
    written("metadata", "".join(f"w{n} {at} {KAPPA}\n" for n, at in enumerate(CENTRES)))
    states = ["--state", "left:q=:0", "--state", "right:q=0:"]
    assert_right(fes(*files, "--input", "metadata", "--temperature", 300, states=states))


@pytest.mark.parametrize("form", ["wrapped", "around its centre", "centres to 360"])
def test_angles_in_degrees_are_periodic(rng, form):
    angles = np.linspace(-180, 180, 36_000, endpoint=False)
    lines = []
    free = 4 * np.sin(np.radians(angles))
    for at in range(-180, 180, 15):
        density = np.exp(-(free + 0.01 * ((angles - at + 180) % 360 - 180) ** 2) / KT)
        values = rng.choice(angles, 2000, p=density / density.sum())
        if form == "around its centre":  # as sander writes them
            values = at + (values - at + 180) % 360 - 180
        np.savetxt(f"w{at}", np.column_stack([np.arange(2000), values, at + 0 * values]))
        lines.append(f"w{at} {at % 360 if form == 'centres to 360' else at} 0.02\n")
    result = fes(written("metadata", "".join(lines)), "--temperature", 300)
    left, right = np.exp(-free / KT).reshape(2, -1).sum(axis=1)
    assert gap(result) == pytest.approx(KT * np.log(left / right), abs=0.4)


def test_windows_in_two_cvs(rng):
    lines, stiffness = [], 10.0  # of the free energy, a parabola around (0.1, 0)
    for n, at in enumerate(np.array(np.meshgrid(*[np.linspace(-1, 1, 7)] * 2)).reshape(2, -1).T):
        mean = (50 * at + stiffness * np.array([0.1, 0])) / (50 + stiffness)
        np.savetxt(f"w{n}", np.column_stack([np.arange(500), rng.normal(mean, np.sqrt(KT / 60), (500, 2))]))
        lines.append(f"w{n} {at[0]} {at[1]} 50 50\n")
    result = fes(written("metadata", "".join(lines)), "--temperature", 300)
    assert result["variables"] == ["x", "y"]
    assert gap(result) == pytest.approx(KT * np.log(0.4206 / 0.5794), abs=0.2)
