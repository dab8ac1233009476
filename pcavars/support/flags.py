"""Rewording a message for a Python caller: each flag of the command line becomes the argument that does its job."""

import re
from collections.abc import Collection

# A flag's argument has the flag's own name, with underscores. These are the exceptions, of which the first that the
# called function has is taken.
_OTHER_NAMES = {
    "--bias-column": ("bias_columns", "columns"),
    "--colvar": ("colvar", "arguments"),
    "--arg": ("arguments",),
    "--input": ("inputs", "input"),
    "--from": ("start",),
    "--state": ("states",),
    "--reweight": ("weights",),
    "--scheduler": ("client",),
    "--start": ("start", "frames"),
    "--stop": ("stop", "frames"),
    "--step": ("step", "frames"),
    "--switch": ("r0",),
    "--dihedrals": ("dihedrals", "features"),
    "--no-fit": ("fit",),
    "--nopbc": ("pbc",),
}

# The value of the argument, for flags that take none.
_SWITCHES = {
    "--fit-core": True,
    "--force": True,
    "--keep-repeats": True,
    "--mass-weighted": True,
    "--no-fit": False,
    "--nopbc": False,
    "--repeats": True,
    "--restart": True,
    "--separate": True,
}

# What follows a flag is its value if it is a number, is quoted, or is a name with a dot or a slash in it.
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_ANY_VALUE = rf"{_NUMBER}|'[^']*'|[\w@./-]*\w[./][\w@./-]*\w"
# Plain words could as well be the rest of the sentence, so only these count as values.
_WORD_VALUES = {
    "--action": "stock|pcavars|pcarmsd|python",
    "--bias": "metad|pbmetad|opes-explore|opes|umbrella|steer|wall",
    "--keep": r"(?!names\b)[\w@-]+",
    "--length-units": "nm|A",
    "--match": "position|name",
    "--solvent": "vacuum|hct|obc1|obc2|gbn2|gbn",
    "--solver": "covariance|gram|iterative",
    "--units": "natural",
    "--walkers": "mpi",
}

# A command that a message advises to run, as far as its closing quote or the end of its sentence.
_COMMAND_LINE = r"(?:(?<=')|(?<=: ))(?:pcavars|pip) [^'\n]*?(?='|\. |\n|$)"
_COMMAND_LINE_OR_FLAG = re.compile(rf"{_COMMAND_LINE}|(?<![^\s(])(?P<flag>--[a-z][a-z-]*[a-z])(?![\w/=-])")
_SERIAL_NUMBERS = re.compile(r" (\d+(?:,\d+)+)")


def with_arguments(message: str, arguments: Collection[str]) -> str:
    """Replace the flags in a message by arguments, as "--action stock" by "`action='stock'`".

    A flag stays if none of the names in `arguments` does its job, or if it is part of a whole command line.
    """
    pieces = []
    copied = 0  # the length of the message's start that is in the pieces
    for found in _COMMAND_LINE_OR_FLAG.finditer(message):
        flag = found["flag"]
        if flag is None or found.start() < copied:
            continue
        argument = _argument_for(flag, arguments)
        if argument is None:
            continue
        value, length = _value_after(flag, argument, message[found.end() :])
        pieces.append(message[copied : found.start()])
        pieces.append(f"`{argument}={value}`" if value else f"`{argument}`")
        copied = found.end() + length
    pieces.append(message[copied:])
    return "".join(pieces)


def _argument_for(flag: str, arguments: Collection[str]) -> str | None:
    """Return the name among `arguments` that does a flag's job, or None."""
    own_name = flag.removeprefix("--").replace("-", "_")
    for name in _OTHER_NAMES.get(flag, (own_name,)):
        if name in arguments:
            return name
    return None


def _value_after(flag: str, argument: str, rest: str) -> tuple[str, int]:
    """Read the value of a flag from the `rest` of the message that follows it.

    Returns:
        The value of its `argument` as Python code, which is empty if the message gives none; and the number of
        characters of `rest` that it replaces.
    """
    if flag in _SWITCHES:
        return repr(_SWITCHES[flag]), 0

    serials = _SERIAL_NUMBERS.match(rest)
    if flag == "--dihedrals" and serials:
        torsions = [[int(serial) - 1 for serial in serials[1].split(",")]]  # Python counts atoms from 0
        if argument == "features":
            return f"Dihedrals({torsions})", serials.end()
        return repr(torsions), serials.end()

    forms = _ANY_VALUE
    if flag in _WORD_VALUES:
        forms += "|" + _WORD_VALUES[flag]
    found = re.match(rf" ({forms})(?![\w/-]|[.,]\w)", rest)
    if found is None:
        return "", 0

    value = found[1]
    if argument == "frames":
        return _as_slice(flag, value), found.end()
    if re.fullmatch(_NUMBER, value) or value.startswith("'"):
        return value, found.end()
    return repr(value), found.end()


def _as_slice(flag: str, number: str) -> str:
    """Write --start, --stop or --step with its number as the Python code of a slice."""
    bounds = {"--start": f"{number}, None", "--stop": number, "--step": f"None, None, {number}"}
    return f"slice({bounds[flag]})"
