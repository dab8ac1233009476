"""What can go wrong with a reference file that PLUMED reads as meant: its forces, its residual, and its system."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pcavars.cv.reference.compatibility import Finding
from pcavars.cv.reference.meaning import Meaning, normalised
from pcavars.cv.reference.versions import MISREAD, NAN_RESIDUAL, OLD, REFUSED, WRONG_FORCES, in_all_versions
from pcavars.geometry.superpose import is_collinear
from pcavars.io.atoms import describe
from pcavars.io.formats.structures.reference_pdb import Frame
from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.io.topology.matching import agreeing_names
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import listing, number_of
from pcavars.support.units import ANGSTROM

if TYPE_CHECKING:
    from pcavars.io.topology.topology import Topology

_MODEL_CURE = "'pcavars convert FILE -o DIR' writes an input with the same projections"
_NEGLIGIBLE_FORCE_ERROR = 1e-4  # relative
_NOTICEABLE_DIRECTION_ERROR = 1e-3  # relative
_LARGEST_ORTHOGONAL_COSINE = 0.01
_LONG_STEP = 2.0  # nm between neighbours in the file: more than half of a small box
_LONG_SHARE_OF_BOX = 0.4  # the same where the box is known; from a half on, PLUMED takes the wrong image


def direction_findings(meaning: Meaning) -> Iterator[Finding]:
    """Yield findings about directions that are not orthogonal, can give a NaN residual, or were spoilt by rounding."""
    directions = meaning.directions()
    cosines = np.abs(np.tril(directions @ directions.T, -1))
    if cosines.max() > _LARGEST_ORTHOGONAL_COSINE:
        second, first = np.unravel_index(cosines.argmax(), cosines.shape)
        message = f"directions {first + 1} and {second + 1} are not orthogonal (cosine {cosines.max():.3f})"
        cure = f"The projections are sound, but do not use PCAVARS's own residual. {_MODEL_CURE} and the true residual"
        yield Finding(meaning.later[second].place.start, "not-orthogonal", message, cure)
    if _largest_projected_share(meaning) > 1 + _NOTICEABLE_DIRECTION_ERROR:
        message = "the squared projections can exceed the squared distance, and PCAVARS's residual is then NaN"
        cure = f"Do not use that residual. {_MODEL_CURE} and the true residual"
        yield Finding(meaning.first.place.type, "nan-residual", message, cure, in_all_versions(NAN_RESIDUAL))
    if not meaning.has_atoms:
        return
    for frame in meaning.later:
        vector, _ = meaning.vector(frame)
        error = _rounding_error(frame.positions / ANGSTROM, vector / ANGSTROM)
        if error > _NOTICEABLE_DIRECTION_ERROR:
            message = f"rounding has changed this direction by about {error:.1%}"
            cure = "Write it again from its source, scaled up to fill the columns: PLUMED normalises it"
            yield Finding(frame.place.start, "rounding", message, cure)


def _largest_projected_share(meaning: Meaning) -> float:
    """Give the largest ratio that PCAVARS's summed squared projections can have to its squared distance."""
    projector = meaning.projector()
    scaled = projector.coefficients / np.sqrt(np.maximum(projector.metric, 1e-30))
    return float(np.linalg.eigvalsh(scaled @ scaled.T)[-1])


def _rounding_error(written: Floats, vector: Floats) -> float:
    """Estimate the relative error of a `vector` from the last decimal of the `written` numbers that it comes from."""
    if _are_multiples(written, 0.1) or not vector.any():  # round numbers were typed, not rounded
        return 0.0
    for decimals in range(2, 8):
        step = 10.0**-decimals
        if _are_multiples(written, step):
            # Rounding to a step adds a variance of step^2 / 12 to each entry.
            return float(step * np.sqrt(vector.size / 12) / np.linalg.norm(vector))
    return 0.0


def _are_multiples(values: Floats, step: float) -> bool:
    """Tell whether all values are whole multiples of `step`, but for the error of floating point."""
    in_steps = values / step
    return bool(np.abs(in_steps - np.rint(in_steps)).max() < 1e-4)


def weight_findings(meaning: Meaning) -> Iterator[Finding]:
    """Yield findings about the occupancy and beta of a reference's atoms, mostly where they make the forces wrong."""
    first = meaning.first
    fit_shares = normalised(first.occupancy)
    distance_shares = normalised(first.beta)
    cure = f"{_MODEL_CURE} and exact forces, as does 'pcavars plumed FILE --action python'"
    if meaning.type == "OPTIMAL" and np.ptp(distance_shares):
        message = "beta is not uniform (masses or B-factors?), and PCAVARS's forces are then not its gradient"
        line = first.line(np.argmax(distance_shares != distance_shares[0]))
        yield Finding(line, "beta", message, cure, in_all_versions(WRONG_FORCES))
    if np.ptp(fit_shares) and (meaning.type == "SIMPLE" or _centre_force_error(meaning) > _NEGLIGIBLE_FORCE_ERROR):
        message = "occupancy is not uniform, and PCAVARS's forces are then not its gradient"
        line = first.line(np.argmax(fit_shares != fit_shares[0]))
        yield Finding(line, "occupancy", message, cure, in_all_versions(WRONG_FORCES))
    if not first.occupancy.any():
        message = "occupancy is all zero, which counts as uniform"
        yield Finding(first.line(0), "zero-occupancy", message, "Write 1.00 to say so")
    if meaning.type == "OPTIMAL" and is_collinear(first.positions, fit_shares):
        message = "the fit atoms lie on one line, so the rotation is not unique"
        yield Finding(
            first.line(0), "collinear", message, "Give more atoms an occupancy", in_all_versions(WRONG_FORCES)
        )


