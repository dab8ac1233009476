"""What the user says of biased runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pcavars.energy.records.description import RunDescription
from pcavars.energy.records.finding import FileCache
from pcavars.energy.records.thermostat import Unit
from pcavars.io.formats.language.action import Action
from pcavars.io.formats.language.plumed_input import named_units
from pcavars.support.arguments import as_paths, as_words
from pcavars.support.errors import PcavarsError, listing, require_positive


@dataclass(frozen=True)
class ReweightingRequest:
    """What the user says of biased runs. It goes before what the runs' own files say.

    Attributes:
        temperature: In K, or kT in natural units.
        columns: Bias columns to add up as they are.
        unit: The unit of the printed energies.
        hills: HILLS files to which no input or log leads.
        inputs: PLUMED inputs or logs: none, one for all tables, or one for each.
        keep: The labels or action names of biases that belong to the system, and so stay in the result.
        walkers: Whether the runs share one bias.
        repeats: Whether each run has a bias of its own.
        files: The cache through which the runs' files are read.
        windows: What a metadata file says of each umbrella window, by the file of the window's table.
    """

    temperature: float | None = None
    columns: Sequence[str] = ()
    unit: Unit | None = None
    hills: Sequence[Path] = ()
    inputs: Sequence[Path] = ()
    keep: Sequence[str] = ()
    walkers: bool = False
    repeats: bool = False
    files: FileCache = field(default_factory=FileCache)
    windows: Mapping[str, RunDescription] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        temperature: float | None,
        columns: Any,
        units: Any,
        hills: Any,
        inputs: Any,
        keep: Any,
        walkers: bool,
        repeats: bool,
    ) -> "ReweightingRequest":
        """Check a user's arguments, as `BiasWeights` documents them, and make a request of them.

        `columns`, `units`, `hills`, `inputs` and `keep` may each be one value or several.
        """
        require_positive(temperature=temperature)
        if walkers and repeats:
            raise PcavarsError(
                "--walkers and --repeats contradict each other: runs share one bias, or each has its own"
            )
        request = cls(
            temperature=temperature,
            unit=_named_unit(as_words(units)),
            hills=[Path(path) for path in as_paths(hills)],
            inputs=[Path(path) for path in as_paths(inputs)],
            columns=as_words(columns),
            keep=as_words(keep),
            walkers=walkers,
            repeats=repeats,
        )
        if len(set(request.columns)) < len(request.columns):
            raise PcavarsError(
                f"--bias-column names a column twice, so it would count twice: {listing(request.columns)}"
            )
        for path in request.inputs:
            request.files.require_description(path)
        return request

    def inputs_for(self, count: int) -> Sequence[Path | None]:
        """Return the input that the user names for each of `count` files; None for each if there is no such input."""
        if len(self.inputs) == count:
            return self.inputs
        if not self.inputs:
            return [None] * count
        if len(self.inputs) == 1:
            return [self.inputs[0]] * count
        raise PcavarsError(f"expected one --input for all files, or one for each of {count}; found {len(self.inputs)}")

    def keeps(self, action: Action) -> bool:
        """Tell whether --keep names this bias, by its label or by the name of its action."""
        return action.label in self.keep or action.name in map(str.upper, self.keep)

    def require_kept(self, actions: Sequence[Action]) -> None:
        """Raise if a word of --keep names none of these biases."""
        known = {action.label for action in actions} | {action.name for action in actions}
        unknown = [word for word in self.keep if word not in known and word.upper() not in known]
        if unknown:
            present = listing(dict.fromkeys(action.handle for action in actions), 20) or "none"
            raise PcavarsError(f"--keep names {listing(unknown)}, and the biases of the run are: {present}")


def _named_unit(names: Sequence[str]) -> Unit | None:
    """Return the unit of energy that the words of --units name, or None if there are no words."""
    if not names:
        return None
    if [name.lower() for name in names] == ["natural"]:
        return Unit.of(None)
    return Unit.of(named_units(names).energy)
