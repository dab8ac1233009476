"""The first lines of an input: its units, and comments on what it needs and how to run it."""

from pathlib import Path

from pcavars.cv.model.fingerprint import Fingerprint
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.reference import Reference
from pcavars.io.formats.language.script import Script
from pcavars.io.formats.text import one_line
from pcavars.plumed.biases.settings import BiasSettings


def header_lines(
    source: Model | Reference,
    script: Script,
    action: str,
    bias: BiasSettings,
    restart: bool,
    fingerprint: Fingerprint | None,
) -> list[str]:
    """Return the first lines of an input: UNITS and RESTART where they are due, and then comments for its user.

    Args:
        source: The CV that the input computes.
        script: The input's other lines, all finished.
        action: What computes the CV, as `--action` names it.
        bias: The input's biases.
        restart: Whether it continues a run.
        fingerprint: The run's fingerprint, or None without a bias.
    """
    setup = []  # PLUMED takes these only before any other action
    if script.units.line:
        setup.append(script.units.line)
    if restart:
        setup.append("RESTART")

    header = Script()
    header.comment(f"Written by pcavars: {_describe_scores(source)}, and the residual.")
    header.comment(_requirements_note(script, action, isinstance(source, Model)))
    if script.reads:
        header.comment(_files_note(script.reads))
    if projector_of(source).argument_names:
        header.comment("Its arguments must come in the units of the run that the variable was made from.")
    if script.units.line:
        header.comment("Under these UNITS the scores are still the model's own numbers, the same as offline.")
    else:
        header.comment("It is for PLUMED's default UNITS, nm and kJ/mol. For others, write it again with --units.")
    if bias.walkers:
        header.comment(_walkers_note(bias))
    if bias.main == "steer" and not restart:
        header.comment(_first_step_note(bias))
    if bias.kinds or restart:
        header.comment(_restart_note(bias, restart))
    if fingerprint is not None:
        header.lines.append(one_line(fingerprint))
    return setup + header.lines


def _describe_scores(source: Model | Reference) -> str:
    """Return a few words for the scores of a CV, such as "2 mass-weighted principal components"."""
    if isinstance(source, Reference):
        return f"the projections of {Path(source.name).name}"
    noun = METHODS[source.method].component
    if source.mass_weighted:
        noun = f"mass-weighted {noun}"
    if source.n_components != 1:
        noun += "s"
    return f"{source.n_components} {noun}"


def _requirements_note(script: Script, action: str, is_model: bool) -> str:
    """Return the sentences on what PLUMED must have to run `script`, and on how to do without that.

    `action` is the `--action` of the input. `is_model` is False for a CV that comes from a reference file.
    """
    if not script.needs:
        return "It runs on a default build of PLUMED 2.8 or later."
    needs = f"For PLUMED 2.8 or later. Beyond a default build it needs: {'; '.join(dict.fromkeys(script.needs))}."
    if action not in ("pcavars", "python"):
        return f"{needs} --bias metad does without."
    command = "'pcavars plumed DIR --action stock'"
    if not is_model:
        command += ", after 'pcavars convert FILE -o DIR',"
    return f"{needs} If something is missing, {command} gives the same variable."


def _files_note(paths: list[str]) -> str:
    """Return the sentences that name the files that an input reads, and say from where it can therefore run."""
    reads = f"It reads {', '.join(dict.fromkeys(paths))}."
    if all(Path(path).is_absolute() for path in paths):
        return f"{reads} So it runs from any folder of this machine."
    return f"{reads} Run it where those paths hold: to run it elsewhere, copy the files with it."


def _walkers_note(bias: BiasSettings) -> str:
    """Return the sentences on how to run the input of a bias that several walkers share."""
    if bias.walkers == "mpi":
        return (
            "Give it to every replica of one MPI job. PLUMED and the engine must both be built with MPI. GROMACS must "
            "be patched: without that, also from 2025 on, its replicas share nothing."
        )
    if bias.walkers_dir is None:
        return f"One of {bias.walkers} walkers. Run them all in one folder, where they read each other's hills."
    return f"One of {bias.walkers} walkers, which share their hills in {bias.walkers_dir}. It must exist."


def _first_step_note(bias: BiasSettings) -> str:
    """Return the sentences on the step at which steering begins."""
    return (
        f"The pull begins at the engine's step {bias.first_step or 0}. If the engine counts on from an equilibration, "
        "as gmx mdrun -cpi does, give that step as --first-step, or else the pull may be over at once."
    )


def _restart_note(bias: BiasSettings, restart: bool) -> str:
    """Return the sentences on whether an input starts or continues a run, and on how to go on after it."""
    if not restart:
        return (
            "It starts a run. To continue that, use the input that the same command writes with --restart. With this "
            "one, an engine that does not announce a restart (sander, for one) silently starts the bias again."
        )
    if bias.main == "steer":
        return "It continues the run in its folder, once. Write it again before each further run."
    return "It continues the run in its folder, and serves for every further run."
