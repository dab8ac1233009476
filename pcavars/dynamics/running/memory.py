"""Rewriting an input so that its actions remember in a continued run what they can, and naming what they forget."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pcavars.dynamics.running import outputs
from pcavars.io.formats.language import plumed_input as syntax
from pcavars.io.formats.language.action import parse_action, selects
from pcavars.io.formats.language.catalogue import Memory
from pcavars.io.formats.tables.colvar import header_of
from pcavars.io.formats.tables.torn_lines import count_rows
from pcavars.io.formats.text import first_lines
from pcavars.support.errors import PcavarsError
from pcavars.support.output import write_files


def continuing(statements: Sequence[str]) -> tuple[list[str], list[str]]:
    """Rewrite a PLUMED input for a run that is told to restart, and prepare its files in the working directory.

    Returns the new statements, and a sentence for each thing that the run will forget.
    """
    rewritten = []
    losses = []
    for statement in statements:
        if syntax.action_of(statement) == "RESTART":
            continue
        statement = syntax.without_keyword(statement, "RESTART")
        if _starts_from_state(statement) and _state_may_be_stale(statement, statements):
            losses.append(
                f"{_title(statement)} saves its state only in steps in which it updates, which UPDATE_IF or its STRIDE "
                "limit. So the continued run may lack its latest hills"
            )
        for memory in _memories_of(statement):
            remembering = _remembering(memory, statement, statements)
            if remembering is not None:
                statement = remembering
            elif _loss_matters(memory, statement, statements):
                losses.append(_loss_in_words(memory, statement))
        rewritten.append(statement)
    return rewritten, losses


def obstacle_to_continuing(statements: Sequence[str]) -> str | None:
    """Return the reason why a run of this PLUMED input cannot be continued at all, or None if it can."""
    for statement in statements:
        if _starts_from_state(statement) and outputs.shared_files([statement]):
            return (
                f"this run cannot be continued: {_title(statement)} starts from a grid and has walkers, so PLUMED "
                "would count their hills twice. Start the walkers from HILLS files with RESTART, in place of the grid"
            )
    return None


def keeping_shared_hills(statements: Sequence[str]) -> list[str]:
    """Rewrite a PLUMED input for a walker that starts again from step 0, so that it keeps the hills it has shared.

    The other walkers have read those already.
    """
    rewritten = []
    for statement in statements:
        if any(Path(name).is_file() for name in outputs.shared_files([statement])):
            _create_walker_files(statement)
            statement = syntax.with_keyword(statement, "RESTART", "YES")
        rewritten.append(statement)
    return rewritten


def _memories_of(statement: str) -> Iterator[Memory]:
    """Yield each thing that the action of a statement remembers from step to step, with the keywords that it has."""
    action = parse_action(statement)
    for memory in action.facts.memories:
        keyword, _, value = memory.keyword.partition("=")
        if not keyword or (action.has(keyword) and value in ("", action.word(keyword))):
            yield memory


def _remembering(memory: Memory, statement: str, statements: Sequence[str]) -> str | None:
    """Return one of the input's statements so changed that its action regains this memory, or None if it cannot."""
    match memory.source:
        case "hills":  # PLUMED reads them itself
            _create_walker_files(statement)
            return statement
        case "state":
            return _reading_saved_state(statement, statements)
        case "own file":
            return _reading_own_file(statement)
        case "printed acceleration":
            return _reading_printed_acceleration(statement, statements)
    return None


def _create_walker_files(statement: str) -> None:
    """Create the missing hills files of the walkers that share a bias. PLUMED wants each, even before its start."""
    for path in outputs.walker_files(statement):
        path.touch()


def _reading_own_file(statement: str) -> str:
    """Return the statement of an OPES bias for a restart, in which it reads its own file of kernels or free energies.

    OPES cannot go on from a file without rows. Such a file is deleted, and the bias gets RESTART=NO.
    """
    if syntax.keyword(statement, "STATE_RFILE"):
        return statement
    names = outputs.growing_files([statement])
    if not names:  # they went to /dev/null
        raise PcavarsError(f"{_title(statement)} has kept no file of its bias, so the run cannot be continued")
    path = Path(names[0])
    if count_rows(path):
        return statement
    if path.is_file():
        path.unlink()
    return f"{statement} RESTART=NO"


def _reading_saved_state(statement: str, statements: Sequence[str]) -> str | None:
    """Return the statement of a bias so changed that it reads the grid or the STATE that it saved at the checkpoint.

    A bias that has saved none yet starts as it did at first. Returns None if its state may be stale, unless it began
    from one. `statements` are those of the whole input.
    """
    keywords = outputs.state_keywords(statement)
    if keywords is None:
        return statement
    read, written, _ = keywords
    if _state_may_be_stale(statement, statements) and not syntax.keyword(statement, read):
        return None
    paths = [Path(name) for name in syntax.files_written(statement)[written]]
    if not all(map(count_rows, paths)):
        return statement
    if "STORE_STATES" in syntax.keywords_of(statement):
        paths = [_copy_last_state(path) for path in paths]
    names = ",".join(map(str, paths))
    return syntax.with_keyword(statement, read, f"{{{names}}}")


def _state_may_be_stale(statement: str, statements: Sequence[str]) -> bool:
    """Return whether a checkpoint can come at a step in which this bias does not update, and so saves no state."""
    has_stride = parse_action(statement).number("STRIDE", 1) > 1
    return has_stride or any(syntax.action_of(line) == "UPDATE_IF" for line in statements)


def _copy_last_state(path: Path) -> Path:
    """Copy the last of the states in a file to a file of its own, and return that. OPES cannot read several."""
    _, header, rest = path.read_bytes().rpartition(b"#! FIELDS")
    copy = path.with_name(f"bck.last.{path.name}")
    write_files({copy: header + rest}, force=True)
    return copy


def _reading_printed_acceleration(statement: str, statements: Sequence[str]) -> str | None:
    """Return a METAD statement that reads its acceleration factor from a printed table, or None if no table has it."""
    column = f"{syntax.label_of(statement)}.acc"
    tables = outputs.growing_files([line for line in statements if syntax.action_of(line) == "PRINT"])
    for path in map(Path, tables):
        if count_rows(path) and column in header_of(first_lines(path)).names:
            return syntax.with_keyword(statement, "ACCELERATION_RFILE", f"{{{path}}}")
    return None


def _starts_from_state(statement: str) -> bool:
    """Return whether a statement is a bias that reads a grid or a STATE when it begins."""
    keywords = outputs.state_keywords(statement)
    return keywords is not None and bool(syntax.keyword(statement, keywords.read))


def _title(statement: str) -> str:
    """Return the action and any label of a statement, as in "METAD m", for a message."""
    return f"{syntax.action_of(statement)} {syntax.label_of(statement)}".strip()


def _loss_matters(memory: Memory, statement: str, statements: Sequence[str]) -> bool:
    """Return whether a memory of this statement acts on the run, or shows in a component that any statement uses."""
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


def _loss_in_words(memory: Memory, statement: str) -> str:
    """Return the warning that the action of a statement loses this memory in a continued run, with any cure."""
    sentence = f"in a continued run {_title(statement)} forgets {memory.what}, and starts anew"
    if "work" in memory.components:
        return f"{sentence}. To each later row, add the last work of each earlier part"
    if memory.source == "printed acceleration":
        return f"{sentence}. It goes on if the action has a label, and the input prints its component acc"
    return sentence
