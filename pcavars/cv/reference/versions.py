"""PLUMED versions, and what a fault of a reference file can do to them.

For PCAVARS they fall into two families: 2.8 and 2.9 behave alike (OLD), and so do 2.10 and later (NEW).
"""

import re

from pcavars.support.errors import PcavarsError

OLDEST = "2.8"
OLD = "2.9"
NEW = "2.10"
FAMILIES = {OLDEST: OLD, OLD: OLD, NEW: NEW}
VERSION_NAMES = {OLDEST: "PLUMED 2.8", OLD: "PLUMED 2.9", NEW: "PLUMED 2.10 and later"}

# The effects of a fault on a version.
REFUSED = "refused"
MISREAD = "misread"
WRONG_FORCES = "wrong forces"
NAN_RESIDUAL = "NaN residual"


def version_family(version: str) -> str:
    """Return the family of a PLUMED version: "2.9" for 2.8.x and 2.9.x, and "2.10" for 2.10.1, 2.11-dev and so on."""
    match = re.match(r"v?2\.(\d{1,3})(?!\d)", version) if isinstance(version, str) else None
    if match is None or int(match[1]) < 8:
        raise PcavarsError(
            f"expected the PLUMED version '2.8', '2.9', or '2.10' for that and later ones; found {version!r}"
        )
    return OLD if int(match[1]) <= 9 else NEW


def in_all_versions(effect: str) -> dict[str, str]:
    """Give the effects, by family of PLUMED versions, of a fault that has this same `effect` on both."""
    return {OLD: effect, NEW: effect}
