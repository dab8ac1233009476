"""The lines of a steered run, and of its continuation."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.language.script import Script, Term, number, numbers
from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.plumed.biases.settings import BiasSettings
from pcavars.plumed.biases.variables import BiasableVariables
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError, collected_warnings

_DEFAULT_STEPS = 500_000
_CENTRE = "steer_centre"  # the label under which the spring's centre is printed
_OVERSHOOT = 1e-6  # the share of the whole way by which a printed centre may lie beyond its ends


class _Pull(NamedTuple):
    """The schedule of a spring whose centre moves at a constant speed.

    Attributes:
        argument: The label of the steered variable, with its prefix.
        start: The first centre.
        end: The last centre.
        steps: How many steps the centre takes from `start` to `end`.
        kappa: The force constant, in the input's units.
        first_step: The engine's step at which the first run begins.
    """

    argument: str
    start: float
    end: float
    steps: int
    kappa: float
    first_step: int

    @property
    def final_step(self) -> int:
        """The step at which the centre reaches its end, in an engine that goes on counting through all runs."""
        return self.first_step + self.steps

    @property
    def speed(self) -> float:
        """How far the centre moves in one step."""
        return (self.end - self.start) / self.steps


class _SpringStage(NamedTuple):
    """One stage of a MOVINGRESTRAINT, which interpolates linearly from each stage to the next.

    Attributes:
        step: The engine's step.
        centres: The centre for each argument at that step.
        kappas: The force constant for each argument at that step.
    """

    step: int
    centres: list[float]
    kappas: list[float]


def add_steering(
    script: Script, settings: BiasSettings, variables: BiasableVariables, earlier_colvar: Path | None
) -> list[str]:
    """Add a moving restraint to `script`, and return the labels of the values worth printing.

    If `earlier_colvar` names the output of a run to continue, the restraint goes on from where that run left it.
    """
    label = variables.choose_one(settings.on)
    pull = _plan_pull(script, settings, variables, label)
    script.comment(describe_pull(settings, variables))
    script.comment("By default KAPPA gives a thermal width of half the spread inside a basin.")
    variables.describe(script, [label])
    centre = script.prefix + _CENTRE
    steps_done = 0
    if earlier_colvar is not None:
        steps_done = _steps_done(earlier_colvar, centre, pull)
    if steps_done:
        restraint = _add_continuation(script, pull, steps_done)
    else:
        restraint = _add_first_pull(script, pull)
    return [f"{restraint}.bias", f"{restraint}.work", centre]


def describe_pull(settings: BiasSettings, variables: BiasableVariables) -> str:
    """Return the sentences that say where the pull starts and ends, and why there."""
    label = variables.choose_one(settings.on)
    start, end = _ends_of_pull(settings, variables, label)
    way = f"The pull takes {label} from {start:.6g}"
    if settings.start is not None:
        return f"{way}, its value in {settings.start}, to {end:.6g}."
    if settings.range is not None:
        return f"{way} to {end:.6g}."
    return (
        f"{way}, its value in the first training frame, to {end:.6g}. If the run starts from another structure, "
        "give that as --from."
    )


def _ends_of_pull(settings: BiasSettings, variables: BiasableVariables, label: str) -> tuple[float, float]:
    """Return the first and the last centre for the variable `label`. By default the last is the range's far end."""
    if settings.range is not None:
        start, end = settings.range
        return start, end
    if settings.start is None:
        start = variables.spread(label, "--range").start
    else:
        start = variables.start[label]
    if settings.to is None:
        spread = variables.spread(label, "--to")
        return start, max(spread.low, spread.high, key=lambda edge: abs(edge - start))
    if _six_digits(settings.to) == _six_digits(start):
        raise PcavarsError(f"the pull starts with {label} at {start:.6g}. Expected --to to be another value")
    return start, settings.to


def _plan_pull(script: Script, settings: BiasSettings, variables: BiasableVariables, label: str) -> _Pull:
    """Return the schedule for steering the variable `label`, from the user's settings and the training data."""
    start, end = _ends_of_pull(settings, variables, label)
    kappa = settings.kappa
    if kappa is None:
        thermal_width = variables.spread(label, "--kappa").basin / 2
        kappa = settings.thermal_energy / thermal_width**2
    return _Pull(
        argument=script.prefix + label,
        start=_six_digits(start),
        end=_six_digits(end),
        steps=settings.steps or _DEFAULT_STEPS,
        kappa=_six_digits(script.energy(kappa)),
        first_step=settings.first_step or 0,
    )


def _six_digits(value: float) -> float:
    """Round a number to six significant digits."""
    return float(f"{value:.6g}")


def _add_first_pull(script: Script, pull: _Pull) -> str:
    """Add the moving restraint of a run that begins the pull, and its centre. Return the restraint's label."""
    stages = [
        _SpringStage(pull.first_step, [pull.start], [pull.kappa]),
        _SpringStage(pull.final_step, [pull.end], [pull.kappa]),
    ]
    restraint = script.action("steer", f"MOVINGRESTRAINT ARG={pull.argument} {_stage_words(stages)}")
    script.combine(_CENTRE, [Term(f"{restraint}.{pull.argument}_cntr")])
    return restraint


