"""How the result of `verify` shows itself."""

from dataclasses import replace

import numpy as np

from pcavars.plumed.verification.verify import Verification

PASSED = Verification(
    input="a<b>/plumed.dat",
    frames=5,
    tolerance=1e-4,
    values={"pc1": 1e-6, "residual": 2e-6},
    forces={"pc1": 3e-6, "residual": 4e-6, "together": 5e-6},
    virial={"pc1": 6e-6, "residual": 7e-6, "together": 8e-6},
)
FAILED = replace(PASSED, forces=PASSED.forces | {"residual": float("nan")})


def test_the_repr_is_one_line_with_the_verdict():
    assert repr(PASSED) == "<Verification: a<b>/plumed.dat, 5 frames, OK at a tolerance of 0.0001>"


def test_an_error_of_nan_fails():
    assert "FAILED" in repr(FAILED)


def test_the_text_is_an_aligned_table_with_the_verdict():
    assert str(FAILED).splitlines()[:6] == [
        "a<b>/plumed.dat in PLUMED, 5 frames, largest relative error",
        "                 value     force    virial",
        "pc1            1.0e-06   3.0e-06   6.0e-06",
        "residual       2.0e-06       nan   7.0e-06  MISMATCH",
        "together                 5.0e-06   8.0e-06",
        "It needs no charges from the engine.",
    ]


def test_the_html_has_a_row_for_each_label():
    assert "<td>residual</td><td>2.0e-06</td><td>nan</td><td>7.0e-06</td><td>MISMATCH</td>" in FAILED._repr_html_()


def test_the_html_has_the_verdict():
    assert "FAILED: an error exceeds 0.0001" in FAILED._repr_html_()


def test_the_data_frame_holds_the_errors_as_numbers():
    table = PASSED.to_pandas()
    assert list(table.index) == ["pc1", "residual", "together"]
    assert list(table.columns) == ["value", "force", "virial"]
    np.testing.assert_array_equal(table, [[1e-6, 3e-6, 6e-6], [2e-6, 4e-6, 7e-6], [np.nan, 5e-6, 8e-6]])
