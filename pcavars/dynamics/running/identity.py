"""What must stay the same from one call of a run to the next."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.dynamics.running.checkpoint import INPUT, Checkpoint, input_digest, read_checkpoint
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.settings import USUAL_FRICTION, SystemSettings
from pcavars.dynamics.running.system import Molecules, build_system
from pcavars.io.formats.language.script import short_digest
from pcavars.support.errors import collected_warnings, warn

_DIGESTS = (INPUT, "set of masses and charges", "content of its --system")
# What held for a checkpoint that does not state it. Any other setting that it lacks is not compared.
_UNSTATED = {"--friction": USUAL_FRICTION, "--box": None, "content of its --system": None}


def identity_of(job: RunJob, statements: Sequence[str], molecules: Molecules) -> dict[str, Any]:
    """Gather the settings, as JSON's types, under the names by which messages call them."""
    settings = job.system
    charges = molecules.charges
    properties = np.round([*molecules.masses, *(() if charges is None else charges)], 3) + 0.0
    return {
        INPUT: input_digest(statements),
        "system": molecules.description,
        "temperature": settings.temperature,
        "time step": settings.dt,
        "time between frames": job.frame_interval,
        "--friction": settings.friction,
        "--box": None if settings.box is None else [float(edge) for edge in settings.box],
        "set of masses and charges": short_digest(properties.tobytes()),
        "content of its --system": settings.system and short_digest(settings.system.read_bytes()),
    }


def changed_setting(saved: Checkpoint, identity: dict[str, Any], apart_from: Sequence[str]) -> str | None:
    """Describe the first setting in which a checkpoint differs from this call."""
    stated = identity | _UNSTATED | saved.identity
    for name, value in identity.items():
        if stated[name] != value and name not in apart_from:
            return name if name in _DIGESTS else f"{name} ({stated[name] or 'none'}, and not {value or 'none'})"
    return None


def system_as_begun(settings: SystemSettings, checkpoints: Sequence[Path]) -> Molecules:
    """Build the system for a run that goes on from the first of these checkpoints that exists, if any.

    A stored run with CHARMM in a GROMACS or Amber topology may have begun with the plain cutoff, and keeps it.
    """
    molecules = build_system(settings)
    path = next(filter(Path.is_file, checkpoints), None)
    begun = path and read_checkpoint(path).identity.get("system")
    if begun in (None, molecules.description) or settings.topology is None or settings.cutoff is not None:
        return molecules
    with collected_warnings():
        plain = build_system(settings, plain_cutoff=True)
    if plain.description != begun:
        return molecules
    warn("this run began with a shorter cutoff than the 1.2 nm that CHARMM force fields need, and goes on with it")
    return plain
