"""The movie's bonds and B-factors, arrows for viewers, and the tables of atoms."""

import ast
import shlex
from pathlib import Path

import MDAnalysis
import numpy as np
import pandas as pd
import pytest
from helpers import ALA2, RUNS, atom_lines, cli, helix, refused, saved, tumbled, wobbling, write_xtc
from MDAnalysis.analysis import align, rms

import pcavars
from pcavars.cv.diagnostics.motion import pdb_models
from pcavars.cv.diagnostics.skeleton import bonds_of
from pcavars.io.atoms import atom_table

HELIX = helix(12)


def bonds_in(universe):
    return {tuple(sorted(pair)) for pair in universe.bonds.indices.tolist()}


def trace(positions, **columns):
    return bonds_of(atom_table(np.arange(len(positions)), name="CA", **columns), positions).tolist()


@pytest.fixture
def model():
    """A helix of two chains, whose third residue has an insertion code."""
    lines = (atom_lines(HELIX[:6], chain="A") + atom_lines(HELIX[6:], chain="B", serials=range(7, 13))).splitlines()
    lines[2] = lines[2][:22] + "   2A" + lines[2][27:]
    saved("top.pdb", "\n".join(lines) + "\nEND\n")
    rng = np.random.default_rng(0)
    write_xtc("run.xtc", tumbled(wobbling(HELIX, 40, rng, size=0.01), rng))
    cli("build", "top.pdb", "run.xtc", "-n", 2, "-o", "model")
    return pcavars.load("model")


def test_a_trace_stops_at_the_end_of_a_chain():
    assert trace(HELIX[:4], chain=list("AABB")) == [[0, 1], [2, 3]]


def test_a_trace_stops_at_a_gap_whose_ends_are_close():
    positions = np.outer([0, 0.38, 0.81, 1.19], [1, 0, 0])
    assert trace(positions, resid=[1, 2, 9, 10]) == [[0, 1], [2, 3]]


def test_a_trace_stops_at_a_gap_that_the_numbers_hide():
    assert trace(HELIX[[0, 1, 6, 7]]) == [[0, 1], [2, 3]]


def test_a_trace_follows_insertion_codes_and_skipped_numbers():
    assert trace(HELIX[:4], resid=[1, 1, 2, 7], icode=["", "A", "", ""]) == [[0, 1], [1, 2], [2, 3]]


def test_names_settle_the_bonds_of_a_flipping_carboxylate():
    atoms = atom_table(np.arange(4), name=["CB", "CG", "OD1", "OD2"], resname="ASP", resid=1)
    mean = np.outer([0, 0.152, 0.212, 0.213], [1, 0, 0])
    assert bonds_of(atoms, mean).tolist() == [[0, 1], [1, 2], [1, 3]]


def test_the_movie_has_the_bonds_of_a_molecule_whose_mean_has_shrunk():
    cli("build", ALA2, *RUNS, "--select", "all", "-o", "model")
    cli("animate", "model", "-o", "movie.pdb")
    molecule = MDAnalysis.Universe(ALA2)
    molecule.atoms.guess_bonds()
    assert bonds_in(MDAnalysis.Universe("movie.pdb")) == bonds_in(molecule)


def test_only_a_shrunken_mean_without_frames_gets_a_warning():
    Path("run.xtc").write_bytes(Path(RUNS[0]).read_bytes())
    cli("build", ALA2, "run.xtc", "--select", "all", "-o", "model")
    assert not cli("animate", "model", "-o", "with.pdb").err
    Path("run.xtc").unlink()
    assert "shrunk" in cli("animate", "model", "-o", "without.pdb").err


def test_bonds_can_be_read_in_a_system_of_over_99999_atoms():
    atoms = atom_table([99998, 99999, 123456], name="CA", resid=[1, 2, 3])
    saved("large.pdb", "".join(pdb_models(atoms, [HELIX[:3]], np.array([[0, 1], [1, 2]]))))
    assert bonds_in(MDAnalysis.Universe("large.pdb")) == {(0, 1), (1, 2)}


