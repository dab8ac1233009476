"""Building an MDAnalysis Universe from the columns of a topology file, and asking what a Universe holds."""

from typing import Any

import numpy as np

from pcavars.geometry.periodic import real_boxes
from pcavars.io.formats.structures.topology_columns import TopologyColumns
from pcavars.support.aliases import Floats, Ints, Mask
from pcavars.support.units import ANGSTROM

_RESIDUE_COLUMNS = ("resids", "resnums", "resnames", "icodes", "segids")


def universe_of(content: TopologyColumns, parting: tuple[str, ...], segments_by_name: bool = False) -> Any:
    """Build a Universe from the per-atom columns of a topology file.

    A residue ends where one of the columns named in `parting` changes. A segment ends where its name changes, unless
    `segments_by_name` joins all of one name.
    """
    import MDAnalysis

    columns = dict(content.columns)
    starts_residue = np.logical_or.reduce([_differs_from_previous(columns[name]) for name in parting])
    for name in _RESIDUE_COLUMNS:
        if name in columns:
            columns[name] = columns[name][starts_residue]
    segment_of_residue: Ints = np.zeros(starts_residue.sum(), np.int64)
    if "segids" in columns:
        columns["segids"], segment_of_residue = _segments(columns["segids"], segments_by_name)

    universe = MDAnalysis.Universe.empty(
        len(starts_residue),
        n_residues=len(segment_of_residue),
        n_segments=segment_of_residue.max() + 1,
        atom_resindex=np.cumsum(starts_residue) - 1,
        residue_segindex=segment_of_residue,
        trajectory=content.positions is not None,
    )
    for name, values in columns.items():
        universe.add_TopologyAttr(name, values)
    if content.bonds is not None:
        universe.add_TopologyAttr("bonds", list(zip(*content.bonds.T.tolist(), strict=True)))
    if content.positions is not None:
        universe.atoms.positions = content.positions
        universe.dimensions = content.cell
    return universe


def has_names_and_residues(atoms: Any) -> bool:
    """Return whether an AtomGroup has atom names and residue names, as selections such as "protein" need."""
    return hasattr(atoms, "names") and hasattr(atoms, "resnames")


def box_of(timestep: Any) -> Floats | None:
    """Return the box (3, 3) in nm of an MDAnalysis Timestep, or None if it has none or only a placeholder."""
    vectors = timestep.triclinic_dimensions
    if vectors is None:
        return None
    boxes = real_boxes(ANGSTROM * vectors[None].astype(float))
    if boxes is None:
        return None
    return boxes[0]


def _segments(segids: Any, by_name: bool) -> tuple[Any, Ints]:
    """From the segment name of each residue, return the names of the segments and the index of each residue's segment.

    With `by_name` all residues of one name form one segment; else only consecutive ones do.
    """
    if by_name:
        names, segment_of_residue = np.unique(segids.astype(str), return_inverse=True)
        return names.astype(object), segment_of_residue
    starts_segment = _differs_from_previous(segids)
    return segids[starts_segment], np.cumsum(starts_segment) - 1


def _differs_from_previous(column: Any) -> Mask:
    """Return for each entry of an array whether it differs from the one before it. The first always does."""
    return np.append(True, column[1:] != column[:-1])
