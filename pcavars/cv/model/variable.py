"""What a Model and a Reference have in common: they can be evaluated on frames."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from pcavars.cv.frames.opening import open_runs_for
from pcavars.cv.spaces.projector import Derivatives, Projector
from pcavars.io.execution.choice import choose_engine
from pcavars.io.snapshots import Snapshots
from pcavars.io.trajectory.sources import ReadOptions
from pcavars.support.aliases import Data, Floats
from pcavars.support.callers import names_arguments

Result = TypeVar("Result")


class LinearCV(ABC):
    """A linear collective variable: what `Model` and `Reference` share."""

    @property
    @abstractmethod
    def _projector(self) -> Projector:
        """The calculation behind `project` and `derivatives`."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns of `project`: the projections, then "residual"."""
        return self._projector.columns

    @property
    def atoms(self) -> Any:
        """The atoms that it analyses or fits.

        They are a structured array with the fields index (from 0), name, resname, resid and chain.
        """
        return self._projector.selection.table

    @names_arguments()
    def project(
        self,
        data: Data,
        *,
        box: Any = None,
        arguments: Data = None,
        frames: slice | Sequence[int] | None = None,
        length_units: Literal["nm", "A"] | None = None,
        match: Literal["auto", "position", "name"] = "auto",
        topology: Any = None,
        format: str | None = None,
        keep_repeats: bool = False,
        separate: bool = False,
        client: Any = None,
    ) -> Floats:
        """Compute the values that PLUMED would print for these frames, after making molecules whole and fitting.

        Args:
            data: A Universe, an AtomGroup, a path, an array, or a list of these with one entry for each run. An array
                holds positions (T, atoms, 3) in nm, of the whole system or of `atoms` alone; or it holds the named
                arguments (T, m).
            box: The box of an array in nm, with shape (3,), (3, 3) or (T, 3, 3).
            arguments: A COLVAR file or an array, for a reference that has both atoms and arguments.
            frames: The frames to use; by default all.
            length_units: The unit of XYZ files, which is Angstrom unless given.
            match: Whether atoms are found in the data by "position" or by "name"; by default as the data allow.
            topology: A file or a Universe for data of another system, whose atoms are then matched by name.
            format: The format of the files, if it is not recognised.
            keep_repeats: Keep the frames whose times a restart repeats.
            separate: Keep files apart that would be joined as the parts of one run.
            client: A dask.distributed Client whose workers read the files.

        Returns:
            An array (T, k + 1) of the k projections and the residual, as `columns` names them.
        """
        options = ReadOptions(
            frames,
            box,
            length_units,
            match,
            topology=topology,
            format=format,
            keep_repeats=keep_repeats,
            separate=separate,
        )
        return np.concatenate(self._evaluate(self._projector.values, data, arguments, options, client))

    @names_arguments()
    def derivatives(
        self,
        data: Data,
        *,
        box: Any = None,
        arguments: Data = None,
        frames: slice | Sequence[int] | None = None,
        length_units: Literal["nm", "A"] | None = None,
        match: Literal["auto", "position", "name"] = "auto",
        topology: Any = None,
        format: str | None = None,
        keep_repeats: bool = False,
        separate: bool = False,
        numerical: bool = False,
    ) -> Derivatives:
        """Compute the values that `project` gives for the same arguments, with their derivatives.

        They are analytic, or central differences if `numerical` is set.
        """
        function = self._projector.numerical_derivatives if numerical else self._projector.derivatives
        options = ReadOptions(
            frames,
            box,
            length_units,
            match,
            topology=topology,
            format=format,
            keep_repeats=keep_repeats,
            separate=separate,
        )
        chunks = self._evaluate(function, data, arguments, options, None)
        return Derivatives(*(np.concatenate(arrays) for arrays in zip(*chunks, strict=True)))

    def _evaluate(
        self, function: Callable[[Snapshots], Result], data: Data, arguments: Data, options: ReadOptions, client: Any
    ) -> list[Result]:
        """Read the user's `data` in chunks of frames, and list what `function` gives for each chunk, in order.

        `arguments` are the tables for a CV that has both atoms and arguments. `client` is a dask Client, or None.
        """
        engine = choose_engine(client)
        runs = open_runs_for(self._projector, data, options, engine, arguments)
        return list(engine.stream(runs, function))


# What the rest of the package needs from a LinearCV. These are functions, so that its members stay the public ones.


def projector_of(variable: LinearCV) -> Projector:
    """Return the calculation behind a Model's or a Reference's `project` and `derivatives`."""
    return variable._projector  # noqa: SLF001


def scalar_names(variable: LinearCV) -> tuple[str, ...]:
    """Name the projections as a PLUMED input does: by a model's own labels, and pc1, ... for a reference's eig-1."""
    return tuple(label.replace("eig-", "pc") for label in projector_of(variable).labels)
