"""The package's one error and one warning."""

import errno
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator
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


def warn(message: str) -> None:
    collected = _collector.get()
    if collected is None:
        warnings.warn(message, PcavarsWarning, stacklevel=3)
    else:
        collected.append(message)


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
    return PcavarsError(f"{file}, line {line}: {message}")


def number_of(count: int, noun: str) -> str:
    """As in "1 frame" and "1,200 frames"."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def lacks_space(error: OSError) -> bool:
    """Whether a write failed on a full disk, a quota, or a limit on the size of files."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def excerpt(text: str, most: int = 40) -> str:
    """A piece of the user's file, quoted and short enough for a message."""
    return repr(text if len(text) <= most else text[:most] + "...")


def innermost(error: BaseException) -> str:
    """Give the text of the first cause of an error. PLUMED nests the one that says most."""
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return str(error) or type(error).__name__


def require_positive(**values: float | None) -> None:
    """Refuse settings that are zero, negative or not finite. None stands for a default and passes."""
    for name, value in values.items():
        if value is not None and not 0 < value < float("inf"):
            raise PcavarsError(f"{name.replace('_', ' ')} must be a positive number, found {value}")
        if value is not None and value > LARGEST_NUMBER:
            raise PcavarsError(f"{name.replace('_', ' ')} may be at most {LARGEST_NUMBER:g}, found {value:g}")


class _Dropping(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _in_third_party.get() and not issubclass(category, PcavarsWarning)


class _ForeignWarning(Warning, metaclass=_Dropping):
    """In a filter it stands for other libraries' warnings, but only in a thread that is inside `third_party`.

    So that filter can stay in place. Setting and restoring filters, as catch_warnings does, is not safe in threads.
    """


@contextmanager
def third_party(context: str) -> Iterator[None]:
    """Run another library on the user's input: its harmless warnings are dropped, and its errors become ours."""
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
    text = " ".join(str(error).split()) or type(error).__name__
    sentence = re.split(r"(?<=\w\w)[.!] +(?=[A-Z])|(?<=['\")])\. +(?=[A-Z])", text, maxsplit=1)[0]
    return textwrap.shorten(sentence, 300, placeholder=" [...]").rstrip(".")
