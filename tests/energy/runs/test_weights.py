"""The weights that a table and its input give, where the right ones are known exactly."""

from pathlib import Path

import numpy as np
import pytest
from biased import METAD, X, colvar, drawn, fes, gap, printing, refusal, written
from langevin import KT


def exact_gap(x, log_weights):
    """Return the free energy of x >= 0 less that of x < 0, at 300 K."""
    weights = np.exp(log_weights - log_weights.max())
    return KT * np.log(weights[x < 0].sum() / weights[x >= 0].sum())


def test_metadynamics_weighs_by_its_bias_less_its_rct(rng):
    x = drawn(lambda x: 0 * x, rng)
    offsets = np.linspace(0, 8, 3000)
    bias = 3 * x + offsets
    written("plumed.dat", f"{X}m: {METAD} CALC_RCT\n{printing('x,m.bias,m.rct')}")
    result = fes(colvar("COLVAR", x, m_bias=bias, m_rct=offsets), "--on", "x", "--start", 0)
    assert gap(result) == pytest.approx(exact_gap(x, (bias - offsets) / KT), abs=1e-4)


def test_another_temperature_under_a_barostat_weighs_by_the_enthalpy(rng):
    x = drawn(lambda x: 0 * x, rng)
    energy = rng.normal(size=3000)
    volume = 20 + 10 * x
    expansion = "ECV_MULTITHERMAL_MULTIBARIC ARG=e,v TEMP=300 TEMP_MAX=400 PRESSURE=0.6 PRESSURE_MAX=1"
    lines = f"e: ENERGY\nv: VOLUME\necv: {expansion}\no: OPES_EXPANDED ARG=ecv.* PACE=5\n"
    written("plumed.dat", f"{X}{lines}{printing('x,e,v,o.bias')}")
    colvar("COLVAR", x, e=energy, v=volume, o_bias=0 * x)
    found = gap(fes("COLVAR", "--on", "x", "--start", 0, "--temperature", 400))
    assert found == pytest.approx(4 / 3 * exact_gap(x, (energy + 0.6 * volume) * (1 - 3 / 4) / KT), abs=1e-3)


def test_two_inputs_that_print_a_table_at_different_temperatures_are_refused(rng):
    for temperature in (300, 350):
        opes = f"o: OPES_METAD ARG=x PACE=5 BARRIER=20 TEMP={temperature}\n"
        written(f"at{temperature}.dat", f"{X}{opes}{printing('x,o.bias')}")
    colvar("COLVAR", drawn(lambda x: 0 * x, rng), o_bias=rng.normal(size=3000))
    assert "different biases, units or temperatures" in refusal("COLVAR", "--on", "x")


def test_a_table_that_states_its_weights_is_weighed_by_them_alone(rng):
    x = drawn(lambda x: 0 * x, rng)
    table = Path(colvar("COLVAR", x, r_bias=9 * x**2, weight=np.exp(x)))
    fields, rows = table.read_text().split("\n", 1)
    table.write_text(f"{fields}\n#! SET weights weight\n#! SET temperature 300\n{rows}")
    result = fes(table, "--on", "x")
    assert gap(result) == pytest.approx(exact_gap(x, x), abs=1e-4)
    assert [bias["source"] for bias in result["biases"]] == ["its header"]
