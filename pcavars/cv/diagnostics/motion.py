"""Trajectories made from a model: filtered along some modes, or swinging along one."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from pcavars.cv.model.model import Model, coordinates_of
from pcavars.cv.model.variable import projector_of
from pcavars.io.formats.structures.pdb_atoms import format_atoms, format_bonds, with_decimal_serials
from pcavars.io.formats.trajectories.damage import require_frames
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.sources import open_file
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, third_party
from pcavars.support.output import Content
from pcavars.support.units import ANGSTROM

TRAJECTORY_SUFFIXES = (".pdb", ".xtc", ".trr", ".dcd", ".nc", ".ncdf", ".xyz")


def component_factors(model: Model, components: Sequence[int] | None) -> Floats:
    """Return a factor (k,) for each of the model's scores: 1 if it is among `components`, which count from 1, else 0.

    Without `components` all are kept.
    """
    if not components:
        return np.ones(model.n_components)
    for component in components:
        model.truncated(component)  # refuses a number that the model lacks
    return np.isin(np.arange(1, model.n_components + 1), components).astype(float)


def filter_frames(model: Model, kept: Floats, frames: Snapshots) -> tuple[Floats, Floats, Floats]:
    """Rebuild frames from only some of their scores, those whose factor in `kept` (k,) is 1.

    Return the frames' times (T,), the rebuilt positions (T, atoms, 3) or features (T, D), and each frame's error (T,):
    the root mean square deviation per atom, or per feature.
    """
    projector = projector_of(model)
    offsets = projector.offsets(frames)
    scores = offsets @ projector.coefficients.T
    rebuilt = model.reconstruct(scores * kept)
    deviations = rebuilt.reshape(len(offsets), -1) - model.origin - offsets
    errors = np.sqrt((deviations**2).sum(axis=1) / rebuilt.shape[1])
    return frames.times, rebuilt, errors


def positions_along(model: Model, component: int, low: float, high: float, count: int) -> Floats:
    """Return positions (count, atoms, 3) in nm at even steps of one score, whose `component` counts from 1."""
    coordinates_of(model, "an animation")  # refuses a model of other features
    scores = np.linspace(low, high, count)[:, None] * component_factors(model, [component])
    return model.reconstruct(scores)


def analysed_atoms(model: Model) -> Table:
    """Return the table of the atoms whose positions are the model's features. Raise for a model of other features."""
    space = coordinates_of(model, "a trajectory")
    return space.selection.table[space.analysed]


def pdb_models(
    atoms: Table,
    frames: Iterable[Floats],
    bonds: Ints | None = None,
    betas: Floats | None = None,
    remarks: Sequence[str] = (),
) -> Iterator[str]:
    """Yield the lines of a PDB file, with a MODEL of these atoms for each frame of positions (N, 3) in nm.

    `bonds` (B, 2) are rows of the atoms, `betas` (N,) their B-factors, and `remarks` lines for the top of the file.
    """
    if bonds is not None:
        atoms = with_decimal_serials(atoms)
    if betas is None:
        betas = np.zeros(len(atoms))
    occupancies = np.ones(len(atoms))
    for remark in remarks:
        yield f"REMARK    {remark}\n"
    for number, positions in enumerate(frames, 1):
        yield f"MODEL {number:8d}\n"
        yield from format_atoms(atoms, np.round(positions / ANGSTROM, 3), occupancies, betas)
        yield "ENDMDL\n"
    if bonds is not None:
        yield from format_bonds(atoms, bonds)
    yield "END\n"


def trajectory_content(path: Path, atoms: Table, frames: Iterable[tuple[float, Floats]]) -> Content:
    """Return what `write_files` needs to write a trajectory of these atoms, in the format of the path's extension.

    Each of the `frames` is a time and positions (N, 3) in nm. They are consumed only when the file is written.
    """
    if path.suffix.lower() not in TRAJECTORY_SUFFIXES:
        raise PcavarsError(
            f"cannot write {path}: expected one of the extensions {', '.join(TRAJECTORY_SUFFIXES)} or .npy"
        )
    if path.suffix.lower() == ".pdb":
        return pdb_models(atoms, (positions for _, positions in frames))

    def write(file: Path) -> None:
        """Write the frames to this file with MDAnalysis, and raise unless all of them arrived."""
        import MDAnalysis

        universe = MDAnalysis.Universe.empty(len(atoms), trajectory=True)
        universe.add_TopologyAttr("names", atoms["name"])
        count = 0
        with third_party(f"cannot write {path}"), MDAnalysis.Writer(str(file), len(atoms)) as writer:
            for time, positions in frames:
                count += 1
                universe.trajectory.ts.time = time
                universe.atoms.positions = positions / ANGSTROM
                writer.write(universe.atoms)
        if file.is_file():  # and not a pipe
            require_frames(lambda: open_file(file, trajectory_format(file)).n_frames, count)

    return write
