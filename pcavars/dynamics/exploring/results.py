"""What an exploration returns, and the files that it ends with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np

from pcavars.dynamics.exploring.history import RoundFrames, RoundHistory
from pcavars.dynamics.exploring.ledger import Ledger
from pcavars.dynamics.exploring.recipe import StateFinder
from pcavars.dynamics.exploring.verdict import verdict
from pcavars.dynamics.running.frames import box_or_zeros, in_chunks, open_frames, write_xtc
from pcavars.energy.surfaces.result import FreeEnergy, State, counts_line, state_table
from pcavars.io.formats.structures.one_structure import pdb_lines
from pcavars.io.formats.tables.colvar import format_colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.pages import fes_plots
from pcavars.pages.page import Plot, page
from pcavars.support.aliases import Ints
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import number_of
from pcavars.support.output import Content, write_files
from pcavars.support.units import BOLTZMANN

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Exploration(Displayed):
    """What `explore` found.

    Attributes:
        free_energy: The whole result of the last round.
        populations: The population of each of the `states`, from 0 to 1.
        ns: The simulated time that was used.
        rounds: A sentence about each round.
    """

    free_energy: FreeEnergy
    populations: tuple[float, ...]
    ns: float
    rounds: tuple[str, ...]

    @property
    def states(self) -> tuple[State, ...]:
        """The states, each with its free energy, its error and its torsions in words."""
        return self.free_energy.states

    @property
    def converged(self) -> bool:
        """Whether no sign of poor sampling was found."""
        return self.free_energy.converged

    @property
    def verdict(self) -> str:
        """Sentences that say whether to trust the result, and what to do if not."""
        return self.free_energy.verdict

    def to_dict(self) -> dict[str, Any]:
        """Return what ``pcavars explore --json`` prints."""
        result = self.free_energy.to_dict()
        for state, population in zip(result["states"], self.populations, strict=True):
            state["population"] = population
        return result | {"ns": self.ns, "rounds": list(self.rounds)}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a DataFrame with a row for each state, under the state's name.

        Its columns are `population`, from 0 to 1; `free_energy` and its `error`, in kJ/mol and NaN where unknown; and
        `place`, where the state lies in words.
        """
        import pandas

        columns = {
            "population": list(self.populations),
            "free_energy": [state.free_energy for state in self.states],
            "error": [state.error for state in self.states],
            "place": [state.place for state in self.states],
        }
        return pandas.DataFrame(columns, index=pandas.Index([state.name for state in self.states], name="state"))

    def __str__(self) -> str:
        rows = _population_table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*self.rounds, "", *lines, counts_line(self.free_energy), "", self.verdict])

    def _headline(self) -> str:
        """Say how many states were found in how much time, and whether the result has converged."""
        judgement = "converged" if self.converged else "not converged"
        return f"{number_of(len(self.states), 'state')} in {self.ns:g} ns, {judgement}"

    def _table(self) -> TextTable:
        """Return the table of the states and their populations."""
        return _population_table(self)

    def _notes(self) -> list[str]:
        """Return a line on how much was sampled, and the verdict."""
        return [counts_line(self.free_energy), self.verdict]


def finish(ledger: Ledger, history: RoundHistory, finder: StateFinder, topology: Topology) -> Exploration:
    """Write the last round's ensemble, a structure of each state, and the report; and return the result."""
    folder = ledger.folder
    last_round = history.rounds[-1]
    labels = np.concatenate(finder.analysis.labels)
    result = _exploration_of(ledger, finder, last_round, labels)
    files: dict[Path, Content] = {
        folder / "ensemble.dat": _ensemble_table(last_round, labels),
        folder / "ensemble.xtc": lambda path: write_xtc(path, _ensemble_frames(history), 0, last_round.interval, 1),
        folder / "report.html": _report_page(result, ledger, finder),
    }
    for index, state in enumerate(result.states):
        is_inside = labels == index
        if is_inside.any():
            (frame,) = _ensemble_frames(history, only=finder.typical_frame(is_inside))
            atoms = topology.table(np.arange(len(topology)))
            path = folder / "states" / f"{quote(state.name, safe='')}.pdb"
            files[path] = pdb_lines(atoms, frame.positions[0], box_or_zeros(frame, 0))
    write_files(files, force=True)
    for stale in set(folder.glob("states/?.pdb")) - set(files):  # lettered states that only an earlier call found
        stale.unlink()
    return result


