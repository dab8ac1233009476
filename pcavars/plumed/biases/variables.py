"""The variables that an input can bias, and the defaults that their training projections give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pcavars.io.formats.language.script import Script
from pcavars.plumed.biases.training import TrainingRange
from pcavars.support.errors import PcavarsError, listing, warn


@dataclass(frozen=True)
class BiasableVariables:
    """The scores of a CV and its residual, with what the training data say about them.

    Attributes:
        labels: The labels of the scores, without a prefix.
        spreads: The range of each score, and of "residual", that the training data describe.
        start: The value of each in the structure from which the run starts, if the user gave one.
    """

    labels: Sequence[str]
    spreads: Mapping[str, TrainingRange]
    start: Mapping[str, float] = field(default_factory=dict)

    def choose(self, on: Sequence[str] | None, default_count: int) -> list[str]:
        """Return the labels to bias: those that `--on` names, or else the first `default_count` scores."""
        chosen = list(on or self.labels[:default_count])
        has_repeats = len(set(chosen)) < len(chosen)
        if has_repeats or not set(chosen) <= set(self._known_labels):
            raise self._bad_choice("one or more", chosen)
        return chosen

    def choose_one(self, on: Sequence[str] | None) -> str:
        """Return the label for a bias on a single variable: the one that `--on` names, or else the first score."""
        chosen = list(on or self.labels[:1])
        if len(chosen) > 1 or chosen[0] not in self._known_labels:
            raise self._bad_choice("one", chosen)
        return chosen[0]

    def spread(self, label: str, flag: str) -> TrainingRange:
        """Return a variable's training range. Without one, raise an error that asks for the setting's `flag`."""
        if label not in self.spreads:
            raise PcavarsError(
                f"there is no training data of {label} to take a default from. Give {flag}, or pass the output of "
                "'pcavars project' as --training"
            )
        return self.spreads[label]

    def widths(self, labels: list[str], given: Sequence[float] | None, share: float) -> list[float]:
        """Return the width of the Gaussians along each of the variables with these `labels`.

        Args:
            labels: The biased variables.
            given: The user's `--sigma`: one width for all variables, or one for each.
            share: If none is given, each width is this share of the variable's spread inside a basin.
        """
        if given is None:
            return [share * self.spread(label, "--sigma").basin for label in labels]
        if len(given) == 1:
            return list(given) * len(labels)
        if len(given) != len(labels):
            raise PcavarsError(f"expected one --sigma for each of {listing(labels)}, found {len(given)}")
        return list(given)

    def describe(self, script: Script, labels: list[str]) -> None:
        """Add a comment to `script` with the training range of each of these variables that has one."""
        for label in labels:
            if label in self.spreads:
                spread = self.spreads[label]
                script.comment(spread.summary(label))
                script.comment(f"That spread is {spread.source.value}.")

    def warn_of_doubtful_widths(self, labels: list[str], flag: str) -> None:
        """Warn if the training frames do not show the basins of any of these variables. `flag` sets the width."""
        spreads = {label: self.spreads[label] for label in labels if label in self.spreads}
        doubtful = {label: spread for label, spread in spreads.items() if spread.source.doubt}
        if not doubtful:
            return
        reasons = "; or ".join(dict.fromkeys(spread.source.doubt for spread in doubtful.values()))
        estimates = listing([f"{spread.basin:.3g}" for spread in doubtful.values()])
        warn(
            f"the training frames do not show how wide a basin of {listing(list(doubtful))} is: {reasons}. The "
            f"default takes {estimates} for it. To do better, give 'pcavars project' an unbiased run and pass its "
            f"output as --training, or set {flag}"
        )

    @property
    def _known_labels(self) -> list[str]:
        """All labels that `--on` may name."""
        return [*self.labels, "residual"]

    def _bad_choice(self, expected_count: str, chosen: list[str]) -> PcavarsError:
        """Return the error for an `--on` that names the `chosen` labels; `expected_count` is in words."""
        known = listing(self._known_labels, 12)
        return PcavarsError(f"--on expects {expected_count} of {known}; found {listing(chosen)}")
