"""Pooling structures and the trajectories of several systems, on the atoms that all of them have."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pcavars.cv.estimators.file_roles import same_file
from pcavars.cv.estimators.members import (
    Member,
    has_atoms_in_place,
    list_members,
    matched_structure,
    matched_system,
    name_of,
    wanted_atoms,
)
from pcavars.cv.features.wholeness import with_walk, with_whole_pairs
from pcavars.cv.frames.atom_order import warn_of_other_order
from pcavars.cv.frames.opening import open_runs
from pcavars.cv.frames.own_box import OwnBoxWatch
from pcavars.cv.frames.tears import tear_watch_for
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal
from pcavars.io.atoms import Selection
from pcavars.io.execution.engine import Engine
from pcavars.io.formats.structures.survey import survey
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.readers import ArrayReader, Reader
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import FrameSource, ReadOptions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, collected_warnings


@dataclass
class _MatchedModels(FrameSource):
    """The models of a structure file that has been read: `positions` (models, N, 3) of just the atoms to be asked."""

    positions: Floats | None = None

    def open(self, selection: Selection, options: ReadOptions) -> tuple[Reader, Ints]:
        """Return a reader of the models, and the indices in it of the selection's atoms."""
        return ArrayReader(self.positions, name=str(self.item)), np.arange(len(selection))

    def portable(self, selection: Selection, options: ReadOptions) -> FrameSource:
        """Return this source, which needs no file any more."""
        return self


def topology_of_each(entries: Sequence[Any], topology: Any) -> list[Any]:
    """Return a topology for each entry, from the user's one `topology`, list of them, or None.

    For None the first entry serves for all. A None in the list stands for its entry itself.
    """
    if not isinstance(topology, list | tuple):
        return [entries[0] if topology is None else topology] * len(entries)
    if len(topology) != len(entries):
        raise PcavarsError(
            f"expected one topology, or one for each of the {len(entries)} entries of the data; found {len(topology)}"
        )
    return [entry if given is None else given for entry, given in zip(entries, topology, strict=True)]


