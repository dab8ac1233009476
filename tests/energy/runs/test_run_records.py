"""Reading a bias returns what it learnt, and leaves the record that all readers share as it was."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from biased import X, colvar, printing, written
from helpers import write_table
from langevin import KT

from pcavars.energy.biases.static import Restraint
from pcavars.energy.records.record import RunRecord
from pcavars.energy.records.request import ReweightingRequest
from pcavars.energy.runs.candidates import printing_descriptions
from pcavars.energy.runs.reading import read_run
from pcavars.io.formats.tables.colvar import read_colvar

ROWS = np.arange(40)
TWO_RESTRAINTS = "a: RESTRAINT ARG=d.y AT=0 KAPPA=2\nb: RESTRAINT ARG=d.z AT=0 KAPPA=2\n"


@pytest.fixture
def record(rng):
    """A run whose two restraints are printed to other tables: one at every second time, and one at every third."""
    prints = printing("x") + printing("a.bias", "A") + printing("b.bias", "B")
    written("plumed.dat", X + TWO_RESTRAINTS + prints)
    write_table("A", "time a.bias", ROWS[::2], ROWS[::2] / 10)
    write_table("B", "time b.bias", ROWS[::3], ROWS[::3] / 5)
    table = read_colvar(colvar("COLVAR", rng.normal(size=len(ROWS))))
    request = ReweightingRequest(300)
    (description,) = printing_descriptions(table, request.files)
    return RunRecord(table, ROWS, request, description)


def read_first_restraint(record):
    return Restraint(record.action_labelled("a"), record).read(KT)


def test_a_record_cannot_be_changed(record):
    with pytest.raises(FrozenInstanceError):
        record.rows = ROWS[:5]


def test_a_reading_has_the_columns_that_it_joined_and_only_their_rows(record):
    joined = read_first_restraint(record).record
    assert joined.table.names == ("time", "x", "a.bias")
    assert joined.rows.tolist() == ROWS[::2].tolist()


def test_a_reading_leaves_the_shared_record_as_it_was(record):
    read_first_restraint(record)
    assert record.table.names == ("time", "x")
    assert record.rows.tolist() == ROWS.tolist()


def test_a_run_keeps_the_rows_for_which_every_bias_is_known(record):
    run = read_run(record.table, ROWS, record.request)
    assert run.frames.rows.tolist() == ROWS[::6].tolist()


def test_a_run_knows_the_formulas_behind_its_biases(rng):
    formulas = "s: CUSTOM ARG=x FUNC=x^2 PERIODIC=NO\nidle: CUSTOM ARG=x FUNC=-x PERIODIC=NO\n"
    written("plumed.dat", X + formulas + "r: RESTRAINT ARG=s AT=0 KAPPA=2\n" + printing("x"))
    run = read_run(read_colvar(colvar("COLVAR", rng.normal(size=len(ROWS)))), ROWS, ReweightingRequest(300))
    assert set(run.frames.definitions) == {"s", "x"}


def test_assumptions_are_listed_in_the_order_in_which_they_are_made(rng):
    x = rng.normal(size=len(ROWS))
    write_table("BIAS", "time r.bias total_bias", ROWS, x**2, x**2)
    run = read_run(read_colvar(colvar("COLVAR", x)), ROWS, ReweightingRequest(300))
    assert [" ".join(sentence.split()[:5]) for sentence in run.assumptions] == [
        "No PLUMED input or log",
        "Energies are taken to be",
        "BIAS is taken to hold",
        "total_bias is taken to repeat",
        "r.bias is taken for a",
    ]
