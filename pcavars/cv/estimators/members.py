"""The members of a model's data: single structures, and the trajectories of each system. And where their atoms are."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.estimators.file_roles import same_file, trajectory_sizes
from pcavars.io.formats.structures.reading import in_chain, read_structure
from pcavars.io.formats.structures.survey import StructureFile, survey
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.locating import positions_in
from pcavars.io.topology.matching import agreeing_elements, by_position
from pcavars.io.topology.residues import standard_residue_name
from pcavars.io.topology.sequences import match_atoms
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints, Table
from pcavars.support.errors import PcavarsError, collected_warnings
from pcavars.support.items import is_mdanalysis
from pcavars.support.units import ANGSTROM


@dataclass(frozen=True, eq=False)
class Member:
    """One structure file, or consecutive entries of the data that have one topology.

    Attributes:
        items: Its entries.
        first_entry: The number of the first of them in the data.
        topology: The file or Universe that was given for them.
        structure: What is known of a member that is one structure file; else None.
        is_foreign: Whether its atoms are others than the first system's, so that they are matched by sequence.
        system: The atoms of foreign trajectories.
        rows: For a foreign member, the index in it of each of the W wanted atoms, or -1.
        positions: For a foreign structure without a box, those (models, W, 3) of the wanted atoms in nm.
        has_alternates: Whether that structure has alternate locations.
        mutations: The residues that differ from the first system's, in words.
    """

    items: tuple[Any, ...]
    first_entry: int
    topology: Any
    structure: StructureFile | None = None
    is_foreign: bool = False
    system: Topology | None = None
    rows: Ints | None = None
    positions: Floats | None = None
    has_alternates: bool = False
    mutations: tuple[str, ...] = ()

    @property
    def is_single(self) -> bool:
        """Whether it is a file with one structure."""
        return self.structure is not None and self.structure.is_single


class Wanted(NamedTuple):
    """The atoms of the first system that are sought in the others.

    Attributes:
        topology: The first system.
        atoms: Their ascending indices (W,).
        table: Those atoms, and one of each other residue in their chains, which gives the sequences to align.
        positions: The positions of the table's atoms in nm, if the topology or its first frame has them.
    """

    topology: Topology
    atoms: Ints
    table: Table
    positions: Floats | None


def name_of(source: Any) -> str:
    """Return what messages call a file or a Universe."""
    if is_mdanalysis(source):
        return str(getattr(source.universe, "filename", None) or "the Universe")
    return str(source)


def list_members(entries: Sequence[Any], topologies: Sequence[Any], first: Topology) -> list[Member]:
    """Group the entries of the data, which have these topologies, into members.

    A structure file stands alone, unless it holds a trajectory of its topology, which may be one part of a run.
    `first` is the first of the topologies, already read.
    """
    members: list[Member] = []
    for number, (entry, topology) in enumerate(zip(entries, topologies, strict=True)):
        structure = survey(entry)
        if structure is not None and structure.is_simulated and not structure.is_single:
            is_of_first = same_file(topology, topologies[0])
            if not is_of_first or len(structure.atoms()) in trajectory_sizes(first):
                structure = None
        continues = members and members[-1].structure is None and same_file(members[-1].topology, topology)
        if structure is None and continues:
            members[-1] = replace(members[-1], items=(*members[-1].items, entry))
        else:
            members.append(Member((entry,), number, topology, structure))
    return members


def wanted_atoms(topology: Topology, source: Any, atoms: Ints, first_frame: Callable[[Ints], Snapshots]) -> Wanted:
    """Describe the atoms with these ascending indices in the first system, which was read from `source`.

    `first_frame` reads any atoms of that system from its data.
    """
    with collected_warnings():  # of alternate locations, as the selection has warned
        stones = np.union1d(topology.one_location_each(topology.stepping_stones(atoms)), atoms)
    chains = topology.chains(stones)
    context = stones[np.isin(chains, chains[np.isin(stones, atoms)])]
    structure = survey(source)
    positions = None
    if structure is not None and not structure.is_simulated:
        positions = ANGSTROM * topology.atoms.positions[context].astype(float)
    else:
        with suppress(PcavarsError):  # the trajectory may hold only the atoms in use
            positions = first_frame(context).positions[0].astype(float)
    return Wanted(topology, atoms, topology.table_with_segments(context), positions)


def has_atoms_in_place(structure: StructureFile, topology: Topology, atoms: Ints, chain: str | None) -> bool:
    """Tell whether a structure file is of this very system, so that the atoms with these indices need no search."""
    if structure.form == "CIF":
        return False
    table = structure.atoms()
    selection = topology.selection(atoms)
    try:
        theirs = table[by_position(selection, len(table), str(structure.path))]
    except PcavarsError:
        return False
    if not topology.has_names:
        return True
    ours = selection.table
    residues = set(zip(ours["resname"].tolist(), theirs["resname"].tolist(), strict=True))
    are_same_residues = all(standard_residue_name(one) == standard_residue_name(other) for one, other in residues)
    are_same_numbers = np.array_equal(ours["resid"], theirs["resid"])
    is_in_chain = chain is None or in_chain(table, chain, str(structure.path))[theirs["index"]].all()
    return bool(are_same_residues and are_same_numbers and is_in_chain and agreeing_elements(ours, theirs))


def matched_system(member: Member, system: Topology, wanted: Wanted, chain: str | None) -> Member:
    """Return a member with the places of the wanted atoms in its own `system`, among those of the `chain` if given."""
    with collected_warnings():
        table = system.table_with_segments(system.one_location_each(np.arange(len(system))))
    table = table[in_chain(table, chain, system.name)]
    rows, mutations = _matched_rows(wanted, table, system.name, positions_in(system, table["index"]))
    # Of many structures, each is read again when its turn comes.
    kept = system if member.structure is None else None
    indices = np.where(rows >= 0, table["index"][rows], -1)
    return replace(member, is_foreign=True, system=kept, rows=indices, mutations=mutations)


def matched_structure(member: Member, structure: StructureFile, wanted: Wanted, chain: str | None) -> Member:
    """Return a member with the positions of the wanted atoms in each model of its structure, which has no box.

    An atom counts as missing if any model lacks it.
    """
    name = str(member.items[0])
    with collected_warnings() as remarks:
        models = _read_models(structure)
    identity = ["name", "resname", "resid", "chain", "icode"]
    frames = []
    is_everywhere = np.ones(len(wanted.atoms), bool)
    last_table = None
    for all_atoms, all_positions in models:
        is_kept = in_chain(all_atoms, chain, name)
        table, positions = all_atoms[is_kept], all_positions[is_kept]
        if last_table is None or not np.array_equal(table[identity], last_table[identity]):
            rows, mutations = _matched_rows(wanted, table, name, positions)
            last_table = table
        is_everywhere &= rows >= 0
        frames.append(positions[rows])
    return replace(
        member,
        is_foreign=True,
        rows=np.where(is_everywhere, rows, -1),
        positions=np.array(frames),
        has_alternates=any("alternate locations" in remark for remark in remarks),
        mutations=mutations,
    )


def _read_models(structure: StructureFile) -> list[tuple[Table, Floats]]:
    """Read the atoms of each model in a PDB or mmCIF file, each in its main location, and their positions in nm."""
    if structure.form == "CIF" or not structure.is_single:
        return read_structure(structure.path, is_cif=structure.form == "CIF")
    system = Topology(structure.path)  # several times as quick, but it reads only one model
    atoms = system.one_location_each(np.arange(len(system)))
    return [(system.table_with_segments(atoms), ANGSTROM * system.atoms.positions[atoms].astype(float))]


def _matched_rows(wanted: Wanted, table: Table, name: str, positions: Floats | None) -> tuple[Ints, tuple[str, ...]]:
    """Return the rows (W,) of the wanted atoms in the `table` of the file `name`, or -1; and its mutations in words."""
    match = match_atoms(wanted.table, table, name, wanted_positions=wanted.positions, positions=positions)
    return match.rows[np.searchsorted(wanted.table["index"], wanted.atoms)], match.mutations
