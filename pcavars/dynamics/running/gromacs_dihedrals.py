"""Looking up the parameters of dihedrals as grompp does. Among types with wildcards, OpenMM would take another."""

from pathlib import Path

from pcavars.io.formats.structures.gromacs_top import GromacsTopology
from pcavars.io.formats.text import is_number
from pcavars.support.errors import PcavarsError

_PROPER, _MULTIPLE, _IMPROPER = "1", "9", "2"  # functions of a dihedral
_Key = tuple[str, ...]  # four types, and the function


def write_out_dihedrals(topology: GromacsTopology, path: Path) -> None:
    """Put the parameters of each dihedral into its own row, or into several rows if it has several terms."""
    terms, bonded_types = _terms_by_types(topology), _bonded_types(topology)
    found: dict[_Key, list[list[str]] | None] = {}
    for section in topology.sections_in_use():
        if section.name != "dihedrals":
            continue
        types = {row[0]: bonded_types.get(row[1], row[1]) for row in topology.rows("atoms", section.molecule)}
        rows = []
        for row in section.rows:
            if len(row) != 5:
                rows.append(row)
                continue
            key = (*(types[atom] for atom in row[:4]), _table_of(row[4]))
            if key not in found:
                found[key] = _best_match(key, terms)
            if (parameters := found[key]) is None:
                atoms = " ".join(row[:4])
                raise PcavarsError(
                    f"{path} has no type for the dihedral {atoms} ({' '.join(key[:4])}) of {section.molecule}"
                )
            rows += [[*row, *term] for term in parameters]
        section.rows[:] = rows


def _table_of(function: str) -> str:
    """Proper dihedrals share their types, whether they have one term or several."""
    return _PROPER if function == _MULTIPLE else function


def _terms_by_types(topology: GromacsTopology) -> dict[_Key, list[list[str]]]:
    """Collect the types. A later line replaces an earlier one, but adjacent lines of function 9 add up."""
    terms: dict[_Key, list[list[str]]] = {}
    previous = None
    for row in topology.rows("dihedraltypes"):
        if len(row[2]) == 1 and row[2].isdigit():  # two types: the outer ones of an improper, else the inner ones
            row = [row[0], "X", "X", *row[1:]] if row[2] == _IMPROPER else ["X", *row[:2], "X", *row[2:]]
        forward, backward = (*row[:4], _table_of(row[4])), (*row[3::-1], _table_of(row[4]))
        key = backward if backward in terms else forward
        if row[4] == _MULTIPLE and key == previous:
            terms[key].append(row[5:])
        else:
            terms[key] = [row[5:]]
        previous = key
    return terms


def _bonded_types(topology: GromacsTopology) -> dict[str, str]:
    """Give the type by which each atom type finds its bonded parameters, where the file names one."""
    return {row[0]: row[1] for row in topology.rows("atomtypes") if len(row) > 6 and not is_number(row[1])}


def _best_match(key: _Key, terms: dict[_Key, list[list[str]]]) -> list[list[str]] | None:
    """Give the terms of the first entry with the fewest wildcards that fits, read from either end."""

    def fits(entry: _Key, types: _Key) -> bool:
        return all(wanted in ("X", found) for wanted, found in zip(entry[:4], types, strict=True))

    fitting = [entry for entry in terms if entry[4] == key[4] and (fits(entry, key[:4]) or fits(entry, key[3::-1]))]
    return terms[min(fitting, key=lambda entry: entry.count("X"))] if fitting else None
