"""Readers of the flags' values, for argparse's `type=`."""

import argparse

from pcavars.cv.reference.versions import version_family
from pcavars.support.errors import PcavarsError, excerpt
from pcavars.support.limits import LARGEST_COUNT


def positive(text: str) -> int:
    """Read a whole number from 1."""
    if not text.isdecimal() or not float(text):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, found {text!r}")
    return whole(text)


def whole(text: str) -> int:
    """Read a whole number of either sign."""
    number = int(text)
    if abs(number) > LARGEST_COUNT:
        raise argparse.ArgumentTypeError(f"expected a number of at most {LARGEST_COUNT:,}, found {excerpt(text)}")
    return number


def bound(text: str) -> float:
    """Read a number, or a multiple of pi."""
    from pcavars.io.formats.tables.colvar import parse_bound

    return parse_bound(text.strip())


def count_or_all(text: str) -> int | str:
    """Read a whole number from 1, or the word "all"."""
    if text == "all":
        return text
    return positive(text)


def names(text: str) -> list[str]:
    """Read names that are joined by commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


def positives(text: str) -> list[int]:
    """Read one or more whole numbers from 1 that are joined by commas."""
    words = names(text) or [""]  # so that an empty list is refused
    return [positive(word) for word in words]


def torsion(text: str) -> str | list[int]:
    """Read the name of a kind of torsion, such as chi1, or the numbers of one torsion's atoms."""
    looks_like_a_file = "." in text or "/" in text
    if text[:1].isalpha() and not looks_like_a_file:
        return text
    return positives(text)


def plumed_version(text: str) -> str:
    """Read a version of PLUMED, and return the family of versions that behave like it."""
    try:
        return version_family(text)
    except PcavarsError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
