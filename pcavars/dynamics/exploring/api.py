"""`explore`: from one structure to its states and their populations."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pcavars.dynamics.exploring.ledger import LOCK_FILE, Ledger, read_ledger, require_own_folder
from pcavars.dynamics.exploring.planning import SHORTEST
from pcavars.dynamics.exploring.results import Exploration
from pcavars.dynamics.exploring.resuming import has_simulated, resumed
from pcavars.dynamics.exploring.rounds import Explorer
from pcavars.dynamics.exploring.subject import Subject, subject_in_openmm, subject_of_command
from pcavars.dynamics.exploring.torsional.choice import Torsions, choose_torsions, stiff_beside
from pcavars.dynamics.exploring.torsional.drive import TorsionDrive
from pcavars.dynamics.exploring.torsional.history import TorsionHistory
from pcavars.dynamics.exploring.torsional.inputs import Biasing
from pcavars.dynamics.exploring.torsional.judging import Judgement
from pcavars.dynamics.running.checkpoint import alone_in
from pcavars.dynamics.running.kernel import has_action
from pcavars.dynamics.running.settings import USUAL_FRICTION, SystemSettings, random_seed, require_seed
from pcavars.energy.surfaces.states import Ranges, as_ranges
from pcavars.io.formats.language.script import short_digest
from pcavars.support.aliases import PathLike
from pcavars.support.arguments import as_words
from pcavars.support.errors import PcavarsError, collected_warnings, listing, require_positive, warn
from pcavars.support.limits import require_counts

_INTERVAL, _INTERVAL_IN_A_BOX = 0.2, 1.0  # ps between frames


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
        cutoff: Of the nonbonded forces, in nm; by default the force field's usual one.
        temperature: In K.
        friction: Of the Langevin thermostat, in 1/ps.
        pressure: In bar; by default the volume is constant.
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
        seed: Of the random numbers; by default a new one is drawn.
        run: A shell command that does each run, in place of OpenMM.
        client: A dask.distributed Client on which the walkers run.
        progress: Show progress on standard error.
    """
    require_positive(ns=ns, lag=lag, sigma=sigma, barrier=barrier, error=error)
    require_counts(walkers=walkers, workers=workers)
    require_seed(seed)
    if 1000 * ns < 3 * SHORTEST * walkers:
        raise PcavarsError(f"expected --ns of at least {3 * SHORTEST * walkers / 1000:g}, found {ns:g}")
    if lag > 1000 * ns / walkers / 6:
        raise PcavarsError(f"a lag of {lag:g} ps is too long for {ns:g} ns. Lower --lag, or raise --ns")
    settings = SystemSettings(
        Path(structure).absolute(),
        _forcefield_files(forcefield),
        None if topology is None else Path(topology).absolute(),
        solvent,
        temperature,
        pressure,
        platform,
        dt,
        equilibration,
        None if system is None else Path(system).absolute(),
        box,
        cutoff,
        friction,
    )
    require_own_folder(folder := Path(folder))
    with collected_warnings() as warnings:
        if run is None:
            subject = subject_in_openmm(settings, is_new=not has_simulated(read_ledger(folder)))
        else:
            subject = subject_of_command(settings)
    for message in warnings:
        warn(message)
    torsions, ranges = choose_torsions(subject.atoms, subject.structure, select, dihedrals), as_ranges(states)
    if ranges:
        _require_torsion_ranges(ranges, torsions)
    interval = _frame_interval(subject, dt)
    stiff = stiff_beside(torsions, subject.atoms, subject.structure)
    history = TorsionHistory(subject.structure, interval, torsions=torsions, stiff=stiff)
    biasing = Biasing(_method(bias, run), temperature, dt, round(interval / dt), sigma, barrier)
    fixed = _fixed_settings(settings, subject, torsions, walkers, run)
    drive = TorsionDrive(history, subject.atoms.universe, biasing, lag)
    explorer = Explorer(
        settings, subject.atoms, drive, lambda: Judgement(history, ranges), run, client, workers, progress
    )
    explorer.warned.update(warnings)

    folder.mkdir(parents=True, exist_ok=True)
    with alone_in(folder / LOCK_FILE, f"the exploration in {folder}"):
        stored = read_ledger(folder)
        if seed is None:
            seed = random_seed() if stored is None else stored.seed
        keeps_interval = stored is None or _frame_interval(subject, stored.settings.get("--dt", dt)) == interval
        ledger = explorer.with_current_flags(resumed(stored, Ledger(folder, fixed, int(seed)), keeps_interval))
        if ledger != stored:
            ledger.save()
        if progress:
            print(f"Simulating {subject.description}", file=sys.stderr)
        return explorer.explore(ledger, 1000 * ns, error)


def _forcefield_files(forcefield: str | Sequence[PathLike]) -> list[str]:
    """Make the user's own files absolute. Other names are those of OpenMM's."""
    names = [os.fspath(name) for name in (as_words(forcefield) if isinstance(forcefield, str) else forcefield)]
    return [os.path.abspath(name) if os.path.isfile(name) else name for name in names]


def _require_torsion_ranges(ranges: Ranges, torsions: Torsions) -> None:
    if unknown := [name for name in ranges.columns if name not in torsions.labels]:
        raise PcavarsError(f"expected states in the columns {listing(torsions.labels, 40)}; found {listing(unknown)}")
    ends = [end for state in ranges.states.values() for span in state.values() for end in span]
    if large := [end for end in ends if 2 * np.pi + 0.1 < abs(end) < np.inf]:
        raise PcavarsError(f"expected the ranges of states in radians, found {large[0]:g}. For 120 degrees write 2.09")


def _frame_interval(subject: Subject, dt: float) -> float:
    """Give the time between frames in ps, a whole number of steps."""
    wanted = _INTERVAL_IN_A_BOX if subject.is_in_box else _INTERVAL
    return round(max(round(wanted / dt), 1) * dt, 9)


def _fixed_settings(
    settings: SystemSettings, subject: Subject, torsions: Torsions, walkers: int, command: str | None
) -> dict[str, Any]:
    """Gather what must stay the same from one call to the next, as JSON would give it back. A default is None."""
    fixed = {f"--{name}": getattr(settings, name) for name in ("solvent", "temperature", "pressure", "dt", "cutoff")}
    fixed["--box"] = None if settings.box is None else [float(edge) for edge in settings.box]
    fixed["--friction"] = None if settings.friction == USUAL_FRICTION else settings.friction
    fixed |= {"--walkers": int(walkers), "--forcefield": [Path(name).name for name in settings.forcefield]}
    fixed |= {"structure": subject.digest, "name": settings.structure.name}
    fixed |= {"set of torsions": torsions.atoms.tolist(), "engine": "OpenMM" if command is None else "command"}
    for name, path in (("topology", settings.topology), ("system", settings.system)):
        fixed[name] = None if path is None else short_digest(path.read_bytes())
    return json.loads(json.dumps(fixed))


def _method(asked: str | None, command: str | None) -> str:
    if asked not in (None, "opes", "metad"):
        raise PcavarsError(f"expected the bias 'opes' or 'metad', found {asked!r}")
    try:
        has_opes = has_action("OPES_METAD")
    except PcavarsError:
        if command is None:
            raise
        return asked or "metad"  # the engine has a PLUMED of its own, which we cannot ask
    if asked == "opes" and not has_opes and command is None:
        raise PcavarsError("this PLUMED lacks the module opes. Leave --bias out, and metadynamics is used")
    return asked or ("opes" if has_opes else "metad")
