"""The files that an input writes during a run, and the changes to its lines that let a checkpoint cover them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from pcavars.bias.description import Action, hill_names
from pcavars.bias.types import is_bias
from pcavars.formats import plumed_input as syntax

_NEVER = 2**31 - 1  # a stride
# For a bias that starts from a file: the keywords that read it, write it, and say how often.
_STATE_KEYWORDS = (
    ("GRID_RFILE", "GRID_WFILE", "GRID_WSTRIDE"),
    ("GRID_RFILES", "GRID_WFILES", "GRID_WSTRIDE"),
    ("STATE_RFILE", "STATE_WFILE", "STATE_WSTRIDE"),
)


def growing_files(statements: Sequence[str]) -> list[str]:
    """List those to which it only adds: tables, hills and kernels."""
    names = []
    for statement in statements:
        action = Action(statement, syntax.label_of(statement), "")
        if action.name in ("METAD", "PBMETAD"):
            names += hill_names(action)
        elif is_bias(statement) or re.fullmatch(r"PRINT|DUMP(?!GRID|CUBE|PDB|MASS)\w+", action.name):
            names += syntax.files_written(statement).get("FILE", [])
    return list(dict.fromkeys(names))


def shared_files(statements: Sequence[str]) -> list[str]:
    """List the hills that it writes and other walkers read."""
    return growing_files([statement for statement in statements if _walker_count(statement) > 1])


def walker_files(statement: str) -> list[Path]:
    """List the hills of all walkers that share this bias through their files."""
    count = _walker_count(statement)
    lines = [syntax.with_keyword(statement, "WALKERS_ID", str(n)) for n in range(count)] if count > 1 else []
    return list(map(Path, growing_files(lines)))


def state_files(statements: Sequence[str]) -> list[str]:
    """List those that it writes anew each time, and from which it goes on. `statements` are `with_saved_states`."""
    return [
        name
        for statement in statements
        for _, written, _ in state_keywords(statement)
        for name in syntax.files_written(statement)[written]
    ]


def with_saved_states(statements: Sequence[str], stem: str) -> Iterator[str]:
    """Make each bias that starts from a grid or a STATE save that file at every checkpoint, since it reads no hills."""
    for number, statement in enumerate(statements):
        for read, written, stride in state_keywords(statement):
            if not syntax.keyword(statement, written):
                count = len(syntax.split_words(syntax.keyword(statement, read), " ,"))
                names = ",".join(f"{stem}.state{number}-{n}" for n in range(count))
                statement = syntax.with_keyword(statement, written, names)
            if read == "STATE_RFILE":  # OPES heeds a checkpoint only without a stride
                statement = syntax.without_keyword(statement, stride)
            elif not syntax.keyword(statement, stride):
                statement = syntax.with_keyword(statement, stride, str(_NEVER))
        yield statement


def state_keywords(statement: str) -> list[tuple[str, str, str]]:
    """Give the keywords that read and write the file from which a bias starts, and that set how often it is written."""
    return [words for words in _STATE_KEYWORDS if syntax.keyword(statement, words[0])]


def _walker_count(statement: str) -> int:
    return int(Action(statement, "", "").number("WALKERS_N", 1))
