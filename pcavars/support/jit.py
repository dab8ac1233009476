"""Compiling with Numba. Importing this module imports Numba, so only compiled modules do."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **extra: bool) -> Function:
    """Compile on first call, without the GIL, and keep the code on disk where a cache folder can be written."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, **extra}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        return cast(Function, numba.njit(**options)(function))


def leaf(function: Function) -> Function:
    """Compile a function that allocates nothing, without the atomic reference counts that would slow its loops."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A helper of compiled functions, small enough that a call would cost more than its body."""
    return cast(Function, numba.njit(inline="always")(function))
