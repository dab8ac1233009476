"""What every space answers, so that no caller has to test its class."""

from dataclasses import replace

import numpy as np
import pytest
from MDAnalysis.lib.distances import calc_dihedrals

from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.cv.spaces.kinds.contacts import ContactSums
from pcavars.cv.spaces.kinds.distances import PairDistances
from pcavars.cv.spaces.kinds.torsions import TorsionAngles
from pcavars.io.atoms import ATOM, Selection
from pcavars.io.formats.language.script import Script
from pcavars.io.snapshots import Snapshots


def four_atoms():
    table = np.zeros(4, ATOM)
    table["index"] = range(4)
    table["name"] = ["C", "N", "CA", "C"]
    table["resname"] = "ALA"
    table["resid"] = [1, 2, 2, 2]
    return Selection(table)


NO_WALK = np.zeros(0, np.int64)
POSITIONS = np.random.default_rng(0).normal(size=(3, 4, 3))
ATOMS = Coordinates(four_atoms(), np.ones(4, bool), "optimal", np.ones(4), np.zeros((4, 3)), NO_WALK)
DISTANCE_AND_TORSION = Internal(
    four_atoms(), (PairDistances(np.array([[0, 3]])), TorsionAngles(np.array([[0, 1, 2, 3]])), ContactSums()), False
)
COLUMNS = Arguments(("d", "phi"), np.array([0, 2 * np.pi]), np.zeros(0))


@pytest.mark.parametrize(("space", "shape"), [(ATOMS, (5, 4, 3)), (DISTANCE_AND_TORSION, (5, 3)), (COLUMNS, (5, 3))])
def test_features_are_grouped_by_site(space, shape):
    assert space.by_site(np.zeros((5, space.size))).shape == shape


@pytest.mark.parametrize(("space", "count"), [(ATOMS, 3), (DISTANCE_AND_TORSION, 1), (COLUMNS, 1)])
def test_only_an_atom_has_several_features(space, count):
    assert space.features_per_site == count


@pytest.mark.parametrize(
    ("space", "scales"), [(ATOMS, [0.1] * 12), (DISTANCE_AND_TORSION, [0.1, 1, 1]), (COLUMNS, [1, 1, 1])]
)
def test_only_lengths_are_scaled_to_other_units(space, scales):
    assert space.unit_scales(0.1).tolist() == scales


@pytest.mark.parametrize(
    ("space", "unit"),
    [(ATOMS, "nm"), (DISTANCE_AND_TORSION, ""), (DISTANCE_AND_TORSION.subset(np.array([0])), "nm"), (COLUMNS, "")],
)
def test_a_space_has_a_unit_if_all_features_are_lengths(space, unit):
    assert space.unit == unit


@pytest.mark.parametrize(
    ("space", "count"),
    [(ATOMS, 6), (replace(ATOMS, fit="none"), 12), (replace(ATOMS, analysed=np.arange(4) > 0), 9), (COLUMNS, 3)],
)
def test_a_fit_on_the_analysed_atoms_removes_six_degrees_of_freedom(space, count):
    assert space.degrees_of_freedom == count


@pytest.mark.parametrize(
    ("space", "names"), [(ATOMS, []), (DISTANCE_AND_TORSION, ["sin phi of ALA 2"]), (COLUMNS, ["sin phi"])]
)
def test_warnings_name_scalar_features_only(space, names):
    assert space.names_of(np.arange(space.size) == 1) == names


@pytest.mark.parametrize(
    ("space", "rows"),
    [
        (ATOMS, [("Atoms", "4, from C of ALA 1 to C of ALA 2"), ("Fit", "centred and rotated, on 4 atoms")]),
        (replace(ATOMS, fit="none"), [("Atoms", "4, from C of ALA 1 to C of ALA 2"), ("Fit", "none")]),
        (COLUMNS, [("Features", "3: d, sin phi, cos phi")]),
    ],
)
def test_a_space_describes_itself_for_a_report(space, rows):
    assert space.report_rows() == rows


def test_rough_coordinates_are_fitted_to_the_first_frame():
    rough = ATOMS.rough_features(Snapshots.of(POSITIONS, None))
    np.testing.assert_allclose(ATOMS.by_site(rough[0]), POSITIONS[0] - POSITIONS[0].mean(axis=0), atol=1e-12)


@pytest.mark.parametrize("space", [DISTANCE_AND_TORSION, COLUMNS])
def test_columns_are_named_as_in_a_plumed_input(space):
    assert space.column_names == space.add_lines(Script())


def test_a_torsion_is_printed_as_its_angle():
    printed = DISTANCE_AND_TORSION.printed_values(Snapshots.of(POSITIONS, None))
    assert DISTANCE_AND_TORSION.printed_names == ("dist1", "angle1")
    assert DISTANCE_AND_TORSION.printed_periods.tolist() == [0, 2 * np.pi]
    np.testing.assert_allclose(printed[:, 1], calc_dihedrals(*POSITIONS.swapaxes(0, 1)), atol=1e-5)
