"""Each source gives its own atoms."""

import MDAnalysis
import numpy as np
import pytest
from helpers import (
    atom_lines,
    cli,
    helix,
    projected,
    quietly_built,
    refused,
    saved,
    tumbled,
    universe_of,
    wobbling,
    write_xtc,
    written,
)
from MDAnalysisTests.datafiles import DCD, PSF

import pcavars
from pcavars import PCA

ALANINE = ("ALA", ["N", "CA", "C"])
WATER = ("WAT", ["O", "H1", "H2"])


@pytest.fixture
def variants(rng):
    """Two systems of 25 atoms, on disk too, whose C-alpha atoms stand at other places; and those atoms' frames."""
    backbones = tumbled(wobbling(helix(24), 60, rng), rng).reshape(2, 30, 24, 3)
    first = universe_of([ALANINE] * 8 + [("NA", ["NA"])], np.insert(backbones[0], 24, 5.0, axis=1))
    second = universe_of([("ALA", ["H", *ALANINE[1]])] + [ALANINE] * 7, np.insert(backbones[1], 0, 5.0, axis=1))
    for name, universe in (("first", first), ("second", second)):
        written(universe, f"{name}.gro")
        write_xtc(f"{name}.xtc", universe.trajectory.get_array() / 10)
    return [MDAnalysis.Universe(f"{name}.gro", f"{name}.xtc") for name in ("first", "second")], backbones[:, :, 1::3]


@pytest.mark.parametrize("as_groups", [False, True])
def test_each_universe_gives_its_own_atoms(variants, as_groups):
    universes, alphas = variants
    data = universes
    if as_groups:
        data = [universe.select_atoms("name CA") for universe in universes]
    pca = PCA(data).run()
    expected = PCA(list(alphas)).run()
    assert pca.eigenvalues == pytest.approx(expected.eigenvalues, rel=1e-3)
    assert np.allclose(pca.model.transform(data[1]), pca.projections[30:])
    assert (pcavars.diagnose(pca.model, data).rmsf ** 2).sum() == pytest.approx(pca.model.total_variance, rel=1e-3)


def test_dask_workers_take_each_universes_atoms(variants):
    from distributed import Client

    universes, alphas = variants
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = PCA([universe.select_atoms("name CA") for universe in universes]).run(client=client)
    assert found.eigenvalues == pytest.approx(PCA(list(alphas)).run().eigenvalues, rel=1e-3)


def test_two_chains_of_one_universe_are_two_runs(rng):
    frames = np.vstack([helix(12), helix(12) + 1]) + rng.normal(size=(50, 24, 3)) * np.repeat([[0.01], [0.05]], 12, 0)
    atoms = universe_of([("ALA", ["CA"])] * 24, frames).atoms
    expected = PCA([frames[:, :12], frames[:, 12:]]).run().eigenvalues
    assert PCA([atoms[:12], atoms[12:]]).run().eigenvalues == pytest.approx(expected, rel=1e-4)


def test_topology_matches_another_systems_atoms(variants):
    _, alphas = variants
    model = quietly_built("first.gro", "first.xtc")
    found = projected("out", "second.xtc", "--topology", "second.gro")
    assert np.allclose(found, model.project(alphas[1]), atol=1e-4)


@pytest.mark.parametrize(("command", "options"), [("diagnose", []), ("filter", ["-o", "filtered.xtc"])])
def test_other_commands_take_another_systems_topology(variants, command, options):
    quietly_built("first.gro", "first.xtc")
    cli(command, "out", "second.xtc", "--topology", "second.gro", *options)


@pytest.mark.parametrize(("count", "has_box"), [(10, False), (20, False), (12, False), (12, True), (10, True)])
@pytest.mark.parametrize("is_stripped", [False, True])
def test_an_mdcrd_shows_its_own_atom_count(rng, count, has_box, is_stripped):
    solute = np.cumsum(0.2 * rng.normal(size=(count, 3)), axis=0) + 3
    frames = np.concatenate([wobbling(solute, 120, rng, 0.01), rng.uniform(0, 6, (120, 30, 3))], axis=1)
    written(universe_of([("ALA", ["CA"])] * count + [WATER] * 10, frames[0]), "top.pdb")
    stored = frames[:, :count] if is_stripped else frames
    with open("run.mdcrd", "w") as file:
        file.write("title\n")
        for row in 10 * stored.reshape(120, -1):
            file.writelines("".join(f"{x:8.3f}" for x in row[n : n + 10]) + "\n" for n in range(0, len(row), 10))
            if has_box:
                file.write("  60.000  60.000  60.000\n")
    expected = PCA(frames[:, :count]).run().eigenvalues
    assert quietly_built("top.pdb", "run.mdcrd").eigenvalues == pytest.approx(expected, rel=1e-2)


