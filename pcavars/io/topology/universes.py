"""From the columns of a topology file to a Universe, through MDAnalysis's interface for building one by hand."""

from typing import Any

import numpy as np

from pcavars.io.formats.structures.topology_columns import TopologyColumns
from pcavars.support.aliases import Mask

_OF_RESIDUES = ("resids", "resnums", "resnames", "icodes")


def universe_of(content: TopologyColumns, parting: tuple[str, ...], segments_by_name: bool = False) -> Any:
    """A residue ends where one of the columns `parting` changes.

    A segment ends where its name changes, unless `segments_by_name` joins all of one name.
    """
    import MDAnalysis

    columns = dict(content.columns)
    starts = np.logical_or.reduce([_changes(columns[name]) for name in parting])
    columns |= {name: columns[name][starts] for name in (*_OF_RESIDUES, "segids") if name in columns}
    segments = np.zeros(starts.sum(), np.int64)
    if "segids" in columns and segments_by_name:
        names, segments = np.unique(columns["segids"].astype(str), return_inverse=True)
        columns["segids"] = names.astype(object)
    elif "segids" in columns:
        is_first = _changes(columns["segids"])
        columns["segids"], segments = columns["segids"][is_first], np.cumsum(is_first) - 1
    universe = MDAnalysis.Universe.empty(
        len(starts),
        n_residues=len(segments),
        n_segments=segments.max() + 1,
        atom_resindex=np.cumsum(starts) - 1,
        residue_segindex=segments,
        trajectory=content.positions is not None,
    )
    for name, values in columns.items():
        universe.add_TopologyAttr(name, values)
    if content.bonds is not None:
        universe.add_TopologyAttr("bonds", list(zip(*content.bonds.T.tolist(), strict=True)))
    if content.positions is not None:
        universe.atoms.positions, universe.dimensions = content.positions, content.cell
    return universe


def _changes(column: Any) -> Mask:
    return np.append(True, column[1:] != column[:-1])
