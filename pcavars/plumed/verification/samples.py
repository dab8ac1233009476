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
    """Read up to `count` frames, spread evenly over a trajectory, both for PLUMED and for the offline CV.

    Args:
        data: The trajectory.
        selection: The atoms of the CV. It is empty for a CV of arguments alone.
        count: How many frames to read.
        options: How to read the trajectory.

    Returns:
        The positions (T, atoms, 3) of the whole system in nm, its boxes (T, 3, 3) if it has any, and the same T frames
        with the selected atoms only.
    """
    if isinstance(data, str | os.PathLike) and is_colvar(data):
        raise PcavarsError(f"expected a trajectory of atoms, since forces are checked; {data} is a COLVAR file")
    if len(selection) == 0:
        selection = Selection(atom_table([0]))  # any atom will do, since the whole system is read below
    run = open_runs([data], selection, (), options, LocalEngine())[0]
    frame_numbers = np.linspace(0, len(run) - 1, count).round().astype(int)
    run = run.subset(np.unique(frame_numbers))
    assert run.reader is not None
    assert run.atoms is not None
    try:
        selected = run.read(0, len(run))
        if np.array_equal(run.atoms, selection.indices):
            whole_system = replace(run, atoms=np.arange(run.reader.n_atoms))
            positions = whole_system.read(0, len(run)).positions
        else:  # a stripped system: its atoms go back to their places, and the others are not needed
            system_size = selection.system_size or selection.indices.max() + 1
            positions = np.zeros((len(run), system_size, 3))
            positions[:, selection.indices[: len(run.atoms)]] = selected.positions
    finally:
        run.close()
    return positions, selected.boxes, selected
