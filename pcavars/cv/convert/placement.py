"""Giving imported vectors what their format lacks: atom indices, masses and a fit."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcavars.cv.features.coordinates import read_structure, settled, unplaced_space, with_target, with_target_walk
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model
from pcavars.geometry.superpose import centred
from pcavars.io.atoms import UNNAMED, Selection, atom_table
from pcavars.io.formats.modes.gromacs import read_index
from pcavars.io.topology.matching import by_name
from pcavars.io.topology.topology import Topology
from pcavars.support.aliases import Floats, Ints, PathLike, Table
from pcavars.support.errors import PcavarsError, collected_warnings, warn

_OFF_CENTRE = 2e-4  # nm
_NULL = 1e-5  # of the largest eigenvalue, in single precision
_DRIFT = 0.05  # share of a vector that is a translation


class Foreign(NamedTuple):
    """Modes of N atoms in the file's order, in nm: mean (N, 3), vectors (k, N, 3) and eigenvalues (k,).

    fit: "plain", "mass", "none", or "unknown" where the user must give the fit atoms and the target.
    target: (N, 3), where it is not the mean.
    centred: whether the mean is already relative to the fit's centre.
    divided: whether mass-weighted vectors were divided by the root of the mass.
    atoms: names, and `indexed` if their indices are known too.
    """

    name: str
    method: str
    mean: Floats
    vectors: Floats
    eigenvalues: Floats
    mass_weighted: bool = False
    fit: str = "plain"
    target: Floats | None = None
    centred: bool = False
    divided: bool = False
    atoms: Table | None = None
    indexed: bool = False


@dataclass(frozen=True)
class Placement:
    """What the user said about the system. See `import_modes`."""

    topology: Any
    select: Any
    fit: Any
    target: Any
    index: PathLike | None
    pbc: bool

    @cached_property
    def system(self) -> Topology | None:
        return None if self.topology is None else Topology(self.topology, self.index)

    def model(self, modes: Foreign) -> Model:
        order = self._analysed(modes)
        rank = np.argsort(order)
        analysed, mean, vectors = order[rank], modes.mean[rank], modes.vectors[:, rank]
        fit_order = self._fitted(modes, order)
        fitted = None if fit_order is None else np.sort(fit_order)
        indices = analysed if fitted is None else np.union1d(analysed, fitted)
        masses = self._masses(modes, indices)
        selection = self._selection(modes, indices, rank)
        is_analysed = np.isin(indices, analysed)
        roots = np.sqrt(masses[is_analysed] if modes.mass_weighted else np.ones(len(analysed)))[:, None]
        is_self_fitted = fitted is not None and np.array_equal(fitted, analysed)
        shows_fit = is_self_fitted and METHODS[modes.method].spans_frames
        # Modes without variance are the rigid motions that the fit removed, and say nothing about it.
        moving = ~(modes.eigenvalues < _NULL * np.nan_to_num(modes.eigenvalues).max())
        fit_by_mass = modes.fit == "mass" or (fitted is None and modes.mass_weighted)
        if modes.fit == "unknown":
            self._warn_of_covars_fit(modes, indices[np.isin(indices, fitted if fitted is not None else [])])
        elif shows_fit and modes.target is None and not modes.mass_weighted:
            masses, fit_by_mass = self._fit_masses(vectors[moving], indices)
        if modes.divided:
            fit_by_mass = _drift(vectors[moving], roots[:, 0] ** 2) <= _drift(vectors[moving], np.ones(len(roots)))
            vectors = _unit_again(vectors * roots, modes.name)
        space = unplaced_space(selection, analysed, fitted, masses if fit_by_mass else None)

        structure = np.zeros((len(indices), 3))
        structure[is_analysed] = mean
        is_fitted = space.fit_weights > 0
        if self.target is not None:
            given = read_structure(self.target, replace(space, walk=np.arange(len(indices) if self.pbc else 0)))
            structure[is_fitted] = (centred(given, space.shares) if modes.centred else given)[is_fitted]
        elif modes.target is not None and fit_order is not None:
            structure[is_fitted] = modes.target[np.argsort(fit_order)]
        centre = np.zeros(3) if fitted is None else space.shares @ structure
        if modes.centred and np.abs(centre).max() > _OFF_CENTRE:
            warn(
                f"the fit target in {modes.name} is {np.linalg.norm(centre):.2g} nm off centre, "
                "so it was made with other "
                "masses or atoms. Use the same .tpr as the topology; without one GROMACS takes united-atom masses"
            )
        if shows_fit and _drift(vectors[moving] / roots, space.shares) > _DRIFT:
            warn(
                f"the vectors of {modes.name} move the atoms' centre, so they were fitted on other atoms or with other "
                "weights. See --fit and --target"
            )
        # An average that came from a PDB file is rounded already, and rounding it again would move the values.
        is_rounded = modes.indexed and self.target is None and fitted is not None
        space = replace(space, target=structure) if is_rounded else with_target(space, structure)
        model = Model(
            method=modes.method,
            space=with_target_walk(space) if self.pbc else space,
            origin=(mean if modes.centred else mean - centre).ravel(),
            components=vectors.reshape(len(vectors), -1),
            eigenvalues=modes.eigenvalues,
            masses=np.repeat(masses[is_analysed] if modes.mass_weighted else np.ones(len(analysed)), 3),
        )
        return settled(model)

    def _analysed(self, modes: Foreign) -> Ints:
        """The index of each of the file's atoms."""
        count, system = len(modes.mean), self.system
        if self.select is not None:
            return self._chosen(self.select, count, modes.name)
        if modes.atoms is not None and modes.indexed:
            return modes.atoms["index"] if system is None else system.select(modes.atoms["index"])
        if system is None:
            raise PcavarsError(
                f"{modes.name} does not say which atoms of the system its {count} atoms are. "
                "Give --topology and --select, or a GROMACS index file with --index and its group as --select"
            )
        if len(system) == count:
            return np.arange(count)
        if modes.atoms is not None and (modes.atoms["name"] != UNNAMED).all():
            rows = system.one_location_each(np.arange(len(system)))
            return rows[by_name(modes.atoms, system.table(rows), system.name)]
        raise PcavarsError(
            f"{modes.name} has {count} atoms and {system.name} has {len(system)}. Say which with --select"
        )

    def _fitted(self, modes: Foreign, analysed: Ints) -> Ints | None:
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
        from_file = modes.target is not None and self.target is None
        fitted = self._chosen(self.fit, len(analysed) if from_file else None, modes.name)
        if not from_file and self.target is None and not np.isin(fitted, analysed).all():
            raise PcavarsError(
                f"{modes.name} has no positions for the other fit atoms. Give the fit's structure with --target"
            )
        return fitted

    def _chosen(self, choice: Any, count: int | None, name: str) -> Ints:
        if self.system is not None:
            indices = self.system.select(choice)
        elif not isinstance(choice, str):
            indices = np.asarray(getattr(choice, "indices", choice), dtype=np.int64)
        elif self.index is not None and choice in (groups := read_index(self.index)):
            indices = groups[choice]
        else:
            raise PcavarsError(
                f"the selection {choice!r} needs --topology, or an --index file with a group of that name"
            )
        if count is not None and len(indices) != count:
            raise PcavarsError(
                f"{name} has {count} atoms, but the selection has {len(indices)}. Select the atoms it was made from"
            )
        if len(np.unique(indices)) < len(indices) or not len(indices) or indices.min() < 0:
            raise PcavarsError("expected a selection with each atom once, and indices from 0")
        return indices

    def _masses(self, modes: Foreign, indices: Ints) -> Floats:
        if not modes.mass_weighted and (modes.fit != "mass" or self.fit is False):
            return np.ones(len(indices))
        if self.system is None:
            raise PcavarsError(f"{modes.name} is mass-weighted, and holds no masses. Give them with --topology")
        return self.system.masses(indices)

    def _known_masses(self, indices: Ints) -> Floats:
        """The topology's where it gives them without doubt, else ones."""
        with suppress(PcavarsError), collected_warnings() as doubts:
            masses = np.ones(len(indices)) if self.system is None else self.system.masses(indices)
            if not doubts:
                return masses
        return np.ones(len(indices))

    def _fit_masses(self, vectors: Floats, indices: Ints) -> tuple[Floats, bool]:
        """For a file that does not say how it was fitted: the centre that its vectors leave at rest tells."""
        ones = np.ones(len(indices))
        if (plain := _drift(vectors, ones)) < _DRIFT / 10:
            return ones, False
        masses = self._known_masses(indices)
        return (masses, True) if _drift(vectors, masses) < plain / 10 else (ones, False)

    def _warn_of_covars_fit(self, modes: Foreign, fitted: Ints) -> None:
        masses = self._known_masses(fitted)
        if len(masses) and masses.max() > 1.5 * masses.min():
            warn(
                f"'gmx covar' fitted with masses to make {modes.name}, but 'gmx anaeig' fits without them. These are "
                "anaeig's scores, and their variances are not quite the eigenvalues"
            )

    def _selection(self, modes: Foreign, indices: Ints, rank: Ints) -> Selection:
        if self.system is not None:
            return self.system.selection(indices)
        table = atom_table(indices) if modes.atoms is None or len(indices) > len(rank) else modes.atoms[rank]
        table["index"] = indices
        return Selection(table)


def _drift(displacements: Floats, weights: Floats) -> float:
    """The largest share of a displacement (k, N, 3) that is a shift of the weighted centre."""
    shifts = np.linalg.norm(weights @ displacements, axis=1) / weights.sum() * np.sqrt(len(weights))
    return float((shifts / np.maximum(np.linalg.norm(displacements, axis=(1, 2)), 1e-300)).max())


def _unit_again(vectors: Floats, name: str) -> Floats:
    lengths = np.linalg.norm(vectors, axis=(1, 2))
    if np.abs(lengths - 1).max() > 0.01:
        raise PcavarsError(
            f"with the topology's masses the vectors of {name} have length "
            f"{lengths[np.abs(lengths - 1).argmax()]:.3f}, "
            "not 1, so they were made with other masses or atoms. Use the topology that cpptraj read"
        )
    return vectors / lengths[:, None, None]
