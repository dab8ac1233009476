"""The loop of an exploration: run a stretch, look at it, and decide."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.dynamics.exploring.ledger import INPUT_FILE, Ledger, Round, RoundKind
from pcavars.dynamics.exploring.planning import ExplorationStatus, NextStep, next_step
from pcavars.dynamics.exploring.recipe import Drive, RoundPlan, StateFinder
from pcavars.dynamics.exploring.results import Exploration, finish
from pcavars.dynamics.exploring.resuming import can_start_again, clear_failure, note_failure, set_aside
from pcavars.dynamics.exploring.verdict import Findings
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
    """Runs the rounds of an exploration, until its errors are small enough or its time is spent.

    Attributes:
        system: The system and its dynamics.
        atoms: The names of its atoms.
        drive: What plans the biases of each round.
        find_states: Makes a StateFinder for the last round of the drive's history.
        command: The user's shell command that does each run, or None for OpenMM.
        client: The Dask client that places the walkers, if any.
        workers: Without a client, the most walkers that run at once; None for one on each core.
        progress: Whether to report on standard error.
        warned: The warnings that have been issued, and are not repeated.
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

    def take_up(self, ledger: Ledger) -> Ledger:
        """Read the finished rounds of a stored exploration, and return the ledger to go on from, without saving it.

        A last round that failed or never began is written anew, if the flags of this call give it another input.
        """
        if not ledger.rounds:
            return ledger
        last = ledger.rounds[-1]
        finished = ledger.without_last_round()
        if finished.rounds:
            self.drive.history.update(finished)
        if not can_start_again(ledger):
            return ledger
        plan = self.drive.plan(last.kind)
        stored_input = ledger.walker_folder(last.number, 0) / INPUT_FILE
        if stored_input.is_file() and stored_input.read_text(errors="replace") == plan.text:
            return ledger
        return finished.with_round(self._write_round(finished, last.kind, plan, last.until))

    def explore(self, ledger: Ledger, budget: float, goal: float) -> Exploration:
        """Run rounds for at most `budget` ps, or until the errors are down to `goal` kT, and write the results.

        A stretch is entered in the ledger before it runs, and decisions rest on files alone, so a kill is safe.
        """
        while True:
            finder = None
            findings = None
            if ledger.rounds:
                self._run_last_round(ledger)
                self.drive.history.update(ledger)
                if ledger.rounds[-1].kind == "learnt":
                    finder = self.find_states()
                    findings = finder.findings
            status = ExplorationStatus(ledger, self.drive.cover_time, self.drive.is_stuck, findings)
            step = next_step(status, budget, goal)
            if step is None:
                assert finder is not None
                return finish(ledger, self.drive.history, finder, self.atoms)
            ledger = ledger.with_round(self._prepare_round(step, ledger))
            ledger.save()
            self._say(_progress_line(ledger, step, findings, budget))

    def _prepare_round(self, step: NextStep, ledger: Ledger) -> Round:
        """Return the round that carries out a step: the last one made longer, or a new one, whose files are written."""
        interval = self.drive.history.interval
        whole_frames = int(step.time / ledger.walkers / interval + 1e-6)
        walker_time = interval * whole_frames
        if step.kind == "more":
            last = ledger.rounds[-1]
            return replace(last, until=round(last.until + walker_time, 6))
        return self._write_round(ledger, step.kind, self.drive.plan(step.kind), round(walker_time, 6))

    def _write_round(self, ledger: Ledger, kind: RoundKind, plan: RoundPlan, until: float) -> Round:
        """Write the inputs and any model of the round after those of the ledger, and return it, to last `until` ps."""
        number = len(ledger.rounds) + 1
        folder = ledger.round_folder(number)
        if folder.exists():
            kept = set_aside(folder)
            self._say(f"Round {number} starts again. What it had is kept in {kept}")
        if plan.estimator is not None:
            with collected_warnings():  # that the folder now holds another variable is the plan
                for parent in (folder, ledger.folder):
                    write_folder(plan.estimator, parent / "model", action="stock", force=True)
        write_files({walker / INPUT_FILE: plan.text for walker in ledger.walker_folders(number)}, force=True)
        return Round(number, kind, until, plan.summary)

    def _run_last_round(self, ledger: Ledger) -> None:
        """Run all walkers of the last round to its end. A failure is recorded in the round's folder, and raised."""
        at_once = min(self.workers or available_cores(), ledger.walkers)
        jobs = [self._walker_job(ledger, walker, at_once) for walker in range(ledger.walkers)]
        orders = [Order(job, self.command, Path.cwd()) for job in jobs]
        try:
            with collected_warnings() as warnings:
                outcomes = run_side_by_side(orders, at_once, self.client)
        except PcavarsError as error:
            note_failure(ledger, str(error))
            raise
        finally:
            for message in warnings:
                if message not in self.warned:
                    self.warned.add(message)
                    warn(message)
        clear_failure(ledger)
        if len(ledger.rounds) == 1 and outcomes[0].start == 0:
            self._say(f"Each walker runs at {outcomes[0].ns_per_day:,.1f} ns/day")

    def _walker_job(self, ledger: Ledger, walker: int, at_once: int) -> RunJob:
        """Return the job of a walker, counted from 0, in the last round, while `at_once` walkers share the cores."""
        last = ledger.rounds[-1]
        is_local = self.client is None
        previous = None
        if last.number > 1:
            previous = ledger.walker_folder(last.number - 1, walker).absolute() / INPUT_FILE
        threads = None
        if is_local and at_once > 1:
            threads = max(available_cores() // at_once, 1)
        return RunJob(
            self.system,
            ledger.walker_folder(last.number, walker).absolute() / INPUT_FILE,
            until=last.until,
            seed=derived_seed(ledger.seed, last.number, walker),
            frame_interval=self.drive.history.interval,
            previous=previous,
            threads=threads,
            progress=self.progress and walker == 0 and is_local and sys.stderr.isatty(),
            cures=_CURES[last.kind],
        )

    def _say(self, text: str) -> None:
        """Print a line on standard error, if progress is to be shown."""
        if self.progress:
            print(text, file=sys.stderr)


def _progress_line(ledger: Ledger, step: NextStep, findings: Findings | None, budget: float) -> str:
    """Return the line that announces a step which the ledger holds already. The `budget` is in ps."""
    last = ledger.rounds[-1]
    if step.kind != "more":
        news = last.summary
    elif findings is not None and findings.largest_error < np.inf:
        news = f"so far the largest error is {findings.largest_error:.2f} kT"
    else:
        news = "it goes on"
    return f"Round {last.number}, to {ledger.time_spent() / 1000:.3g} of at most {budget / 1000:g} ns: {news}"
