"""Noticing a trajectory whose atoms are in another order than its topology's, from the lengths of its bonds."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pcavars.geometry.periodic import image_lengths
from pcavars.io.atoms import Selection, describe
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.topology.neighbours import ClosePairs, close_pairs
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.runs import Run, Runner
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import warn

_FORMATS_WITH_NAMES = ("PDB", "CIF", "GRO")
_FEWEST_STRETCHED = 3
_STRETCHED_SHARE = 0.02  # a protein in CHARMM's order, read in that of OPLS, has twice as many
_NARROWEST_BOX = 1.5  # nm: a longer bond may be cut by a box that the file does not state
_CUT_SHARE = 0.5  # no box cuts more of the bonds


def warn_of_other_order(runs: list[Run], selection: Selection, topology: Topology, engine: Runner) -> None:
    """Warn of the first file of the runs in whose first frame many of the topology's bonds are far too long.

    Only the residues of the `selection` count, and only files that name no atoms.
    """
    runs = [run for run in runs if _is_matched_by_position(run, selection)]
    if not runs:
        return
    pairs = close_pairs(topology.universe, selection.table["index"])
    if len(pairs.atoms) < _FEWEST_STRETCHED:
        return
    atoms, rows = np.unique(pairs.atoms, return_inverse=True)
    places = _places_by_file_size(topology.selection(atoms))
    probes: dict[str, Run] = {}
    for run in runs:
        if run.reader is not None and run.reader.n_atoms in places:
            probes = _first_frames(replace(run, atoms=places[run.reader.n_atoms])) | probes
    names = sorted(probes)
    measured = engine.each(partial(_lengths, rows.reshape(-1, 2)), [probes[name] for name in names])
    faulty = [(name, lengths) for name, lengths in zip(names, measured, strict=True) if _is_mixed_up(lengths, pairs)]
    if faulty:
        name, lengths = faulty[0]
        warn(_message(name, lengths, pairs, topology, others=len(faulty) - 1))


def _places_by_file_size(selection: Selection) -> dict[int, Ints]:
    """Return the indices of a selection's atoms in its whole system and each stripped form, by the number of atoms."""
    places = {int(form[0]): form[1:] for form in selection.stripped}
    return places | {selection.system_size: selection.indices}


def _is_matched_by_position(run: Run, selection: Selection) -> bool:
    """Tell whether a run comes from a file without names, and reads the selection's atoms at the topology's places."""
    if run.reader is None or run.atoms is None:
        return False
    file = Path(run.subset(slice(1)).origins().files[0])
    if not file.is_file() or trajectory_format(file) in _FORMATS_WITH_NAMES:
        return False
    places = _places_by_file_size(selection).get(run.reader.n_atoms)
    return places is not None and np.array_equal(places, run.atoms)


def _first_frames(run: Run) -> dict[str, Run]:
    """Return the first chosen frame in each file of a run, as a run of its own, by the file's name."""
    files, file_of_frame, _ = run.origins()
    numbers, firsts = np.unique(file_of_frame, return_index=True)
    return {files[number]: run.subset([first]) for number, first in zip(numbers, firsts, strict=True)}


def _lengths(pairs: Ints, run: Run) -> Floats:
    """Return the distances (B,) in nm in a run's first frame, between these pairs (B, 2) of its atoms."""
    frame = run.first()
    positions = frame.positions[0]
    box = None if frame.boxes is None else frame.boxes[0]
    return image_lengths(positions[pairs[:, 1]] - positions[pairs[:, 0]], box)


def _is_mixed_up(lengths: Floats, pairs: ClosePairs) -> bool:
    """Tell whether more of the pairs are too far apart than filtering, or the faces of an unknown box, can explain."""
    is_long = lengths > pairs.longest
    is_stretched = is_long & (lengths < _NARROWEST_BOX)
    if is_long.sum() < _FEWEST_STRETCHED:
        return False
    return bool(is_stretched.mean() > _STRETCHED_SHARE or is_long.mean() > _CUT_SHARE)


def _message(name: str, lengths: Floats, pairs: ClosePairs, topology: Topology, others: int) -> str:
    """Write the warning about the file `name`, whose pairs have these `lengths`. `others` files have the same fault."""
    too_long = np.flatnonzero(lengths > pairs.longest)
    example = too_long[lengths[too_long].argsort()[len(too_long) // 2]]
    first, second = map(describe, topology.table(pairs.atoms[example]))
    files = f"{name} (like {others} more of the files)" if others else name
    return (
        f"{files} seems to have its atoms in another order than {topology.name}, so the CV may be one of the wrong "
        f"atoms: in its first frame {len(too_long)} of {len(lengths)} bonds are over {pairs.longest:g} nm long, such "
        f"as {first} to {second} at {lengths[example]:.2f} nm. Give the topology that its run was made with"
    )
