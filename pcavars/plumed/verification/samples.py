"""A few frames of a whole system, laid out as an MD engine would hand them to PLUMED."""

import os
from dataclasses import replace

import numpy as np

from pcavars.cv.frames.opening import open_runs
from pcavars.io.atoms import Selection, atom_table
from pcavars.io.execution.local import LocalEngine
from pcavars.io.formats.tables.colvar import is_colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Data, Floats
from pcavars.support.errors import PcavarsError


def sample_system(
    data: Data, selection: Selection, count: int, options: ReadOptions
) -> tuple[Floats, Floats | None, Snapshots]:
    """Positions (T, atoms, 3) and boxes of the system, and the same frames as the selection sees them."""
    if isinstance(data, str | os.PathLike) and is_colvar(data):
        raise PcavarsError(f"expected a trajectory of atoms, since forces are checked; {data} is a COLVAR file")
    located = selection if len(selection) else Selection(atom_table([0]))
    run = open_runs([data], located, (), options, LocalEngine())[0]
    run = run.subset(np.unique(np.linspace(0, len(run) - 1, count).round().astype(int)))
    assert run.reader is not None and run.atoms is not None
    try:
        chosen = run.read(0, len(run))
        if np.array_equal(run.atoms, located.indices):
            positions = replace(run, atoms=np.arange(run.reader.n_atoms)).read(0, len(run)).positions
        else:  # a stripped system: its atoms go back to their places, and the others are not needed
            positions = np.zeros((len(run), located.system_size or located.indices.max() + 1, 3))
            positions[:, located.indices[: len(run.atoms)]] = chosen.positions
    finally:
        run.close()
    return positions, chosen.boxes, chosen
