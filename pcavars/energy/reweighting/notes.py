"""What the DataFrame of weighted frames carries beside its numbers, so that `free_energy` can read it rightly."""

from typing import Any

INDEX_NAMES = ("run", "file", "row")
WEIGHT_COLUMN = "weight"
NOTE_KEY = "pcavars"  # in DataFrame.attrs


class TableNote(dict[str, Any]):
    """Facts about a table, in types that JSON can hold; and, until it is stored, the `frames` that it came from.

    The keys are:
        files: The files that the frames were read from.
        columns: The names of the columns that were read from files.
        periodic: The [low, high] of each periodic column.
        temperature: That of the weights in K, or kT under natural units.
        is_measured: Whether that temperature was estimated from the run's output.
        unit: The size in kJ/mol of the unit of the printed energies, or None for natural units.
        combination: As in `Weighing`.
        strata: The numbers of the runs that share a normalisation.
        needs_biases: Whether the errors rest on the biases themselves, as for MBAR, and not on the weights alone.
        has_growing_bias: As in `Weighing`.
        faults: Sentences on what is known against the weights.
    """

    frames: Any = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "TableNote":
        """Return the note itself. pandas copies `attrs` deeply in each operation, and the frames never change."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the facts, as a plain dict."""
        return dict, (dict(self),)
