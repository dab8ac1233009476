"""The variables that an input can bias, and the defaults that their training projections give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pcavars.io.formats.language.script import Script
from pcavars.plumed.biases.training import TrainingRange
from pcavars.support.errors import PcavarsError, listing


@dataclass(frozen=True)
class BiasableVariables:
    """The scores of a CV and its residual, with what the training data say about them.

    Attributes:
        labels: The labels of the scores, without a prefix.
        spreads: The range of each score, and of "residual", that the training data describe.
    """

    labels: Sequence[str]
    spreads: Mapping[str, TrainingRange]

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
                script.comment(
                    f"{label}: range {spread.low:.4g} to {spread.high:.4g}, spread inside a basin {spread.basin:.4g}."
                )

    @property
    def _known_labels(self) -> list[str]:
        """All labels that `--on` may name."""
        return [*self.labels, "residual"]

    def _bad_choice(self, expected_count: str, chosen: list[str]) -> PcavarsError:
        """Return the error for an `--on` that names the `chosen` labels; `expected_count` is in words."""
        known = listing(self._known_labels, 12)
        return PcavarsError(f"--on expects {expected_count} of {known}; found {listing(chosen)}")
