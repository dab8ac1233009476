"""Compiling with Numba. Importing this module imports Numba, so only compiled modules do."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Function) -> Function:
    """Decorate a function that Python calls. It is compiled on first use, and its code is kept on disk if possible."""
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        cache = _CacheFiles(Path(dispatcher.stats.cache_path), function)
        cache.discard_if_damaged()
    except (RuntimeError, OSError, AttributeError):  # no cache folder is writable, or NUMBA_DISABLE_JIT is set
        return helper(function)
    n_recorded = 0

    @wraps(function)
    def call(*arguments: Any) -> Any:
        """Call the compiled code, and renew the cache's checksum whenever Numba has added to the cache."""
        nonlocal dispatcher, n_recorded
        try:
            return dispatcher(*arguments)
        except OSError:  # from the cache, as on a full disk: compiled code opens no file
            dispatcher = helper(function)
            return dispatcher(*arguments)
        finally:
            if len(dispatcher.signatures) != n_recorded:
                n_recorded = len(dispatcher.signatures)
                cache.record()

    return cast(Function, call)


def helper(function: Function) -> Function:
    """Decorate a function that only compiled functions call. Its code is kept as part of theirs."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Decorate a helper that is small enough that a call would cost more than its body."""
    return cast(Function, numba.njit(inline="always")(function))


class _CacheFiles:
    """Numba's files for one function, and our checksum of them. Numba has none, and would run damaged machine code."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        module = function.__module__.rpartition(".")[2]
        self.folder = folder
        self.name = f"{module}.{function.__qualname__}"
        self.checksum_file = folder / f"{self.name}.sha256"

    def discard_if_damaged(self) -> None:
        """Delete the cached files unless they match the checksum."""
        if not self._is_intact():
            for file in self._files():
                file.unlink(missing_ok=True)

    def record(self) -> None:
        """Store the checksum of the files as they are."""
        with suppress(OSError):  # without a checksum the next process compiles again
            if not self._is_intact():
                self.checksum_file.write_bytes(self._checksum())

    def _is_intact(self) -> bool:
        """Tell whether a checksum is stored, and the files match it."""
        try:
            return self.checksum_file.read_bytes() == self._checksum()
        except OSError:
            return False

    def _checksum(self) -> bytes:
        """Compute one checksum of all the files."""
        return hashlib.sha256(b"".join(file.read_bytes() for file in self._files())).digest()

    def _files(self) -> list[Path]:
        """List Numba's index file and code files for the function."""
        return sorted(self.folder.glob(f"{self.name}-*.nb[ic]"))
