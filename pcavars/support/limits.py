"""The most that each count may be. The limits lie far above real use, and catch a slip before it fills the disk."""

from numbers import Integral

from pcavars.support.errors import LARGEST_NUMBER, PcavarsError

_PLUMED_INTEGER = 2**31 - 1
LARGEST_COUNT = int(LARGEST_NUMBER)  # for those that the data limit, such as a lag or the number of a frame
MOST = {
    "walkers": 10_000,
    "windows": 10_000,
    "stages": 1_000,
    "workers": 4_096,
    "atoms": 1_000_000_000,
    "frames": 100_000,
    "pace": _PLUMED_INTEGER,
    "stride": _PLUMED_INTEGER,
}


def require_counts(**values: object) -> None:
    """Refuse anything but whole numbers from 1 to the limit for their name. None stands for a default and passes."""
    for name, value in values.items():
        if value is None:
            continue
        if not isinstance(value, Integral) or int(value) < 1:
            raise PcavarsError(f"{name} must be a whole number from 1, found {value!r}")
        most = MOST.get(name, LARGEST_COUNT)
        if int(value) > most:
            raise PcavarsError(f"{name} may be at most {most:,}, found {int(value):,}")
