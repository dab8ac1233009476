"""The first lines of an input: its units, and comments on what it needs and how to run it."""

from pathlib import Path

from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.reference import Reference
from pcavars.io.formats.language.script import Script
from pcavars.io.formats.text import one_line
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.inputs.fingerprint import Fingerprint


def header_lines(
    source: Model | Reference, script: Script, action: str, bias: BiasSettings, restart: bool, run: Fingerprint | None
) -> list[str]:
    """For the finished lines of `script`."""
    header = Script()
    header.comment(f"Written by pcavars: {_described(source)}, and the residual.")
    header.comment(_requirements(script, action, isinstance(source, Model)))
    if script.reads:
        header.comment(f"It reads {', '.join(dict.fromkeys(script.reads))}. {_whereabouts(script.reads)}")
    if projector_of(source).argument_names:
        header.comment("Its arguments must come in the units of the run that the variable was made from.")
    if script.units.line:
        header.comment("Under these UNITS the scores are still the model's own numbers, the same as offline.")
    else:
        header.comment("It is for PLUMED's default UNITS, nm and kJ/mol. For others, write it again with --units.")
    for sentence in (_on_walkers(bias), _on_steering(bias, restart), _on_continuing(bias, restart)):
        if sentence:
            header.comment(sentence)
    header.lines += [] if run is None else [one_line(run)]
    # PLUMED takes these only before any other action.
    setup = [line for line in (script.units.line, "RESTART" if restart else "") if line]
    return setup + header.lines


def _described(source: Model | Reference) -> str:
    if isinstance(source, Reference):
        return f"the projections of {Path(source.name).name}"
    weighted = "mass-weighted " if source.mass_weighted else ""
    plural = "" if source.n_components == 1 else "s"
    return f"{source.n_components} {weighted}{METHODS[source.method].component}{plural}"


def _requirements(script: Script, action: str, is_model: bool) -> str:
    if not script.needs:
        return "It runs on a default build of PLUMED 2.8 or later."
    text = f"For PLUMED 2.8 or later. Beyond a default build it needs: {'; '.join(dict.fromkeys(script.needs))}."
    if action in ("pcavars", "python"):
        first = "" if is_model else ", after 'pcavars convert FILE -o DIR',"
        return f"{text} If something is missing, 'pcavars plumed DIR --action stock'{first} gives the same variable."
    return f"{text} --bias metad does without."


def _whereabouts(paths: list[str]) -> str:
    if all(Path(path).is_absolute() for path in paths):
        return "So it runs from any folder of this machine."
    return "Run it where those paths hold: to run it elsewhere, copy the files with it."


def _on_walkers(bias: BiasSettings) -> str:
    if bias.walkers == "mpi":
        return (
            "Give it to every replica of one MPI job. PLUMED and the engine must both be built with MPI. GROMACS must "
            "be patched: without that, also from 2025 on, its replicas share nothing."
        )
    if bias.walkers and bias.walkers_dir is None:
        return f"One of {bias.walkers} walkers. Run them all in one folder, where they read each other's hills."
    return (
        f"One of {bias.walkers} walkers, which share their hills in {bias.walkers_dir}. It must exist."
        if bias.walkers
        else ""
    )


def _on_steering(bias: BiasSettings, restart: bool) -> str:
    if bias.main != "steer" or restart:
        return ""
    return (
        f"The pull begins at the engine's step {bias.first_step or 0}. If the engine counts on from an equilibration, "
        "as gmx mdrun -cpi does, give that step as --first-step, or else the pull may be over at once."
    )


def _on_continuing(bias: BiasSettings, restart: bool) -> str:
    if restart and bias.main == "steer":
        return "It continues the run in its folder, once. Write it again before each further run."
    if restart:
        return "It continues the run in its folder, and serves for every further run."
    if not bias.kinds:
        return ""
    return (
        "It starts a run. To continue that, use the input that the same command writes with --restart. With this "
        "one, an engine that does not announce a restart (sander, for one) silently starts the bias again."
    )
