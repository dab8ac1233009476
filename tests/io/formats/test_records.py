"""Picking numbers out of a binary file."""

import os
import struct

import numpy as np
import pytest
from helpers import saved
from hypothesis import given
from hypothesis import strategies as st

from pcavars import PcavarsError
from pcavars.io.formats.trajectories import records
from pcavars.io.formats.trajectories.records import Field, read_fields


def fields_are_read_as_struct_reads_them(seed):
    rng = np.random.default_rng(seed)
    content = rng.bytes(9000)
    starts = rng.integers(0, 5000, rng.integers(0, 9))
    shapes = {"<i": (rng.integers(1, 30), 3), ">q": (rng.integers(0, 4),)}
    fields = [Field(4 * rng.integers(0, 990, shape), dtype) for dtype, shape in shapes.items()]
    for field, found in zip(fields, read_fields(saved("numbers", content), starts, *fields), strict=True):
        places = np.add.outer(starts, field.places)
        assert found.shape == places.shape
        assert found.ravel().tolist() == [struct.unpack_from(field.dtype, content, place)[0] for place in places.flat]


@given(st.integers(0, 2**32 - 1), st.sampled_from([4, 200, 1 << 15]), st.sampled_from([1, 9000]))
def test_any_places_in_any_stretches_and_batches(seed, gap, batch):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(records, "_WIDEST_GAP", gap)
        patch.setattr(records, "_BATCH_BYTES", batch)
        fields_are_read_as_struct_reads_them(seed)


@pytest.mark.parametrize("lacking", ["preadv", "RWF_NOWAIT", "posix_fadvise"])
def test_systems_that_lack_a_call(lacking, monkeypatch):
    monkeypatch.delattr(os, lacking, raising=False)
    for seed in range(5):
        fields_are_read_as_struct_reads_them(seed)


def test_a_file_that_has_become_shorter_is_named():
    with pytest.raises(PcavarsError, match="numbers became shorter"):
        read_fields(saved("numbers", bytes(100)), np.array([0, 90]), Field.in_a_row(0, "<f4", 3))
