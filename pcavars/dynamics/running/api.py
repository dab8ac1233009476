"""`run`: molecular dynamics in OpenMM under any PLUMED input."""

import os
from collections.abc import Sequence
from pathlib import Path

from pcavars.dynamics.running.child import Order
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.result import RunResult, result_of
from pcavars.dynamics.running.settings import USUAL_FRICTION, SystemSettings, require_seed
from pcavars.dynamics.running.workers import run_alone
from pcavars.support.aliases import PathLike
from pcavars.support.arguments import as_path, as_words
from pcavars.support.callers import names_arguments
from pcavars.support.errors import require_positive


@names_arguments()
def run(
    structure: PathLike,
    plumed: PathLike,
    ns: float,
    *,
    forcefield: PathLike | Sequence[PathLike] = (),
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
    frame_interval: float = 1.0,
    seed: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> RunResult:
    """Run molecular dynamics in OpenMM under a PLUMED input. Called again with a larger `ns`, it goes on.

    The simulation has a process of its own. So it leaves the caller's working directory and environment alone, several
    threads may each run one, and a crash of PLUMED raises a `PcavarsError`. After a KeyboardInterrupt the run has a
    checkpoint, and the same call continues it.

    Args:
        structure: A PDB or mmCIF file, or the coordinates that go with `topology` or `system`.
        plumed: The PLUMED input file. The run works in its folder, and writes run.xtc and run.chk there.
        ns: The time on the run's clock at which it ends.
        forcefield: OpenMM's force-field files, or CHARMM's parameter files; by default amber99sb.xml and tip3p.xml.
        topology: An Amber, GROMACS or CHARMM topology.
        system: The XML file of a System of OpenMM's, which is simulated as it is.
        solvent: "vacuum", or an implicit solvent such as "gbn2". By default a structure with a box is periodic.
        box: The three edges of a rectangular box in nm, in place of the structure's.
        cutoff: The cutoff of the nonbonded forces, in nm; by default the force field's usual one.
        temperature: The temperature of the Langevin thermostat, in K.
        friction: The friction of that thermostat, in 1/ps.
        pressure: The pressure in bar; by default the volume is constant.
        platform: The name of an OpenMM platform; by default the fastest.
        dt: The time step in ps.
        equilibration: The length of the unbiased run before the clock starts, in ps; 0 skips the minimisation too.
        frame_interval: The time between the frames of run.xtc, in ps.
        seed: The seed of the random numbers; by default a new one is drawn.
        force: Start again in a used folder. The earlier files are kept as bck.N.NAME.
        progress: Describe the system and show progress on standard error.
    """
    require_positive(ns=ns, temperature=temperature)
    # The checkpoint stores some of these numbers as JSON, which takes none of NumPy's.
    settings = SystemSettings(
        as_path(structure, "structure"),
        forcefield=forcefield_names(forcefield),
        topology=_optional_path(topology),
        system=_optional_path(system),
        solvent=solvent,
        box=box,
        cutoff=cutoff,
        temperature=float(temperature),
        friction=float(friction),
        pressure=pressure,
        platform=platform,
        dt=float(dt),
        equilibration=equilibration,
    )
    require_seed(seed)
    if seed is not None:
        seed = int(seed)
    job = RunJob(
        settings, as_path(plumed, "plumed"), 1000 * ns, seed, float(frame_interval), force=force, progress=progress
    )
    outcome = run_alone(Order(job, command=None, home=Path.cwd(), announces=progress))
    return result_of(job, outcome)


def forcefield_names(forcefield: PathLike | Sequence[PathLike]) -> list[str]:
    """Return the names of force-field files that are given as a text with commas, as one path, or as a sequence."""
    if isinstance(forcefield, str):
        return as_words(forcefield)
    if isinstance(forcefield, os.PathLike):
        return [os.fspath(forcefield)]
    return [os.fspath(name) for name in forcefield]


def _optional_path(path: PathLike | None) -> Path | None:
    """Return the path as a Path, and None as it is."""
    if path is None:
        return None
    return Path(path)