def _exploration_of(ledger: Ledger, finder: StateFinder, last_round: RoundFrames, labels: Ints) -> Exploration:
    """Gather the states, their populations and the verdict. `labels` (T,) has the state of each frame, or -1."""
    spent_ns = round(ledger.time_spent() / 1000, 6)
    converged, sentences = verdict(finder.findings, spent_ns)
    energy = replace(finder.analysis.result(), converged=converged, verdict=sentences)
    populations = np.bincount(labels + 1, last_round.weights, len(energy.states) + 1)[1:]
    rounds = [
        f"Round {entry.number}, {entry.until * ledger.walkers / 1000:g} ns: {entry.summary}" for entry in ledger.rounds
    ]
    return Exploration(energy, tuple(populations.tolist()), spent_ns, tuple(rounds))


def _ensemble_table(round_frames: RoundFrames, labels: Ints) -> Iterator[str]:
    """Return the text of ensemble.dat: a COLVAR with each frame's columns, its weight, and its state among `labels`."""
    domains = round_frames.sampled.domains
    times = round_frames.interval * np.arange(len(labels))
    columns = [round_frames.column(name) for name in domains]
    rows = np.column_stack([times, *columns, round_frames.weights, labels])

    first_run = round_frames.sampled.weighing.runs[0]
    settings = {}
    for name, domain in domains.items():
        if domain:  # the column is periodic
            for key in (f"min_{name}", f"max_{name}"):
                settings[key] = first_run.table.settings[key]
    settings["weights"] = "weight"
    settings["temperature"] = f"{first_run.thermostat.thermal_energy / BOLTZMANN:.6g}"
    return format_colvar(["time", *domains, "weight", "state"], [rows], settings=settings)


def _ensemble_frames(history: RoundHistory, only: int | None = None) -> Iterator[Snapshots]:
    """Yield in chunks the last round's frames that have a weight, or `only` the one with this index among them."""
    last_round = history.rounds[-1]
    start = 0
    for series in last_round.sampled.series:
        frames = last_round.frame_numbers(series)
        indices = start + np.arange(len(frames))
        start += len(frames)
        if only is not None:
            frames = frames[indices == only]
        yield from in_chunks(open_frames(last_round.trajectories[series.run], history.n_atoms), frames)


def _population_table(result: Exploration) -> list[list[str]]:
    """Return the table of states as rows of text, titles first, with the populations in per cent after the names."""
    titles, *rows = state_table(result.free_energy)
    table = [[titles[0], "population", *titles[1:]]]
    for row, state, population in zip(rows, result.states, result.populations, strict=True):
        share = f"{100 * population:.3g}%" if np.isfinite(state.free_energy) else "unknown"
        table.append([row[0], share, *row[1:]])
    return table


def _report_page(result: Exploration, ledger: Ledger, finder: StateFinder) -> str:
    """Return the HTML of report.html: the verdict, the rounds, the table of states, and the plots."""
    energy = result.free_energy
    facts = []
    for sentence in result.rounds:
        round_name, _, biases = sentence.partition(": ")
        facts.append((round_name, biases))
    facts.append(("Sampling", counts_line(energy)))
    facts.append(("Seed", str(ledger.seed)))

    caption = "The surface comes from the last round. Regions that no frame visited are blank."
    surface_plots = [Plot("Surface", caption, fes_plots.free_energy(energy))]
    has_differences = np.isfinite(energy.running[:, 2:]).any()  # beside the time and the first state
    if has_differences:
        caption = "Each point uses all frames up to that time. In a converged run the curves level off."
        surface_plots.append(Plot("Running difference", caption, fes_plots.running_difference(energy)))
    sections = {"Free-energy surface": surface_plots, **finder.plots()}
    title = f"The states of {ledger.settings['name']}"
    sentences = energy.verdict.splitlines()
    return page(title, sentences, facts, _population_table(result), [], sections, is_bad=not energy.converged)
