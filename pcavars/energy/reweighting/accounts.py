"""What a result tells of the runs behind it: their biases, their windows, and some of their rows."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from pcavars.energy.biases.kind import Bias
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing, number_of

TRACE_ROWS = 4000  # at most, of each run


class Window(NamedTuple):
    """An umbrella window.

    Attributes:
        file: Its COLVAR file.
        centre: The centre of its restraint on each CV.
        kappa: The force constant on each CV.
        free_energy: Its offset, from MBAR.
    """

    file: str
    centre: dict[str, float]
    kappa: dict[str, float]
    free_energy: float


class ListedBias(NamedTuple):
    """A bias that acted on a run.

    Attributes:
        label: Its label in the input.
        action: PLUMED's action, such as METAD.
        kind: Its type, in words.
        source: The file from which it was read, or how it was inferred.
        rule: How it entered the weights.
    """

    label: str
    action: str
    kind: str
    source: str
    rule: str

    @property
    def sentence(self) -> str:
        """All of this in one line of text."""
        subject = self.action
        if self.label:
            subject = f"{self.label}: {self.action}"
        return f"{subject} ({self.kind}), learnt from {self.source}; {self.rule}"


class Trace(NamedTuple):
    """Some rows of one run, for plots.

    Attributes:
        times: The time of each row.
        values: The CVs, shape (rows, CVs).
        bias: The bias in each row, or the heights of the hills.
        first_used: The time from which the rows count.
    """

    times: Floats
    values: Floats
    bias: Floats | None
    first_used: float

    def __repr__(self) -> str:
        rows, variables = self.values.shape
        return f"<Trace: {number_of(rows, 'row')} of {number_of(variables, 'CV')}, used from time {self.first_used:g}>"


def listed_biases(biases_by_run: Sequence[Sequence[Bias]]) -> tuple[ListedBias, ...]:
    """List the biases of some runs for the user. Those that several runs have alike stand once, with all sources."""
    sources: dict[tuple[str, str, str, str], list[str]] = {}
    for bias in chain.from_iterable(biases_by_run):
        rule = bias.rule
        if bias.weight is not None:
            rule = f"reweighted by {rule}"
        name = bias.action.name
        if name in ("STATIC", ""):
            name = "unknown action"
        sources.setdefault((bias.action.label, name, bias.kind, rule), []).append(bias.action.source)
    return tuple(
        ListedBias(label, name, kind, listing(dict.fromkeys(files), 3), rule)
        for (label, name, kind, rule), files in sources.items()
    )
