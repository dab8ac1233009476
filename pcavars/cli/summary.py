"""What a command prints after it has written a model folder."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pcavars.cli.build_features import feature_lines
from pcavars.cv.diagnostics.tables import component_table, eigenvalue_columns, method_lines, table_lines
from pcavars.cv.diagnostics.verdict import TRY_A_DISCRIMINANT, has_unjoined_states
from pcavars.cv.estimators.base import Results
from pcavars.cv.estimators.common_atoms import first_lines_of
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
    _print_paragraph(feature_lines(model))
    if "core" in model.info:
        print(f"\nFitted on the rigid core: {model.info['core']}.")
    is_one_system = not model.info.get("structure_runs") and len(model.info.get("systems", ())) < 2
    may_lack_transitions = is_one_system and "states" not in model.info
    if scores is not None and may_lack_transitions and has_unjoined_states(scores, model.info["run_lengths"]):
        print(f"\nNo run made a transition between the states. {TRY_A_DISCRIMINANT}.")
    print(f"\nWrote {number_of(model.n_components, 'component')} of {model.space.size} features to {folder}. Next:")
    _print_next_commands(model, folder, trajectory)


def print_data_summary(results: Results, topologies: Sequence[str]) -> None:
    """Print how many runs, files and frames were read, which files were taken as `topologies`, and what was matched."""
    info = results.model.info
    origins = results._origins  # noqa: SLF001
    assert origins is not None
    lengths = info["run_lengths"]
    structure_runs = info.get("structure_runs", [])
    n_runs = len(lengths) - len(structure_runs)
    contents = []
    if structure_runs:
        contents.append(number_of(sum(lengths[run] for run in structure_runs), "structure"))
    if n_runs:
        contents.append(number_of(n_runs, "run"))
    if len(info.get("systems", ())) > 1:
        contents[-1] += f" of {len(info['systems'])} systems"
    files = number_of(len(origins.files), "file")
    line = f"Read {number_of(sum(lengths), 'frame')} from {files}: {' and '.join(contents)}."
    files_by_run = np.split(origins.file_numbers, np.cumsum(lengths)[:-1])
    if any(np.ptp(numbers) for numbers in files_by_run):
        line += " Files that continue each other were joined; --separate keeps them apart."
    print(line)
    if topologies:
        role = "a topology, and not as a frame" if len(topologies) == 1 else "topologies, and not as frames"
        print(f"Took {listing(topologies)} as {role}.")
    for line in [*first_lines_of(info.get("matching", [])), *first_lines_of(info.get("left_out", []))]:
        print(line)
    print()


def _print_paragraph(lines: Sequence[str]) -> None:
    """Print some lines after a blank one; nothing if there are none."""
    if lines:
        print("", *lines, sep="\n")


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
