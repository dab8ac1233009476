"""The quick readers of GRO, PDB and PSF files give the Universe of MDAnalysis's parsers, or leave the file to them."""

from pathlib import Path

import MDAnalysisTests
import numpy as np
import pytest
from helpers import atom_lines, helix, saved
from MDAnalysisTests import datafiles

from pcavars import PcavarsError
from pcavars.io.formats.structures.gro_topology import read_gro_topology
from pcavars.io.formats.structures.pdb_topology import read_pdb_topology
from pcavars.io.formats.structures.psf import read_psf
from pcavars.io.topology.bonds import bonded_pairs
from pcavars.io.topology.files import _parsed_by_mdanalysis, read_universe

DATA = Path(MDAnalysisTests.__file__).with_name("data")
READERS = {".gro": read_gro_topology, ".pdb": read_pdb_topology, ".psf": read_psf}
ATTRIBUTES = "names types elements ids altLocs chainIDs record_types occupancies tempfactors masses charges"
ATTRIBUTES += " resids resnums resnames icodes segids resindices segindices"


def is_regular(path):
    try:
        READERS[path.suffix](path)
    except ValueError:
        return False
    return True


def assert_same_universe(path):
    ours = read_universe(path)
    theirs = _parsed_by_mdanalysis(path, path.suffix[1:].upper())
    assert ours.filename is None
    if path.name == "namd_cgenff.psf":  # MDAnalysis cuts types to four letters, until a line fails in its columns
        assert "CG2R61" in ours.atoms.types
        ours.atoms.types = ours.atoms.types.astype("U4")
        theirs.atoms.types = theirs.atoms.types.astype("U4")
    for name in ATTRIBUTES.split():
        assert np.array_equal(getattr(ours.atoms, name, None), getattr(theirs.atoms, name, None)), (path, name)
    assert hasattr(ours.atoms, "bonds") == hasattr(theirs.atoms, "bonds")
    assert np.array_equal(bonded_pairs(ours.atoms), bonded_pairs(theirs.atoms))
    if path.suffix != ".psf":
        rounding = 3e-7 if path.suffix == ".gro" else 0  # of single precision, in the change from nm
        assert np.allclose(ours.atoms.positions, theirs.atoms.positions, rtol=rounding, atol=0)
        assert ours.dimensions is theirs.dimensions is None or np.allclose(ours.dimensions, theirs.dimensions)


@pytest.mark.parametrize(("suffix", "least"), [(".gro", 5), (".pdb", 25), (".psf", 8)])
def test_real_files_give_the_universe_of_mdanalysis(suffix, least):
    regular = list(filter(is_regular, sorted(DATA.rglob(f"*{suffix}"))))
    assert len(regular) >= least
    assert {Path(datafiles.GRO), Path(datafiles.PDB), Path(datafiles.PSF)} & set(regular)
    for path in regular:
        assert_same_universe(path)


def count_regular_mistypings(name, lines, rows, rng):
    """Mistype one character in one of these rows, 400 times. Check and count the files that we read."""
    taken = 0
    for _ in range(400):
        changed = list(lines)
        row = rng.choice(rows)
        column = rng.integers(len(lines[row]))
        changed[row] = lines[row][:column] + rng.choice(list("   --+._eA0159\t")) + lines[row][column + 1 :]
        path = saved(name, "\n".join(changed) + "\n")
        if is_regular(path):
            taken += 1
            assert_same_universe(path)
    return taken


def test_mistyped_pdb_files_are_read_as_mdanalysis_does_or_left_to_it(rng):
    atoms = [line.ljust(76) + " C" for line in atom_lines(helix(4)).splitlines()]
    cell = "CRYST1   80.017   80.017   80.017  60.00  60.00  90.00 P 1           1"
    lines = [cell, *atoms, "CONECT    1    2    3", "END"]
    assert 100 < count_regular_mistypings("one.pdb", lines, range(len(lines)), rng) < 380


def test_mistyped_gro_files_are_read_as_mdanalysis_does_or_left_to_it(rng):
    positions = rng.choice([-1, 1], (6, 3)) * 10 ** rng.uniform(-4, 2.9, (6, 3))
    atoms = [f"{997 * n:5}ALA     CA{n:5}{x:8.3f}{y:8.3f}{z:8.3f}" for n, (x, y, z) in enumerate(positions, 1)]
    lines = ["title", "6", *atoms, "   1.0   1.0   1.0"]
    assert 100 < count_regular_mistypings("one.gro", lines, range(2, 8), rng) < 300


def test_residue_numbers_that_wrap_stay_as_in_the_file():
    atoms = atom_lines(helix(6)).splitlines()
    numbers = [9998, 9999, 0, 1, 9000, 3]
    lines = [f"{line[:22]}{number:4}{line[26:]}\n" for line, number in zip(atoms, numbers, strict=True)]
    assert_same_universe(saved("wrapped.pdb", "".join(lines)))
    assert read_universe("wrapped.pdb").atoms.resids.tolist() == numbers


def test_an_extended_psf_file_has_its_whole_masses():
    """MDAnalysis 2.11 reads four columns of the mass in CHARMM's extended form: 1 for 14.007."""
    atoms = [
        f"{n:10} {'PROA':8} {1:<8} {'ALA':8} {name:8} {kind:4} {-0.3:14.6f}{mass:10.4f}    {0:8}\n"
        for n, name, kind, mass in ((1, "N", 56, 14.007), (2, "CA", 22, 12.011))
    ]
    bonds = f"\n{1:10} !NBOND: bonds\n{1:10}{2:10}\n\n{0:10} !NTHETA: angles\n"
    path = saved("two.psf", f"PSF EXT\n\n{1:10} !NTITLE\n* two\n\n{2:10} !NATOM\n{''.join(atoms)}{bonds}")
    assert read_universe(path).atoms.masses.tolist() == [14.007, 12.011]


def test_a_psf_file_that_is_cut_in_its_atoms_is_refused():
    with pytest.raises(PcavarsError, match=r"cannot read cut\.psf"):
        read_universe(saved("cut.psf", Path(datafiles.PSF).read_bytes()[:100_000]))
