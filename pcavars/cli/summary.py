"""What a command prints after it has written a model folder."""

import shlex
from pathlib import Path

import numpy as np

from pcavars.cv.diagnostics.tables import component_table, eigenvalue_columns, method_lines, table_lines
from pcavars.cv.diagnostics.verdict import TRY_A_DISCRIMINANT, has_unjoined_states
from pcavars.cv.estimators.tica import scanned_timescales
from pcavars.cv.model.model import Model
from pcavars.cv.spaces.arguments import Arguments
from pcavars.support.aliases import Floats
from pcavars.support.errors import listing, number_of

_MOST_ROWS = 12


def print_summary(model: Model, folder: Path, trajectory: str = "TRAJECTORY", scores: Floats | None = None) -> None:
    for line in table_lines(component_table(model.labels, eigenvalue_columns(model)), _MOST_ROWS):
        print(line)
    if len(scan := scanned_timescales(model)) > 1:
        print(f"\nimplied timescales ({model.info['time_unit']}) by lag (frames)")
        by_label = {
            label: (row, ".5g") for label, row in zip(model.labels[:6], np.array(list(scan.values())).T, strict=False)
        }
        print("\n".join(table_lines(component_table([str(lag) for lag in scan], by_label), len(scan))))
    if isinstance(model.space, Arguments):
        print(f"\nColumns: {listing(model.space.names, 20)}")
    if "weighing" in model.info:
        print(f"\nWeights: {model.info['weighing']}")
    for line in method_lines(model):
        print(f"\n{line}.")
    if scores is not None and "states" not in model.info and has_unjoined_states(scores, model.info["run_lengths"]):
        print(f"\nNo run made a transition between the states. {TRY_A_DISCRIMINANT}.")
    name = shlex.quote(str(folder))
    has_columns = isinstance(model.space, Arguments)
    include, frames = (" --include YOUR.dat", "TRAJECTORY") if has_columns else ("", shlex.quote(trajectory))
    steps = [
        (f"pcavars report {name}", "plots, and a verdict on the sampling"),
        (f"pcavars plumed {name} --action stock --bias metad{include} -o job/plumed.dat", "for any PLUMED from 2.8 on"),
        (f"pcavars verify {name} {frames} --input job/plumed.dat", "check its values and forces in your PLUMED"),
    ]
    print(f"\nWrote {number_of(model.n_components, 'component')} of {model.space.size} features to {folder}. Next:")
    for command, purpose in steps:
        print(f"  {command}  # {purpose}")
