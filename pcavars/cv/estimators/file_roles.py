"""Which of the files that follow `pcavars build` are topologies, and which hold frames."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.structures.survey import StructureFile, survey
from pcavars.io.formats.text import existing
from pcavars.io.formats.trajectories.binary import BINARY_FORMATS
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.sources import open_file
from pcavars.support.errors import PcavarsError

_TOPOLOGY_FORMATS = ("PSF", "TPR", "PRMTOP", "PARM7", "TOP", "ITP", "DATA")
_FORMATS_FOR_BOTH = ("PQR", "MOL2", "DMS", "PDBQT", "MMTF", "CRD")  # a topology before a binary trajectory


class FileRoles(NamedTuple):
    """The user's files, sorted.

    Attributes:
        data: The files that hold frames, in their order.
        topologies: The topology of each of those. That of a lone structure is the first file, whatever its atoms.
        inferred: The files that could have been frames, but serve only as topologies.
    """

    data: list[str]
    topologies: list[str]
    inferred: list[str]


def sort_files(files: Sequence[str]) -> FileRoles:
    """Sort the arguments of `build` into topologies and frames.

    A file is a topology, and no frame, if the next one is a trajectory of it. Every other structure is a frame. The
    first file, if it is named again, counts only there.
    """
    if len(files) == 1:
        return FileRoles([files[0]], [files[0]], [])
    structures = [survey(existing(file)) for file in files]
    leaders = _leaders(files, structures)
    if any(same_file(files[0], file) for file in files[1:]):
        leaders.add(0)

    data = []
    topologies = []
    topology = files[0]
    has_trajectory = False  # whether that topology has one in a format without names
    for place, file in enumerate(files):
        structure = structures[place]
        if place in leaders:
            topology = file
            has_trajectory = False
            continue
        data.append(file)
        if structure is None:
            has_trajectory = True
            topologies.append(topology)
        elif structure.is_single:
            topologies.append(files[0])
        elif has_trajectory and len(structure.atoms()) not in trajectory_sizes(Topology(topology)):
            topologies.append(file)  # models of other atoms, after a system's trajectories, are a system of their own
        else:
            topologies.append(topology)
    _require_frames_of_each([files[place] for place in sorted(leaders)], topologies)
    used = {os.path.realpath(file) for file in data}
    inferred = [files[place] for place in sorted(leaders) if structures[place] is not None]
    return FileRoles(data, topologies, [file for file in dict.fromkeys(inferred) if os.path.realpath(file) not in used])


def same_file(first: object, second: object) -> bool:
    """Tell whether two entries or topologies are one object, or two paths of one file."""
    if isinstance(first, str | os.PathLike) and isinstance(second, str | os.PathLike):
        return os.path.realpath(first) == os.path.realpath(second)
    return first is second


def _leaders(files: Sequence[str], structures: Sequence[StructureFile | None]) -> set[int]:
    """Return the places of the files that are the topologies of those after them. `structures` describes each file."""
    forms = [trajectory_format(Path(file)) for file in files]
    leaders = set()
    if structures[0] is None:
        leaders.add(0)
    doubtful: set[int] = set()  # before models that may be a trajectory, or an ensemble of their own
    latest = 0
    for place in range(len(files)):
        structure = structures[place]
        is_last = place == len(files) - 1
        if structure is None:
            precedes_binary = not is_last and forms[place + 1] in BINARY_FORMATS
            if forms[place] in _TOPOLOGY_FORMATS or (forms[place] in _FORMATS_FOR_BOTH and precedes_binary):
                leaders.add(place)
        elif not is_last and forms[place + 1] not in _TOPOLOGY_FORMATS:
            following = structures[place + 1]
            if following is None and place == 0:
                leaders.add(place)
            elif following is None:
                is_first_in_use = bool(leaders) or latest > 0
                owner = _owner(files[place + 1], forms[place + 1], files[latest], structure, is_first_in_use)
                leaders.add(place if owner is structure else latest)
            elif structure.is_single and _are_frames_of(following, structure):
                (leaders if following.is_simulated else doubtful).add(place)
        if place in leaders:
            latest = place
    singles = {place for place, structure in enumerate(structures) if structure is not None and structure.is_single}
    has_lone_structures = bool(singles - leaders - doubtful)
    return leaders if has_lone_structures else leaders | doubtful


def _owner(
    trajectory: str, form: str, topology: str, structure: StructureFile, is_topology_in_use: bool
) -> StructureFile | str:
    """Return whose trajectory this is: that of the `structure` just before it, or that of the earlier `topology`.

    Its number of atoms decides. If that suits both, a topology without any trajectory so far comes first, and so does
    one before a file of several frames.
    """
    n_atoms = 0  # unknown: the format does not store it, or the file is damaged, which is reported when it is read
    with suppress(PcavarsError):
        reader = open_file(Path(trajectory), form)
        n_atoms = reader.n_atoms
        reader.close()
    if n_atoms and n_atoms not in trajectory_sizes(Topology(topology)):
        return structure
    if n_atoms and n_atoms not in trajectory_sizes(Topology(structure.path)):
        return topology
    if is_topology_in_use and structure.is_single:
        return structure
    return topology


def trajectory_sizes(topology: Topology) -> list[int]:
    """Return the numbers of atoms that a topology's trajectories can have: all, or those left without its solvent."""
    return [len(topology), *topology.selection(np.zeros(0, np.int64)).stripped[:, 0].tolist()]


def _are_frames_of(models: StructureFile, structure: StructureFile) -> bool:
    """Tell whether a file has several models of a structure's own atoms; or of some, if it is no experiment."""
    if models.is_single:
        return False
    tables = [models.atoms(), structure.atoms()]
    if len(tables[0]) == len(tables[1]):
        return bool((tables[0]["resname"].astype("U2") == tables[1]["resname"].astype("U2")).mean() > 0.9)
    smaller, larger = sorted((set(table[["resid", "name"]].tolist()) for table in tables), key=len)
    return not models.is_experimental and smaller <= larger


def _require_frames_of_each(leaders: Sequence[str], topologies: Sequence[str]) -> None:
    """Raise if one of the files that were taken as topologies is not among the `topologies` of the frames."""
    for leader in leaders:
        if not any(same_file(leader, topology) for topology in topologies):
            raise PcavarsError(
                f"{leader} is a topology, but no trajectory follows it. Give each topology just before its "
                "trajectories, as in 'wt.tpr wt.xtc mutant.tpr mutant.xtc'"
            )
