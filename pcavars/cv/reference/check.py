"""`check`: what a reference file is, and what each PLUMED version will do with it."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from pcavars.cv.reference.compatibility import Finding, compatibility
from pcavars.cv.reference.hazards import action_line_findings, direction_findings, system_findings, weight_findings
from pcavars.cv.reference.meaning import Meaning, RefusalError
from pcavars.cv.reference.validation import validate
from pcavars.cv.reference.versions import (
    FAMILIES,
    MISREAD,
    NAN_RESIDUAL,
    REFUSED,
    VERSION_NAMES,
    WRONG_FORCES,
    in_all_versions,
)
from pcavars.io.formats.structures.reference_pdb import read_frames
from pcavars.support.aliases import PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import listing, number_of


@dataclass(frozen=True, repr=False)
class CheckResult(Displayed):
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
        return {version: self._effects_on(version) for version in FAMILIES}

    @property
    def ok(self) -> bool:
        """Whether every version reads the file as it was meant."""
        return not any(REFUSED in effects or MISREAD in effects for effects in self.verdicts.values())

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values, as ``pcavars check --json`` prints it."""
        return {**asdict(self), "ok": self.ok, "verdicts": self.verdicts}

    def to_pandas(self) -> Any:
        """Give a DataFrame with a row for each finding.

        Its columns are `line`, `code`, `message` and `cure`, and then "2.8", "2.9" and "2.10" with the effect on that
        version, or "" where there is none.
        """
        import pandas as pd

        rows = []
        for finding in self.findings:
            effects = [finding.effects.get(version, "") for version in FAMILIES]
            rows.append([finding.line, finding.code, finding.message, finding.cure, *effects])
        return pd.DataFrame(rows, columns=["line", "code", "message", "cure", *FAMILIES])

    def __str__(self) -> str:
        lines = [f"{self.file}: {self.description}", *self._verdict_lines()]
        for finding in self.findings:
            heading = f"line {finding.line} [{_effects_in_words(finding)}]"
            lines += ["", f"{heading} {finding.message}.", f"  Cure: {finding.cure}."]
        return "\n".join(lines)

    def _effects_on(self, version: str) -> list[str]:
        """List the effects of all findings on one PLUMED version, the worst first. A refusal hides the others."""
        found = {finding.effects.get(version) for finding in self.findings}
        if REFUSED in found:
            return [REFUSED]
        return [effect for effect in (MISREAD, WRONG_FORCES, NAN_RESIDUAL) if effect in found]

    def _verdict_lines(self) -> list[str]:
        """Write a line for each PLUMED version, as in "PLUMED 2.9: misread, wrong forces" or "PLUMED 2.9: ok"."""
        return [f"{VERSION_NAMES[version]}: {', '.join(effects) or 'ok'}" for version, effects in self.verdicts.items()]

    def _headline(self) -> str:
        verdict = "read as meant by every version" if self.ok else "refused or misread"
        return f"{self.file}, {verdict}, {number_of(len(self.findings), 'finding')}"

    def _table(self) -> TextTable:
        """Tabulate the findings for a notebook."""
        table = [["line", "effects", "finding", "cure"]]
        for finding in self.findings:
            table.append([str(finding.line), _effects_in_words(finding), finding.message, finding.cure])
        return table

    def _notes(self) -> list[str]:
        return [self.description, *self._verdict_lines()]


@names_arguments()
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
    meaning = Meaning(
        tuple(frames), tuple(quirks), str(path), type, pbc=True, asked_arguments=tuple(arguments), version=None
    )
    description = f"{number_of(len(frames), 'frame')}, the first with {len(frames[0].atoms)} atoms"
    findings: list[Finding] = []
    try:
        validate(meaning)
        description = _describe_content(meaning)
        findings += compatibility(meaning)
        findings += direction_findings(meaning)
        if meaning.has_atoms:
            findings += weight_findings(meaning)
            findings += system_findings(meaning, topology)
        if meaning.argument_keys:
            findings += action_line_findings(meaning, colvar)
    except RefusalError as error:
        findings.append(_refusal_finding(error))
    in_order = sorted(_merged(findings), key=lambda finding: finding.line)
    return CheckResult(str(path), description, tuple(map(_with_effects_by_version, in_order)))


def _refusal_finding(error: RefusalError) -> Finding:
    """Turn the error for an invalid file into a finding. Every PLUMED refuses it, unless the error says otherwise."""
    effects = in_all_versions(REFUSED) | error.effects
    on_affected = {family: effect for family, effect in effects.items() if effect}
    return Finding(error.line or 1, "invalid", error.problem, error.cure, on_affected)


def _with_effects_by_version(finding: Finding) -> Finding:
    """Return the finding with its effects, which were found for each family of PLUMED versions, listed by version."""
    effects = {version: finding.effects[family] for version, family in FAMILIES.items() if family in finding.effects}
    return replace(finding, effects=effects)


def _merged(findings: list[Finding]) -> Iterator[Finding]:
    """Yield the first of all findings that have the same code and effects, with the others' lines in its message."""
    alike: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        alike.setdefault((finding.code, str(finding.effects)), []).append(finding)
    for first, *others in alike.values():
        message = first.message
        if others:
            message += f" (likewise at line {listing(other.line for other in others)})"
        yield replace(first, message=message)


def _effects_in_words(finding: Finding) -> str:
    """Write a finding's effects as in "2.9: refused; 2.10: misread", or "note" if it has none."""
    return "; ".join(f"{version}: {effect}" for version, effect in finding.effects.items()) or "note"


def _describe_content(meaning: Meaning) -> str:
    """Say what a valid reference file holds, as in "TYPE=OPTIMAL, 22 atoms, 2 directions"."""
    n_end_points = sum(map(meaning.is_end_point, meaning.later))
    n_directions = len(meaning.later) - n_end_points
    parts = [f"TYPE={meaning.type}"]
    if meaning.has_atoms:
        parts.append(number_of(len(meaning.first.atoms), "atom"))
    if meaning.argument_names:
        parts.append(f"{number_of(len(meaning.argument_names), 'argument')} ({listing(meaning.argument_keys)})")
    if n_directions:
        parts.append(number_of(n_directions, "direction"))
    if n_end_points:
        parts.append(number_of(n_end_points, "end point"))
    return ", ".join(parts)
