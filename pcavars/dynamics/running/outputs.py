"""The files that an input writes during a run, and the changes to its lines that let a checkpoint cover them."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from pcavars.energy.biases.types import is_bias
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import parse_action
from pcavars.io.formats.language.catalogue import StateKeywords

_NEVER = 2**31 - 1  # a stride


def growing_files(statements: Sequence[str]) -> list[str]:
    """Return the names of the files to which these PLUMED statements only add: tables, hills and kernels."""
    names = []
    for statement in statements:
        action = parse_action(statement)
        if action.facts.keeps == "hills":
            names += action.bias_files
        elif action.facts.keeps or is_bias(statement) or action.has("PRINT_ONE_FILE"):
            names += syntax.files_written(statement).get("FILE", [])
    return [name for name in dict.fromkeys(names) if not is_device(name)]


def is_device(name: str) -> bool:
    """Return whether an output goes to /dev/null or the like, which must never be moved, cut or deleted."""
    path = os.path.abspath(name)
    return path.startswith("/dev/") and not path.startswith("/dev/shm/")


def shared_files(statements: Sequence[str]) -> list[str]:
    """Return the names of the hills files that these PLUMED statements write and other walkers read."""
    return growing_files([statement for statement in statements if _walker_count(statement) > 1])


def walker_files(statement: str) -> list[Path]:
    """Return the hills files of all walkers that share this statement's bias through files; none for one walker."""
    n_walkers = _walker_count(statement)
    if n_walkers <= 1:
        return []
    of_each_walker = [syntax.with_keyword(statement, "WALKERS_ID", str(walker)) for walker in range(n_walkers)]
    return [Path(name) for name in growing_files(of_each_walker)]


def state_files(statements: Sequence[str]) -> list[str]:
    """Return the names of the grids and STATE files that biases write anew each time, and from which they go on.

    The `statements` must come from `with_saved_states`.
    """
    names = []
    for statement in statements:
        keywords = state_keywords(statement)
        if keywords is not None:
            _, written, _ = keywords
            names += syntax.files_written(statement)[written]
    return names


def with_saved_states(statements: Sequence[str], stem: str) -> Iterator[str]:
    """Yield the statements, with each bias that must go on from a grid or a STATE made to save it at every checkpoint.

    A bias that names no such file gets one whose name begins with `stem`.
    """
    for number, statement in enumerate(statements):
        keywords = state_keywords(statement)
        if keywords is not None:
            statement = _saving_state(statement, keywords, f"{stem}.state{number}")
        yield statement


def _saving_state(statement: str, keywords: StateKeywords, stem: str) -> str:
    """Return a bias's statement so changed that it saves its state at checkpoints; to STEM-N if it names no file."""
    read, written, stride = keywords
    if not syntax.keyword(statement, written):
        files_read = syntax.split_words(syntax.keyword(statement, read), " ,")
        names = [f"{stem}-{number}" for number in range(max(len(files_read), 1))]
        statement = syntax.with_keyword(statement, written, ",".join(names))
    if read == "STATE_RFILE":  # OPES heeds a checkpoint only without a stride
        return syntax.without_keyword(statement, stride)
    if not syntax.keyword(statement, stride):
        return syntax.with_keyword(statement, stride, str(_NEVER))
    return statement


def state_keywords(statement: str) -> StateKeywords | None:
    """Return the keywords for the grid or the STATE from which a bias must go on, or None if it needs no such file.

    A bias that started from such a file reads no hills. And only its STATE tells OPES the widths that it has measured.
    """
    action = parse_action(statement)
    keywords = action.facts.state
    if keywords and (action.word(keywords.read) or measures_widths(statement)):
        return keywords
    return None


def measures_widths(statement: str) -> bool:
    """Return whether a statement is OPES with an adaptive SIGMA, which is the default."""
    action = parse_action(statement)
    return action.facts.keeps == "kernels" and action.word("SIGMA").upper() in ("", "ADAPTIVE")


def last_updates(statements: Sequence[str], dt: float) -> set[int]:
    """Return the last steps in which biases with UPDATE_UNTIL can save their state, for a time step of `dt` ps."""
    time_unit = syntax.time_unit_of(statements)
    steps = set()
    for statement in statements:
        action = parse_action(statement)
        if state_keywords(statement) and action.has("UPDATE_UNTIL"):
            stride = int(action.number("STRIDE", 1))
            end = round(action.number("UPDATE_UNTIL") * time_unit / dt)
            last = end // stride * stride
            steps |= {last - stride, last}  # rounding decides whether the end itself counts
    return steps


def _walker_count(statement: str) -> int:
    """Return the number of walkers that share the bias of a statement through files: its WALKERS_N, or else 1."""
    return int(parse_action(statement).number("WALKERS_N", 1))
