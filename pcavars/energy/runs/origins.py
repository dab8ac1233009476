"""The line of an input that wrote a HILLS or STATE file, and the other biases of that input.

A surface from such a file has every other bias left in, so none of them may matter, unless the user keeps it.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcavars.energy.biases.kind import Bias
from pcavars.energy.biases.static import Spring, Static
from pcavars.energy.biases.types import stated_actions, type_of
from pcavars.energy.hills.deposits import Deposit
from pcavars.energy.records.description import Description
from pcavars.energy.records.finding import Files, Writes
from pcavars.energy.records.scene import ReweightingRequest, Scene
from pcavars.energy.records.thermostat import Unit
from pcavars.io.formats.language.action import Action, is_pattern
from pcavars.io.formats.tables.colvar import Colvar
from pcavars.io.formats.tables.hills import gaussian_kind, hill_variables
from pcavars.support.errors import PcavarsError, listing

_MOST_DISPLACED = 0.02  # of the population, by a bias that stays in the surface unasked


class Origin(NamedTuple):
    """The `action` of a `description` that writes a file; `slot` is the file's place among those of PBMETAD."""

    description: Description
    action: Action
    slot: int


class GaussianFile(NamedTuple):
    """A file of hills or of an OPES state, with the `origins` that may have written it."""

    path: Path
    table: Colvar
    origins: list[Origin]

    @property
    def is_state(self) -> bool:
        return gaussian_kind(self.table.names, self.table.settings) == "state"


def find_source(path: Path, request: ReweightingRequest, named: Path | None) -> GaussianFile:
    """An input that only reads the file, to reweight a trajectory, does not count."""
    files, source = request.files, GaussianFile(path, request.files.table(path), [])
    names = hill_variables(source.table.names)

    def slot(action: Action) -> int:
        return action.arguments.index(names[0]) if action.facts.is_parallel and names[0] in action.arguments else 0

    def writes(action: Action) -> list[str]:
        if action.facts.keeps != ("kernels" if source.is_state else "hills"):
            return []
        if not set(names) <= set(action.arguments) and not any(map(is_pattern, action.arguments)):
            return []
        if source.is_state:
            return [action.word("STATE_WFILE")]
        return action.bias_files[slot(action) :][:1] if action.number("HEIGHT") != 0 else []

    found = [
        candidate
        for candidate in files.describing(path, writes, named, len(source.table.restarts))
        if not candidate.named("READ")
    ]
    if named is not None and not found:
        found = [candidate for candidate in files.all_beside(path, named) if any(map(writes, candidate.actions))]
        if not found:
            raise PcavarsError(
                f"{named} has no bias on {listing(names)} that could write {path}. Name the run's own input"
            )
    if named is None:
        found = _nearest_first(found, path, writes, files)
    origins = []
    for description in found:
        actions = list(filter(writes, description.actions))
        action = next((writer for writer in actions if path.name.startswith(Path(writes(writer)[0]).name)), actions[0])
        origins.append(Origin(description, action, slot(action)))
    factors = source.table.optional("biasf")
    factor = 1.0 if factors is None else max(factors[-1], 1.0)
    return source._replace(
        origins=[origin for origin in origins if origin.action.number("BIASFACTOR", 1) == factor] or origins
    )


def _nearest_first(found: list[Description], path: Path, writes: Writes, files: Files) -> list[Description]:
    """Drop an input one folder up, if one beside the file has such a bias too and does not agree with it."""

    def bias_names(description: Description) -> list[str]:
        return sorted(action.name for action in description.actions if type_of(action))

    beside = [description for description in found if description.file.parent == path.parent]
    if len(beside) == len(found):
        return found
    if beside:
        return [description for description in found if bias_names(description) in map(bias_names, beside)]
    renamed = []
    for description in files.all_beside(path):
        if any(map(writes, description.actions)) and not description.is_replay:
            doubt = f"{description.file} names another file than {path.name}. It is taken to be its input all the same."
            renamed.append(replace(description, doubts=[*description.doubts, doubt]))
    is_named_above = any(description.folder != path.parent for description in found)  # as FILE=sub/HILLS
    return found if is_named_above else renamed or found


def biases_of(
    source: GaussianFile, deposit: Deposit | None, unit: Unit, thermal_energy: float, request: ReweightingRequest
) -> list[Bias]:
    """The file's own bias, and the others of its input."""
    gaussians = "kernels" if source.is_state else "hills"
    usual = source.table.settings.get("action", "OPES_METAD").removesuffix("_state") if source.is_state else "METAD"
    file_writer = source.origins[0].action if source.origins else Action(usual, "", str(source.path), {})
    biases = [Bias(file_writer, getattr(type_of(file_writer), "name", ""), f"its {gaussians} give the surface")]
    # Each part of a run that was continued may have had other biases.
    for description, writer, _ in source.origins[: None if source.table.restarts else 1]:
        scene = Scene(source.table, np.arange(len(source.table.values)), request, description, unit)
        for action in description.actions:
            if action == writer or (type_ := type_of(action)) is None:
                continue
            kind = type_(action, scene)
            if request.keeps(action):
                biases.append(kind.kept())
            elif isinstance(kind, Spring):
                biases.append(kind.read(thermal_energy))
            elif isinstance(kind, Static) and (share := _displaced(kind, deposit, thermal_energy)) <= _MOST_DISPLACED:
                biases.append(kind.kept(f", since it moves only {share:.1%} of the population"))
            else:
                raise kind.refusal(
                    f"acted on the run too, and {gaussians} give the free energy with it left in",
                    "Give the run's COLVAR instead, since reweighting removes every bias",
                )
    return biases


def _displaced(kind: Static, deposit: Deposit | None, thermal_energy: float) -> float:
    """The share of the population that a bias moves: judged at the hills' centres, or else on the run's tables."""
    request, description = kind.scene.request, kind.scene.description
    assert description is not None
    printed = [path for action in description.named("PRINT") for path in kind.scene.places(action.word("FILE"))]
    for path in [None, *printed]:
        with suppress(PcavarsError):
            table = kind.scene.table if path is None else request.files.table(path, keep_repeats=False)
            rows = np.arange(0, len(table.values), len(table.values) // 2000 + 1)
            scene = Scene(table, rows, request, description, kind.scene.unit)
            action = next(
                stated for stated in stated_actions(description, table) if stated.statement == kind.action.statement
            )
            energy = type(kind)(action, scene).read(thermal_energy).energy
            assert energy is not None
            variables = deposit and scene.variables(deposit.hills.names)
            under = deposit.at(scene.frames.points(variables)) if deposit and variables else 0.0 * scene.rows
            logs = np.array([under, under + energy[scene.rows]]) / thermal_energy
            with_it, without = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
            return float(np.abs(with_it - without).sum() / 2)
    return 1.0