def _add_continuation(script: Script, pull: _Pull, steps_done: int) -> str:
    """Add the moving restraint of a run that goes on after `steps_done` steps of the pull. Return its label.

    Some engines go on counting steps and some start at 0 again. So the restraint has two arguments, each with the
    schedule for one kind of engine, and only the one that suits the engine follows the steered variable.
    """
    steps_left = max(pull.steps - steps_done, 1)
    reached = pull.start + pull.speed * steps_done
    rest = pull._replace(start=reached, steps=steps_left, first_step=0)
    script.comment(
        f"It goes on from {reached:.6g}, where {steps_done} of its {pull.steps} steps had led. The clock exerts no "
        "force: its centre is the step, and its work is -1 once a run has gone from step 0 to 1. So steer_anew is 1 "
        "in an engine that counts from 0 again, and 0 in one that counts on."
    )
    current_step, counts_anew = _add_clock(script, pull.argument, last_step=max(pull.final_step, steps_left, 2))

    script.comment("One schedule for each kind of engine. The idle one sits on its own centre, and feels no force.")
    arguments = [pull.argument, counts_anew, current_step]  # x, y and z in the formulas
    old_centre = f"{number(pull.start)}+({number(pull.speed)})*min(max(z-{pull.first_step},0),{pull.steps})"
    new_centre = f"{number(rest.start)}+({number(rest.speed)})*min(z,{rest.steps})"
    old = script.custom("steer_old", arguments, f"(1-y)*x+y*({old_centre})")
    new = script.custom("steer_new", arguments, f"y*x+(1-y)*({new_centre})")
    stages = [
        _SpringStage(step, [_centre_at(pull, step), _centre_at(rest, step)], [pull.kappa, pull.kappa])
        for step in sorted({0, pull.first_step, steps_left, pull.final_step})
    ]
    restraint = script.action("steer", f"MOVINGRESTRAINT ARG={old},{new} {_stage_words(stages)}")
    script.custom(_CENTRE, [counts_anew, f"{restraint}.{old}_cntr", f"{restraint}.{new}_cntr"], "(1-x)*y+x*z")
    return restraint


def _add_clock(script: Script, any_argument: str, last_step: int) -> tuple[str, str]:
    """Add a moving restraint on a constant zero, which exerts no force but shows how the engine counts its steps.

    Args:
        script: The input.
        any_argument: The label of some variable, from which the zero is made.
        last_step: The step up to which the clock runs.

    Returns:
        The labels of two values. The first is the engine's step. The second is 1 if this run began at step 0, and
        otherwise 0.
    """
    zero = script.combine("steer_zero", [Term(any_argument, 0.0)])
    # The spring fades between steps 0 and 1, which does a work of -1. Its centre is always the step.
    stages = [_SpringStage(0, [0], [4]), _SpringStage(1, [1], [0]), _SpringStage(last_step, [last_step], [0])]
    clock = script.action("steer_clock", f"MOVINGRESTRAINT ARG={zero} {_stage_words(stages)}")
    current_step = f"{clock}.{zero}_cntr"
    counts_anew = script.custom("steer_anew", [current_step, f"{clock}.work"], "step(0.5-x)-y")
    return current_step, counts_anew


def _centre_at(pull: _Pull, step: int) -> float:
    """Return the spring's centre at one of the engine's steps. It rests before the pull, and after it."""
    return float(np.interp(step, [pull.first_step, pull.final_step], [pull.start, pull.end]))


def _stage_words(stages: list[_SpringStage]) -> str:
    """Return the keywords STEPn, ATn and KAPPAn of a MOVINGRESTRAINT with these stages."""
    return " ".join(
        f"STEP{n}={stage.step} AT{n}={numbers(stage.centres)} KAPPA{n}={numbers(stage.kappas)}"
        for n, stage in enumerate(stages)
    )


def _steps_done(colvar: Path, column: str, pull: _Pull) -> int:
    """Return how many steps of the pull earlier runs have done, from the last centre in this `column` of `colvar`."""
    if not colvar.is_file():
        raise PcavarsError(
            f"steering goes on from the last row of {colvar}, which does not exist. After the earlier run has ended, "
            "write this input into that run's folder with -o"
        )
    if not _has_whole_row(colvar):
        return 0  # killed before its first row
    centres = _printed_centres(colvar, column)
    progress = (centres - pull.start) / (pull.end - pull.start)
    if not (-_OVERSHOOT <= progress.min() <= progress.max() <= 1 + _OVERSHOOT):
        raise PcavarsError(
            f"{colvar}: the centre went from {centres[0]:.6g} to {centres[-1]:.6g}, which is no part of the way from "
            f"{pull.start:.6g} to {pull.end:.6g}. Give the flags of the first run"
        )
    return round(progress[-1] * pull.steps)


def _has_whole_row(colvar: Path) -> bool:
    """Return whether a COLVAR file has any finished line that is more than a comment."""
    with colvar.open("rb") as file:
        return any(line.endswith(b"\n") and line.partition(b"#")[0].strip() for line in file)


def _printed_centres(colvar: Path, column: str) -> Floats:
    """Read the spring's centres from this `column` of a COLVAR file, without a last row that is unfinished."""
    with collected_warnings():  # earlier restarts, and a last line cut short, are to be expected here
        table = read_colvar(colvar)
    centres = table.values[:, table.slots([column])[0]]
    with colvar.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        is_cut_short = file.read() != b"\n"
    if is_cut_short and len(centres) > 1:  # a killed job can stop inside a number
        return centres[:-1]
    return centres
