"""Looking up the parameters of dihedrals as grompp does. Among types with wildcards, OpenMM would take another."""

from pathlib import Path

from pcavars.io.formats.structures.gromacs_top import GromacsTopology
from pcavars.io.formats.text import is_number
from pcavars.support.errors import PcavarsError

# The functions of a dihedral.
_PROPER = "1"
_IMPROPER = "2"
_MULTIPLE = "9"
_WILDCARD = "X"
_Key = tuple[str, ...]  # four atom types, and the function
_Terms = list[list[str]]  # the parameters of each term of a dihedral


def write_out_dihedrals(topology: GromacsTopology, path: Path) -> None:
    """Change a topology in place, so that each dihedral's row has its parameters; one with several terms gets several.

    `path` names the topology in the error for a dihedral that has no type.
    """
    dihedral_types = _dihedral_types(topology)
    bonded_types = _bonded_types(topology)
    matches: dict[_Key, _Terms | None] = {}
    for section in topology.sections_in_use():
        if section.name != "dihedrals":
            continue
        type_of_atom = {row[0]: bonded_types.get(row[1], row[1]) for row in topology.rows("atoms", section.molecule)}
        rows = []
        for row in section.rows:
            if len(row) != 5:  # it is not just four atoms and a function
                rows.append(row)
                continue
            *atoms, function = row
            types = [type_of_atom[atom] for atom in atoms]
            key = (*types, _function_for_lookup(function))
            if key not in matches:
                matches[key] = _best_match(key, dihedral_types)
            terms = matches[key]
            if terms is None:
                raise PcavarsError(
                    f"{path} has no type for the dihedral {' '.join(atoms)} ({' '.join(types)}) of {section.molecule}"
                )
            rows += [[*row, *term] for term in terms]
        section.rows[:] = rows


def _function_for_lookup(function: str) -> str:
    """Return the function under which a dihedral's type is filed. Proper ones of one term and of several share it."""
    if function == _MULTIPLE:
        return _PROPER
    return function


def _dihedral_types(topology: GromacsTopology) -> dict[_Key, _Terms]:
    """Return the terms of each entry of [ dihedraltypes ], by its four atom types and its function.

    A later line replaces an earlier one, but adjacent lines of function 9 add up.
    """
    terms: dict[_Key, _Terms] = {}
    previous_key = None
    for row in map(_with_four_types, topology.rows("dihedraltypes")):
        types = row[:4]
        function = row[4]
        parameters = row[5:]
        forward = (*types, _function_for_lookup(function))
        backward = (*reversed(types), _function_for_lookup(function))
        key = backward if backward in terms else forward
        if function == _MULTIPLE and key == previous_key:
            terms[key].append(parameters)
        else:
            terms[key] = [parameters]
        previous_key = key
    return terms


def _with_four_types(row: list[str]) -> list[str]:
    """Return a row of [ dihedraltypes ] with four atom types, by adding wildcards to one that has only two.

    Those two are the outer ones of an improper dihedral, and the inner ones of any other.
    """
    has_two_types = len(row[2]) == 1 and row[2].isdigit()
    if not has_two_types:
        return row
    first, second, function, *parameters = row
    if function == _IMPROPER:
        return [first, _WILDCARD, _WILDCARD, second, function, *parameters]
    return [_WILDCARD, first, second, _WILDCARD, function, *parameters]


def _bonded_types(topology: GromacsTopology) -> dict[str, str]:
    """Return for each atom type the type by which it finds its bonded parameters, where [ atomtypes ] names one."""
    return {row[0]: row[1] for row in topology.rows("atomtypes") if len(row) > 6 and not is_number(row[1])}


def _best_match(key: _Key, dihedral_types: dict[_Key, _Terms]) -> _Terms | None:
    """Return the terms of the first entry with the fewest wildcards that fits a dihedral, or None if none fits.

    `key` has the dihedral's four atom types, which may be read from either end, and its function.
    """
    types = key[:4]
    of_same_function = [entry for entry in dihedral_types if entry[4] == key[4]]
    fitting = [entry for entry in of_same_function if _fits(entry[:4], types) or _fits(entry[:4], types[::-1])]
    if not fitting:
        return None
    return dihedral_types[min(fitting, key=lambda entry: entry.count(_WILDCARD))]


def _fits(pattern: tuple[str, ...], types: tuple[str, ...]) -> bool:
    """Return whether each of four atom types is that of the pattern, or the pattern has the wildcard in its place."""
    return all(wanted in (_WILDCARD, found) for wanted, found in zip(pattern, types, strict=True))
