"""Trajectories made from a model: filtered along some modes, or swinging along one."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from pcavars.cv.model.model import Model, coordinates_of
from pcavars.cv.model.variable import projector_of
from pcavars.io.formats.structures.pdb_atoms import format_atoms
from pcavars.io.formats.trajectories.damage import require_frames
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.sources import open_file
from pcavars.support.aliases import Floats, Table
from pcavars.support.errors import PcavarsError, third_party
from pcavars.support.output import Content
from pcavars.support.units import ANGSTROM

TRAJECTORY_SUFFIXES = (".pdb", ".xtc", ".trr", ".dcd", ".nc", ".ncdf", ".xyz")


def kept_columns(model: Model, components: Sequence[int] | None) -> Floats:
    """(k,) ones for the chosen components, which count from 1; by default for all."""
    for component in components or ():
        model.truncated(component)
    return np.isin(np.arange(1, model.n_components + 1), components or range(1, model.n_components + 1)).astype(float)


def filtered(model: Model, kept: Floats, frames: Snapshots) -> tuple[Floats, Floats, Floats]:
    """Times, the features rebuilt from the kept scores, and each frame's error: the RMSD per atom, or per feature."""
    offsets = projector_of(model).offsets(frames)
    rebuilt = model.reconstruct(offsets @ projector_of(model).coefficients.T * kept)
    misses = rebuilt.reshape(len(offsets), -1) - model.origin - offsets
    return frames.times, rebuilt, np.sqrt((misses**2).sum(axis=1) / rebuilt.shape[1])


def swing(model: Model, component: int, low: float, high: float, count: int) -> Floats:
    """Positions (count, atoms, 3) at even steps of one score."""
    coordinates_of(model, "an animation")
    return model.reconstruct(np.linspace(low, high, count)[:, None] * kept_columns(model, [component]))


def analysed_atoms(model: Model) -> Table:
    space = coordinates_of(model, "a trajectory")
    return space.selection.table[space.analysed]


def pdb_models(atoms: Table, frames: Iterable[Floats]) -> Iterator[str]:
    ones = np.ones(len(atoms))
    for number, positions in enumerate(frames, 1):
        yield f"MODEL {number:8d}\n"
        yield from format_atoms(atoms, np.round(positions / ANGSTROM, 3), ones, 0 * ones)
        yield "ENDMDL\n"
    yield "END\n"


def trajectory_content(path: Path, atoms: Table, frames: Iterable[tuple[float, Floats]]) -> Content:
    """Frames of (time, positions in nm), in the format of the path's extension."""
    if path.suffix.lower() not in TRAJECTORY_SUFFIXES:
        raise PcavarsError(
            f"cannot write {path}: expected one of the extensions {', '.join(TRAJECTORY_SUFFIXES)} or .npy"
        )
    if path.suffix.lower() == ".pdb":
        return pdb_models(atoms, (positions for _, positions in frames))

    def write(file: Path) -> None:
        import MDAnalysis

        universe = MDAnalysis.Universe.empty(len(atoms), trajectory=True)
        universe.add_TopologyAttr("names", atoms["name"])
        count = 0
        with third_party(f"cannot write {path}"), MDAnalysis.Writer(str(file), len(atoms)) as writer:
            for universe.trajectory.ts.time, positions in frames:
                count += 1
                universe.atoms.positions = positions / ANGSTROM
                writer.write(universe.atoms)
        if file.is_file():  # and not a pipe
            require_frames(lambda: open_file(file, trajectory_format(file)).n_frames, count)

    return write
