"""The lines of a steered run, and of its continuation."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.io.formats.language.script import Script, Term, number, numbers
from pcavars.io.formats.tables.colvar import read_colvar
from pcavars.plumed.biases.settings import BiasSettings, Variables
from pcavars.support.errors import PcavarsError, collected_warnings

_STEPS = 500_000
_CENTRE = "steer_centre"


class _Pull(NamedTuple):
    """The `argument` goes from `start` to `end` in `steps`, on a spring of `kappa` in the input's units.

    first_step: the engine's step at which the first run begins.
    """

    argument: str
    start: float
    end: float
    steps: int
    kappa: float
    first_step: int


def add_steering(script: Script, settings: BiasSettings, variables: Variables, colvar: Path | None) -> list[str]:
    """Add the lines, and return the values worth printing. `colvar` is the output of a run to continue."""
    (label,) = variables.chosen(settings.on, 1, only_one=True)
    if settings.range is None:
        spread = variables.spread(label, "--range")
        start, end = spread.start, max(spread.low, spread.high, key=lambda edge: abs(edge - spread.start))
    else:
        start, end = settings.range
    kappa = settings.kappa or settings.thermal_energy / (variables.spread(label, "--kappa").basin / 2) ** 2
    start, end, kappa = (float(f"{value:.6g}") for value in (start, end, script.energy(kappa)))
    pull = _Pull(script.prefix + label, start, end, settings.steps or _STEPS, kappa, settings.first_step or 0)
    script.comment(
        "Steering, by default from the first training frame to the far end of the range, with a KAPPA whose "
        "thermal width is half the spread inside a basin."
    )
    variables.describe(script, [label])
    done = 0 if colvar is None else _steps_done(colvar, script.prefix + _CENTRE, pull)
    action = _add_continuation(script, pull, done) if done else _add_first_pull(script, pull)
    return [f"{action}.bias", f"{action}.work", script.prefix + _CENTRE]


def _add_first_pull(script: Script, pull: _Pull) -> str:
    stages = _stages(
        (pull.first_step, [pull.start], [pull.kappa]), (pull.first_step + pull.steps, [pull.end], [pull.kappa])
    )
    action = script.action("steer", f"MOVINGRESTRAINT ARG={pull.argument} {stages}")
    script.combine(_CENTRE, [Term(f"{action}.{pull.argument}_cntr")])
    return action


def _add_continuation(script: Script, pull: _Pull, done: int) -> str:
    """Some engines go on counting steps and some start at 0 again, so there is a schedule for each."""
    left, rate = max(pull.steps - done, 1), (pull.end - pull.start) / pull.steps
    here = pull.start + rate * done
    script.comment(
        f"It goes on from {here:.6g}, where {done} of its {pull.steps} steps had led. The clock exerts no force: its "
        "centre is the step, and its work is -1 once a run has gone from step 0 to 1. So steer_anew is 1 in an "
        "engine that counts from 0 again, and 0 in one that counts on."
    )
    zero = script.combine("steer_zero", [Term(pull.argument, 0.0)])
    first, final = pull.first_step, pull.first_step + pull.steps
    last = max(final, left, 2)
    ticks = _stages((0, [0], [4]), (1, [1], [0]), (last, [last], [0]))
    clock = script.action("steer_clock", f"MOVINGRESTRAINT ARG={zero} {ticks}")
    step = f"{clock}.{zero}_cntr"
    anew = script.custom("steer_anew", [step, f"{clock}.work"], "step(0.5-x)-y")

    script.comment("One schedule for each kind of engine. The idle one sits on its own centre, and feels no force.")
    new_rate, inputs = (pull.end - here) / left, [pull.argument, anew, step]
    old = script.custom(
        "steer_old", inputs, f"(1-y)*x+y*({number(pull.start)}+({number(rate)})*min(max(z-{first},0),{pull.steps}))"
    )
    new = script.custom("steer_new", inputs, f"y*x+(1-y)*({number(here)}+({number(new_rate)})*min(z,{left}))")
    steps = sorted({0, first, left, final})
    centres = np.interp(steps, [first, final], [pull.start, pull.end]), np.interp(steps, [0, left], [here, pull.end])
    pairs = np.transpose(centres).tolist()
    stages = _stages(*((step, at, [pull.kappa] * 2) for step, at in zip(steps, pairs, strict=True)))
    action = script.action("steer", f"MOVINGRESTRAINT ARG={old},{new} {stages}")
    script.custom(_CENTRE, [anew, f"{action}.{old}_cntr", f"{action}.{new}_cntr"], "(1-x)*y+x*z")
    return action


def _stages(*stages: tuple[int, list[float], list[float]]) -> str:
    """The keywords for each stage's step, centres and force constants."""
    return " ".join(
        f"STEP{n}={step} AT{n}={numbers(centres)} KAPPA{n}={numbers(kappas)}"
        for n, (step, centres, kappas) in enumerate(stages)
    )


def _steps_done(colvar: Path, column: str, pull: _Pull) -> int:
    if not colvar.is_file():
        raise PcavarsError(
            f"steering goes on from the last row of {colvar}, which does not exist. After the earlier run has ended, "
            "write this input into that run's folder with -o"
        )
    with colvar.open("rb") as file:
        if not any(line.endswith(b"\n") and line.partition(b"#")[0].strip() for line in file):
            return 0  # killed before its first row
    with collected_warnings():  # earlier restarts, and a last line cut short, are to be expected here
        table = read_colvar(colvar)
    centres = table.values[:, table.slots([column])[0]]
    with colvar.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        if file.read() != b"\n" and len(centres) > 1:  # a killed job can stop inside a number
            centres = centres[:-1]
    shares = (centres - pull.start) / (pull.end - pull.start)
    if not (-1e-6 <= shares.min() <= shares.max() <= 1 + 1e-6):
        raise PcavarsError(
            f"{colvar}: the centre went from {centres[0]:.6g} to {centres[-1]:.6g}, which is no part of the way from "
            f"{pull.start:.6g} to {pull.end:.6g}. Give the flags of the first run"
        )
    return round(shares[-1] * pull.steps)
