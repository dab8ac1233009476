"""What a command prints after it has written a model folder."""

import shlex
from pathlib import Path

import numpy as np

from pcavars.cv.diagnostics.tables import component_table, eigenvalue_columns, method_lines, table_lines
from pcavars.cv.diagnostics.verdict import TRY_A_DISCRIMINANT, has_unjoined_states
from pcavars.cv.estimators.tica import scanned_timescales
from pcavars.cv.model.model import Model
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing, number_of

_MOST_ROWS = 12
_MOST_SCANNED = 6  # components in the table of timescales


def print_summary(model: Model, folder: Path, trajectory: str = "TRAJECTORY", scores: Floats | None = None) -> None:
    """Print a new model's components, remarks on how it was built, and the commands to run next.

    Args:
        model: The model.
        folder: Where it was written.
        trajectory: A trajectory of it, to name in those commands.
        scores: The scores (T, k) of its training frames, if it has any.
    """
    table = component_table(model.labels, eigenvalue_columns(model))
    print("\n".join(table_lines(table, _MOST_ROWS)))
    _print_scanned_timescales(model)
    if model.space.argument_names:
        print(f"\nColumns: {listing(model.space.argument_names, 20)}")
    if "weighing" in model.info:
        print(f"\nWeights: {model.info['weighing']}")
    for line in method_lines(model):
        print(f"\n{line}.")
    if scores is not None and "states" not in model.info and has_unjoined_states(scores, model.info["run_lengths"]):
        print(f"\nNo run made a transition between the states. {TRY_A_DISCRIMINANT}.")
    print(f"\nWrote {number_of(model.n_components, 'component')} of {model.space.size} features to {folder}. Next:")
    _print_next_commands(model, folder, trajectory)


def _print_scanned_timescales(model: Model) -> None:
    """Print the implied timescales at each lag time, if tICA has scanned several."""
    scan = scanned_timescales(model)
    if len(scan) < 2:
        return
    curves = np.array(list(scan.values())).T
    columns = {label: (curve, ".5g") for label, curve in zip(model.labels[:_MOST_SCANNED], curves, strict=False)}
    table = component_table([str(lag) for lag in scan], columns)
    print(f"\nimplied timescales ({model.info['time_unit']}) by lag (frames)")
    print("\n".join(table_lines(table, len(scan))))


def _print_next_commands(model: Model, folder: Path, trajectory: str) -> None:
    """Print the commands that judge, bias and verify the model in this folder, ready to be pasted into a shell."""
    name = shlex.quote(str(folder))
    include = ""
    frames = shlex.quote(trajectory)
    if model.space.argument_names:  # the user's own input must define the columns, and tables have no atoms
        include = " --include YOUR.dat"
        frames = "TRAJECTORY"
    steps = [
        (f"pcavars report {name}", "plots, and a verdict on the sampling"),
        (f"pcavars plumed {name} --action stock --bias metad{include} -o job/plumed.dat", "for any PLUMED from 2.8 on"),
        (f"pcavars verify {name} {frames} --input job/plumed.dat", "check its values and forces in your PLUMED"),
    ]
    for command, purpose in steps:
        print(f"  {command}  # {purpose}")
