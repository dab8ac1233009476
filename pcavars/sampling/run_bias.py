"""The biases of one run, as its COLVAR file and the files beside it show them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from pcavars.core.timeline import as_index
from pcavars.formats import plumed_input as syntax
from pcavars.formats.colvar import Colvar
from pcavars.formats.hills import Hills
from pcavars.formats.text import is_number
from pcavars.sampling import hill_weights, shapes
from pcavars.sampling.columns import (
    OPES_COMPONENTS,
    bias_components,
    energy_columns,
    energy_unit,
    labels_without_energy,
)
from pcavars.sampling.companions import Companions
from pcavars.support.aliases import Floats, Ints
from pcavars.support.errors import PcavarsError, listing, warn
from pcavars.support.units import BOLTZMANN

_SAME_TEMPERATURE = 0.02  # hills on a grid give it to about 1%


class Term(NamedTuple):
    """One bias, for every row, in the file's unit: as `applied`, and what of it enters the `weight`.

    rule: how that was found, in words. parabola: of a restraint. sharing: what walkers under this bias have in common.
    """

    label: str
    kind: Literal["fixed", "adaptive"]
    applied: Floats
    weight: Floats
    rule: str
    parabola: shapes.Parabola | None = None
    sharing: object = None


@dataclass(frozen=True)
class BiasRequest:
    """`columns` to add up as they are, in place of each bias once. `energy_unit` in kJ/mol, if the user names it."""

    temperature: float
    columns: Sequence[str] = ()
    energy_unit: float | None = None
    companions: Companions = field(default_factory=Companions)


class RunBias:
    """`rows` are those in use. Bad input is refused on construction."""

    def __init__(self, table: Colvar, rows: Ints, request: BiasRequest) -> None:
        self.table, self.rows, self.request = table, rows, request
        self.statements = _with_printed_labels(request.companions.statements(table), table.names)
        self.stated_unit = self._unit()
        self.unit = self.stated_unit or 1.0
        self.thermal_energy = BOLTZMANN * request.temperature / self.unit
        groups = bias_components(table.names)
        if request.columns:
            self.terms = [self._named(name, groups) for name in dict.fromkeys(request.columns)]
        else:
            self.terms = _each_once([self._term(label, components) for label, components in groups.items()], rows)
            if request.companions.named and not self.is_adaptive:
                self.terms.append(self._of_hills_alone())
            self._refuse_unprinted()
        self._refuse_other_temperature()

    @property
    def is_adaptive(self) -> bool:
        return any(term.kind == "adaptive" for term in self.terms)

    @property
    def rule(self) -> str:
        unit = "" if self.unit == 1 else f", in units of {self.unit:g} kJ/mol"
        unit = ", taken to be in kJ/mol" if self.stated_unit is None else unit
        return " + ".join(term.rule for term in self.terms) + unit

    def total(self, rows: Ints, terms: Sequence[Term] | None = None) -> Floats:
        """The bias that enters the weights of these rows, in kT."""
        parts = (term.weight[as_index(rows)] for term in (self.terms if terms is None else terms))
        return sum(parts, np.zeros(len(rows))) / self.thermal_energy

    @cached_property
    def hills(self) -> list[Hills]:
        return self.request.companions.hills(self.table)

    def _unit(self) -> float | None:
        of_input = syntax.units_of(self.statements).energy if self.statements else None
        claims = {
            "--units": self.request.energy_unit,
            "its energy_unit column": energy_unit(self.table),
            "its input": of_input,
        }
        known = {source: unit for source, unit in claims.items() if unit is not None}
        if known and np.ptp(list(known.values())) > 1e-6:
            said = listing(f"{unit:g} kJ/mol by {source}" for source, unit in known.items())
            raise PcavarsError(
                f"{self.table.file}: its energy unit is {said}. Leave --units out, or move that input away"
            )
        return next(iter(known.values()), None)

    def _named(self, name: str, groups: dict[str, dict[str, str]]) -> Term:
        label, _, component = name.rpartition(".")
        values, components = self.finite(name), groups.get(label, {})
        if component == "rbias" or "rct" in components or self._is_opes(label, components, values):
            return Term(label, "adaptive", values, values, name)
        if shapes.is_growing(np.nan_to_num(values), self.thermal_energy):
            return Term(label, "adaptive", values, values, name)
        return self._fixed(label, components, values, name)

    def _term(self, label: str, components: dict[str, str]) -> Term:
        columns = energy_columns(components)
        if "rbias" in components:
            weight, name = self.finite(components["rbias"]), components["rbias"]
            offset = self.table.column(components["rct"]) if "rct" in components else 0.0
            applied = self.table.column(columns[0]) if columns else weight + offset
            return Term(label, "adaptive", applied, weight, name, sharing=self._sharing(applied - weight))
        name, applied = " + ".join(columns), sum(map(self.finite, columns[1:]), self.finite(columns[0]))
        if self._is_opes(label, components, applied):
            tallies = [components[part] for part in ("rct", "zed", "neff", "nker") if part in components]
            return Term(
                label, "adaptive", applied, applied, name, sharing=self._sharing(*map(self.table.column, tallies))
            )
        if "rct" in components:
            offset = self.finite(components["rct"])
            return Term(
                label,
                "adaptive",
                applied,
                applied - offset,
                f"{name} - {components['rct']}",
                sharing=self._sharing(offset),
            )
        is_metad = self._action(label) in ("METAD", "PBMETAD") or shapes.is_growing(
            np.nan_to_num(applied), self.thermal_energy
        )
        term = None if is_metad else self._fixed(label, components, applied, name)
        if term is not None and (term.parabola or not applied.any() or shapes.is_ever_negative(applied)):
            return term
        if found := self._from_hills(label, applied, name):
            return found
        if term is None:
            raise PcavarsError(
                f"{self.table.file}: {name} is that of metadynamics, which grows with time, and there is neither "
                "an rbias or rct column nor a HILLS file beside it that gives it. Name its hills with --hills, and "
                "print their variables"
            )
        return term

    def _fixed(self, label: str, components: dict[str, str], applied: Floats, name: str) -> Term:
        parabola = shapes.fit_parabola(self.table, self.rows, applied)
        moving = [column for part, column in components.items() if part == "work" or part.endswith(("_cntr", "_work"))]
        has_moved = any(np.ptp(self.table.column(column)[self.rows[1:]]) > 0 for column in moving if len(self.rows) > 1)
        is_steered = self._action(label) in ("MOVINGRESTRAINT", "ABMD") or shapes.is_pulled(
            self.table, self.rows, applied
        )
        if has_moved or (parabola is None and is_steered):
            raise PcavarsError(
                f"{self.table.file}: {name} is that of steering. Such a run is not at equilibrium, and no weights "
                "make it so. Use umbrella windows along its path, or only the rows after the pull, with --start"
            )
        return Term(label, "fixed", applied, applied, name, parabola)

    def _from_hills(self, label: str, applied: Floats, name: str) -> Term | None:
        singles = [hills for hills in self.hills if len(hills.names) == 1]
        choices = [[hills] for hills in self.hills] + ([singles] if len(singles) > 1 else [])
        misfits = [hill_weights.misfit(parts, self.table, applied, self.thermal_energy) for parts in choices]
        if not choices or not min(misfits) < 1:
            return None
        parts = choices[int(np.argmin(misfits))]
        self._refuse_other_thermal_energy(hill_weights.implied_thermal_energy(parts), parts[0].files[0])
        files = [file for hills in parts for file in hills.files]
        source, sharing = listing(Path(file).name for file in files), frozenset(map(_resolved, files))
        offset = hill_weights.offsets(parts[0], self.table, self.thermal_energy) if len(parts) == 1 else None
        if offset is not None:
            return Term(label, "adaptive", applied, applied - offset, f"{name} - c(t) from {source}", sharing=sharing)
        last = hill_weights.last_bias(parts, self.table, self.thermal_energy)
        return Term(label, "adaptive", applied, last, f"the last {name}, from {source}", sharing=sharing)

    def _of_hills_alone(self) -> Term:
        """For hills that the user names, of a run that did not print its bias."""
        parts = self.hills
        if len(parts) > 1 and any(len(hills.names) > 1 for hills in parts):
            raise PcavarsError(f"expected the hills of one bias for {self.table.file}, found {len(parts)}. Name fewer")
        self._refuse_other_thermal_energy(hill_weights.implied_thermal_energy(parts), parts[0].files[0])
        for name in (name for hills in parts for name in hills.names):
            self.finite(name)
        files, last = [file for hills in parts for file in hills.files], hill_weights.last_bias
        bias, source = last(parts, self.table, self.thermal_energy), listing(Path(file).name for file in files)
        return Term(
            "", "adaptive", bias, bias, f"the last bias, from {source}", sharing=frozenset(map(_resolved, files))
        )

    def _is_opes(self, label: str, components: dict[str, str], applied: Floats) -> bool:
        """Unlike that of metadynamics, its bias is negative at first, and its rct must stay out of the weights."""
        if action := self._action(label):
            return action.startswith("OPES")
        if "opes" in label.lower() or set(components) & set(OPES_COMPONENTS):
            return True
        starts_low = applied[0] < 0 and applied[0] <= np.nanmin(applied) + 1e-3 * abs(applied[0])
        is_negative = "rct" in components and shapes.is_ever_negative(applied[self.rows])
        return bool(is_negative or starts_low)

    def _sharing(self, *tallies: Floats) -> object:
        """The same for walkers: the files of their bias, or else the start of what it prints about itself."""
        if self.hills:
            return frozenset(_resolved(file) for hills in self.hills for file in hills.files)
        if kernels := self._kernels:
            return _resolved(kernels[0].file)
        marks = [np.round(np.nan_to_num(values[: 1 << 12][:: 1 << 6]), 3) + 0.0 for values in tallies]
        return b"".join(mark.tobytes() for mark in marks) if any(len(np.unique(mark)) > 3 for mark in marks) else None

    @cached_property
    def _kernels(self) -> tuple[Colvar, Ints, Ints] | None:
        return self.request.companions.kernels(self.table)

    def _action(self, label: str) -> str:
        return next(
            (syntax.action_of(line) for line in self.statements if label and syntax.label_of(line) == label), ""
        )

    def finite(self, name: str) -> Floats:
        """A whole column, whose rows in use are numbers."""
        values = self.table.column(name)
        is_bad = ~np.isfinite(values[as_index(self.rows)])
        if is_bad.any():
            raise PcavarsError(
                f"{self.table.file}: {name} is NaN or infinite in row {self.rows[is_bad.argmax()]} (from 0). "
                "The run may have blown up: cut the file before that row"
            )
        return values

    def _refuse_unprinted(self) -> None:
        """A bias that acted and was not printed would be left in the result."""
        printed = {name.partition(".")[0] for name in self.table.names}
        biases = [line for line in self.statements if syntax.is_bias(line)]
        unprinted = [
            line for line in biases if syntax.label_of(line) not in printed and _exerts_force(line, self.statements)
        ]
        has_lone_column = any(
            "." not in term.rule or not term.label for term in self.terms
        )  # which may be a sum of them
        adaptive = [line for line in unprinted if "METAD" in syntax.action_of(line) or "OPES" in syntax.action_of(line)]
        found = [syntax.action_of(line) for line in (adaptive if self.terms else unprinted) if not has_lone_column]
        found += labels_without_energy(self.table.names) if not has_lone_column else []
        if not self.terms and not found:
            found = [Path(file).name for hills in self.hills for file in hills.files] + [
                Path(k[0].file).name for k in [self._kernels] if k
            ]
        if found:
            raise PcavarsError(
                f"{self.table.file} has no bias column for {listing(found)}, which belongs to its run. It has "
                f"{listing(self.table.names, 20)}. Print the bias, name its column with --bias-column, or name "
                "the hills with --hills"
            )
        if unprinted and not has_lone_column:
            actions = listing(map(syntax.action_of, unprinted))
            warn(f"{self.table.file} does not print the bias of {actions}, which stays in the result")

    def _refuse_other_temperature(self) -> None:
        for line in self.statements:
            if syntax.is_bias(line) and is_number(stated := syntax.keyword(line, "TEMP")):
                self._refuse_other_thermal_energy(BOLTZMANN * float(stated) / self.unit, "its input")
        adaptive = [term for term in self.terms if term.kind == "adaptive"]
        for hills in self.hills if adaptive else ():
            self._refuse_other_thermal_energy(hill_weights.implied_thermal_energy([hills]), hills.files[0])
        if adaptive and self._kernels:  # a kernel's logweight is the bias there over kT
            kernels, rows, numbers = self._kernels
            logs = kernels.column("logweight")[numbers]
            for term in adaptive:
                ratios = term.applied[rows][np.abs(logs) > 0.1] / logs[np.abs(logs) > 0.1]
                if len(ratios) > 2 and np.ptp(ratios) < 1e-3 * ratios[0]:
                    self._refuse_other_thermal_energy(float(ratios[0]), kernels.file)

    def _refuse_other_thermal_energy(self, implied: float | None, source: str) -> None:
        refuse_other_temperature(self.table.file, implied, source, self.request.temperature, self.unit)


def refuse_other_temperature(file: str, implied: float | None, source: str, given: float, unit: float) -> None:
    """`implied` is kT by that source, in the file's energy `unit`."""
    kelvin = given if implied is None else implied * unit / BOLTZMANN
    if abs(kelvin / given - 1) > _SAME_TEMPERATURE:
        other_unit = f"; or, if its energies are in units of {given / kelvin * unit:.3g} kJ/mol, name them with --units"
        raise PcavarsError(
            f"{file}: by {source} the run's temperature was {kelvin:.0f} K, not {given:g} K. Pass that as "
            f"--temperature{other_unit if given > 2 * kelvin else ''}"
        )