def test_the_b_factor_is_the_distance_moved_in_angstrom(model):
    cli("animate", "model", "--range", -1, 2, "-o", "movie.pdb")
    movie = MDAnalysis.Universe("movie.pdb")
    frames = movie.trajectory.timeseries(order="fac")
    assert np.allclose(movie.atoms.tempfactors, np.linalg.norm(frames[-1] - frames[0], axis=1), atol=0.01)


def test_bild_arrows_run_from_the_structure_along_the_mode(model):
    cli("animate", "model", "--component", 2, "--range", 0, 2, "-o", "mode.bild")
    arrows = np.loadtxt("mode.bild", skiprows=2, usecols=range(1, 7))
    assert np.allclose(arrows[:, :3], MDAnalysis.Universe("mode-structure.pdb").atoms.positions, atol=2e-3)
    assert np.allclose((arrows[:, 3:] - arrows[:, :3]).ravel(), 20 * model.components[1], atol=2e-3)


def test_the_pymol_script_holds_the_mean_and_its_arrows(model):
    cli("animate", "model", "--range", 0, 2, "-o", "mode.pml")
    block = Path("mode.pml").read_text().partition("\npython\n")[2].removesuffix("python end\n")
    lists = [node for node in ast.parse(block).body if isinstance(getattr(node, "value", None), ast.List)]
    values = {node.targets[0].id: ast.literal_eval(node.value) for node in lists if isinstance(node, ast.Assign)}
    positions = MDAnalysis.Universe(saved("inside.pdb", "".join(values["structure"]))).atoms.positions
    tips = np.array([arrow[2] for arrow in values["arrows"]])
    assert np.allclose(positions.ravel(), 10 * model.origin, atol=2e-3)
    assert np.allclose((tips - positions).ravel(), 20 * model.components[0], atol=2e-3)


def test_an_odd_file_name_stays_one_word_of_the_command(model):
    name = 'it\'s a, "mode"; x.pml'
    command = cli("animate", "model", "-o", name).out.partition("Open with: ")[2]
    assert shlex.split(command) == ["pymol", name]


def test_arrows_are_not_written_if_their_structure_would_replace_a_file(model):
    saved("mode-structure.pdb", "mine")
    assert "--force" in refused("animate", "model", "-o", "mode.bild")
    assert not Path("mode.bild").exists()


def aligned_run():
    """The run, fitted to its mean by MDAnalysis."""
    universe = MDAnalysis.Universe("top.pdb", "run.xtc", in_memory=True)
    align.AlignTraj(universe, align.AverageStructure(universe).run().results.universe, in_memory=True).run()
    return universe


def test_the_rmsf_table_agrees_with_mdanalysis(model):
    cli("diagnose", "model", "--rmsf", "rmsf.csv")
    expected = rms.RMSF(aligned_run().atoms).run().results.rmsf / 10 * np.sqrt(40 / 39)
    assert np.allclose(pd.read_csv("rmsf.csv")["rmsf_nm"], expected, rtol=1e-3)


def test_the_correlation_table_agrees_with_the_aligned_frames(model):
    cli("diagnose", "model", "--correlations", "map.csv")
    frames = aligned_run().trajectory.timeseries(order="fac")
    covariance = sum(np.cov(frames[..., axis].T) for axis in range(3))
    expected = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert np.allclose(pd.read_csv("map.csv").loc[:, "A:ALA1:CA":], expected, atol=1e-3)


def test_the_dataframes_name_each_residue(model):
    result = pcavars.diagnose("model")
    assert result.rmsf_table().iloc[2, :6].tolist() == ["A", 2, "A", "ALA", "CA", 3]
    assert result.correlation_table().columns[6] == ("B", 1, "", "ALA", "CA", 7)


def test_correlations_of_the_modes_alone_get_a_warning(model):
    Path("run.xtc").unlink()
    assert "2 modes alone" in cli("diagnose", "model", "--correlations", "map.csv").err


def test_a_model_of_torsions_has_no_table_of_atoms():
    cli("build", ALA2, RUNS[0], "--dihedrals", "-o", "model")
    assert "RMSF" in refused("diagnose", "model", "--rmsf", "rmsf.csv")
