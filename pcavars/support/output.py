"""Writing results: all files of a result appear together, or none does."""

import os
import signal
import stat
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from pcavars.support.errors import PcavarsError, lacks_space

# Text, pieces of text, bytes, or a function that writes the path it is given.
Content: TypeAlias = str | bytes | Iterable[str] | Callable[[Path], None]

_MAKE_ROOM = "Free space there, check your quota, or write to another disk"


def refuse_overwrite(paths: Iterable[Path], force: bool) -> None:
    """Raise now if these files cannot be written later, or if one exists and `force` is not set."""
    for path in paths:
        if path.is_dir():
            raise PcavarsError(f"{path} is a folder, expected a file name")
        if path.is_file() and not force:
            raise PcavarsError(f"{path} exists. Choose another name, or pass --force to replace it")
        existing = next(parent for parent in path.absolute().parents if parent.exists())
        if not existing.is_dir():
            raise PcavarsError(f"cannot write {path}: {existing} is a file, expected a folder")
        if not (os.access(existing, os.W_OK) or _is_pipe_or_device(path) or path.is_symlink()):
            raise PcavarsError(f"cannot write {path}: the folder {existing} is not writable")


def refuse_replacing_input(outputs: Sequence[Path | None], inputs: Sequence[Any]) -> None:
    """Raise if an output is one of the input files, which even --force must not replace. None stands for no file."""
    for output in outputs:
        if output is None or not output.exists():
            continue
        if any(Path(item).exists() and output.samefile(item) for item in inputs if item):
            raise PcavarsError(f"{output} is also an input. Choose another name for the output")


def write_files(files: Mapping[Path, Content], force: bool) -> None:
    """Write all of these files or none: each under a temporary name beside its target, and then rename them all.

    Missing folders are made. Existing files are replaced only under `force`.
    """
    refuse_overwrite(files, force)
    new_folders: list[Path] = []
    staged: dict[Path, Path] = {}  # the temporary file of each target
    path = None  # the file in hand, which an error names
    try:
        for path, content in files.items():
            if _is_pipe_or_device(path):  # it must not be renamed over
                _write(path, content)
                continue
            target = path.resolve()
            for folder in reversed(target.parents):
                if not folder.exists():
                    folder.mkdir()
                    new_folders.append(folder)
            staged[target] = target.with_name(f".partial-{os.urandom(4).hex()}{path.suffix}")
            _write(staged[target], content)
            _keep_permissions(target, staged[target])
        with uninterrupted():
            for path, temporary in staged.items():
                temporary.replace(path)
    except BaseException as error:
        _remove(staged.values(), new_folders)
        is_only_a_closed_pipe = isinstance(error, BrokenPipeError) and len(files) == 1
        fault = _system_fault(error)
        if fault is None or is_only_a_closed_pipe:
            raise
        message = f"cannot write {path}: {fault.strerror or fault}. Nothing was changed"
        # NumPy and other libraries report a short write without its cause.
        if lacks_space(fault) or fault.errno is None:
            message += f". {_MAKE_ROOM}"
        raise PcavarsError(message) from error


def _is_pipe_or_device(path: Path) -> bool:
    """Tell whether a path exists, and is no ordinary file."""
    return path.exists() and not path.is_file()


def _remove(files: Iterable[Path], folders: Sequence[Path]) -> None:
    """Remove what a failed write has made, as far as possible. Each of the `folders` comes after its parent."""
    for file in files:
        with suppress(OSError):
            file.unlink()
    for folder in reversed(folders):
        with suppress(OSError):
            folder.rmdir()


def _system_fault(error: BaseException) -> OSError | None:
    """Return the error of the operating system that made a write fail, or None if the cause is another."""
    fault: BaseException | None = error
    # `third_party` has wrapped the errors of other libraries' writers.
    if isinstance(error, PcavarsError) and str(error).startswith("cannot write"):
        fault = error.__cause__
    if isinstance(fault, OSError):
        return fault
    return None


@contextmanager
def standard_output() -> Iterator[None]:
    """Turn a full disk into a clear error while printing, since the shell may have sent the output to a file."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        if error.filename or not lacks_space(error):
            raise
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # Python would flush the rest again at its exit
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise PcavarsError(
            f"cannot write the standard output: {error.strerror}, so its file is incomplete. {_MAKE_ROOM}"
        ) from error


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Make a temporary folder, and remove it afterwards with all that it holds."""
    import tempfile

    cure = "Free space there, or set TMPDIR to a folder on another disk"
    try:
        folder = tempfile.TemporaryDirectory(prefix="pcavars-")
    except OSError as error:
        raise PcavarsError(f"cannot make a temporary folder: {error}. {cure}") from error
    with folder as name:
        try:
            yield Path(name)
        except OSError as error:
            if not lacks_space(error):
                raise
            raise PcavarsError(
                f"cannot write a scratch file in {Path(name).parent}: {error.strerror}. {cure}"
            ) from error


def _keep_permissions(earlier: Path, new: Path) -> None:
    """Give a new file the permissions and the group of the `earlier` one that it will replace."""
    with suppress(OSError):  # there is no earlier file, or the file system has no permissions
        status = earlier.stat()
        new.chmod(stat.S_IMODE(status.st_mode))
        if hasattr(os, "chown"):
            os.chown(new, -1, status.st_gid)


def _write(path: Path, content: Content) -> None:
    """Write any kind of content to a file. Text is written as UTF-8."""
    if callable(content):
        content(path)
    elif isinstance(content, bytes):
        path.write_bytes(content)
    else:
        pieces = [content] if isinstance(content, str) else content
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
            file.writelines(pieces)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block has ended, since they would leave old and new files mixed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = {number: signal.signal(number, lambda caught, _: held.append(caught)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
