"""model.npz: plain arrays and a JSON header. Nothing in it is ever executed. docs/files.md describes the layout."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from pcavars.cv.model.methods import METHODS
from pcavars.cv.spaces.spaces import SPACES, Space
from pcavars.cv.spaces.stored import Stored, require
from pcavars.io.formats.text import existing
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, third_party

Built = TypeVar("Built")

ARRAY_FIELDS = ("origin", "components", "eigenvalues", "masses", "spectrum", "feature_variances", "patterns")
FORMAT_VERSION = 3
MAX_BYTES = 8 << 30


def encode(method: str, space: Space, fields: Mapping[str, Any], info: Mapping[str, Any]) -> bytes:
    """Give the file's content, in the earliest version that holds it, so that more releases open it.

    `fields` are the ARRAY_FIELDS. The same values always give the same bytes.
    """
    version = max(METHODS[method].first_format, space.first_format, 3 if "total_variance" in info else 1)
    facts, entries = space.to_store()
    header = {"format": "pcavars model", "version": version, "method": method} | facts
    arrays: dict[str, Any] = dict(fields)
    for name, stored in sorted(entries.items(), key=lambda item: item[1].version):
        if stored.version <= version:
            arrays[name] = stored.array
    arrays["header"] = np.array(json.dumps(header | {"info": dict(info)}))
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")  # no time stamp
            entry.compress_type = zipfile.ZIP_DEFLATED if name == "atoms" else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=array.nbytes > 1 << 30) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array).reshape(array.shape), allow_pickle=False)
    return stream.getvalue()


def decode(path: PathLike, build: Callable[..., Built]) -> Built:
    """Call `build` with the stored fields as keywords. What it refuses counts as damage to the file."""
    with third_party(f"{existing(path)} is damaged, or is not a pcavars model"):
        arrays = read_arrays(path)
        if "header" not in arrays:
            raise ValueError("it has no header. Plain arrays are imported with 'pcavars convert'")
        header = json.loads(str(arrays["header"]))
        if header["format"] != "pcavars model" or header["version"] < 1:
            raise ValueError("its header is foreign")
        if header["version"] > FORMAT_VERSION:
            raise PcavarsError(
                f"{path} has format version {header['version']}, and this pcavars reads up to {FORMAT_VERSION}. "
                "Upgrade pcavars"
            )
        require(header["method"] in METHODS, "method")
        try:
            fields = {name: arrays[name] for name in ARRAY_FIELDS}
            require(header["space"] in SPACES, "space")
            space = SPACES[header["space"]].from_stored(Stored(header, arrays))
            return build(method=header["method"], space=space, info=header["info"], **fields)
        except KeyError as error:
            raise ValueError(f"it lacks {error}") from None
        except PcavarsError as error:
            raise ValueError(str(error)) from None


def read_arrays(path: PathLike) -> dict[str, Any]:
    """The arrays of an .npz file, none pickled, refusing sizes that the file does not back before allocating them."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise PcavarsError(f"{path} unpacks to over {MAX_BYTES >> 30} GiB, the limit for a model")
        for entry in archive.infolist():
            with archive.open(entry) as member:
                short = np.lib.format.read_magic(member) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
                shape, _, dtype = read_header(member)
                if dtype.hasobject:
                    raise ValueError(f"{entry.filename} holds pickled objects, which are never loaded")
                require(math.prod(shape) * dtype.itemsize <= entry.file_size, entry.filename)
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays
