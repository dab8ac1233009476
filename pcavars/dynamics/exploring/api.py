"""`explore`: from one structure to its states and their populations."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.dynamics.exploring.ledger import LOCK_FILE, Ledger, read_ledger, require_own_folder
from pcavars.dynamics.exploring.planning import SHORTEST_ROUND
from pcavars.dynamics.exploring.results import Exploration
from pcavars.dynamics.exploring.resuming import has_simulated, ledger_to_resume
from pcavars.dynamics.exploring.rounds import Explorer
from pcavars.dynamics.exploring.subject import ExploredSystem, system_for_command, system_for_openmm
from pcavars.dynamics.exploring.torsional.choice import Torsions, choose_torsions, stiff_beside
from pcavars.dynamics.exploring.torsional.drive import TorsionDrive
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.inputs import BiasingSettings
from pcavars.dynamics.exploring.torsional.judging import TorsionStateFinder
from pcavars.dynamics.running.api import forcefield_names
from pcavars.dynamics.running.checkpoint import alone_in, file_digest
from pcavars.dynamics.running.kernel import has_action
from pcavars.dynamics.running.settings import USUAL_FRICTION, SystemSettings, random_seed, require_seed
from pcavars.energy.surfaces.states import Ranges, as_ranges
from pcavars.support.aliases import PathLike
from pcavars.support.callers import names_arguments
from pcavars.support.errors import PcavarsError, collected_warnings, listing, require_positive, warn
from pcavars.support.limits import require_counts

_FRAME_INTERVAL = 0.2  # ps
_FRAME_INTERVAL_IN_A_BOX = 1.0  # ps
_LARGEST_RADIANS = 2 * np.pi + 0.1  # a larger end of a range is taken for degrees


@names_arguments()
def explore(
    structure: PathLike,
    folder: PathLike,
    *,
    ns: float = 10.0,
    forcefield: str | Sequence[PathLike] = (),
    topology: PathLike | None = None,
    system: PathLike | None = None,
    solvent: str | None = None,
    box: Sequence[float] | None = None,
    cutoff: float | None = None,
    temperature: float = 300.0,
    friction: float = USUAL_FRICTION,
    pressure: float | None = None,
    platform: str | None = None,
    dt: float = 0.002,
    equilibration: float = 20.0,
    select: str | None = None,
    dihedrals: Any = None,
    states: Mapping[str, Mapping[str, tuple[float | None, float | None]]] | Sequence[str] | None = None,
    lag: float = 2.0,
    sigma: float | None = None,
    barrier: float | None = None,
    bias: Literal["opes", "metad"] | None = None,
    error: float = 0.2,
    walkers: int = 1,
    workers: int | None = None,
    seed: int | None = None,
    run: str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Exploration:
    """Find the conformational states of a molecule and their populations. Called again, it goes on.

    Args:
        structure: A PDB or mmCIF file, or the coordinates that go with `topology` or `system`.
        folder: Where the rounds and the results are written.
        ns: The most simulated time, of all rounds and walkers together.
        forcefield: OpenMM's force-field files, or CHARMM's parameter files; by default amber99sb.xml and tip3p.xml.
        topology: An Amber, GROMACS or CHARMM topology.
        system: The XML file of a System of OpenMM's, which is simulated as it is.
        solvent: "vacuum", or an implicit solvent such as "gbn2". By default a structure with a box is periodic.
        box: The three edges of a rectangular box in nm, in place of the structure's.
        cutoff: The cutoff of the nonbonded forces, in nm; by default the force field's usual one.
        temperature: The temperature of the Langevin thermostat, in K.
        friction: The friction of that thermostat, in 1/ps.
        pressure: The pressure in bar; by default the volume is constant.
        platform: The name of an OpenMM platform.
        dt: The time step in ps.
        equilibration: The length of the unbiased run before the clock starts, in ps; 0 skips the minimisation too.
        select: An MDAnalysis selection of the atoms whose bonds are turned.
        dihedrals: The torsions, as for `Dihedrals`; by default all rotatable bonds between the selected atoms.
        states: Ranges of the torsions' columns, as for `free_energy`; by default the combinations of their wells.
        lag: The lag time of tICA, in ps.
        sigma: The width of the bias on the tICA components.
        barrier: The BARRIER of OPES on the torsions, in kJ/mol.
        bias: By default OPES, or metadynamics if PLUMED lacks the module opes.
        error: It stops early once every state under 6 kT has at most this error, in kT.
        walkers: The number of independent runs in each round.
        workers: The most walkers that run at once on this machine; by default one for each core.
        seed: The seed of the random numbers; by default a new one is drawn.
        run: A shell command that does each run, in place of OpenMM.
        client: A dask.distributed Client on which the walkers run.
        progress: Show progress on standard error.
    """
    require_positive(ns=ns, lag=lag, sigma=sigma, barrier=barrier, error=error)
    require_counts(walkers=walkers, workers=workers)
    require_seed(seed)
    _require_enough_time(ns, walkers, lag)
    settings = SystemSettings(
        Path(structure).absolute(),
        forcefield=_forcefield_files(forcefield),
        topology=_absolute(topology),
        system=_absolute(system),
        solvent=solvent,
        box=box,
        cutoff=cutoff,
        temperature=temperature,
        friction=friction,
        pressure=pressure,
        platform=platform,
        dt=dt,
        equilibration=equilibration,
    )
    folder = Path(folder)
    require_own_folder(folder)
    explored, warnings = _checked_system(settings, folder, run)

    torsions = choose_torsions(explored.atoms, explored.structure, select, dihedrals)
    ranges = as_ranges(states)
    if ranges:
        _require_torsion_ranges(ranges, torsions)
    interval = _frame_interval(explored, dt)
    stiff = stiff_beside(torsions, explored.atoms, explored.structure)
    history = TorsionHistory(explored.structure, interval, torsions=torsions, stiff=stiff)
    biasing = BiasingSettings(_bias_method(bias, run), temperature, dt, round(interval / dt), sigma, barrier)
    fixed = _fixed_settings(settings, explored, torsions, walkers, run)
    explorer = Explorer(
        settings,
        explored.atoms,
        drive=TorsionDrive(history, explored.atoms.universe, biasing, lag),
        find_states=lambda: TorsionStateFinder(history, ranges),
        command=run,
        client=client,
        workers=workers,
        progress=progress,
        warned=set(warnings),
    )

    folder.mkdir(parents=True, exist_ok=True)
    with alone_in(folder / LOCK_FILE, f"the exploration in {folder}"):
        ledger = _open_ledger(folder, fixed, seed, explored, explorer)
        if progress:
            print(f"Simulating {explored.description}", file=sys.stderr)
        return explorer.explore(ledger, 1000 * ns, error)


def _require_enough_time(ns: float, walkers: int, lag: float) -> None:
    """Raise unless each walker's share of the `ns` holds three shortest rounds, and six times the `lag` in ps."""
    least_ps = 3 * SHORTEST_ROUND * walkers
    if 1000 * ns < least_ps:
        raise PcavarsError(f"expected --ns of at least {least_ps / 1000:g}, found {ns:g}")
    if lag > 1000 * ns / walkers / 6:
        raise PcavarsError(f"a lag of {lag:g} ps is too long for {ns:g} ns. Lower --lag, or raise --ns")


