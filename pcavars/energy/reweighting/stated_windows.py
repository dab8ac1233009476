"""Umbrella windows in a table that states its weights.

The errors of MBAR need each frame's energy in every window. So such a table has a column for each restrained CV, and
its header gives each window's restraint.
"""

from collections.abc import Sequence

import numpy as np

from pcavars.energy.records.columns import RESTRAINED_PREFIX
from pcavars.energy.records.potentials import BiasArgument, Frames, Parabola
from pcavars.energy.reweighting import mbar
from pcavars.energy.reweighting.accounts import Window
from pcavars.energy.reweighting.sources import Weighing
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError


def restraint_columns(
    weighing: Weighing, run_numbers: Ints, rows: Ints, run_of_walker: Sequence[int]
) -> tuple[dict[str, Floats], dict[str, str]]:
    """Describe the umbrella windows of a weighing for a table of T frames, which have these rows (T,) of these runs.

    `run_of_walker` has the runs in the order of the table, by which the windows are numbered.

    Returns:
        A column (T,) for each restrained CV, which is NaN where a frame has no row; and the '#! SET' lines. Those are
        `window_N` with the centre, force constant and slope along each CV, in kT, and the CVs' periods. Both are empty
        unless the runs are windows that each have one restraint, on the same CVs.
    """
    if weighing.solution is None or weighing.variations or not _are_plain(weighing.solution.windows):
        return {}, {}
    windows = weighing.solution.windows
    variables = windows[0].potentials[0].variables
    points = np.full((len(rows), len(variables)), np.nan)
    settings = {}
    for number, run in enumerate(run_of_walker):
        window = windows[run]
        (restraint,) = window.potentials
        assert isinstance(restraint, Parabola)
        has_row = (run_numbers == run) & (rows >= 0)
        points[has_row] = Frames(window.frames.table, rows[has_row], window.frames.definitions).points(variables)
        numbers = [
            *restraint.centres,
            *restraint.kappas / window.thermal_energy,
            *restraint.slopes / window.thermal_energy,
        ]
        settings[f"window_{number}"] = ",".join(f"{value:.10g}" for value in numbers)
    settings["window_periods"] = ",".join(f"{variable.period:.10g}" for variable in variables)
    names = [RESTRAINED_PREFIX + variable.name for variable in variables]
    return dict(zip(names, points.T, strict=True)), settings


def _are_plain(windows: mbar.Windows) -> bool:
    """Tell whether each window has one harmonic restraint, all on the same CVs, and no growing bias of its own."""
    variables = set()
    for window in windows:
        if window.masses is not None or len(window.potentials) != 1 or not isinstance(window.potentials[0], Parabola):
            return False
        variables.add(tuple((variable.name, variable.definition) for variable in window.potentials[0].variables))
    return len(variables) == 1


def has_restraints(table: Colvar) -> bool:
    """Tell whether a table has what `restraint_columns` gives."""
    return "window_periods" in table.settings


def restrained_rows(table: Colvar) -> Ints:
    """Return the rows of such a table whose restrained CVs are known."""
    return np.flatnonzero(np.isfinite(table.values[:, table.slots(_restrained_names(table))]).all(axis=1))


def solve_stated(walkers: Sequence[Colvar], rows: Sequence[Ints]) -> tuple[mbar.Solution, list[Floats]]:
    """Solve MBAR on these `rows` of each window's part of such a table. Return the solution and the log weights."""
    windows = []
    for walker, used in zip(walkers, rows, strict=True):
        windows.append(mbar.SampledWindow(Frames(walker, used), [_restraint_of(walker)], thermal_energy=1.0))
    return mbar.solve(mbar.Windows(windows))


def listed_windows(solution: mbar.Solution, thermal_energy: float) -> tuple[Window, ...]:
    """Describe the windows of a solution of `solve_stated` for a result, with energies in the unit of this kT."""
    listed = []
    for number, (window, free) in enumerate(zip(solution.windows, solution.free, strict=True)):
        (restraint,) = window.potentials
        assert isinstance(restraint, Parabola)
        names = [variable.name for variable in restraint.variables]
        centre = dict(zip(names, restraint.centres.tolist(), strict=True))
        kappa = dict(zip(names, (thermal_energy * restraint.kappas).tolist(), strict=True))
        listed.append(
            Window(f"{window.frames.table.file}, walker {number}", centre, kappa, thermal_energy * float(free))
        )
    return tuple(listed)


def _restraint_of(walker: Colvar) -> Parabola:
    """Read from its table's header the restraint, in kT, of the window whose rows these are."""
    names = _restrained_names(walker)
    setting = f"window_{walker.column('walker')[0]:.0f}"
    try:
        periods = [float(word) for word in walker.settings["window_periods"].split(",")]
        centres, kappas, slopes = np.array(walker.settings[setting].split(","), float).reshape(3, len(names))
        variables = [BiasArgument(name, period) for name, period in zip(names, periods, strict=True)]
    except (KeyError, ValueError):
        raise PcavarsError(f"{walker.file}: '#! SET {setting}' is missing or damaged. Write the table again") from None
    return Parabola(variables, centres, kappas, slopes)


def _restrained_names(table: Colvar) -> list[str]:
    """Return the names of a table's columns of restrained CVs."""
    return [name for name in table.names if name.startswith(RESTRAINED_PREFIX)]