def _centre_force_error(meaning: Meaning) -> float:
    """Estimate the largest relative error of PCAVARS's force along any direction, from unequal occupancies.

    PCAVARS shares the force on the centre equally among the atoms, and should share it by occupancy.
    """
    shares = normalised(meaning.first.occupancy)
    n_atoms = len(shares)
    on_atoms = meaning.directions()[:, : 3 * n_atoms].reshape(-1, n_atoms, 3)
    on_centre = np.linalg.norm(on_atoms.sum(axis=1), axis=1)
    return float(on_centre.max() * np.linalg.norm(shares - shares.mean()))


def system_findings(meaning: Meaning, source: Any) -> Iterator[Finding]:
    """Yield findings about serials that select the wrong atoms, and about neighbours too far apart for the box.

    `source` is a file or a Universe of the simulated system. With None, the serials are not checked.
    """
    box_width = None
    if source is not None:
        from pcavars.io.topology.topology import Topology  # brings in all the readers, and then MDAnalysis

        topology = Topology(source)
        box_width = topology.box_width()
        yield from _serial_findings(meaning.first, topology)
    yield from _far_neighbour_findings(meaning, box_width)


def _serial_findings(frame: Frame, topology: "Topology") -> Iterator[Finding]:
    """Yield a finding if a frame's serial numbers lie beyond the topology, or select atoms of other names there."""
    cure = "A serial must be the atom's position in the simulated system, counted from 1"
    indices = frame.atoms["index"]
    if indices.max() >= len(topology):
        row = np.argmax(indices >= len(topology))
        message = f"serial {indices[row] + 1} is beyond the {len(topology)} atoms of {topology.name}"
        yield Finding(frame.line(row), "serial-range", message, cure, in_all_versions(REFUSED))
        return
    selected = topology.table(indices)
    wrong_rows = np.flatnonzero(~agreeing_names(frame.atoms, selected))
    if len(wrong_rows):
        row = wrong_rows[0]
        message = (
            f"{number_of(len(wrong_rows), 'serial')} of this file would select other atoms: {indices[row] + 1} is "
            f"{describe(frame.atoms[row])} here, but {describe(selected[row])} in {topology.name}"
        )
        yield Finding(frame.line(row), "serial-names", message, cure, in_all_versions(MISREAD))


def _far_neighbour_findings(meaning: Meaning, box_width: float | None) -> Iterator[Finding]:
    """Yield a finding if consecutive atoms of the reference lie so far apart that PLUMED may take a wrong image.

    `box_width` is that of the simulated system in nm, or None where it is unknown.
    """
    steps = np.linalg.norm(np.diff(meaning.first.positions, axis=0), axis=1)
    limit = _LONG_STEP if box_width is None else _LONG_SHARE_OF_BOX * box_width
    if not (steps > limit).any():
        return
    longest = steps.max()
    message = (
        f"this atom is {longest:.1f} nm from the one before it. PLUMED makes molecules whole in file order, "
        f"which breaks them unless the box is over {2 * longest:.1f} nm wide"
    )
    effects = {}
    if box_width is not None:
        message += f"; the topology's is {box_width:.1f} nm"
        if longest > box_width / 2 and not meaning.asks_for_whole_molecules:
            effects = in_all_versions(MISREAD)
    cure = "Use NOPBC after a WHOLEMOLECULES line that passes through atoms in between"
    if meaning.asks_for_whole_molecules:
        cure += ", as the plumed.dat beside this file does"
    else:
        cure += ", as 'pcavars build' writes"
    yield Finding(meaning.first.line(steps.argmax() + 1), "far-neighbours", message, cure, effects)


def action_line_findings(meaning: Meaning, colvar: PathLike | None) -> Iterator[Finding]:
    """Yield what the action line must say for a reference's arguments, and a finding about periodic ones.

    `colvar` is a COLVAR file whose header tells which arguments are periodic. With None, that is only advice.
    """
    line = meaning.first.place.start
    message = "PLUMED 2.10 and later take the arguments from the action line, not from the file"
    keys = listing(meaning.argument_keys).replace(", ", ",")
    yield Finding(line, "arg-keyword", message, f"Write TYPE={meaning.type} ARG={keys} there")
    cure = "Use the sine and cosine of an angle, as 'pcavars build' does"
    if colvar is None:
        message = "PLUMED 2.8 and 2.9 do not take periodic arguments; --colvar tells whether any is"
        yield Finding(line, "periodic", message, cure)
        return
    table = read_colvar(colvar)
    is_periodic = table.periods[table.slots(meaning.argument_names)] > 0
    if not is_periodic.any():
        return
    names = listing(np.array(meaning.argument_names)[is_periodic])
    message = f"{names}: periodic. PLUMED 2.10 and later wrap the difference, which can make the value jump"
    effects = {OLD: REFUSED}
    if not is_periodic.all():
        message += ", and refuse a mix with arguments that are not periodic"
        effects = in_all_versions(REFUSED)
    yield Finding(line, "periodic", message, cure, effects)