def _absolute(path: PathLike | None) -> Path | None:
    """Return the path made absolute, and None as it is."""
    if path is None:
        return None
    return Path(path).absolute()


def _forcefield_files(forcefield: str | Sequence[PathLike]) -> list[str]:
    """Return the force-field files, with the user's own made absolute. Other names are those of OpenMM's files."""
    files = []
    for name in forcefield_names(forcefield):
        if os.path.isfile(name):
            name = os.path.abspath(name)
        files.append(name)
    return files


def _checked_system(settings: SystemSettings, folder: Path, command: str | None) -> tuple[ExploredSystem, list[str]]:
    """Read and check the system, for OpenMM or for the user's `command`. Return it, and the warnings that it issued."""
    with collected_warnings() as warnings:
        if command is None:
            explored = system_for_openmm(settings, is_new=not has_simulated(read_ledger(folder)))
        else:
            explored = system_for_command(settings)
    for message in warnings:
        warn(message)
    return explored, warnings


def _open_ledger(
    folder: Path, fixed: dict[str, Any], seed: int | None, explored: ExploredSystem, explorer: Explorer
) -> Ledger:
    """Return the ledger that this call goes on from, and save it if it differs from the one in the folder.

    `fixed` has the settings of this call that must not change. Without a `seed`, the stored one or a new one is used.
    """
    stored = read_ledger(folder)
    if seed is None:
        seed = random_seed() if stored is None else stored.seed
    dt = explorer.system.dt
    stored_dt = dt if stored is None else stored.settings.get("--dt", dt)
    keeps_interval = _frame_interval(explored, stored_dt) == _frame_interval(explored, dt)
    asked = Ledger(folder, fixed, int(seed))
    ledger = explorer.take_up(ledger_to_resume(stored, asked, keeps_interval))
    if ledger != stored:
        ledger.save()
    return ledger


