"""The package's one error and one warning, and the phrases that their messages share."""

import errno
import inspect
import re
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pcavars.support.foreign_warnings import HARMLESS_MESSAGES

LARGEST_NUMBER = 1e15  # of any setting: larger ones are slips, and overflow later


class PcavarsError(ValueError):
    """Bad input. The message says what was expected, what was found, and the cure."""


class PcavarsWarning(UserWarning):
    """The result stands, but something about the input deserves a look."""


_in_third_party: ContextVar[bool] = ContextVar("in_third_party", default=False)
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)
# The function that rewords a message for whoever called the package; see `callers`.
rewording: ContextVar[Callable[[str], str] | None] = ContextVar("rewording", default=None)


def warn(message: str) -> None:
    """Issue a PcavarsWarning; or, inside `collected_warnings`, add its message to that list."""
    collected = _collector.get()
    if collected is not None:
        collected.append(message)
        return
    reword = rewording.get()
    if reword is not None:
        message = reword(message)
    warnings.warn(message, PcavarsWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """Return the `stacklevel` at which `warn` finds the first line outside this package.

    Python shows a warning once for each line. Charged to a line of ours, it would be hidden in every later call.
    """
    depth = 0  # this function's own frame does not count
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "pcavars":
        frame = frame.f_back
        depth += 1
    return depth


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, in place of issuing them."""
    collected: list[str] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def error_at(file: object, line: int, message: str) -> PcavarsError:
    """Make the error for a fault in a file's `line`, counted from 1."""
    return PcavarsError(f"{file}, line {line}: {message}")


def number_of(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 frame" and "1,200 frames"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def lacks_space(error: OSError) -> bool:
    """Tell whether a write failed on a full disk, a quota, or a limit on the size of files."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def listing(items: Iterable[object], most: int = 6) -> str:
    """List the first `most` items, and say how many more there are, as in "a, b and 3 more"."""
    words = [str(item) for item in items]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def excerpt(text: str, most: int = 40) -> str:
    """Quote a piece of the user's file for a message, cut after `most` characters."""
    if len(text) > most:
        text = text[:most] + "..."
    return repr(text)


def innermost(error: BaseException) -> str:
    """Give the text of the first cause of an error. PLUMED nests the one that says most."""
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return str(error) or type(error).__name__


def require_positive(**values: float | None) -> None:
    """Refuse settings that are zero, negative or not finite. None stands for a default and passes."""
    for name, value in values.items():
        if value is None:
            continue
        if isinstance(value, str):
            raise PcavarsError(f"{name.replace('_', ' ')} must be a number, found the text {value!r}")
        if not 0 < value < float("inf"):
            raise PcavarsError(f"{name.replace('_', ' ')} must be a positive number, found {value}")
        if value > LARGEST_NUMBER:
            raise PcavarsError(f"{name.replace('_', ' ')} may be at most {LARGEST_NUMBER:g}, found {value:g}")


class _MatchesInThirdParty(type):
    """The metaclass by which `_ForeignWarning` matches other libraries' warnings, as long as `third_party` runs."""

    def __subclasscheck__(cls, category: type) -> bool:
        return _in_third_party.get() and not issubclass(category, PcavarsWarning)


class _ForeignWarning(Warning, metaclass=_MatchesInThirdParty):
    """In a filter it stands for other libraries' warnings, but only in a thread that is inside `third_party`.

    So that filter can stay in place. Setting and restoring filters, as catch_warnings does, is not safe in threads.
    """


@contextmanager
def third_party(context: str) -> Iterator[None]:
    """Run another library on the user's input: its harmless warnings are dropped, and its errors become ours.

    `context` starts the message of such an error, as in "cannot read md.xtc".
    """
    if not warnings.filters or warnings.filters[0][2] is not _ForeignWarning:
        warnings.filterwarnings("ignore", HARMLESS_MESSAGES, _ForeignWarning)
    token = _in_third_party.set(True)
    try:
        yield
    except (PcavarsError, MemoryError):
        raise
    except Exception as error:  # parsers raise every kind of exception on a damaged file
        raise PcavarsError(f"{context}: {_first_sentence(error)}") from error
    finally:
        _in_third_party.reset(token)


def _first_sentence(error: Exception) -> str:
    """Return the first sentence of another library's error, on one line and without its full stop."""
    text = " ".join(str(error).split()) or type(error).__name__
    sentence = re.split(r"(?<=\w\w)[.!] +(?=[A-Z])|(?<=['\")])\. +(?=[A-Z])", text, maxsplit=1)[0]
    return textwrap.shorten(sentence, 300, placeholder=" [...]").rstrip(".")
