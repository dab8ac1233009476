"""The biases of one input: choosing the lines of each."""

from dataclasses import dataclass
from pathlib import Path

from pcavars.io.formats.language.script import Script
from pcavars.plumed.biases.adaptive import add_metad, add_opes, add_pbmetad, biased_labels
from pcavars.plumed.biases.restraints import add_residual_wall, add_window, window_count
from pcavars.plumed.biases.settings import ADAPTIVE, BiasSettings
from pcavars.plumed.biases.steering import add_steering
from pcavars.plumed.biases.variables import BiasableVariables


@dataclass(frozen=True)
class Biaser:
    """Writes the biases that the user asks for into an input that already defines the variables.

    Attributes:
        settings: The biases, and what the user says about them.
        variables: What can be biased, with the training ranges from which defaults come.
    """

    settings: BiasSettings
    variables: BiasableVariables

    @property
    def n_numbered_inputs(self) -> int:
        """How many numbered inputs there are, as windows or as walkers that share files; 0 for a single input."""
        if self.settings.main == "umbrella":
            return window_count(self.settings, self.variables)
        walkers = self.settings.walkers
        if walkers is None or walkers == "mpi":
            return 0
        return int(walkers)

    def warn_of_doubtful_widths(self) -> None:
        """Warn if a default rests on the width of a basin that the training frames do not show."""
        settings = self.settings
        variables = self.variables
        if settings.main in ADAPTIVE and settings.sigma is None:
            variables.warn_of_doubtful_widths(biased_labels(settings, variables), "--sigma")
        elif settings.main == "umbrella" and settings.windows is None:
            variables.warn_of_doubtful_widths([variables.choose_one(settings.on)], "--windows")
        elif settings.main == "steer" and settings.kappa is None:
            variables.warn_of_doubtful_widths([variables.choose_one(settings.on)], "--kappa")

    def add(self, script: Script, member: int, earlier_colvar: Path | None) -> list[str]:
        """Add all biases to `script`, and return the labels of the values worth printing.

        Args:
            script: The input, which defines the variables already.
            member: The number of its window or walker, from 0.
            earlier_colvar: The output of the run that it continues, or None if it starts a run.
        """
        settings = self.settings
        variables = self.variables
        adders = {
            "metad": lambda: add_metad(script, settings, variables, member),
            "pbmetad": lambda: add_pbmetad(script, settings, variables, member),
            "opes": lambda: add_opes(script, settings, variables),
            "opes-explore": lambda: add_opes(script, settings, variables),
            "steer": lambda: add_steering(script, settings, variables, earlier_colvar),
            "umbrella": lambda: add_window(script, settings, variables, member),
            "wall": lambda: add_residual_wall(script, settings, variables),
        }
        printed = []
        for kind in dict.fromkeys(settings.kinds):  # each once, in the user's order
            printed += adders[kind]()
        return printed
