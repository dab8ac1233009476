"""Single frames as structure files from which a run can start: the whole system, with its box and whole molecules."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from string import digits
from typing import Any

import numpy as np

from pcavars.cv.picking.molecules import assembled
from pcavars.cv.picking.stored_atoms import StoredAtoms
from pcavars.geometry.periodic import image_lengths
from pcavars.io.formats.structures.one_structure import amber_lines, gro_lines, pdb_lines
from pcavars.io.formats.structures.reading import read_structure
from pcavars.io.formats.text import existing
from pcavars.io.formats.trajectories.detect import trajectory_format
from pcavars.io.topology.topology import Topology
from pcavars.io.trajectory.readers import ArrayReader, Reader
from pcavars.io.trajectory.runs import Run
from pcavars.io.trajectory.sources import ReadOptions, open_file
from pcavars.support.aliases import Floats, Ints, PathLike
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.output import Content

STRUCTURE_FORMATS = ("pdb", "gro", "rst7")
_NAMING_FORMATS = ("PDB", "CIF", "GRO")
_LONGEST_BOND = 1.5  # nm, even in an elastic network
_FEW_BONDS = 0.01  # the share of bonds that may be longer, as restraints are
_LEAST_TILT = 1e-5  # nm


class SystemWriter:
    """Turns frames of trajectory files into the contents of structure files.

    Args:
        topology: The system, as a file, a Universe or a Topology. With None, each trajectory names its own atoms.
        file_format: "pdb", "gro" or "rst7".
        read_options: Gives the format and the length unit of the trajectories.
    """

    def __init__(self, topology: Any, file_format: str = "pdb", read_options: ReadOptions | None = None) -> None:
        if file_format not in STRUCTURE_FORMATS:
            raise PcavarsError(f"expected one of the formats {listing(STRUCTURE_FORMATS)}, found {file_format!r}")
        self.file_format = file_format
        self._options = read_options or ReadOptions()
        self._topology = topology if isinstance(topology, Topology | None) else Topology(topology)
        self._opened: dict[Path, tuple[Reader, StoredAtoms]] = {}
        self._atoms_by_count: dict[int, StoredAtoms] = {}

    def check(self, file: PathLike) -> None:
        """Raise now if the frames of this trajectory file cannot be written, and warn if it lacks the solvent."""
        self._open(Path(file))

    def content(self, file: PathLike, frame: int) -> Content:
        """Return the content of the structure file for the frame with this number, from 0, among all in `file`.

        The frame is read only when the content is written, so many contents take no more memory than one.
        """
        reader, atoms = self._open(Path(file))
        if not 0 <= frame < reader.n_frames:
            raise PcavarsError(f"{file} has {reader.n_frames} frames, so none with the number {frame} (from 0)")
        return self._lines(reader, atoms, int(frame))

    def _lines(self, reader: Reader, atoms: StoredAtoms, frame: int) -> Iterator[str]:
        """Read one frame, make it whole, and yield the lines of its file."""
        snapshot = Run(np.array([frame]), reader, np.arange(reader.n_atoms)).first()
        positions = snapshot.positions[0].astype(float)
        box = np.zeros((3, 3))
        if snapshot.boxes is not None:
            box = snapshot.boxes[0].astype(float)
            positions = assembled(positions, box, atoms.connectivity)
            _require_upright(box, reader.name)
        _warn_of_stretched_bonds(positions, box, atoms, f"frame {frame} of {reader.name}")
        if self.file_format == "gro":
            yield from gro_lines(atoms.table, positions, box)
        elif self.file_format == "rst7":
            yield from amber_lines(atoms.table, positions, box)
        else:
            yield from pdb_lines(atoms.table, positions, box, atoms.chain_ends(positions), atoms.unusual_bonds)

    def _open(self, path: Path) -> tuple[Reader, StoredAtoms]:
        """Return the reader of a trajectory file and the atoms that it stores. Each file is opened once."""
        if path not in self._opened:
            form = trajectory_format(existing(path), self._options.format)
            reader = self._reader(path, form)
            self._opened[path] = reader, self._atoms_in(reader, form)
            reader.close()
        return self._opened[path]

    def _reader(self, path: Path, form: str) -> Reader:
        """Open a trajectory file of the format `form` for all of its atoms."""
        if form == "CIF":
            models = [positions for _, positions in read_structure(path, is_cif=True)]
            if len({len(positions) for positions in models}) > 1:
                raise PcavarsError(f"the models of {path} differ in their atoms. Save each in a file of its own")
            return ArrayReader(np.array(models), name=str(path))
        system_size = 0 if self._topology is None else len(self._topology)
        return open_file(path, form, system_size, self._options.length_units)

    def _atoms_in(self, reader: Reader, form: str) -> StoredAtoms:
        """Return the atoms that a trajectory of the format `form` stores: the topology's, or else those it names."""
        if form in _NAMING_FORMATS:
            named = Topology(reader.name)
            if self._topology is None:
                return StoredAtoms(named)
            if not _have_same_atoms(named, self._topology):
                warn(
                    f"the {len(named):,} atoms of {reader.name} are not the {len(self._topology):,} of "
                    f"{self._topology.name}, in their order. Its structures are written with its own atoms"
                )
                return StoredAtoms(named)
        if self._topology is None:
            raise PcavarsError(
                f"{reader.name} names no atoms, which a structure file needs. Give the system's topology or a "
                "structure of it with --topology"
            )
        if reader.n_atoms not in self._atoms_by_count:
            self._atoms_by_count[reader.n_atoms] = StoredAtoms(self._topology, _stored_indices(self._topology, reader))
        return self._atoms_by_count[reader.n_atoms]


