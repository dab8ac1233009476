"""The loop of an exploration: run a stretch, look at it, and decide."""

import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.dynamics.exploring.history import INPUT_FILE, History
from pcavars.dynamics.exploring.torsional.inputs import Biasing, cover_input, learnt_input
from pcavars.dynamics.exploring.torsional.judging import Judgement
from pcavars.dynamics.exploring.torsional.learning import Learnt, learn, main_torsions
from pcavars.dynamics.exploring.ledger import Ledger, Round
from pcavars.dynamics.exploring.planning import Step, next_step
from pcavars.dynamics.exploring.results import Exploration, finish
from pcavars.dynamics.exploring.resuming import can_start_again, note_failure, set_aside
from pcavars.dynamics.running.job import Cures, Job
from pcavars.dynamics.running.settings import SystemSettings, derived_seed
from pcavars.dynamics.running.workers import Order, run_side_by_side
from pcavars.energy.surfaces.states import Ranges
from pcavars.io.execution.resources import available_cores
from pcavars.io.topology.topology import Topology
from pcavars.plumed.folder import write_folder
from pcavars.support.errors import PcavarsError, collected_warnings, listing, warn
from pcavars.support.output import write_files

_CURES = {
    "cover": Cures("start again in a new folder", "repeat the command with half the --dt, and this round starts again"),
    "learnt": Cures(
        "start again in a new folder",
        "repeat the command with a larger --sigma, a lower --barrier or half the --dt, and this round starts again",
    ),
}


@dataclass(frozen=True, eq=False)
class Explorer:
    """`lag` is in ps. `command` does the runs in place of OpenMM.

    A Dask `client` places the walkers; without one, `workers` of them run at once. `warned` has the warnings so far.
    """

    system: SystemSettings
    atoms: Topology
    history: History
    biasing: Biasing
    ranges: Ranges | None
    lag: float
    command: str | None
    client: Any
    workers: int | None
    progress: bool
    warned: set[str] = field(default_factory=set)

    def with_current_flags(self, ledger: Ledger) -> Ledger:
        """Read the finished rounds. Write the last anew if it may start again, and this call biases it otherwise."""
        if not ledger.rounds:
            return ledger
        earlier, last = ledger.without_last_round(), ledger.rounds[-1]
        if earlier.rounds:
            self.history.update(earlier)
        if not can_start_again(ledger):
            return ledger
        learnt = None if last.kind == "cover" else self._learnt()
        path = ledger.walker_folder(last.number, 0) / INPUT_FILE
        if path.is_file() and path.read_text(errors="replace") == self._input(learnt):
            return ledger
        return replace(ledger, rounds=(*earlier.rounds, self._written_round(earlier, learnt, last.until)))

    def explore(self, ledger: Ledger, budget: float, goal: float) -> Exploration:
        """Run rounds for at most `budget` ps, or until the errors are down to `goal` kT.

        A stretch is entered in the ledger before it runs, and decisions rest on files alone, so a kill is safe.
        """
        while True:
            judgement = None
            if ledger.rounds:
                self._run_last_round(ledger)
                self.history.update(ledger)
                if ledger.rounds[-1].kind == "learnt":
                    judgement = Judgement(self.history, self.ranges)
            step = next_step(ledger, self.history, judgement, budget, goal)
            if step is None:
                assert judgement is not None
                return finish(ledger, judgement, self.atoms)
            ledger = ledger.with_round(self._round_for(step, ledger))
            last, error = ledger.rounds[-1], judgement.largest_error if judgement else np.inf
            news = f"so far the largest error is {error:.2f} kT" if error < np.inf else "it goes on"
            spent = f"to {ledger.spent() / 1000:.3g} of at most {budget / 1000:g} ns"
            self._say(f"Round {last.number}, {spent}: {news if step.kind == 'more' else last.summary}")

    def _round_for(self, step: Step, ledger: Ledger) -> Round:
        interval = self.history.interval
        time = interval * int(step.time / ledger.walkers / interval + 1e-6)
        if step.kind == "more":
            return replace(ledger.rounds[-1], until=round(ledger.rounds[-1].until + time, 6))
        return self._written_round(ledger, None if step.kind == "cover" else self._learnt(), round(time, 6))

    def _written_round(self, ledger: Ledger, learnt: Learnt | None, until: float) -> Round:
        """Write the files of the round after those of the ledger. It biases what was `learnt`, or else is a cover."""
        number = len(ledger.rounds) + 1
        if (folder := ledger.round_folder(number)).exists():
            self._say(f"Round {number} starts again. What it had is kept in {set_aside(folder)}")
        if learnt is not None:
            with collected_warnings():  # that the folder now holds another variable is the plan
                for place in (folder, ledger.folder):
                    write_folder(learnt.tica, place / "model", action="stock", force=True)
        inputs = [walker / INPUT_FILE for walker in ledger.walker_folders(number)]
        write_files(dict.fromkeys(inputs, self._input(learnt)), force=True)
        if learnt is None:
            return Round(
                number, "cover", until, f"parallel-bias metadynamics on {listing(self.history.torsions.names, 8)}"
            )
        return Round(number, "learnt", until, self._in_words(learnt))

    def _learnt(self) -> Learnt:
        return learn(self.history, self.atoms.universe, max(round(self.lag / self.history.interval), 1))

    def _input(self, learnt: Learnt | None) -> str:
        """Write the input of a round that biases what was `learnt`, or else of a cover."""
        if learnt is None:
            return cover_input(self.history.torsions, self.biasing)
        return learnt_input(self.history.torsions, learnt, self.biasing)

    def _in_words(self, learnt: Learnt) -> str:
        torsions = self.history.torsions
        mains = zip(learnt.components.labels, main_torsions(learnt.tica.model, torsions.names), strict=True)
        alone = [torsions.names[torsions.labels.index(target.labels[0])] for target in learnt.torsions]
        text = " and ".join(f"{label} (mostly {main})" for label, main in mains)
        if alone:
            text += f", and separately on {listing(alone, 8)}"
        return f"{'OPES' if self.biasing.method == 'opes' else 'metadynamics'} on {text}"

    def _run_last_round(self, ledger: Ledger) -> None:
        at_once = min(self.workers or available_cores(), ledger.walkers)
        orders = [Order(self._job(ledger, n, at_once), self.command, Path.cwd()) for n in range(ledger.walkers)]
        try:
            with collected_warnings() as said:
                first = run_side_by_side(orders, at_once, self.client)[0]
        except PcavarsError as error:
            note_failure(ledger, str(error))
            raise
        finally:
            for message in said:
                if message not in self.warned:
                    self.warned.add(message)
                    warn(message)
        note_failure(ledger, None)
        if len(ledger.rounds) == 1 and first.start == 0:
            self._say(f"Each walker runs at {first.ns_a_day:,.1f} ns/day")

    def _job(self, ledger: Ledger, walker: int, at_once: int) -> Job:
        last, is_local = ledger.rounds[-1], self.client is None
        now, before = (ledger.walker_folder(number, walker).absolute() for number in (last.number, last.number - 1))
        return Job(
            self.system,
            now / INPUT_FILE,
            last.until,
            derived_seed(ledger.seed, last.number, walker),
            self.history.interval,
            previous=before / INPUT_FILE if last.number > 1 else None,
            threads=max(available_cores() // at_once, 1) if is_local and at_once > 1 else None,
            progress=self.progress and walker == 0 and is_local and sys.stderr.isatty(),
            cures=_CURES[last.kind],
        )

    def _say(self, text: str) -> None:
        if self.progress:
            print(text, file=sys.stderr)