def _with_printed_labels(statements: list[str], names: Sequence[str]) -> list[str]:
    """PLUMED calls biases without a label @2, @3, ..., in their order."""
    labels = sorted(
        (label for label in bias_components(names) if label[:1] == "@" and label[1:].isdigit()),
        key=lambda label: int(label[1:]),
    )
    bare = [n for n, line in enumerate(statements) if syntax.is_bias(line) and not syntax.label_of(line)]
    given = dict(zip(bare, labels, strict=True)) if len(bare) == len(labels) else {}
    return [f"{given[n]}: {line}" if n in given else line for n, line in enumerate(statements)]


def _each_once(terms: list[Term], rows: Ints) -> list[Term]:
    """Without a column that repeats another, or the sum of others, as one that the user adds up in PLUMED does."""
    sample = rows[:: -(-len(rows) // 2000)]
    kept = list(terms)
    for term in sorted(terms, key=lambda term: "." in term.rule):  # the user's own scalars go first
        others = [other.applied[sample] for other in kept if other is not term]
        sums = [*others, *map(sum, combinations(others, 2)), sum(others)] if others else []
        values = term.applied[sample]
        repeats = values.any() and any(np.allclose(values, total, rtol=1e-5, atol=1e-5) for total in sums)
        if repeats and (term.kind == "fixed" or "." not in term.rule):
            kept = [other for other in kept if other is not term]
    return kept


def _exerts_force(line: str, statements: list[str]) -> bool:
    """Some of our own restraints only measure, and other actions use their values."""
    return not any(
        argument.startswith(f"{syntax.label_of(line)}.")
        for other in statements
        for argument in syntax.arguments_of(other)
    )


def _resolved(file: str) -> Path:
    return Path(file).resolve()
