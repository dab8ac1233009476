"""The loop of an exploration: run a stretch, look at it, and decide."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.dynamics.exploring.history import INPUT_FILE
from pcavars.dynamics.exploring.ledger import Ledger, Round, RoundKind
from pcavars.dynamics.exploring.planning import Progress, Step, next_step
from pcavars.dynamics.exploring.recipe import Drive, Plan, StateFinder
from pcavars.dynamics.exploring.results import Exploration, finish
from pcavars.dynamics.exploring.resuming import can_start_again, note_failure, set_aside
from pcavars.dynamics.running.child import Order
from pcavars.dynamics.running.job import Cures, RunJob
from pcavars.dynamics.running.settings import SystemSettings, derived_seed
from pcavars.dynamics.running.workers import run_side_by_side
from pcavars.io.execution.resources import available_cores
from pcavars.io.topology.topology import Topology
from pcavars.plumed.folder import write_folder
from pcavars.support.errors import PcavarsError, collected_warnings, warn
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
    """It runs what the `drive` plans, and judges by what `find_states` gives. `command` stands in for OpenMM.

    A Dask `client` places the walkers; without one, `workers` of them run at once. `warned` has the warnings so far.
    """

    system: SystemSettings
    atoms: Topology
    drive: Drive
    find_states: Callable[[], StateFinder]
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
            self.drive.history.update(earlier)
        if not can_start_again(ledger):
            return ledger
        plan = self.drive.plan(last.kind)
        path = ledger.walker_folder(last.number, 0) / INPUT_FILE
        if path.is_file() and path.read_text(errors="replace") == plan.text:
            return ledger
        return replace(ledger, rounds=(*earlier.rounds, self._written_round(earlier, last.kind, plan, last.until)))

    def explore(self, ledger: Ledger, budget: float, goal: float) -> Exploration:
        """Run rounds for at most `budget` ps, or until the errors are down to `goal` kT.

        A stretch is entered in the ledger before it runs, and decisions rest on files alone, so a kill is safe.
        """
        while True:
            finder = None
            if ledger.rounds:
                self._run_last_round(ledger)
                self.drive.history.update(ledger)
                if ledger.rounds[-1].kind == "learnt":
                    finder = self.find_states()
            findings = None if finder is None else finder.findings
            step = next_step(Progress(ledger, self.drive.cover_time, self.drive.is_stuck, findings), budget, goal)
            if step is None:
                assert finder is not None
                return finish(ledger, self.drive.history, finder, self.atoms)
            ledger = ledger.with_round(self._round_for(step, ledger))
            last, error = ledger.rounds[-1], findings.largest_error if findings else np.inf
            news = f"so far the largest error is {error:.2f} kT" if error < np.inf else "it goes on"
            spent = f"to {ledger.spent() / 1000:.3g} of at most {budget / 1000:g} ns"
            self._say(f"Round {last.number}, {spent}: {news if step.kind == 'more' else last.summary}")

    def _round_for(self, step: Step, ledger: Ledger) -> Round:
        interval = self.drive.history.interval
        time = interval * int(step.time / ledger.walkers / interval + 1e-6)
        if step.kind == "more":
            return replace(ledger.rounds[-1], until=round(ledger.rounds[-1].until + time, 6))
        return self._written_round(ledger, step.kind, self.drive.plan(step.kind), round(time, 6))

    def _written_round(self, ledger: Ledger, kind: RoundKind, plan: Plan, until: float) -> Round:
        """Write the files of the round after those of the ledger."""
        number = len(ledger.rounds) + 1
        if (folder := ledger.round_folder(number)).exists():
            self._say(f"Round {number} starts again. What it had is kept in {set_aside(folder)}")
        if plan.estimator is not None:
            with collected_warnings():  # that the folder now holds another variable is the plan
                for place in (folder, ledger.folder):
                    write_folder(plan.estimator, place / "model", action="stock", force=True)
        write_files({walker / INPUT_FILE: plan.text for walker in ledger.walker_folders(number)}, force=True)
        return Round(number, kind, until, plan.summary)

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
            self._say(f"Each walker runs at {first.ns_per_day:,.1f} ns/day")

    def _job(self, ledger: Ledger, walker: int, at_once: int) -> RunJob:
        last, is_local = ledger.rounds[-1], self.client is None
        now, before = (ledger.walker_folder(number, walker).absolute() for number in (last.number, last.number - 1))
        return RunJob(
            self.system,
            now / INPUT_FILE,
            last.until,
            derived_seed(ledger.seed, last.number, walker),
            self.drive.history.interval,
            previous=before / INPUT_FILE if last.number > 1 else None,
            threads=max(available_cores() // at_once, 1) if is_local and at_once > 1 else None,
            progress=self.progress and walker == 0 and is_local and sys.stderr.isatty(),
            cures=_CURES[last.kind],
        )

    def _say(self, text: str) -> None:
        if self.progress:
            print(text, file=sys.stderr)
