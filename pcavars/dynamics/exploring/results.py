"""What an exploration returns, and the files that it ends with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from pcavars.dynamics.exploring.history import RoundHistory, Seen
from pcavars.dynamics.exploring.ledger import Ledger
from pcavars.dynamics.exploring.recipe import StateFinder
from pcavars.dynamics.exploring.verdict import verdict
from pcavars.dynamics.running.frames import in_chunks, open_frames, write_xtc
from pcavars.energy.surfaces.result import FreeEnergy, State, counts_line, state_table
from pcavars.io.formats.structures.one_structure import pdb_lines
from pcavars.io.formats.tables.colvar import format_colvar
from pcavars.io.snapshots import Snapshots
from pcavars.io.topology.topology import Topology
from pcavars.pages import fes_plots
from pcavars.pages.page import Plot, page
from pcavars.support.aliases import Ints
from pcavars.support.output import Content, write_files
from pcavars.support.units import BOLTZMANN


@dataclass(frozen=True, eq=False)
class Exploration:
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
        """What ``pcavars explore --json`` prints."""
        result = self.free_energy.to_dict()
        for state, population in zip(result["states"], self.populations, strict=True):
            state["population"] = population
        return result | {"ns": self.ns, "rounds": list(self.rounds)}

    def __str__(self) -> str:
        rows = _table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*self.rounds, "", *lines, counts_line(self.free_energy), "", self.verdict])


def finish(ledger: Ledger, history: RoundHistory, finder: StateFinder, topology: Topology) -> Exploration:
    """Write the ensemble, the states' structures and the report."""
    folder, spent = ledger.folder, round(ledger.spent() / 1000, 6)
    seen, labels = history.rounds[-1], np.concatenate(finder.analysis.labels)
    converged, sentences = verdict(finder.findings, spent)
    energy = replace(finder.analysis.result(), converged=converged, verdict=sentences)
    populations = np.bincount(labels + 1, seen.weights, len(energy.states) + 1)[1:]
    rounds = [
        f"Round {entry.number}, {entry.until * ledger.walkers / 1000:g} ns: {entry.summary}" for entry in ledger.rounds
    ]
    result = Exploration(energy, tuple(populations.tolist()), spent, tuple(rounds))
    files: dict[Path, Content] = {
        folder / "ensemble.dat": _ensemble_table(seen, labels),
        folder / "ensemble.xtc": lambda path: write_xtc(path, _frames(history, None), 0, seen.interval, 1),
        folder / "report.html": _page(result, ledger, finder),
    }
    for n, state in enumerate(energy.states):
        if (labels == n).any():
            (frame,) = _frames(history, finder.typical_frame(labels == n))
            box = np.zeros((3, 3)) if frame.boxes is None else frame.boxes[0]
            lines = pdb_lines(topology.table(np.arange(len(topology))), frame.positions[0], box)
            files[folder / "states" / f"{quote(state.name, safe='')}.pdb"] = lines
    write_files(files, force=True)
    for earlier in set(folder.glob("states/?.pdb")) - set(files):
        earlier.unlink()
    return result


def _ensemble_table(seen: Seen, labels: Ints) -> Iterator[str]:
    names = list(seen.sampled.domains)
    times = seen.interval * np.arange(len(labels))
    rows = np.column_stack([times, *map(seen.column, names), seen.weights, labels])
    first = seen.sampled.weighing.runs[0]
    ends = [f"{end}_{name}" for name in names if seen.sampled.domains[name] for end in ("min", "max")]
    settings = {end: first.table.settings[end] for end in ends}
    settings |= {"weights": "weight", "temperature": f"{first.thermostat.thermal_energy / BOLTZMANN:.6g}"}
    return format_colvar(["time", *names, "weight", "state"], [rows], settings=settings)


def _frames(history: RoundHistory, only: int | None) -> Iterator[Snapshots]:
    """Those of the last round that count; or the one with this number among them."""
    seen, start = history.rounds[-1], 0
    for series in seen.sampled.series:
        frames = seen.frames_of(series)
        chosen = frames if only is None else frames[start + np.arange(len(frames)) == only]
        yield from in_chunks(open_frames(seen.trajectories[series.run], history.n_atoms), chosen)
        start += len(frames)


def _table(result: Exploration) -> list[list[str]]:
    shares = (
        f"{100 * share:.3g}%" if np.isfinite(state.free_energy) else "unknown"
        for state, share in zip(result.states, result.populations, strict=True)
    )
    return [
        [row[0], share, *row[1:]]
        for row, share in zip(state_table(result.free_energy), ["population", *shares], strict=True)
    ]


def _page(result: Exploration, ledger: Ledger, finder: StateFinder) -> str:
    energy = result.free_energy
    facts = [(name, text) for name, _, text in (sentence.partition(": ") for sentence in result.rounds)]
    facts += [("Sampling", counts_line(energy)), ("Seed", str(ledger.seed))]
    surface: list[Plot] = [
        (
            "Surface",
            "The surface comes from the last round. Regions that no frame visited are blank.",
            fes_plots.free_energy(energy),
        )
    ]
    if np.isfinite(energy.running[:, 2:]).any():
        text = "Each point uses all frames up to that time. In a converged run the curves level off."
        surface.append(("Running difference", text, fes_plots.running_difference(energy)))
    sections = {"Free-energy surface": surface, **finder.plots()}
    title, sentences = f"The states of {ledger.settings['name']}", energy.verdict.splitlines()
    return page(title, sentences, facts, _table(result), [], sections, is_bad=not energy.converged)
