"""Who reads the messages. They are written with the flags of the command line, and reworded for a Python caller."""

import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from pcavars.support.errors import PcavarsError, rewording
from pcavars.support.flags import with_arguments

Signature = ParamSpec("Signature")
Returned = TypeVar("Returned")


@contextmanager
def on_command_line() -> Iterator[None]:
    """Keep the flags in the messages, also in those of the public functions that a command calls."""
    token = rewording.set(lambda message: message)
    try:
        yield
    finally:
        rewording.reset(token)


def names_arguments(
    *settings: Callable[..., Any], unrelated: Collection[str] = ()
) -> Callable[[Callable[Signature, Returned]], Callable[Signature, Returned]]:
    """Decorate a public function or method, so that its errors and warnings name its arguments, and not flags.

    Args:
        settings: Classes such as `BiasWeights`, through which the caller passes further arguments. For a method, the
            arguments of its own class count without being named here.
        unrelated: Arguments that have the name of some flag's argument, but another job.
    """

    def decorate(function: Callable[Signature, Returned]) -> Callable[Signature, Returned]:
        """Wrap the public function."""

        @wraps(function)
        def call(*positional: Signature.args, **keywords: Signature.kwargs) -> Returned:
            if rewording.get() is not None:  # a command, or another public function, is the caller
                return function(*positional, **keywords)

            def reword(message: str) -> str:
                """Replace the flags in a message by this call's arguments."""
                return with_arguments(message, _argument_names(function, positional, settings) - set(unrelated))

            token = rewording.set(reword)
            try:
                return function(*positional, **keywords)
            except PcavarsError as error:
                error.args = (reword(str(error)),)
                raise
            finally:
                rewording.reset(token)

        return call

    return decorate


def _argument_names(
    function: Callable[..., Any], positional: tuple[Any, ...], settings: tuple[Callable[..., Any], ...]
) -> set[str]:
    """Collect the names of the arguments of a function, of its `settings`, and of its class if it is a method.

    `positional` has the values of one call, the first of which is a method's `self`.
    """
    names = set(inspect.signature(function).parameters)
    owners = list(settings)
    if "self" in names and positional:
        owners.append(type(positional[0]))
    for owner in owners:
        names.update(inspect.signature(owner).parameters)
    return names
