"""`check`: what a reference file is, and what each PLUMED version will do with it."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pcavars.cv.reference.compatibility import (
    MISREAD,
    NAN_RESIDUAL,
    REFUSED,
    WRONG_FORCES,
    Finding,
    compatibility,
    on_both,
)
from pcavars.cv.reference.meaning import Meaning, RefusalError, normalised
from pcavars.cv.reference.versions import FAMILIES, OLD, VERSION_NAMES
from pcavars.geometry.superpose import is_collinear
from pcavars.io.atoms import describe
from pcavars.io.formats.structures.reference_pdb import read_frames
from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.io.topology.matching import agreeing_names
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import listing, number_of
from pcavars.support.units import ANGSTROM

_MODEL_CURE = "'pcavars convert FILE -o DIR' writes an input with the same projections"
_NEGLIGIBLE = 1e-4  # relative error of a force
_NOTICEABLE = 1e-3  # relative error of a direction
_SKEWED = 0.01  # cosine between two directions
_LONG_STEP = 2.0  # nm between neighbours in the file: more than half of a small box


@dataclass(frozen=True)
class CheckResult:
    """What `check` found.

    Attributes:
        file: The file's name.
        description: What the file holds, in words.
        findings: Each fault or piece of advice, with its line and its cure.
    """

    file: str
    description: str
    findings: tuple[Finding, ...]

    @property
    def verdicts(self) -> dict[str, list[str]]:
        """The effects found for "2.8", "2.9" and "2.10" (and later). An empty list means that the file is sound."""
        verdicts = {}
        for version in FAMILIES:
            effects = {finding.effects.get(version) for finding in self.findings}
            ranked = [effect for effect in (REFUSED, MISREAD, WRONG_FORCES, NAN_RESIDUAL) if effect in effects]
            verdicts[version] = [REFUSED] if REFUSED in effects else ranked
        return verdicts

    @property
    def ok(self) -> bool:
        """Whether every version reads the file as it was meant."""
        return not any({REFUSED, MISREAD} & set(effects) for effects in self.verdicts.values())

    def to_dict(self) -> dict[str, Any]:
        """What ``pcavars check --json`` prints."""
        return {**asdict(self), "ok": self.ok, "verdicts": self.verdicts}

    def __str__(self) -> str:
        lines = [f"{self.file}: {self.description}"]
        lines += [
            f"{VERSION_NAMES[version]}: {', '.join(effects) or 'ok'}" for version, effects in self.verdicts.items()
        ]
        for finding in self.findings:
            effects = "; ".join(f"{version}: {effect}" for version, effect in finding.effects.items()) or "note"
            lines += ["", f"line {finding.line} [{effects}] {finding.message}.", f"  Cure: {finding.cure}."]
        return "\n".join(lines)


def check(
    path: PathLike,
    *,
    topology: Any = None,
    type: str | None = None,
    arguments: Sequence[str] = (),
    colvar: PathLike | None = None,
) -> CheckResult:
    """Say what each PLUMED version does with a PCAVARS reference file.

    Args:
        path: The reference file.
        topology: A file or a Universe, against which the serial numbers are checked. If it has a box, the distances
            between neighbours are checked too.
        type: TYPE= of the action line, where the file does not say.
        arguments: ARG= of the action line, where the file does not say.
        colvar: A COLVAR file whose header tells which arguments are periodic.
    """
    frames, quirks = read_frames(path)
    meaning = Meaning(tuple(frames), tuple(quirks), str(path), type, True, tuple(arguments), None)
    description = f"{number_of(len(frames), 'frame')}, the first with {len(frames[0].atoms)} atoms"
    findings: list[Finding] = []
    try:
        meaning.validate()
        description = _description(meaning)
        findings += compatibility(meaning)
        findings += _of_directions(meaning)
        findings += _of_weights(meaning) if meaning.has_atoms else ()
        findings += _of_system(meaning, topology) if meaning.has_atoms else ()
        findings += _of_action_line(meaning, colvar) if meaning.argument_keys else ()
    except RefusalError as error:
        effects = {version: effect for version, effect in (on_both(REFUSED) | error.effects).items() if effect}
        findings.append(Finding(error.line or 1, "invalid", error.problem, error.cure, effects))
    in_order = sorted(_merged(findings), key=lambda finding: finding.line)
    return CheckResult(str(path), description, tuple(map(_for_each_version, in_order)))


def _for_each_version(finding: Finding) -> Finding:
    """The effects are found by family, and reported by version."""
    effects = {version: finding.effects[family] for version, family in FAMILIES.items() if family in finding.effects}
    return replace(finding, effects=effects)


def _merged(findings: list[Finding]) -> Iterator[Finding]:
    """One finding for each kind, naming the other lines."""
    kinds: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        kinds.setdefault((finding.code, str(finding.effects)), []).append(finding)
    for first, *others in kinds.values():
        also = f" (likewise at line {listing(other.line for other in others)})" if others else ""
        yield replace(first, message=first.message + also)


def _description(meaning: Meaning) -> str:
    ends = sum(map(meaning.is_end_point, meaning.later))
    parts = [
        (len(meaning.first.atoms), "atom", ""),
        (len(meaning.argument_names), "argument", f" ({listing(meaning.argument_keys)})"),
        (len(meaning.later) - ends, "direction", ""),
        (ends, "end point", ""),
    ]
    return ", ".join(
        [f"TYPE={meaning.type}", *(number_of(count, noun) + names for count, noun, names in parts if count)]
    )


def _of_directions(meaning: Meaning) -> Iterator[Finding]:
    directions, later = meaning.directions(), meaning.later
    cosines = np.abs(np.tril(directions @ directions.T, -1))
    if cosines.max() > _SKEWED:
        second, first = np.unravel_index(cosines.argmax(), cosines.shape)
        message = f"directions {first + 1} and {second + 1} are not orthogonal (cosine {cosines.max():.3f})"
        cure = f"The projections are sound, but do not use PCAVARS's own residual. {_MODEL_CURE} and the true residual"
        yield Finding(later[second].place.start, "not-orthogonal", message, cure)
    projector = meaning.projector()
    scaled = projector.coefficients / np.sqrt(np.maximum(projector.metric, 1e-30))
    if np.linalg.eigvalsh(scaled @ scaled.T)[-1] > 1 + _NOTICEABLE:
        message = "the squared projections can exceed the squared distance, and PCAVARS's residual is then NaN"
        cure = f"Do not use that residual. {_MODEL_CURE} and the true residual"
        yield Finding(meaning.first.place.type, "nan-residual", message, cure, on_both(NAN_RESIDUAL))
    for frame in later if meaning.has_atoms else ():
        loss = _rounding_loss(frame.positions / ANGSTROM, meaning.vector(frame)[0] / ANGSTROM)
        if loss > _NOTICEABLE:
            message = f"rounding has changed this direction by about {loss:.1%}"
            cure = "Write it again from its source, scaled up to fill the columns: PLUMED normalises it"
            yield Finding(frame.place.start, "rounding", message, cure)


def _rounding_loss(written: Floats, vector: Floats) -> float:
    """The relative error to expect of a vector, from the last decimal that its file uses."""

    def is_multiple(step: float) -> bool:
        return bool(np.abs(written / step - np.rint(written / step)).max() < 1e-4)

    if is_multiple(0.1) or not vector.any():  # round numbers were typed, not rounded
        return 0.0
    step = next((10.0**-decimals for decimals in range(2, 8) if is_multiple(10.0**-decimals)), 0.0)
    return float(step * np.sqrt(vector.size / 12) / np.linalg.norm(vector))


def _of_weights(meaning: Meaning) -> Iterator[Finding]:
    first = meaning.first
    fit, displace = normalised(first.occupancy), normalised(first.beta)
    cure = f"{_MODEL_CURE} and exact forces, as does 'pcavars plumed FILE --action python'"
    if meaning.type == "OPTIMAL" and np.ptp(displace):
        message = "beta is not uniform (masses or B-factors?), and PCAVARS's forces are then not its gradient"
        yield Finding(first.line(np.argmax(displace != displace[0])), "beta", message, cure, on_both(WRONG_FORCES))
    # PCAVARS shares the force on the centre equally among the atoms, and should share it by occupancy.
    drift = np.linalg.norm(meaning.directions()[:, : 3 * len(fit)].reshape(-1, len(fit), 3).sum(axis=1), axis=1).max()
    if np.ptp(fit) and (meaning.type == "SIMPLE" or drift * np.linalg.norm(fit - fit.mean()) > _NEGLIGIBLE):
        message = "occupancy is not uniform, and PCAVARS's forces are then not its gradient"
        yield Finding(first.line(np.argmax(fit != fit[0])), "occupancy", message, cure, on_both(WRONG_FORCES))
    if not first.occupancy.any():
        yield Finding(
            first.line(0), "zero-occupancy", "occupancy is all zero, which counts as uniform", "Write 1.00 to say so"
        )
    if meaning.type == "OPTIMAL" and is_collinear(first.positions, fit):
        message = "the fit atoms lie on one line, so the rotation is not unique"
        yield Finding(first.line(0), "collinear", message, "Give more atoms an occupancy", on_both(WRONG_FORCES))


def _of_system(meaning: Meaning, source: Any) -> Iterator[Finding]:
    first, width = meaning.first, None
    if source is not None:
        from pcavars.io.topology.topology import Topology  # brings in all the readers, and then MDAnalysis

        topology = Topology(source)
        width = topology.box_width()
        cure = "A serial must be the atom's position in the simulated system, counted from 1"
        if first.atoms["index"].max() >= len(topology):
            row = np.argmax(first.atoms["index"] >= len(topology))
            message = f"serial {first.atoms['index'][row] + 1} is beyond the {len(topology)} atoms of {topology.name}"
            yield Finding(first.line(row), "serial-range", message, cure, on_both(REFUSED))
        else:
            found = topology.table(first.atoms["index"])
            wrong = np.flatnonzero(~agreeing_names(first.atoms, found))
            if len(wrong):
                ours, theirs = first.atoms[wrong[0]], found[wrong[0]]
                message = (
                    f"{number_of(len(wrong), 'serial')} of this file would select other atoms: {ours['index'] + 1} is "
                    f"{describe(ours)} here, but {describe(theirs)} in {topology.name}"
                )
                yield Finding(first.line(wrong[0]), "serial-names", message, cure, on_both(MISREAD))
    steps = np.linalg.norm(np.diff(first.positions, axis=0), axis=1)
    if len(steps) and steps.max() > (_LONG_STEP if width is None else 0.4 * width):
        message = (
            f"this atom is {steps.max():.1f} nm from the one before it. PLUMED makes molecules whole in file order, "
            f"which breaks them unless the box is over {2 * steps.max():.1f} nm wide"
        ) + ("" if width is None else f"; the topology's is {width:.1f} nm")
        cure = "Use NOPBC after a WHOLEMOLECULES line that passes through atoms in between"
        handled = meaning.asks_for_whole_molecules
        breaks = width is not None and steps.max() > width / 2 and not handled
        cure += ", as the plumed.dat beside this file does" if handled else ", as 'pcavars build' writes"
        yield Finding(
            first.line(steps.argmax() + 1), "far-neighbours", message, cure, on_both(MISREAD) if breaks else {}
        )


def _of_action_line(meaning: Meaning, colvar: PathLike | None) -> Iterator[Finding]:
    line = meaning.first.place.start
    message = "PLUMED 2.10 and later take the arguments from the action line, not from the file"
    yield Finding(
        line,
        "arg-keyword",
        message,
        f"Write TYPE={meaning.type} ARG={listing(meaning.argument_keys).replace(', ', ',')} there",
    )
    cure = "Use the sine and cosine of an angle, as 'pcavars build' does"
    if colvar is None:
        yield Finding(
            line, "periodic", "PLUMED 2.8 and 2.9 do not take periodic arguments; --colvar tells whether any is", cure
        )
        return
    table = read_colvar(colvar)
    periodic = np.array(meaning.argument_names)[table.periods[table.slots(meaning.argument_names)] > 0]
    if len(periodic):
        message = (
            f"{listing(periodic)}: periodic. PLUMED 2.10 and later wrap the difference, which can make the value jump"
        )
        mixed = len(periodic) < len(meaning.argument_names)
        message += ", and refuse a mix with arguments that are not periodic" if mixed else ""
        yield Finding(line, "periodic", message, cure, on_both(REFUSED) if mixed else {OLD: REFUSED})
