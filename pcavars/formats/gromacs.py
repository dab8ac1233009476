"""GROMACS files: TRR frames, eigenvec.trr and index files."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.formats.text import existing, is_count, read_text
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, third_party

_TRR_MAGIC = 1993
_TRR_HEADER = struct.Struct(">i20x13i")  # magic, version text, ten block sizes, atoms, step, energies


class Eigenvectors(NamedTuple):
    """The content of an eigenvec.trr, in nm.

    target: (fit atoms, 3), None if the file has none. fit: "none", "plain", "mass" or, without a target, "unknown".
    mean: (N, 3). vectors: (k, N, 3).
    """

    target: Floats | None
    fit: str
    mean: Floats
    mass_weighted: bool
    vectors: Floats
    eigenvalues: Floats


def trr_frames(path: Path) -> tuple[int, Ints]:
    """The number of atoms, and where each frame with positions starts. A file that ends inside one is an error."""
    size, start, n_atoms = path.stat().st_size, 0, 0
    offsets: list[int] = []
    with path.open("rb") as file:
        while start < size:
            file.seek(start)
            header = file.read(_TRR_HEADER.size)
            magic, *blocks, atoms, _, _ = _TRR_HEADER.unpack(header.ljust(_TRR_HEADER.size, b"\0"))
            box, positions, per_atom = blocks[2], blocks[7], max(blocks[7:])
            real = box // 9 if box else per_atom // max(3 * atoms, 1)
            sound = magic == _TRR_MAGIC and real in (4, 8) and 0 < atoms == (n_atoms or atoms)
            sound = sound and header[4:12] == b"\0\0\0\x0d\0\0\0\x0c" and not any(blocks[:2] + blocks[5:7])
            sound = sound and set(blocks[2:5]) <= {0, 9 * real} and set(blocks[7:]) <= {0, 3 * atoms * real}
            if len(header) == _TRR_HEADER.size and not sound:
                raise PcavarsError(f"{path}: frame {len(offsets)} (byte {start}) does not start like a TRR frame")
            end = start + _TRR_HEADER.size + 2 * real + sum(blocks)
            if end > size or not sound:
                raise PcavarsError(
                    f"{path} ends in the middle of frame {len(offsets)}. Copy the whole frames to a new file"
                )
            if positions:
                offsets.append(start)
            start, n_atoms = end, atoms
    return n_atoms, np.array(offsets, np.int64)


def read_eigenvectors(path: PathLike, most: int | None = None) -> Eigenvectors:
    """Read the two structures, and the first `most` vectors."""
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    count = len(trr_frames(existing(path))[1])
    with third_party(f"cannot read {path}"), TRRFile(str(path)) as file:
        frames = [file.read() for _ in range(count if most is None else min(count, most + 2))]
    target = frames.pop(0) if frames and frames[0].step == -1 else None
    if len(frames) < 2 or [frame.step for frame in frames[:2]] != [0, 1] or not (target or _is_unit(frames[1].x)):
        raise PcavarsError(
            f"{path}: expected what 'gmx covar -v' writes (a fit target, the mean, then unit vectors). "
            "For a trajectory, use 'pcavars build'"
        )
    fit = "unknown" if target is None else {-1: "none", 1: "mass"}.get(round(np.nan_to_num(target.lmbda)), "plain")
    mean, vectors = frames[0], frames[1:][:most]
    if not all(np.isfinite(frame.x).all() for frame in (target or mean, *frames)):
        raise PcavarsError(f"{path}: expected finite coordinates, found NaN or infinity")
    return Eigenvectors(
        None if target is None else target.x.astype(float),
        fit,
        mean.x.astype(float),
        mean.lmbda > 0.5,
        np.array([frame.x for frame in vectors], dtype=float),
        np.array([frame.time for frame in vectors]),
    )


def write_eigenvectors(path: Path, data: Eigenvectors) -> None:
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    frames = [(data.target, -1, -1.0, {"none": -1.0, "mass": 1.0}.get(data.fit, 0.0))]
    frames.append((data.mean, 0, 0.0, float(data.mass_weighted)))
    frames += [(v, n, value, 0.0) for n, (v, value) in enumerate(zip(data.vectors, data.eigenvalues, strict=True), 1)]
    with TRRFile(str(path), "w") as file:
        for positions, step, time, flag in frames:
            if positions is not None:
                file.write(positions, None, None, np.zeros((3, 3)), step, time, flag, len(positions))


def read_index(path: PathLike) -> dict[str, Ints]:
    """The groups of an index file, as indices from 0. Of two groups with one name the first counts, as in GROMACS."""
    groups: dict[str, list[int]] = {}
    members: list[int] | None = None
    for number, line in enumerate(read_text(path).lines, 1):
        text = line.partition(";")[0].strip()
        if text.startswith("[") and text.endswith("]"):
            members = []
            groups.setdefault(text[1:-1].strip(), members)
        elif members is not None and not text.startswith("#"):
            for word in text.split():
                if not is_count(word) or int(word) == 0:
                    raise error_at(path, number, f"expected an atom number from 1, found {excerpt(word)}")
                members.append(int(word) - 1)
    if not groups:
        raise PcavarsError(f"{path}: expected groups such as '[ C-alpha ]', found none")
    return {name: np.array(indices, np.int64) for name, indices in groups.items()}


def _is_unit(vector: Floats) -> bool:
    return bool(abs(np.linalg.norm(vector.astype(float)) - 1) < 0.05)
