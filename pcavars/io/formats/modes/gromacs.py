"""GROMACS files: eigenvec.trr and index files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.text import existing, is_count, read_text
from pcavars.io.formats.trajectories.damage import require_frames, whole_frames
from pcavars.io.formats.trajectories.trr import TrrFile
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, third_party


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


def read_eigenvectors(path: PathLike, most: int | None = None) -> Eigenvectors:
    """Read the two structures, and the first `most` vectors."""
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    count = whole_frames(TrrFile(existing(path)))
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
    require_frames(lambda: TrrFile(path).n_frames, sum(frame[0] is not None for frame in frames))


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
