"""model.npz, and what releases stored."""

import contextlib
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ROOT,
    RUNS,
    projected,
    refused,
)

from pcavars import Reference
from pcavars.pycv.request import requested_source


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("executed"),)


def test_a_model_file_never_runs_code_and_a_bad_one_is_explained(folder):
    arrays = dict(np.load(folder / "model.npz"))
    header = json.loads(str(arrays["header"]))
    changes = {
        "pickled": {"origin": np.array([Payload()])},
        "Upgrade pcavars": {"header": np.array(json.dumps(header | {"version": 99}))},
        "shape": {"origin": np.zeros(5)},
        "walk": {"walk": np.array([99])},
    }
    for words, change in changes.items():
        np.savez("bad.npz", **arrays | change)
        assert words in refused("project", "bad.npz", RUNS[0])
    assert not Path("executed").exists()
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(claim, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile("bad.npz", "w") as archive:
        archive.writestr("origin.npy", claim.getvalue())
    assert "damaged" in refused("project", "bad.npz", RUNS[0])


@pytest.mark.parametrize(
    "stored", sorted((ROOT / "tests/stored").glob("format-*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def test_what_a_release_stored_still_gives_its_numbers(stored):
    data = stored / "COLVAR" if (stored / "COLVAR").exists() else RUNS[1]
    expected = np.loadtxt(stored / "expected.dat")[:, 1:]
    assert np.allclose(projected(stored, data, "--stop", 5), expected, atol=1e-8)
    with contextlib.chdir(stored):
        source = requested_source(Path("python.dat").read_text().partition("INIT=")[2].split()[0])
    assert np.allclose(source.project(data, frames=slice(5)), expected, atol=1e-8)
    assert len(Reference.read(stored / "reference.pdb").frames) == expected.shape[1]
