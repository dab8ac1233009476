"""The files that an input writes during a run, and the changes to its lines that let a checkpoint cover them."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import parsed
from pcavars.io.formats.language.catalogue import StateKeywords

_NEVER = 2**31 - 1  # a stride


def growing_files(statements: Sequence[str]) -> list[str]:
    """List those to which it only adds: tables, hills and kernels."""
    names = []
    for statement in statements:
        action = parsed(statement)
        if action.facts.keeps == "hills":
            names += action.bias_files
        elif action.facts.keeps or is_bias(statement) or action.has("PRINT_ONE_FILE"):
            names += syntax.files_written(statement).get("FILE", [])
    return [name for name in dict.fromkeys(names) if not is_device(name)]


def is_device(name: str) -> bool:
    """Whether an output goes to /dev/null or the like, which must never be moved, cut or deleted."""
    return os.path.abspath(name).startswith("/dev/") and not os.path.abspath(name).startswith("/dev/shm/")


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
    """Make each bias that must go on from a grid or a STATE save that file at every checkpoint."""
    for number, statement in enumerate(statements):
        for read, written, stride in state_keywords(statement):
            if not syntax.keyword(statement, written):
                count = len(syntax.split_words(syntax.keyword(statement, read), " ,")) or 1
                names = ",".join(f"{stem}.state{number}-{n}" for n in range(count))
                statement = syntax.with_keyword(statement, written, names)
            if read == "STATE_RFILE":  # OPES heeds a checkpoint only without a stride
                statement = syntax.without_keyword(statement, stride)
            elif not syntax.keyword(statement, stride):
                statement = syntax.with_keyword(statement, stride, str(_NEVER))
        yield statement


def state_keywords(statement: str) -> list[StateKeywords]:
    """Give the keywords that read and write the file from which a bias goes on, and that set how often it is written.

    One that started from such a file reads no hills. And only its STATE tells OPES the widths that it has measured.
    """
    action = parsed(statement)
    state = action.facts.state
    return [state] if state and (action.word(state.read) or measures_widths(statement)) else []


def measures_widths(statement: str) -> bool:
    """Whether it is OPES with an adaptive SIGMA, which is the default."""
    action = parsed(statement)
    return action.facts.keeps == "kernels" and action.word("SIGMA").upper() in ("", "ADAPTIVE")


def last_updates(statements: Sequence[str], dt: float) -> set[int]:
    """Give the last step of each bias with UPDATE_UNTIL that saves a state, since it saves none after that."""
    steps, time_unit = set(), syntax.time_unit_of(statements)
    for action in (parsed(statement) for statement in statements if state_keywords(statement)):
        if action.has("UPDATE_UNTIL"):
            stride = int(action.number("STRIDE", 1))
            last = round(action.number("UPDATE_UNTIL") * time_unit / dt) // stride * stride
            steps |= {last - stride, last}  # rounding decides whether the end itself counts
    return steps


def _walker_count(statement: str) -> int:
    return int(parsed(statement).number("WALKERS_N", 1))
