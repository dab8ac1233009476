"""`pick --windows`: each umbrella window starts from the frame of least restraint energy."""

import csv
import re
import shlex
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    ALA2,
    HEAVY,
    RUNS,
    atom_lines,
    breathing,
    cli,
    in_kernel,
    needs_kernel,
    read_xtc,
    refused,
    saved,
    write_colvar,
    write_xtc,
)

KT = 0.0083144626 * 300
GRID = np.array([(x, phi) for x in (0, 1, 2) for phi in (-3.1, 0, 2.5)])


def listed(name):
    with open("out/picked.csv", newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


def umbrellas(model, *words):
    """Write windows, and return the words that pick their starts from the example's first run."""
    cli("plumed", model, "--bias", "umbrella", *words, "-o", "out/plumed.dat")
    return RUNS[0], "--topology", ALA2, "-o", "out", "--windows", *sorted(Path("out").glob("plumed.*.dat"))


def by_hand(inputs):
    """The call that picks from the GRID for inputs with these names and texts."""
    frames = breathing(np.zeros(len(GRID)), np.random.default_rng(0))
    write_xtc("md.xtc", frames)
    saved("helix.pdb", atom_lines(frames[0]) + "END\n")
    write_colvar("table", ["x", "phi"], GRID, "\n#! SET min_phi -pi\n#! SET max_phi pi")
    for name, text in inputs.items():
        Path(name).parent.mkdir(exist_ok=True)
        saved(name, text + "\n")
    return "pick", "table", "md.xtc", "--topology", "helix.pdb", "-o", "out", "--windows", *inputs


def kernel_bias(window, label):
    """The bias that the real kernel gives a window's start."""
    positions = MDAnalysis.Universe(f"out/start.{window}.pdb").atoms.positions[None].astype(float) / 10
    return in_kernel(f"out/plumed.{window}.dat", positions, None, [label]).values[0, 0]


@needs_kernel
@pytest.mark.parametrize(
    ("words", "label", "unit"),
    [
        ("--action stock", "umbrella.bias", 1),
        ("--action stock --prefix a_ --units A,kcal/mol", "a_umbrella.bias", 4.184),
    ],
)
def test_the_kernel_gives_a_start_the_listed_energy(folder, words, label, unit):
    cli("pick", folder, *umbrellas(folder, "--windows", 3, "--kappa", 300, *words.split()))
    assert kernel_bias(1, label) == pytest.approx(KT * float(listed("restraint_kT")[1]), rel=0.02, abs=0.01)


@needs_kernel
def test_a_window_among_the_frames_starts_with_a_small_bias(folder):
    call = umbrellas(folder, "--action", "stock", "--on", "pc2", "--range", -0.02, 0.02, "--windows", 3)
    assert not cli("pick", folder, *call).err
    assert kernel_bias(2, "umbrella.bias") < 0.1 * KT


def test_each_start_has_the_number_of_its_input_in_the_order_of_the_shell(folder):
    cli("pick", folder, *umbrellas(folder, "--on", "pc2", "--range", -0.05, 0.05, "--windows", 12))
    assert listed("structure") == [f"start.{window}.pdb" for window in range(12)]
    assert np.array(listed("pc2"), float) == pytest.approx(np.linspace(-0.05, 0.05, 12), abs=0.003)


def test_inputs_of_another_model_are_refused(folder):
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", "other")
    assert "another model" in refused("pick", folder, *umbrellas("other", "--windows", 2))


def test_an_input_that_includes_one_of_another_model_is_refused(folder):
    cli("build", ALA2, RUNS[0], "--select", HEAVY, "-o", "other")
    call = umbrellas("other", "--windows", 2)[:-2]
    assert "another model" in refused("pick", folder, *call, saved("out/all.dat", "INCLUDE FILE=plumed.0.dat\n"))


def test_an_input_whose_restraint_was_edited_is_still_of_its_model(folder):
    call = umbrellas(folder, "--windows", 1)
    text = re.sub(r"RESTRAINT .*", "RESTRAINT ARG=pc2 AT=0.03 KAPPA=100", Path("out/plumed.0.dat").read_text())
    saved("out/plumed.0.dat", text)
    cli("pick", folder, *call)
    assert float(listed("pc2")[0]) == pytest.approx(0.03, abs=0.003)


def test_an_included_restraint_on_something_else_is_left_out(folder):
    saved("mine.dat", "d: DISTANCE ATOMS=1,22\nhold: RESTRAINT ARG=d AT=1 KAPPA=10\n")
    assert "on d is left out" in cli("pick", folder, *umbrellas(folder, "--windows", 2, "--include", "mine.dat")).out


def test_the_windows_of_a_reference_file_are_read(folder):
    reference = folder / "reference.pdb"
    cli("pick", reference, *umbrellas(reference, "--on", "pc2", "--range", -0.002, 0.002, "--windows", 2))
    assert np.array(listed("eig-2"), float) == pytest.approx([-0.002, 0.002], abs=3e-4)


def test_a_models_score_is_not_taken_for_that_of_its_reference_file(folder):
    window = saved(folder / "w.0.dat", "INCLUDE FILE=plumed.dat\nRESTRAINT ARG=pc1 AT=0 KAPPA=10\n")
    assert "acts on pc1" in refused("pick", folder / "reference.pdb", ALA2, "--windows", window, "-o", "out")


def test_the_advised_command_steers_across_the_gap(folder):
    warning = cli("pick", folder, *umbrellas(folder, "--range", 1, 2, "--windows", 3)).err
    advice = re.search(r"'pcavars (plumed .*\.dat)'", warning)[1]
    cli(*shlex.split(advice))
    centres = re.findall(r"AT\d=(\S+)", Path("steer/plumed.dat").read_text())
    assert np.array(centres, float)[[0, -1]] == pytest.approx([float(listed("pc1")[0]), 2], abs=1e-3)


def test_frames_whose_atoms_have_other_numbers_than_in_the_inputs_get_a_warning(folder):
    call = umbrellas(folder, "--windows", 2)
    frames = read_xtc(RUNS[0])[0][:5]
    write_xtc("other.xtc", np.concatenate([frames[:, :1] + 1, frames], axis=1))
    atoms = [line for line in ALA2.read_text().splitlines(keepends=True) if line.startswith(("ATOM", "HETATM"))]
    ion = atom_lines(np.ones((1, 3)), name="NA", resname="NA", first_residue=99)
    saved("other.pdb", "".join([ion, *atoms]))
    assert "other numbers in other.xtc" in cli("pick", folder, "other.xtc", "--topology", "other.pdb", *call[3:]).err


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        ("RESTRAINT ARG=x,phi AT=2,pi KAPPA=10,10", 6),
        ("a: RESTRAINT ARG=x AT=1 KAPPA=10\nRESTRAINT ...\nARG=phi AT=0.2 # here\nKAPPA=5\n... RESTRAINT", 4),
        ("RESTRAINT ARG=x,phi AT=0,0 KAPPA=10,10 SLOPE=-20,0", 7),
    ],
    ids=["periodic", "two lines", "slope"],
)
def test_restraints_by_hand_get_the_frame_of_least_energy(text, frame):
    assert not cli(*by_hand({"w.4.dat": text})).err
    assert listed("frame") == [str(frame)]


