"""Giving imported vectors what their format lacks: atom indices, masses and a fit."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.convert.reading import ImportedModes
from pcavars.cv.features.coordinates import (
    read_structure,
    unplaced_space,
    with_origin_on_target,
    with_target,
    with_target_walk,
)
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.geometry.superpose import centred
from pcavars.io.atoms import UNNAMED, Selection, atom_table
from pcavars.io.formats.modes.gromacs import read_index
from pcavars.io.topology.matching import by_name
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints, Mask, PathLike
from pcavars.support.errors import PcavarsError, collected_warnings, warn

_OFF_CENTRE = 2e-4  # nm
_NULL = 1e-5  # of the largest eigenvalue, in single precision
_DRIFT = 0.05  # share of a vector that is a translation
_CLEAR_FACTOR = 10  # by which a drift must be smaller than another to tell how the frames were fitted
_UNEQUAL_MASSES = 1.5  # the ratio of the largest to the smallest
_UNIT_LENGTH_TOLERANCE = 0.01


class _AtomLayout(NamedTuple):
    """Which atoms of the system imported modes analyse and fit. All but `file_rows` hold indices in the system.

    Attributes:
        indices: The ascending atoms that are analysed, fitted or both.
        analysed: The ascending atoms that the modes move.
        file_rows: The row of each of those in the file.
        fitted: The fit atoms, in the order of the file's target; None without a fit.
    """

    indices: Ints
    analysed: Ints
    file_rows: Ints
    fitted: Ints | None

    @property
    def is_analysed(self) -> Mask:
        """Which of the `indices` are analysed."""
        return np.isin(self.indices, self.analysed)

    @property
    def is_self_fitted(self) -> bool:
        """Whether there is a fit, and its atoms are exactly the analysed ones."""
        return self.fitted is not None and np.array_equal(np.sort(self.fitted), self.analysed)


@dataclass(frozen=True)
class Placement:
    """What the user said about the system that imported modes belong to. The fields are as for `import_modes`."""

    topology: Any
    select: Any
    fit: Any
    target: Any
    index: PathLike | None
    pbc: bool

    @cached_property
    def system(self) -> Topology | None:
        """The simulated system, or None if the user gave no topology."""
        if self.topology is None:
            return None
        return Topology(self.topology, self.index)

    def model(self, modes: ImportedModes) -> Model:
        """Return the model of imported modes: find their atoms in the system, their masses and their fit."""
        layout = self._layout(modes)
        modes = modes._replace(mean=modes.mean[layout.file_rows], vectors=modes.vectors[:, layout.file_rows])
        masses = self._masses(modes, layout.indices)
        selection = self._selection(modes, layout)
        mode_masses: Floats = np.ones(len(layout.analysed))
        if modes.mass_weighted:
            mode_masses = masses[layout.is_analysed]
        fit_masses = self._fit_masses(modes, layout, masses)
        if modes.is_divided_by_root_mass:
            modes = _times_root_masses(modes, mode_masses)
        space = unplaced_space(selection, layout.analysed, layout.fitted, fit_masses)

        structure = self._target_structure(modes, layout, space)
        centre = np.zeros(3)
        if layout.fitted is not None:
            centre = space.shares @ structure
        origin = modes.mean
        if modes.is_centred:
            _warn_if_off_centre(centre, modes.name)
        else:
            origin = modes.mean - centre
        if _vectors_show_fit(modes, layout):
            _warn_if_drifting(modes, mode_masses, space.shares)
        model = Model(
            method=modes.method,
            space=self._with_target_and_walk(space, structure, modes),
            origin=origin.ravel(),
            components=modes.vectors.reshape(len(modes.vectors), -1),
            eigenvalues=modes.eigenvalues,
            masses=np.repeat(mode_masses, 3),
        )
        return with_origin_on_target(model)

    def _layout(self, modes: ImportedModes) -> _AtomLayout:
        """Find the atoms of the system that the modes analyse and fit."""
        in_file_order = self._analysed_atoms(modes)
        file_rows = np.argsort(in_file_order)
        analysed = in_file_order[file_rows]
        fitted = self._fit_atoms(modes, in_file_order)
        indices = analysed
        if fitted is not None:
            indices = np.union1d(analysed, fitted)
        return _AtomLayout(indices, analysed, file_rows, fitted)

    def _analysed_atoms(self, modes: ImportedModes) -> Ints:
        """Return the index in the system of each of the file's atoms, in the file's order.

        It comes from the user's selection, else from the file's indices, else from the atoms' order or their names.
        """
        system = self.system
        if self.select is None and modes.atoms is not None:
            if modes.has_indices:
                return modes.atoms["index"] if system is None else system.select(modes.atoms["index"])
            if system is not None and len(system) != len(modes.mean) and (modes.atoms["name"] != UNNAMED).all():
                rows = system.one_location_each(np.arange(len(system)))
                return rows[by_name(modes.atoms, system.table(rows), system.name)]
        return self.unnamed_atoms(len(modes.mean), modes.name)

    def unnamed_atoms(self, n_atoms: int, file_name: str) -> Ints:
        """Return the index in the system of each atom of a file that names none: the user's selection, or else all."""
        if self.select is not None:
            return self._indices_of(self.select, n_atoms, file_name)
        if self.system is None:
            raise PcavarsError(
                f"{file_name} does not say which atoms of the system its {n_atoms} atoms are. "
                "Give --topology and --select, or a GROMACS index file with --index and its group as --select"
            )
        if len(self.system) != n_atoms:
            raise PcavarsError(
                f"{file_name} has {n_atoms} atoms and {self.system.name} has {len(self.system)}. "
                "Say which with --select"
            )
        return np.arange(n_atoms)

    def _fit_atoms(self, modes: ImportedModes, analysed: Ints) -> Ints | None:
        """Return the indices of the atoms to superpose, or None for no fit. By default they are the `analysed` ones.

        Raise if neither the file nor the user gives target positions for them.
        """
        if self.fit is False or modes.fit == "none":
            if self.target is not None or self.fit not in (None, False):
                raise PcavarsError(f"{modes.name} is used without a fit, so --fit and --target do not apply")
            return None
        if modes.fit == "unknown" and (self.fit is None or self.target is None):
            raise PcavarsError(
                f"{modes.name} has no fit target, since the fit group was not the analysed one. Give that group with "
                "--fit, and the structure that was 'gmx covar -s' with --target"
            )
        if self.fit is None or self.fit is True:
            return analysed
        if self.target is None and modes.target is not None:  # the file's target has as many atoms as its vectors
            return self._indices_of(self.fit, len(analysed), modes.name)
        fitted = self._indices_of(self.fit, None, modes.name)
        if self.target is None and not np.isin(fitted, analysed).all():
            raise PcavarsError(
                f"{modes.name} has no positions for the other fit atoms. Give the fit's structure with --target"
            )
        return fitted

    def _indices_of(self, choice: Any, n_atoms: int | None, file_name: str) -> Ints:
        """Return the indices of the atoms in a user's `choice`: a selection, an index group, an AtomGroup or indices.

        Raise unless they are distinct, and as many as the file's `n_atoms`, if that is given.
        """
        if self.system is not None:
            indices = self.system.select(choice)
        elif isinstance(choice, str):
            indices = self._index_group(choice)
        else:
            indices = np.asarray(getattr(choice, "indices", choice), dtype=np.int64)
        if n_atoms is not None and len(indices) != n_atoms:
            raise PcavarsError(
                f"{file_name} has {n_atoms} atoms, but the selection has {len(indices)}. "
                "Select the atoms it was made from"
            )
        if len(np.unique(indices)) < len(indices) or not len(indices) or indices.min() < 0:
            raise PcavarsError("expected a selection with each atom once, and indices from 0")
        return indices

    def _index_group(self, name: str) -> Ints:
        """Return the atom indices of the group with this name in the user's GROMACS index file, or raise."""
        if self.index is not None:
            groups = read_index(self.index)
            if name in groups:
                return groups[name]
        raise PcavarsError(f"the selection {name!r} needs --topology, or an --index file with a group of that name")

    def _selection(self, modes: ImportedModes, layout: _AtomLayout) -> Selection:
        """Return the analysed and fitted atoms, named by the system, else by the file if it has them all, else not."""
        if self.system is not None:
            return self.system.selection(layout.indices)
        if modes.atoms is not None and len(layout.indices) <= len(layout.analysed):
            table = modes.atoms[layout.file_rows]
        else:
            table = atom_table(layout.indices)
        table["index"] = layout.indices
        return Selection(table)

    def _masses(self, modes: ImportedModes, indices: Ints) -> Floats:
        """Return the masses of these atoms if the file says that its vectors or its fit use masses, and else ones."""
        fit_uses_masses = modes.fit == "mass" and self.fit is not False
        if not modes.mass_weighted and not fit_uses_masses:
            return np.ones(len(indices))
        return self.required_masses(indices, modes.name)

    def required_masses(self, indices: Ints, file_name: str) -> Floats:
        """Return the masses in u of these atoms, for a mass-weighted file. Raise without a topology."""
        if self.system is None:
            raise PcavarsError(f"{file_name} is mass-weighted, and holds no masses. Give them with --topology")
        return self.system.masses(indices)

    def certain_masses(self, indices: Ints) -> Floats:
        """Return the masses of these atoms if the topology gives them without an error or a warning, and else ones."""
        if self.system is not None:
            with suppress(PcavarsError), collected_warnings() as doubts:
                masses = self.system.masses(indices)
                if not doubts:
                    return masses
        return np.ones(len(indices))

    def _fit_masses(self, modes: ImportedModes, layout: _AtomLayout, masses: Floats) -> Floats | None:
        """Return the masses with which the other tool fitted the frames, or None if it gave all atoms the same weight.

        Where the file does not say, the centre that its vectors leave at rest tells. `masses` are those that the file
        asks for, of all atoms in the layout.
        """
        if modes.is_divided_by_root_mass:
            vectors = _vectors_with_variance(modes)
            drift_with_masses = _drift(vectors, masses[layout.is_analysed])
            is_by_mass = drift_with_masses <= _drift(vectors, np.ones(len(layout.analysed)))
        elif layout.fitted is None:
            is_by_mass = modes.fit == "mass" or modes.mass_weighted
        elif modes.fit == "unknown":
            self._warn_of_covars_fit(modes.name, np.sort(layout.fitted))
            is_by_mass = False
        elif _vectors_show_fit(modes, layout) and modes.target is None and not modes.mass_weighted:
            return self._masses_at_rest(_vectors_with_variance(modes), layout.indices)
        else:
            is_by_mass = modes.fit == "mass"
        return masses if is_by_mass else None

    def _masses_at_rest(self, vectors: Floats, indices: Ints) -> Floats | None:
        """Return these atoms' masses if the vectors (k, N, 3) move their plain centre, but not their centre of mass."""
        plain_drift = _drift(vectors, np.ones(len(indices)))
        if plain_drift < _DRIFT / _CLEAR_FACTOR:
            return None
        masses = self.certain_masses(indices)
        if _drift(vectors, masses) < plain_drift / _CLEAR_FACTOR:
            return masses
        return None

    def _warn_of_covars_fit(self, file_name: str, fitted: Ints) -> None:
        """Warn that 'gmx covar' and 'gmx anaeig' fit in different ways, if the `fitted` atoms have unequal masses."""
        masses = self.certain_masses(fitted)
        if masses.max() > _UNEQUAL_MASSES * masses.min():
            warn(
                f"'gmx covar' fitted with masses to make {file_name}, but 'gmx anaeig' fits without them. These are "
                "anaeig's scores, and their variances are not quite the eigenvalues"
            )

    def _target_structure(self, modes: ImportedModes, layout: _AtomLayout, space: Coordinates) -> Floats:
        """Return the positions (N, 3) in nm of the fit target, for all atoms of the space.

        The fit atoms take those of the user's target, or else of the file's. All others take the mean of the modes.
        """
        structure = np.zeros((len(layout.indices), 3))
        structure[layout.is_analysed] = modes.mean
        is_fit_atom = space.fit_weights > 0
        if self.target is not None:
            if self.pbc:  # make the target whole, from atom to atom in their order
                space = replace(space, walk=np.arange(len(layout.indices)))
            given = read_structure(self.target, space)
            if modes.is_centred:
                given = centred(given, space.shares)
            structure[is_fit_atom] = given[is_fit_atom]
        elif modes.target is not None and layout.fitted is not None:
            structure[is_fit_atom] = modes.target[np.argsort(layout.fitted)]
        return structure

    def _with_target_and_walk(self, space: Coordinates, structure: Floats, modes: ImportedModes) -> Coordinates:
        """Return the space with `structure` (N, 3) as its fit target, and under `pbc` a way to make its atoms whole."""
        # An average that came from a PDB file is rounded already, and rounding it again would move the values.
        is_rounded = modes.has_indices and self.target is None and space.is_fitted
        if is_rounded:
            space = replace(space, target=structure)
        else:
            space = with_target(space, structure)
        if self.pbc:
            space = with_target_walk(space)
        return space


