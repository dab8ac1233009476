"""What must stay the same from one call of a run to the next."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcavars.dynamics.running.checkpoint import INPUT, Checkpoint, file_digest, input_digest, read_checkpoint
from pcavars.dynamics.running.job import RunJob
from pcavars.dynamics.running.settings import USUAL_FRICTION, SystemSettings
from pcavars.dynamics.running.system import Molecules, build_system
from pcavars.io.formats.language.script import short_digest
from pcavars.support.errors import collected_warnings, warn

# The settings that are checksums, whose values would tell a reader nothing.
_DIGESTS = (INPUT, "set of masses and charges", "content of its --system")
# What held for a checkpoint that does not state it. Any other setting that it lacks is not compared.
_UNSTATED = {"--friction": USUAL_FRICTION, "--box": None, "content of its --system": None}


def identity_of(job: RunJob, statements: Sequence[str], molecules: Molecules) -> dict[str, Any]:
    """Return the settings that a continued run must keep, as JSON's types, under the names that messages use."""
    settings = job.system
    return {
        INPUT: input_digest(statements),
        "system": molecules.description,
        "temperature": settings.temperature,
        "time step": settings.dt,
        "time between frames": job.frame_interval,
        "--friction": settings.friction,
        "--box": settings.box_edges,
        "set of masses and charges": _digest_of_masses_and_charges(molecules),
        "content of its --system": file_digest(settings.system),
    }


def _digest_of_masses_and_charges(molecules: Molecules) -> str:
    """Return a short checksum of the masses and of any charges, rounded to three decimals."""
    values = molecules.masses
    charges = molecules.charges
    if charges is not None:
        values = np.concatenate([values, charges])
    rounded = np.round(values, 3) + 0.0  # adding zero turns -0.0 into 0.0
    return short_digest(rounded.tobytes())


def changed_setting(saved: Checkpoint, identity: dict[str, Any], apart_from: Sequence[str]) -> str | None:
    """Describe the first setting in which a checkpoint differs from the `identity` of this call, or return None.

    The settings that are named in `apart_from` are free to differ.
    """
    stored = identity | _UNSTATED | saved.identity
    for name, value in identity.items():
        if stored[name] == value or name in apart_from:
            continue
        if name in _DIGESTS:
            return name
        return f"{name} ({stored[name] or 'none'}, and not {value or 'none'})"
    return None


def system_as_begun(settings: SystemSettings, checkpoints: Sequence[Path]) -> Molecules:
    """Build the system for a run that goes on from the first of these checkpoints that exists, if any.

    A stored run with CHARMM in a GROMACS or Amber topology may have begun with the plain cutoff, and keeps it.
    """
    molecules = build_system(settings)
    path = next(filter(Path.is_file, checkpoints), None)
    if path is None:
        return molecules
    stored_description = read_checkpoint(path).identity.get("system")
    if stored_description in (None, molecules.description) or settings.topology is None or settings.cutoff is not None:
        return molecules
    with collected_warnings():  # they have been issued for the first build
        with_plain_cutoff = build_system(settings, plain_cutoff=True)
    if with_plain_cutoff.description != stored_description:
        return molecules
    warn("this run began with a shorter cutoff than the 1.2 nm that CHARMM force fields need, and goes on with it")
    return with_plain_cutoff