def _require_torsion_ranges(ranges: Ranges, torsions: Torsions) -> None:
    """Raise unless the user's states are ranges of the torsions' columns, in radians."""
    unknown = [name for name in ranges.columns if name not in torsions.labels]
    if unknown:
        raise PcavarsError(f"expected states in the columns {listing(torsions.labels, 40)}; found {listing(unknown)}")
    spans = [span for state in ranges.states.values() for span in state.values()]
    too_large = [end for span in spans for end in span if _LARGEST_RADIANS < abs(end) < np.inf]
    if too_large:
        raise PcavarsError(
            f"expected the ranges of states in radians, found {too_large[0]:g}. For 120 degrees write 2.09"
        )


def _frame_interval(explored: ExploredSystem, dt: float) -> float:
    """Return the time between frames in ps: the whole number of steps of `dt` ps that is nearest the usual time."""
    usual = _FRAME_INTERVAL_IN_A_BOX if explored.is_in_box else _FRAME_INTERVAL
    steps = max(round(usual / dt), 1)
    return round(steps * dt, 9)


def _fixed_settings(
    settings: SystemSettings, explored: ExploredSystem, torsions: Torsions, walkers: int, command: str | None
) -> dict[str, Any]:
    """Return what must stay the same from one call to the next, as explore.json gives it back. A default is None."""
    fixed = {
        "--solvent": settings.solvent,
        "--temperature": settings.temperature,
        "--pressure": settings.pressure,
        "--dt": settings.dt,
        "--cutoff": settings.cutoff,
        "--box": settings.box_edges,
        "--friction": settings.unusual_friction,
        "--walkers": int(walkers),
        "--forcefield": [Path(name).name for name in settings.forcefield],
        "structure": explored.digest,
        "name": settings.structure.name,
        "set of torsions": torsions.atoms.tolist(),
        "engine": "OpenMM" if command is None else "command",
        "topology": file_digest(settings.topology),
        "system": file_digest(settings.system),
    }
    return json.loads(json.dumps(fixed))


def _bias_method(asked: str | None, command: str | None) -> str:
    """Return "opes" or "metad": the method that was `asked` for, or else OPES if PLUMED has it.

    `command` is the user's own, if that does the runs. Its engine may have another PLUMED than the one here.
    """
    if asked not in (None, "opes", "metad"):
        raise PcavarsError(f"expected the bias 'opes' or 'metad', found {asked!r}")
    try:
        has_opes = has_action("OPES_METAD")
    except PcavarsError:
        if command is None:
            raise
        has_opes = False  # the engine has a PLUMED of its own, which we cannot ask
    if asked == "opes" and not has_opes and command is None:
        raise PcavarsError("this PLUMED lacks the module opes. Leave --bias out, and metadynamics is used")
    if asked is not None:
        return asked
    return "opes" if has_opes else "metad"