def _vectors_show_fit(modes: ImportedModes, layout: _AtomLayout) -> bool:
    """Tell whether the vectors must leave the fit's centre at rest: they mix frames fitted on the same atoms."""
    return layout.is_self_fitted and METHODS[modes.method].spans_frames


def _vectors_with_variance(modes: ImportedModes) -> Floats:
    """Return the vectors (m, N, 3) whose eigenvalue is more than rounding, or unknown.

    The others are the rigid motions that the fit removed, and say nothing about it.
    """
    is_null = modes.eigenvalues < _NULL * np.nan_to_num(modes.eigenvalues).max()
    return modes.vectors[~is_null]


def _drift(displacements: Floats, weights: Floats) -> float:
    """Return the largest share of any of the displacements (k, N, 3) that shifts the centre under `weights` (N,)."""
    shifts = np.linalg.norm(weights @ displacements, axis=1) / weights.sum() * np.sqrt(len(weights))
    lengths = np.linalg.norm(displacements, axis=(1, 2))
    return float((shifts / np.maximum(lengths, 1e-300)).max())


def _times_root_masses(modes: ImportedModes, masses: Floats) -> ImportedModes:
    """Undo cpptraj's division of the vectors by the roots of `masses` (N,). Raise unless that gives unit vectors."""
    vectors = modes.vectors * np.sqrt(masses)[:, None]
    lengths = np.linalg.norm(vectors, axis=(1, 2))
    worst = lengths[np.abs(lengths - 1).argmax()]
    if abs(worst - 1) > _UNIT_LENGTH_TOLERANCE:
        raise PcavarsError(
            f"with the topology's masses the vectors of {modes.name} have length {worst:.3f}, "
            "not 1, so they were made with other masses or atoms. Use the topology that cpptraj read"
        )
    return modes._replace(vectors=vectors / lengths[:, None, None], is_divided_by_root_mass=False)


def _warn_if_off_centre(centre: Floats, file_name: str) -> None:
    """Warn if the weighted `centre` (3,) of a fit target, which its file has centred, is not at the origin."""
    if np.abs(centre).max() > _OFF_CENTRE:
        warn(
            f"the fit target in {file_name} is {np.linalg.norm(centre):.2g} nm off centre, so it was made with other "
            "masses or atoms. Use the same .tpr as the topology; without one GROMACS takes united-atom masses"
        )


def _warn_if_drifting(modes: ImportedModes, masses: Floats, fit_shares: Floats) -> None:
    """Warn if the modes, which are weighted by `masses` (N,), move the centre of a fit with these weights (N,)."""
    displacements = _vectors_with_variance(modes) / np.sqrt(masses)[:, None]
    if _drift(displacements, fit_shares) > _DRIFT:
        warn(
            f"the vectors of {modes.name} move the atoms' centre, so they were fitted on other atoms or with other "
            "weights. See --fit and --target"
        )
