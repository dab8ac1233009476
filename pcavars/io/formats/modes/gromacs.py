"""GROMACS files: eigenvec.trr and index files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.text import existing, is_count, read_text
from pcavars.io.formats.trajectories.damage import require_frames, whole_frames
from pcavars.io.formats.trajectories.trr import TrrFile
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, error_at, excerpt, third_party

# The frames of an eigenvec.trr are told apart by their step. Each vector has its own number, from 1.
_TARGET_STEP = -1
_MEAN_STEP = 0
# The lambda of the target's frame says how the frames were fitted. Any other value means a plain fit.
_FIT_BY_LAMBDA = {-1: "none", 1: "mass"}
_LAMBDA_BY_FIT = {fit: float(value) for value, fit in _FIT_BY_LAMBDA.items()}


class Eigenvectors(NamedTuple):
    """The content of GROMACS's eigenvec.trr, with k modes of N atoms.

    Attributes:
        target: (fit atoms, 3) the structure in nm on which the frames were fitted, or None if the file has none.
        fit: "none", "plain", "mass" or, without a target, "unknown".
        mean: (N, 3) the mean structure in nm.
        mass_weighted: whether the analysis was weighted by mass.
        vectors: (k, N, 3) the modes.
        eigenvalues: (k,) their eigenvalues.
    """

    target: Floats | None
    fit: str
    mean: Floats
    mass_weighted: bool
    vectors: Floats
    eigenvalues: Floats


def read_eigenvectors(path: PathLike, most: int | None = None) -> Eigenvectors:
    """Read the fit target, the mean and the vectors of an eigenvec.trr: all, or the first `most` of them."""
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    n_frames = whole_frames(TrrFile(existing(path)))
    if most is not None:
        n_frames = min(n_frames, most + 2)
    with third_party(f"cannot read {path}"), TRRFile(str(path)) as file:
        frames = [file.read() for _ in range(n_frames)]

    target = None
    fit = "unknown"
    if frames and frames[0].step == _TARGET_STEP:
        target_frame = frames.pop(0)
        target = target_frame.x.astype(float)
        fit = _FIT_BY_LAMBDA.get(round(np.nan_to_num(target_frame.lmbda)), "plain")
    starts_like_modes = [frame.step for frame in frames[:2]] == [_MEAN_STEP, 1]
    if not starts_like_modes or (target is None and not _has_unit_length(frames[1].x)):
        raise PcavarsError(
            f"{path}: expected what 'gmx covar -v' writes (a fit target, the mean, then unit vectors). "
            "For a trajectory, use 'pcavars build'"
        )
    is_target_finite = target is None or np.isfinite(target).all()
    if not is_target_finite or not all(np.isfinite(frame.x).all() for frame in frames):
        raise PcavarsError(f"{path}: expected finite coordinates, found NaN or infinity")

    mean_frame = frames[0]
    vector_frames = frames[1:][:most]
    return Eigenvectors(
        target=target,
        fit=fit,
        mean=mean_frame.x.astype(float),
        mass_weighted=mean_frame.lmbda > 0.5,
        vectors=np.array([frame.x for frame in vector_frames], dtype=float),
        eigenvalues=np.array([frame.time for frame in vector_frames]),
    )


def write_eigenvectors(path: Path, data: Eigenvectors) -> None:
    """Write an eigenvec.trr as 'gmx covar' does: any fit target, the mean, and then a frame for each vector."""
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    frames = []  # each with its positions, step, time and lambda
    if data.target is not None:
        frames.append((data.target, _TARGET_STEP, -1.0, _LAMBDA_BY_FIT.get(data.fit, 0.0)))
    frames.append((data.mean, _MEAN_STEP, 0.0, float(data.mass_weighted)))
    for step, (vector, eigenvalue) in enumerate(zip(data.vectors, data.eigenvalues, strict=True), 1):
        frames.append((vector, step, eigenvalue, 0.0))
    with TRRFile(str(path), "w") as file:
        for positions, step, time, lambda_value in frames:
            file.write(positions, None, None, np.zeros((3, 3)), step, time, lambda_value, len(positions))
    require_frames(lambda: TrrFile(path).n_frames, len(frames))


def read_index(path: PathLike) -> dict[str, Ints]:
    """Read the groups of a GROMACS index file, and return the atoms of each by its name, as indices from 0.

    Of two groups with one name the first counts, as in GROMACS.
    """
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


def _has_unit_length(vector: Floats) -> bool:
    """Return whether the norm of all these numbers together is 1, to within 5%."""
    return bool(abs(np.linalg.norm(vector.astype(float)) - 1) < 0.05)
