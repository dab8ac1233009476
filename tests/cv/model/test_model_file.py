"""model.npz, and what releases stored."""

import contextlib
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, RUNS, projected, refused

from pcavars import Reference
from pcavars.pycv.request import requested_source


class Payload:
    """An object that creates a file when it is unpickled."""

    def __reduce__(self):
        return Path.touch, (Path("executed"),)


@pytest.fixture
def arrays(folder):
    """The arrays of a sound model file."""
    return dict(np.load(folder / "model.npz"))


def refusal_of(arrays):
    np.savez("bad.npz", **arrays)
    return refused("project", "bad.npz", RUNS[0])


def test_a_model_file_never_runs_code(arrays):
    assert "pickled" in refusal_of(arrays | {"origin": np.array([Payload()])})
    assert not Path("executed").exists()


def test_a_later_format_asks_for_an_upgrade(arrays):
    header = json.loads(str(arrays["header"])) | {"version": 99}
    assert "Upgrade pcavars" in refusal_of(arrays | {"header": np.array(json.dumps(header))})


@pytest.mark.parametrize(("change", "word"), [({"origin": np.zeros(5)}, "shape"), ({"walk": np.array([99])}, "walk")])
def test_a_damaged_array_is_explained(arrays, change, word):
    assert word in refusal_of(arrays | change)


def test_an_array_that_claims_terabytes_is_refused_as_damaged():
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(claim, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile("bad.npz", "w") as archive:
        archive.writestr("origin.npy", claim.getvalue())
    assert "damaged" in refused("project", "bad.npz", RUNS[0])


@pytest.fixture(
    params=sorted((ROOT / "tests/stored").glob("format-*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def stored(request):
    """A model folder that a release wrote."""
    return request.param


def data_of(stored):
    return stored / "COLVAR" if (stored / "COLVAR").exists() else RUNS[1]


def values_of(stored):
    """The values that the release gave for the first five frames."""
    return np.loadtxt(stored / "expected.dat")[:, 1:]


def test_a_stored_model_still_gives_its_numbers(stored):
    assert np.allclose(projected(stored, data_of(stored), "--stop", 5), values_of(stored), atol=1e-8)


def test_a_stored_python_input_still_gives_its_numbers(stored):
    with contextlib.chdir(stored):
        request = Path("python.dat").read_text().partition("INIT=")[2].split()[0]
        source = requested_source(request)
    assert np.allclose(source.project(data_of(stored), frames=slice(5)), values_of(stored), atol=1e-8)


def test_a_stored_reference_file_still_reads(stored):
    assert len(Reference.read(stored / "reference.pdb").frames) == values_of(stored).shape[1]