class Pool:
    """The entries of an estimator's data, with what it takes to read the first system's atoms from each.

    Attributes:
        topology: The first system, whose atom numbers the model has.
        source: The file or Universe from which that was read.
        members: The structures, and the trajectories of each system. `match` finds their atoms.
        target: The user's structure to fit to, once `match` has found it to have other atoms; else None.
        wanted: The ascending indices of the atoms that `match` has sought.
    """

    def __init__(
        self,
        entries: Sequence[Any],
        topologies: Sequence[Any],
        topology: Topology,
        options: ReadOptions,
        engine: Engine,
        chain: str | None = None,
        first_group: Any = None,
    ) -> None:
        self.topology = topology
        self.source = topologies[0]
        self.members = list_members(entries, topologies, topology)
        self.target: Member | None = None
        self.wanted: Ints = np.zeros(0, np.int64)
        self._options = options
        self._engine = engine
        self._chain = chain
        self._first_group = first_group
        self._sources: dict[int, list[FrameSource]] = {}
        self._has_trajectories = not all(member.is_single for member in self.members)

    @property
    def has_foreign_members(self) -> bool:
        """Whether `match` has found structures or systems with other atoms than the first."""
        return any(member.is_foreign for member in self.members)

    def first_frame(self, atoms: Ints) -> Snapshots:
        """Read the first system's first chosen frame, for the atoms with these indices."""
        own = [member for member in self.members if same_file(member.topology, self.source)]
        surely_own = [member for member in own if member.structure is None or same_file(member.items[0], self.source)]
        member = (surely_own or own)[0]
        return self._first_frame(member, self._plain_sources(member), self.topology, atoms)

    def match(self, atoms: Ints, target: Any = None) -> Ints:
        """Seek the first system's `atoms` (ascending indices) in all members. Return those that any of them lacks.

        If there are foreign members, the structure file `target` is searched as they are.
        """
        self.wanted = atoms
        foreign = [number for number, member in enumerate(self.members) if self._is_foreign(member)]
        if not foreign:
            return atoms[:0]
        wanted = wanted_atoms(self.topology, self.source, atoms, self.first_frame)

        def matched(member: Member) -> Member:
            """Return a foreign member with the places of the wanted atoms."""
            structure = member.structure
            if structure is not None and not structure.is_simulated:
                return matched_structure(member, structure, wanted, self._chain)
            source = member.topology if structure is None else member.items[0]
            return matched_system(member, Topology(source), wanted, self._chain)

        for number in foreign:
            self.members[number] = matched(self.members[number])
        target_member = Member((target,), 0, self.source, survey(target))
        if target_member.structure is not None and self._is_foreign(target_member):
            self.target = matched(target_member)
        return np.unique(np.concatenate(list(self.lacking().values())))

    def lacking(self) -> dict[str, Ints]:
        """Return the indices of the wanted atoms that each foreign file lacks, by its name."""
        members = [*self.members, self.target] if self.target else self.members
        return {self.name(member): self.wanted[member.rows < 0] for member in members if member.rows is not None}

    def name(self, member: Member) -> str:
        """Return the name of a member's structure file, or of its system's topology."""
        return name_of(member.topology if member.structure is None else member.items[0])

    def foreign_frames(self, atoms: Ints) -> list[tuple[str, Snapshots]]:
        """Return the name and the first frame of each foreign member, for these of the first system's atoms."""
        frames = []
        for member in self.members:
            if member.positions is not None:
                frame = Snapshots.of(member.positions[:1, np.searchsorted(self.wanted, atoms)])
                frames.append((self.name(member), frame))
            elif member.rows is not None:
                system = member.system or Topology(member.items[0])
                indices = member.rows[np.searchsorted(self.wanted, atoms)]
                frames.append((self.name(member), self._foreign_frame(member, system, indices)))
        return frames

    def open(self, space: Coordinates | Internal) -> list[Run]:
        """Open the runs of all members for a space of the first system's atoms, which all of them must have."""
        return [run for member in self.members for run in self.open_member(member, space)]

    def open_member(self, member: Member, space: Coordinates | Internal) -> list[Run]:
        """Open one member's runs, which make their molecules whole and warn of tears as they are read."""
        places = np.searchsorted(self.wanted, space.selection.table["index"])
        options = self._options_for(member)
        sources: list[FrameSource]
        system = self.topology
        if member.positions is not None:
            sources = [_MatchedModels(member.items[0], positions=member.positions[:, places])]
        elif member.rows is not None:
            system = member.system or Topology(member.items[0])
            space = self._in_own_system(space, member, system, member.rows[places])
            sources = [FrameSource(item, located=space.selection) for item in member.items]
        else:
            sources = self._plain_sources(member)
        runs = open_runs(sources, space.selection, (), options, self._engine)
        if member.structure is None:
            warn_of_other_order(runs, space.selection, system, self._engine)

        watch: Any = tear_watch_for(space)
        is_crystal = member.structure is not None and member.structure.is_experimental
        if member.is_foreign or is_crystal:
            watch = OwnBoxWatch(watch, has_box=not is_crystal)
        return [replace(_renumbered(run, member.first_entry), watch=watch) for run in runs]

    def describe_runs(self, runs: Sequence[Run]) -> dict[str, Any]:
        """Return what a model's `info` records of an ensemble or of several systems; nothing for other data."""
        member_of_entry = [member for member in self.members for _ in member.items]
        members = [member_of_entry[run.entry] for run in runs]
        has_singles = any(member.is_single for member in self.members)
        starts_with_a_frame = any(same_file(member.items[0], self.source) for member in self.members)

        def has_no_time(member: Member) -> bool:
            """Tell whether a member is a structure, or models that stand among structures."""
            if member.structure is None or member.structure.is_simulated or self._options.timestep is not None:
                return member.is_single
            is_in_ensemble = starts_with_a_frame and (has_singles or self.has_foreign_members)
            return member.is_single or member.structure.is_experimental or is_in_ensemble

        structure_runs = [number for number, member in enumerate(members) if has_no_time(member)]
        names = [name_of(member.items[0]) if has_no_time(member) else self._system_name(member) for member in members]
        systems = list(
            dict.fromkeys(name for member, name in zip(members, names, strict=True) if not has_no_time(member))
        )
        if not structure_runs and len(systems) < 2 and not self.has_foreign_members:
            return {}
        return {"run_names": names, "structure_runs": structure_runs, "systems": systems}

    def stored_topologies(self) -> list[str] | None:
        """Return each entry's topology as a path from that entry's folder; or None unless all are files."""
        pairs = [(member.topology, item) for member in self.members for item in member.items]
        if not all(isinstance(source, str | os.PathLike) for pair in pairs for source in pair):
            return None
        return [os.path.relpath(topology, os.path.dirname(os.path.abspath(item))) for topology, item in pairs]

    def _system_name(self, member: Member) -> str:
        """Return the name of the topology of a member's trajectories, or of the file itself if it has other atoms."""
        if member.structure is not None and member.structure.is_simulated and member.is_foreign:
            return name_of(member.items[0])
        return name_of(member.topology)

    def _is_foreign(self, member: Member) -> bool:
        """Tell whether a member has other atoms than the first system, so that they must be found by sequence."""
        is_first_system = same_file(member.topology, self.source)
        if member.structure is None:
            return not is_first_system
        if same_file(member.items[0], self.source) or (is_first_system and self._options.match != "auto"):
            return False
        if not self.topology.has_names:
            return False
        return not has_atoms_in_place(member.structure, self.topology, self.wanted, self._chain)

    def _plain_sources(self, member: Member) -> list[FrameSource]:
        """Return the sources of a member of the first system. Each opens its file once, however often it is asked."""
        if member.first_entry not in self._sources or member.structure is not None:
            self._sources[member.first_entry] = [FrameSource(item, self._first_group) for item in member.items]
        return self._sources[member.first_entry]

    def _options_for(self, member: Member) -> ReadOptions:
        """Return how to read a member. Beside trajectories, a single structure counts whatever frames are chosen."""
        options = self._options
        if member.structure is not None:
            options = replace(options, format=None)
        if member.is_single and self._has_trajectories:
            options = replace(options, frames=slice(None))
        if options.file_states:
            entries = slice(member.first_entry, member.first_entry + len(member.items))
            options = replace(options, file_states=options.file_states[entries])
        return options

    def _first_frame(self, member: Member, sources: list[FrameSource], system: Topology, atoms: Ints) -> Snapshots:
        """Read the first chosen frame of a member from its `sources`, for these atoms of its own `system`."""
        with collected_warnings():  # the runs are opened again, and warn then
            runs = open_runs(sources, system.selection(atoms), (), self._options_for(member), self._engine)
            return self._engine.each(Run.first, runs[:1])[0]

    def _foreign_frame(self, member: Member, system: Topology, atoms: Ints) -> Snapshots:
        """Read the first chosen frame of a foreign member, for these atoms of its own `system`."""
        located = system.selection(atoms)
        return self._first_frame(member, [FrameSource(item, located=located) for item in member.items], system, atoms)

    def _in_own_system(
        self, space: Coordinates | Internal, member: Member, system: Topology, atoms: Ints
    ) -> Coordinates | Internal:
        """Return the space for a member's `system`, where it has these `atoms`, with a walk planned in its box."""
        moved = replace(space, selection=system.selection(atoms), walk=space.walk[:0])
        if not space.periodic:
            return moved
        first_frame = partial(self._foreign_frame, member, system)
        if isinstance(moved, Coordinates):
            return with_walk(moved, system, first_frame)
        return with_whole_pairs(moved, system, first_frame)


def _renumbered(run: Run, first_entry: int) -> Run:
    """Return a member's run, and its parts, with their entries counted through all data, from `first_entry` on."""
    parts = tuple(_renumbered(part, first_entry) for part in run.parts)
    return replace(run, entry=first_entry + run.entry, parts=parts)
