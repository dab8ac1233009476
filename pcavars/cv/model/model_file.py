"""model.npz: plain arrays and a JSON header. Nothing in it is ever executed. docs/files.md describes the layout."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from pcavars.cv.model.methods import METHODS
from pcavars.cv.spaces.contacts import ContactSums
from pcavars.cv.spaces.spaces import Arguments, Coordinates, Internal, Space
from pcavars.io.atoms import ATOM, Selection
from pcavars.io.formats.text import existing
from pcavars.support.aliases import PathLike
from pcavars.support.errors import PcavarsError, third_party

Built = TypeVar("Built")

ARRAY_FIELDS = ("origin", "components", "eigenvalues", "masses", "spectrum", "feature_variances", "patterns")
FORMAT_VERSION = 3
_CONTACT_FIELDS = ("pairs", "owners", "radii", "powers")
MAX_BYTES = 8 << 30


def encode(method: str, space: Space, fields: Mapping[str, Any], info: Mapping[str, Any]) -> bytes:
    """The file's content; `fields` are the ARRAY_FIELDS. The same values always give the same bytes."""
    version = max(METHODS[method].first_format, _lowest_version(space, info))
    header: dict[str, Any] = {"format": "pcavars model", "version": version, "method": method}
    arrays: dict[str, Any] = dict(fields)
    if isinstance(space, Arguments):
        header |= {"space": "arguments", "names": space.names}
        arrays |= {"periods": space.periods, "centre": space.centre}
    else:
        header["system_size"] = space.selection.system_size
        arrays |= {"atoms": space.selection.table, "helpers": space.selection.helpers}
        arrays["stripped"] = space.selection.stripped
        if isinstance(space, Coordinates):
            header |= {"space": "coordinates", "fit": space.fit}
            arrays |= {name: getattr(space, name) for name in ("analysed", "fit_weights", "target", "walk")}
        else:
            header |= {"space": "internal", "periodic": space.periodic}
            arrays |= {"pairs": space.pairs, "quadruples": space.quadruples}
            if version >= 2:
                arrays |= {"whole_pairs": space.whole_pairs, "walk": space.walk}
            if version >= 3:
                arrays |= {f"contact_{name}": getattr(space.contacts, name) for name in _CONTACT_FIELDS}
    arrays["header"] = np.array(json.dumps(header | {"info": dict(info)}))
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")  # no time stamp
            entry.compress_type = zipfile.ZIP_DEFLATED if name == "atoms" else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=array.nbytes > 1 << 30) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array).reshape(array.shape), allow_pickle=False)
    return stream.getvalue()


def _lowest_version(space: Space, info: Mapping[str, Any]) -> int:
    """The first that holds these, so that more releases open it."""
    if "total_variance" in info or (isinstance(space, Internal) and len(space.contacts)):
        return 3
    return 2 if isinstance(space, Internal) and len(space.walk) else 1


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
        _require(header["method"] in METHODS, "method")
        try:
            fields = {name: arrays[name] for name in ARRAY_FIELDS}
            return build(method=header["method"], space=_space(header, arrays), info=header["info"], **fields)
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
                _require(math.prod(shape) * dtype.itemsize <= entry.file_size, entry.filename)
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _space(header: dict[str, Any], arrays: dict[str, Any]) -> Space:
    def take(name: str, kind: str, *shape: int, below: float = np.inf) -> Any:
        """A read-only array of this kind and shape (-1 for any length), with integers from 0 to `below`."""
        array = arrays[name]
        _require(array.dtype.kind == kind and array.ndim == len(shape), name)
        _require(all(wanted in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)), name)
        _require(kind != "f" or np.isfinite(array).all(), name)
        _require(kind != "i" or ((array >= 0) & (array < below)).all(), name)
        array.flags.writeable = False
        return array

    if header["space"] == "arguments":
        names = tuple(map(str, header["names"]))
        centre = take("centre", "f", len(names) if arrays["centre"].size else 0)
        return Arguments(names, take("periods", "f", len(names)), centre)
    table, size = take("atoms", "V", -1), int(header["system_size"])
    _require(table.dtype == ATOM and ((table["index"] >= 0) & (table["index"] < (size or np.inf))).all(), "atoms")
    helpers = take("helpers", "i", -1, below=size or np.inf)
    count, inputs = len(table), len(table) + len(helpers)
    stripped = take("stripped", "i", -1, 1 + inputs if arrays["stripped"].size else -1)
    _require((stripped[:, 1:] < stripped[:, :1]).all(), "stripped")
    selection = Selection(table, helpers, size, stripped)
    if header["space"] == "internal":
        pairs, quadruples = take("pairs", "i", -1, 2, below=count), take("quadruples", "i", -1, 4, below=count)
        if header["version"] == 1:  # every distance took the nearest image
            return Internal(selection, pairs, quadruples, bool(header["periodic"]))
        whole_pairs, walk = take("whole_pairs", "i", -1, below=len(pairs)), take("walk", "i", -1, below=inputs)
        _require(np.isin(pairs[whole_pairs], walk).all(), "walk")
        contacts = ContactSums()
        if header["version"] >= 3:
            radii, touching = take("contact_radii", "f", -1), take("contact_pairs", "i", -1, 2, below=count)
            owners, powers = (
                take("contact_owners", "i", len(touching)),
                take("contact_powers", "i", len(radii), 2, below=100),
            )
            is_ordered = (np.diff(owners) >= 0).all() and np.array_equal(np.unique(owners), np.arange(len(radii)))
            _require(is_ordered and (radii > 0).all() and (powers > 0).all(), "contacts")
            contacts = ContactSums(touching, owners, radii, powers)
        return Internal(selection, pairs, quadruples, bool(header["periodic"]), whole_pairs, walk, contacts)
    _require(header["space"] == "coordinates" and header["fit"] in ("optimal", "simple", "none"), "space")
    weights, walk = take("fit_weights", "f", count), take("walk", "i", -1, below=inputs)
    _require(weights.sum() > 0, "fit_weights")
    _require(len(walk) == 0 or np.bincount(walk, minlength=count)[:count].all(), "walk")
    return Coordinates(
        selection, take("analysed", "b", count), header["fit"], weights, take("target", "f", count, 3), walk
    )


def _require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"its {name} is not what a model holds")