def _have_same_atoms(first: Topology, second: Topology) -> bool:
    """Return whether two topologies list the same atoms, by their names' first letters, since programs rename them."""
    if len(first) != len(second) or not second.has_names:
        return False
    letters = [np.strings.lstrip(each.atoms.names.astype(str), digits).astype("U1") for each in (first, second)]
    return np.array_equal(letters[0], letters[1])


def _require_upright(box: Floats, name: str) -> None:
    """Raise unless a box (3, 3) of the file `name` has its first vector along x and its second in the xy plane."""
    if np.abs(np.triu(box, 1)).max() > _LEAST_TILT or (np.diag(box) < 0).any():
        raise PcavarsError(
            f"{name}: a structure file needs a box whose first vector lies along x and whose second lies in the xy "
            f"plane, found {np.round(box, 4).tolist()} nm. Rotate the frames and their box so"
        )


def _warn_of_stretched_bonds(positions: Floats, box: Floats, atoms: StoredAtoms, frame: str) -> None:
    """Warn if the topology's bonds do not fit the positions (N, 3) and the box (3, 3) of the `frame`, given in words.

    The bonds of a crystal or an endless strand may cross the box.
    """
    bonds = atoms.connectivity.bonds
    count = np.count_nonzero(image_lengths(positions[bonds[:, 0]] - positions[bonds[:, 1]], box) > _LONGEST_BOND)
    if count > _FEW_BONDS * len(bonds):
        warn(
            f"{count:,} of the {len(bonds):,} bonds of {atoms.topology.name} are longer than {_LONGEST_BOND} nm in "
            f"{frame}. Give a trajectory that has its box, and the topology with which it was written"
        )


def _stored_indices(topology: Topology, reader: Reader) -> Ints:
    """Return the indices of the topology's atoms that a trajectory stores: all, or the solute with a warning."""
    if reader.n_atoms == len(topology):
        return np.arange(len(topology))
    counts = f"{reader.name} has {reader.n_atoms} atoms, and {topology.name} has {len(topology)}"
    fitting = [kept for kept in topology.solutes if len(kept) == reader.n_atoms]
    if not fitting or not all(np.array_equal(kept, fitting[0]) for kept in fitting):
        raise PcavarsError(f"{counts}. Give --topology a file with just the trajectory's atoms, in their order")
    left_out = np.unique(np.delete(topology.atoms.resnames, fitting[0]).astype(str))
    warn(
        f"{counts}: as many as are left without {listing(left_out.tolist())}. The structures lack these too, so they "
        "cannot start a run of the whole system. For that, give a trajectory of all atoms"
    )
    return fitting[0]


@contextmanager
def naming_trajectory_format() -> Iterator[None]:
    """Have errors call the trajectories' format --trajectory-format, where --format is that of the structures."""
    try:
        yield
    except PcavarsError as error:
        error.args = (str(error).replace("format with --format", "format with --trajectory-format"),)
        raise
