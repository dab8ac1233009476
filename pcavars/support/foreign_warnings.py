"""The warnings of other libraries that say nothing about the user's input. Any other is shown."""

import re

# Python itself hides these from the users of a program, but MDAnalysis turns its own back on.
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)

# How each message starts.
_HARMLESS = (
    # MDAnalysis, of what a format does not hold. pcavars says so itself where a job needs it.
    "No coordinate reader found for",
    "Reader has no dt information",
    r"1 A\^3 CRYST1 record",
    "Element information is missing",
    "Unknown elements? .*found for some atoms",
    "ATOMIC_NUMBER record not found",
    "Unknown ATOMIC_NUMBER value found",
    # MDAnalysis, of columns that a LAMMPS dump may lack.
    r"Guessed all Masses to 1\.0",
    "No mass column found in dump file",
    "Set all atom types to 1",
    # MDAnalysis, of what pcavars does not use.
    "Not all velocities were present",
    "Serial numbers went over 100,000",
    "Found CONECT record with single entry",
    "Can not guess attributes for universe with 0 atoms",
    # MDAnalysis, while `filter` writes frames.
    "Could not find netCDF4 module",
    "No dimensions set for current frame",
    # MDAnalysis, of changes to come that pcavars does not depend on.
    "DCDReader currently makes independent timesteps",
    r"Unknown masses are set to 0\.0",
    # biopandas, of the empty file from which a PandasPdb starts.
    "No ATOM/HETATM entries have been loaded",
)
HARMLESS_MESSAGES = "|".join(_HARMLESS)


def is_harmless(message: str, category: type[Warning]) -> bool:
    """Tell whether another library's warning may be hidden from the user."""
    return issubclass(category, _FOR_PROGRAMMERS) or re.match(HARMLESS_MESSAGES, message) is not None