@pytest.fixture(scope="module")
def modified_protein(tmp_path_factory):
    """A GRO file of adenylate kinase, five of whose 214 residues have names that MDAnalysis does not know."""
    universe = MDAnalysis.Universe(PSF, DCD)
    universe.residues[[29, 30, 59, 132, 149]].resnames = ["SEP", "TPO", "DAL", "PTR", "CYR1"]
    return written(universe, tmp_path_factory.mktemp("modified") / "top.gro")


def test_modified_residues_inside_a_chain_are_protein(modified_protein):
    assert len(quietly_built(modified_protein, DCD).atoms) == 214


def test_modified_residues_have_backbone_dihedrals(modified_protein):
    assert len(quietly_built(modified_protein, DCD, "--dihedrals").origin) == 2 * 426


def test_a_calcium_ion_or_a_free_amino_acid_mimic_is_no_protein(rng):
    frames = wobbling(np.vstack([helix(24), [3, 3, 3], helix(3) + 5]), 20, rng, 0.003)
    written(universe_of([ALANINE] * 8 + [("CA", ["CA"]), ("LIG", ["N", "CA", "C"])], frames), "top.gro")
    assert len(quietly_built("top.gro", write_xtc("run.xtc", frames)).atoms) == 8


def test_resid_is_the_number_in_the_file(rng):
    frames = wobbling(helix(16), 20, rng)
    chains = atom_lines(frames[0, :8], chain="A", first_residue=6001) + atom_lines(frames[0, 8:], chain="B")
    model = quietly_built(saved("top.pdb", chains), write_xtc("run.xtc", frames), "--select", "resid 6001-6004 1-4")
    assert model.atoms["resid"].tolist() == [6001, 6002, 6003, 6004, 1, 2, 3, 4]


def test_atoms_without_a_chain_match_the_first_chain_and_not_its_water(frames):
    model = quietly_built(saved("top.pdb", atom_lines(frames[0])), write_xtc("run.xtc", frames))
    entry = atom_lines(frames[0], chain="E", name="N") + atom_lines(frames[1], chain="E")
    entry += atom_lines([[0, 0, 0]], name="O", resname="HOH", first_residue=101).replace("ATOM  ", "HETATM")
    assert np.allclose(projected("out", saved("entry.pdb", entry)), model.project(frames[1]), atol=1e-3)


def test_beads_do_not_get_the_masses_of_elements(frames):
    written(universe_of([("LYS", ["BB", "SC1", "SC2"])] * 4, frames), "top.gro")
    words = ["top.gro", write_xtc("run.xtc", frames), "--select", "all", "--mass-weighted", "-o", "out"]
    assert "mass" in refused("build", *words)


def test_a_ligands_halogens_are_not_carbon_and_boron(frames):
    written(universe_of([("LIG", ["C1", "CL1", "BR1", "N1", "O1", "H1"])] * 2, frames), "top.gro")
    done = cli("build", "top.gro", write_xtc("run.xtc", frames), "--select", "all", "--mass-weighted", "-o", "out")
    masses = pcavars.load("out").masses[:18:3]
    assert masses == pytest.approx([12.01, 35.45, 79.9, 14.01, 16.0, 1.008], rel=1e-2), done.err


def test_an_element_column_that_calls_c_alpha_calcium_is_overruled(frames):
    lines = "".join(f"{line:<76}CA\n" for line in atom_lines(frames[0]).splitlines())
    cli("build", saved("top.pdb", lines), write_xtc("run.xtc", frames), "--mass-weighted", "-o", "out")
    assert pcavars.load("out").masses == pytest.approx(12.011, rel=1e-3)


def test_chains_that_are_numbered_on_match_those_numbered_from_one(frames):
    saved("top.pdb", atom_lines(frames[0, :6], chain="A") + atom_lines(frames[0, 6:], chain="B", first_residue=7))
    model = quietly_built("top.pdb", write_xtc("run.xtc", frames))
    chains = [atom_lines(frames[1, part], chain=name) for name, part in (("A", slice(6)), ("B", slice(6, 12)))]
    saved("other.pdb", atom_lines(frames[2, :1], name="N", chain="A") + "".join(chains))
    found = projected("out", write_xtc("other.xtc", frames[:, [0, *range(12)]]), "--topology", "other.pdb")
    assert np.allclose(found, model.project(frames), atol=1e-4)
