"""model.npz: plain arrays and a JSON header. Nothing in it is ever executed. docs/files.md describes the layout."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from typing import IO, Any, TypeVar

import numpy as np

from pcavars.cv.model.methods import METHODS
from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.base import Space
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import KINDS, Internal
from pcavars.cv.spaces.stored import Stored, require
from pcavars.io.formats.text import existing
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, third_party

Built = TypeVar("Built")

ARRAY_FIELDS = ("origin", "components", "eigenvalues", "masses", "spectrum", "feature_variances", "patterns")
MAX_BYTES = 8 << 30

_FORMAT_NAME = "pcavars model"
_CHOSEN_FEATURES_FORMAT = 3  # the first version whose info has the "total_variance" from before features were chosen
_ZIP64_BYTES = 1 << 30  # a larger array gets a zip entry that can pass 2 GiB
_SPACES: dict[str, type[Space]] = {space.name: space for space in (Coordinates, Internal, Arguments)}

# The newest version that we read. A new kind of feature or a new method raises it through its `first_format`.
FORMAT_VERSION = max(
    _CHOSEN_FEATURES_FORMAT,
    *(kind.first_format for kind in KINDS),
    *(method.first_format for method in METHODS.values()),
)


def encode(method: str, space: Space, fields: Mapping[str, Any], info: Mapping[str, Any]) -> bytes:
    """Write a model as the content of a model.npz, in the earliest version that holds it, so more releases open it.

    `fields` holds the arrays named in ARRAY_FIELDS. The same values always give the same bytes.
    """
    version = max(METHODS[method].first_format, space.first_format)
    if "total_variance" in info:
        version = max(version, _CHOSEN_FEATURES_FORMAT)
    space_header, space_arrays = space.to_store()
    header = {"format": _FORMAT_NAME, "version": version, "method": method, **space_header, "info": dict(info)}
    arrays = dict(fields)
    for name, stored in sorted(space_arrays.items(), key=lambda item: item[1].version):
        if stored.version <= version:
            arrays[name] = stored.array
    arrays["header"] = np.array(json.dumps(header))
    return _npz_bytes(arrays)


def _npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    """Pack arrays as an .npz file without time stamps, in which only the table of atoms is compressed."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED if name == "atoms" else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=array.nbytes > _ZIP64_BYTES) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array).reshape(array.shape), allow_pickle=False)
    return stream.getvalue()


def decode(path: PathLike, build: Callable[..., Built]) -> Built:
    """Read a model.npz, and return what `build` makes of its method, space, info and arrays, given as keywords.

    Whatever `build` refuses is reported as damage to the file.
    """
    with third_party(f"{existing(path)} is damaged, or is not a pcavars model"):
        arrays = read_arrays(path)
        header = _checked_header(arrays, path)
        try:
            fields = {name: arrays[name] for name in ARRAY_FIELDS}
            require(header["space"] in _SPACES, "space")
            space = _SPACES[header["space"]].from_stored(Stored(header, arrays))
            return build(method=header["method"], space=space, info=header["info"], **fields)
        except KeyError as error:
            raise ValueError(f"it lacks {error}") from None
        except PcavarsError as error:
            raise ValueError(str(error)) from None


def _checked_header(arrays: Mapping[str, Any], path: PathLike) -> Any:
    """Parse the JSON header among the `arrays` of the file `path`, and raise unless it is of a model that we read."""
    if "header" not in arrays:
        raise ValueError("it has no header. Plain arrays are imported with 'pcavars convert'")
    header = json.loads(str(arrays["header"]))
    if header["format"] != _FORMAT_NAME or header["version"] < 1:
        raise ValueError("its header is foreign")
    if header["version"] > FORMAT_VERSION:
        raise PcavarsError(
            f"{path} has format version {header['version']}, and this pcavars reads up to {FORMAT_VERSION}. "
            "Upgrade pcavars"
        )
    require(header["method"] in METHODS, "method")
    return header


def read_arrays(path: PathLike) -> dict[str, Any]:
    """Read the arrays of an .npz file by name. Pickles are refused, and so are sizes that the file does not back."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise PcavarsError(f"{path} unpacks to over {MAX_BYTES >> 30} GiB, the limit for a model")
        for entry in archive.infolist():
            with archive.open(entry) as member:
                arrays[entry.filename.removesuffix(".npy")] = _read_array(member, entry)
    return arrays


def _read_array(member: IO[bytes], entry: zipfile.ZipInfo) -> Any:
    """Read the open .npy `member` of an archive, after checking its header against its `entry`, before allocating."""
    if np.lib.format.read_magic(member) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    if dtype.hasobject:
        raise ValueError(f"{entry.filename} holds pickled objects, which are never loaded")
    require(math.prod(shape) * dtype.itemsize <= entry.file_size, entry.filename)
    member.seek(0)
    return np.lib.format.read_array(member, allow_pickle=False)
