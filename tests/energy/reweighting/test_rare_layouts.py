"""Tables that say less than usual: no common clock with the frames, or no column of the biased variable."""

import numpy as np
import pytest
from helpers import breathing, saved, write_table

import pcavars

KT = 0.00831446261815324 * 300


def test_a_first_row_without_times_does_not_settle_how_many_rows_go_to_a_frame(rng):
    write_table("COLVAR", "time opes.bias", np.arange(400.0), rng.normal(size=400))
    weights = pcavars.BiasWeights("COLVAR", 300, first_row=55)
    with pytest.raises(pcavars.PcavarsError, match="nothing shows how many rows go to a frame"):
        pcavars.PCA(breathing(rng.normal(size=60), rng), weights=weights).run()


def test_a_restraint_on_an_unprinted_multiple_of_a_torsion_is_computed(rng):
    phi = rng.uniform(-1, 1, 200)
    write_table("COLVAR", "time phi\n#! SET min_phi -pi\n#! SET max_phi pi", np.arange(200.0), phi)
    saved(
        "plumed.dat",
        "phi: TORSION ATOMS=1,2,3,4\n"
        "twice: COMBINE ARG=phi COEFFICIENTS=2 PERIODIC=NO\n"
        "r: RESTRAINT ARG=twice AT=0 KAPPA=1\n"
        "PRINT ARG=phi FILE=COLVAR\n",
    )
    expected = np.exp(0.5 * (2 * phi) ** 2 / KT)
    assert np.allclose(pcavars.reweight("COLVAR", 300).weights, expected / expected.sum())
