"""A file of models that follows the trajectories of a system."""

from helpers import ALA2, RUNS, atom_lines, helix, saved

from pcavars.cv.estimators.file_roles import sort_files


def test_models_of_other_atoms_are_not_a_run_of_that_system():
    saved("models.pdb", "".join(f"MODEL\n{atom_lines(helix(5))}ENDMDL\n" for _ in range(2)))
    assert sort_files([str(ALA2), str(RUNS[0]), "models.pdb"]).topologies == [str(ALA2), "models.pdb"]
