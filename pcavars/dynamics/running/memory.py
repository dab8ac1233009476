"""Rewriting an input so that its actions remember in a continued run what they can, and naming what they forget."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pcavars.dynamics.running import outputs
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import parsed, selects
from pcavars.io.formats.language.catalogue import Memory
from pcavars.io.formats.tables.colvar import header_of
from pcavars.io.formats.tables.torn_lines import count_rows
from pcavars.io.formats.text import first_lines
from pcavars.support.errors import PcavarsError
from pcavars.support.output import write_files


def _from_hills(statement: str, statements: Sequence[str]) -> str:
    """PLUMED reads them itself, but wants the file of each walker, also of one that has not started."""
    for path in outputs.walker_files(statement):
        path.touch()
    return statement


def _from_own_file(statement: str, statements: Sequence[str]) -> str:
    """OPES reads it itself, but cannot go on from a file without rows. Then there is nothing to go on from."""
    if syntax.keyword(statement, "STATE_RFILE"):
        return statement
    paths = list(map(Path, outputs.growing_files([statement])))
    if not paths:  # they went to /dev/null
        raise PcavarsError(f"{_title(statement)} has kept no file of its bias, so the run cannot be continued")
    if count_rows(paths[0]):
        return statement
    if paths[0].is_file():
        paths[0].unlink()
    return f"{statement} RESTART=NO"


def _from_saved_state(statement: str, statements: Sequence[str]) -> str | None:
    """Read the state of the checkpoint. A bias that has not saved one yet starts as it did at first."""
    for read, written, _ in outputs.state_keywords(statement):
        paths = list(map(Path, syntax.files_written(statement)[written]))
        if _may_be_stale(statement, statements) and not syntax.keyword(statement, read):
            return None
        if all(map(count_rows, paths)):
            names = [_last_state(path) if "STORE_STATES" in syntax.keywords_of(statement) else path for path in paths]
            statement = syntax.with_keyword(statement, read, f"{{{','.join(map(str, names))}}}")
    return statement


def _may_be_stale(statement: str, statements: Sequence[str]) -> bool:
    """Whether a checkpoint can come at a step in which the bias does not update, and so does not save its state."""
    has_stride = parsed(statement).number("STRIDE", 1) > 1
    return has_stride or any(syntax.action_of(line) == "UPDATE_IF" for line in statements)


def _last_state(path: Path) -> Path:
    """Copy the last of the states in a file to one of its own, since OPES cannot read several."""
    _, header, rest = path.read_bytes().rpartition(b"#! FIELDS")
    write_files({(copy := path.with_name(f"bck.last.{path.name}")): header + rest}, force=True)
    return copy


def _from_printed_acceleration(statement: str, statements: Sequence[str]) -> str | None:
    column = f"{syntax.label_of(statement)}.acc"
    tables = outputs.growing_files([line for line in statements if syntax.action_of(line) == "PRINT"])
    for path in map(Path, tables):
        if count_rows(path) and column in header_of(first_lines(path)).names:
            return syntax.with_keyword(statement, "ACCELERATION_RFILE", f"{{{path}}}")
    return None


# For each source of a memory, what rewrites a statement so that it goes on, given all the others; None if it cannot.
_CARRIERS: dict[str, Callable[[str, Sequence[str]], str | None]] = {
    "hills": _from_hills,
    "state": _from_saved_state,
    "own file": _from_own_file,
    "printed acceleration": _from_printed_acceleration,
}


def continuing(statements: Sequence[str]) -> tuple[list[str], list[str]]:
    """Rewrite an input for a run that is told to restart, in the working directory.

    Returns the statements, and a sentence for each thing that cannot go on.
    """
    rewritten, losses = [], []
    for statement in statements:
        if syntax.action_of(statement) == "RESTART":
            continue
        statement = syntax.without_keyword(statement, "RESTART")
        if _starts_from_state(statement) and _may_be_stale(statement, statements):
            losses.append(
                f"{_title(statement)} saves its state only in steps in which it updates, which UPDATE_IF or its STRIDE "
                "limit. So the continued run may lack its latest hills"
            )
        for memory in _memories_of(statement):
            carried = _CARRIERS[memory.source](statement, statements) if memory.source else None
            if carried is not None:
                statement = carried
            elif _matters(memory, statement, statements):
                losses.append(_loss(memory, statement))
        rewritten.append(statement)
    return rewritten, losses


def obstacle_to_continuing(statements: Sequence[str]) -> str | None:
    """Say why a run of this input cannot be continued at all, if it cannot."""
    for statement in statements:
        if _starts_from_state(statement) and outputs.shared_files([statement]):
            return (
                f"this run cannot be continued: {_title(statement)} starts from a grid and has walkers, so PLUMED "
                "would count their hills twice. Start the walkers from HILLS files with RESTART, in place of the grid"
            )
    return None


def _starts_from_state(statement: str) -> bool:
    return any(syntax.keyword(statement, read) for read, _, _ in outputs.state_keywords(statement))


def _title(statement: str) -> str:
    return f"{syntax.action_of(statement)} {syntax.label_of(statement)}".strip()


def keeping_shared_hills(statements: Sequence[str]) -> list[str]:
    """Rewrite an input for a walker that starts again from step 0, and whose fellows have read its hills already."""
    rewritten = []
    for statement in statements:
        if any(Path(name).is_file() for name in outputs.shared_files([statement])):
            statement = syntax.with_keyword(_from_hills(statement, statements), "RESTART", "YES")
        rewritten.append(statement)
    return rewritten


def _memories_of(statement: str) -> Iterator[Memory]:
    action = parsed(statement)
    for memory in action.facts.memories:
        keyword, _, value = memory.keyword.partition("=")
        if not keyword or (action.has(keyword) and value in ("", action.word(keyword))):
            yield memory


def _matters(memory: Memory, statement: str, statements: Sequence[str]) -> bool:
    """Whether the memory acts on the run, or some action takes a component in which it shows."""
    if not memory.components:
        return True
    label = syntax.label_of(statement) or "@0"
    components = [
        f"{label}.{component.format(argument=argument)}"
        for component in memory.components
        for argument in syntax.arguments_of(statement)
    ]
    used = [argument for line in statements for argument in syntax.arguments_of(line)]
    return any(selects(argument, component) for argument in used for component in components)


def _loss(memory: Memory, statement: str) -> str:
    sentence = f"in a continued run {_title(statement)} forgets {memory.what}, and starts anew"
    if "work" in memory.components:
        return f"{sentence}. To each later row, add the last work of each earlier part"
    if memory.source == "printed acceleration":
        return f"{sentence}. It goes on if the action has a label, and the input prints its component acc"
    return sentence
