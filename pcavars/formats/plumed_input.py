"""Reading a PLUMED input, as far as `verify` needs to."""

import re
from collections.abc import Iterator
from pathlib import Path

from pcavars.formats.text import read_text
from pcavars.support.errors import PcavarsError

# Actions that push atoms or write files. They are left out while each variable's own force is measured.
BIAS_OR_OUTPUT = re.compile(
    r"(PB)?METAD|OPES_\w+|ECV_\w+|(MOVING)?RESTRAINT|(UPPER|LOWER)_WALLS|BIASVALUE|ABMD|EXTERNAL|EXTENDED_LAGRANGIAN"
    r"|MAXENT|EDS|REWEIGHT_\w+|PRINT|DUMP\w+|FLUSH|COMMITTOR|RESTART|UPDATE_IF"
)
_MOST_INCLUDES = 100


def read_statements(lines: list[str], folder: Path, depth: int = 0) -> Iterator[str]:
    """One action a line: without comments, with '...' blocks joined and INCLUDE files put in place."""
    block: list[str] | None = None
    for line in lines:
        words = line.partition("#")[0].split()
        if block is not None:
            if words[:1] != ["..."]:
                block += words
                continue
            words, block = block, None
        elif words[-1:] == ["..."]:
            block = words[:-1]
            continue
        statement = " ".join(words)
        if action_of(statement) == "ENDPLUMED":
            return
        if action_of(statement) == "INCLUDE" and (included := re.search(r"FILE=(\S+)", statement)):
            if depth == _MOST_INCLUDES:
                raise PcavarsError(f"{included[1]} includes itself")
            yield from read_statements(read_text(folder / included[1]).lines, folder, depth + 1)
        elif words:
            yield statement


def action_of(statement: str) -> str:
    return next((word.upper() for word in statement.split()[:2] if not word.endswith(":")), "")