def test_the_energy_counts_from_the_bottom_of_a_sloping_restraint():
    cli(*by_hand({"w.0.dat": "RESTRAINT ARG=x AT=0 KAPPA=10 SLOPE=-25"}))
    assert float(listed("restraint_kT")[0]) == pytest.approx(10 / 2 * 0.5**2 / KT)


def test_a_far_window_is_named_with_its_energy_in_kt():
    text = f"UNITS ENERGY=kcal/mol\nRESTRAINT ARG=x AT=3 KAPPA={10 * KT / 4.184}"
    assert "window 4 (2.5 kT)" in cli(*by_hand({"w.4.dat": text}), "--temperature", 600).err


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["w.10.dat", "w.02.dat"], ["10", "02"]),
        (["win7/plumed.dat", "win3/plumed.dat"], ["7", "3"]),
        (["plumed_5.dat", "plumed_11.dat"], ["5", "11"]),
        (["at_2.0.dat", "at_1.0.dat"], ["1", "0"]),
    ],
)
def test_windows_are_numbered_by_their_names_or_else_by_their_centres(names, numbers):
    cli(*by_hand({name: f"RESTRAINT ARG=x AT={centre} KAPPA=10" for name, centre in zip(names, (2, 1), strict=True)}))
    assert dict(zip(listed("structure"), listed("x"), strict=True)) == {
        f"start.{numbers[0]}.pdb": "2",
        f"start.{numbers[1]}.pdb": "1",
    }


def test_one_input_for_replicas_gives_a_start_for_each():
    cli(*by_hand({"plumed.dat": "RESTRAINT ARG=x AT=@replicas:2,0,1 KAPPA=10"}))
    assert listed("x") == ["2", "0", "1"]


def test_two_inputs_of_one_number_are_refused():
    text = "RESTRAINT ARG=x AT=1 KAPPA=10"
    assert "both window 3" in refused(*by_hand({"a.3.dat": text, "b.3.dat": text}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("METAD ARG=x SIGMA=1 HEIGHT=1 PACE=1", "no RESTRAINT"),
        ("RESTRAINT ARG=y AT=1 KAPPA=1", "acts on y"),
        ("RESTRAINT ARG=x AT=1,2 KAPPA=1", "as many numbers as 1 for AT"),
        ("RESTRAINT ARG=x KAPPA=1", "AT"),
        ("RESTRAINT ARG=x AT=1 SLOPE=1", "positive KAPPA"),
        ("INCLUDE FILE=gone.dat", "gone.dat"),
    ],
)
def test_an_input_that_defines_no_window_is_refused(text, message):
    error = refused(*by_hand({"w.0.dat": text}))
    assert message in error
    assert "w.0.dat" in error
