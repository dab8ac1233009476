"""`diagnose`: the numbers by which to judge a model, and a verdict in words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcavars.cv.diagnostics import thermodynamics
from pcavars.cv.diagnostics.atom_tables import atom_columns
from pcavars.cv.diagnostics.convergence import CosineCurve, compare_halves, cosine_content, cosine_curve
from pcavars.cv.diagnostics.evidence import Evidence, gather_evidence
from pcavars.cv.diagnostics.overlap import Comparison
from pcavars.cv.diagnostics.tables import component_table, eigenvalue_columns, table_lines
from pcavars.cv.diagnostics.verdict import verdict
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model, coordinates_of
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.support.aliases import Data, Floats, Table
from pcavars.support.callers import names_arguments
from pcavars.support.display import Displayed, TextTable
from pcavars.support.errors import PcavarsError, number_of, require_positive, warn

_MOST_CORRELATED_ATOMS = 4000  # the map has the square of this many entries
_CURVE_COMPONENTS = 3
_MOST_ROWS_PRINTED = 20
_DEFAULT_TEMPERATURE = 300.0  # K


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Displayed):
    """The diagnostics of k components on n atoms. An entry is None where the model or the data cannot give it.

    Attributes:
        verdict: Sentences, the most important first.
        labels: The names of the components.
        eigenvalues: As in the model, shape (k,).
        explained_variance: As in the model, shape (k,).
        timescales: As in the model, shape (k,).
        rmsf: The root mean square fluctuation of each atom (n,), in nm.
        shares: Each atom's or feature's share of each mode (k, n); a row sums to 1.
        cross_correlation: Of the atoms' displacements (n, n).
        correlation_source: Whether that comes from the trajectory or from the stored modes alone.
        cosine_content: Of each score in each run, shape (runs, k).
        cosine_curve: The cosine content against the length of a slice of the trajectory.
        halves: The PCA of the first halves of the runs, compared with that of the second halves.
        temperature: In K, for the frequencies and entropies.
        frequencies: Quasi-harmonic frequencies (k,) in 1/cm, for a mass-weighted model.
        schlitter_entropy: In J/mol/K, for a mass-weighted model.
        quasiharmonic_entropy: In J/mol/K, for a mass-weighted model.
        complete_spectrum: Whether the entropies cover all modes.
    """

    _model: Model
    labels: tuple[str, ...]
    eigenvalues: Floats
    explained_variance: Floats
    timescales: Floats
    shares: Floats
    temperature: float
    complete_spectrum: bool
    rmsf: Floats | None = None
    cross_correlation: Floats | None = None
    correlation_source: str | None = None
    cosine_content: Floats | None = None
    cosine_curve: CosineCurve | None = None
    halves: Comparison | None = None
    frequencies: Floats | None = None
    schlitter_entropy: float | None = None
    quasiharmonic_entropy: float | None = None
    verdict: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values, which is what ``pcavars diagnose --json`` prints."""
        entries = {name: _as_json(value) for name, value in vars(self).items() if name != "_model"}
        if self.cosine_curve is not None:
            entries["cosine_curve"] = {name: _as_json(value) for name, value in self.cosine_curve._asdict().items()}
        if self.halves is not None:
            entries["halves"] = self.halves.to_dict()
        return entries

    def to_pandas(self) -> Any:
        """Return a pandas DataFrame with one row for each component, indexed by its label.

        Its columns are `eigenvalue`, `explained_variance`, `timescale`, `cosine_content` (the mean over the runs) and
        `frequency`, in the units of those attributes. What the model or the data cannot give is NaN.
        """
        import pandas as pd

        columns = {
            "eigenvalue": self.eigenvalues,
            "explained_variance": self.explained_variance,
            "timescale": self.timescales,
            "cosine_content": _mean_cosine_content(self),
            "frequency": self.frequencies,
        }
        return pd.DataFrame(columns, index=pd.Index(self.labels, name="component"), dtype=float)

    def rmsf_table(self) -> Any:
        """Return a pandas DataFrame with one row for each analysed atom, and its fluctuation in the column `rmsf_nm`.

        The columns before that are `chain`, `resid`, `icode`, `resname`, `atom` and `serial`, which counts
        from 1 as PLUMED does.
        """
        import pandas as pd

        atoms, rmsf = rmsf_by_atom(self)
        return pd.DataFrame(atom_columns(atoms) | {"rmsf_nm": rmsf})

    def correlation_table(self) -> Any:
        """Return the cross-correlations as a square pandas DataFrame.

        Both axes have the levels `chain`, `resid`, `icode`, `resname`, `atom` and `serial`.
        """
        import pandas as pd

        atoms, correlations = correlations_by_atom(self)
        index = pd.MultiIndex.from_frame(pd.DataFrame(atom_columns(atoms)))
        return pd.DataFrame(correlations, index=index, columns=index, copy=True)

    def __str__(self) -> str:
        table = table_lines(diagnostics_table(self), _MOST_ROWS_PRINTED)
        lines = [*self.verdict, "", *table, "", *summary_lines(self)]
        if self.cosine_curve is not None:
            lines += ["", *_cosine_curve_lines(self.cosine_curve)]
        return "\n".join(lines).rstrip()

    def _headline(self) -> str:
        """Give the number of components, with the chief measures of convergence that are known."""
        parts = [number_of(len(self.labels), "component")]
        contents = _mean_cosine_content(self)
        if contents is not None:
            parts.append(f"cosine content of {self.labels[0]} {contents[0]:.2f}")
        if self.halves is not None:
            parts.append(f"RMSIP of the halves {self.halves.rmsip:.2f}")
        return ", ".join(parts)

    def _table(self) -> TextTable:
        """Return the table with one row for each component."""
        return diagnostics_table(self)

    def _notes(self) -> Sequence[str]:
        """Return the verdict, and then the lines on fluctuations, halves and entropies."""
        return [*self.verdict, *summary_lines(self)]


def rmsf_by_atom(result: Diagnostics) -> tuple[Table, Floats]:
    """Return the analysed atoms and their RMSF (n,) in nm. Raise if the model or the data cannot give it."""
    space = coordinates_of(result._model, "a table of RMSF")  # noqa: SLF001
    if result.rmsf is None:
        raise PcavarsError("the model stores no fluctuations, so its RMSF needs frames. Give a trajectory after it")
    return space.selection.table[space.analysed], result.rmsf


def correlations_by_atom(result: Diagnostics) -> tuple[Table, Floats]:
    """Return the analysed atoms and their cross-correlations (n, n). Warn if those are not of a trajectory."""
    space = coordinates_of(result._model, "a table of cross-correlations")  # noqa: SLF001
    atoms = space.selection.table[space.analysed]
    if result.cross_correlation is None:
        raise PcavarsError(
            f"cross-correlations are computed for up to {_MOST_CORRELATED_ATOMS:,} atoms, and the model has "
            f"{len(atoms):,}. Build one of fewer atoms, such as the C-alpha atoms"
        )
    if result.correlation_source != "trajectory":
        warn(
            f"these cross-correlations are of the model's {result.correlation_source} alone, and so mostly too strong. "
            "For those of all motion, give a trajectory after the model"
        )
    return atoms, result.cross_correlation


def diagnostics_table(result: Diagnostics) -> list[list[str]]:
    """Return a table of texts: a row of titles, and one row for each component. Columns without values are left out."""
    columns = eigenvalue_columns(result._model)  # noqa: SLF001
    columns["cosine content"] = (_mean_cosine_content(result), ".3f")
    columns["frequency (1/cm)"] = (result.frequencies, ".4g")
    return component_table(result.labels, columns)


def _mean_cosine_content(result: Diagnostics) -> Floats | None:
    """Return each score's cosine content (k,) as the mean over the runs, or None if it is unknown."""
    if result.cosine_content is None:
        return None
    return result.cosine_content.mean(axis=0)


def summary_lines(result: Diagnostics) -> list[str]:
    """Return a line each on the fluctuations, the two halves of the data and the entropies, where they are known."""
    lines = []
    if result.rmsf is not None:
        lines.append(f"RMSF: mean {result.rmsf.mean():.4g} nm, largest {result.rmsf.max():.4g} nm")
    if result.halves is not None:
        overlap = f"{result.halves.covariance_overlap:.3f}"
        if result.halves.truncated:
            overlap += " (truncated spectra)"
        lines.append(f"First half against second half: RMSIP {result.halves.rmsip:.3f}, covariance overlap {overlap}")
    if result.schlitter_entropy is not None:
        line = (
            f"Entropy at {result.temperature:g} K: Schlitter {result.schlitter_entropy:.1f}, quasi-harmonic "
            f"{result.quasiharmonic_entropy:.1f} J/mol/K"
        )
        if not result.complete_spectrum:
            line += " (of a truncated spectrum, so too low; build with -n all)"
        lines.append(line)
    return lines


def _cosine_curve_lines(curve: CosineCurve) -> list[str]:
    """Return the lines of a table of the first component's cosine content, with one row for each length of slice."""
    lines = ["cosine content of PC1 against slice length", "  frames  slices    mean      sd  diffusion"]
    for row, length in enumerate(curve.lengths):
        counts = f"{length:8d}{curve.slices[row]:8d}"
        contents = f"{curve.mean[row, 0]:8.3f}{curve.deviation[row, 0]:8.3f}{curve.diffusion[row, 0]:11.3f}"
        lines.append(counts + contents.replace("nan", "  -"))
    return lines


@names_arguments()
def diagnose(source: Any, data: Data = None, *, temperature: float | None = None) -> Diagnostics:
    """Measure how well the frames behind a model are sampled.

    Args:
        source: A `Model`, its folder, or an estimator that has run.
        data: The frames to judge; by default those from which the model was built.
        temperature: In K, for frequencies and entropies; 300 unless the model has its own.
    """
    return diagnose_evidence(gather_evidence(source, data), temperature)


def diagnose_evidence(evidence: Evidence, temperature: float | None) -> Diagnostics:
    """Compute all diagnostics that the model and the known frames allow, and their verdict.

    `temperature` is in K. If it is None, the model's own is taken, or else 300 K.
    """
    require_positive(temperature=temperature)
    model = evidence.model
    if temperature is None:
        temperature = model.info.get("temperature", _DEFAULT_TEMPERATURE)
    result = Diagnostics(
        model,
        labels=model.labels,
        eigenvalues=model.eigenvalues,
        explained_variance=model.explained_variance,
        timescales=model.timescales,
        shares=mode_shares(model),
        temperature=temperature,
        complete_spectrum=bool(model.info.get("complete_spectrum", False)),
        **_fluctuation_fields(evidence),
        **_convergence_fields(evidence.without_structures()),
        **_thermodynamic_fields(model, temperature),
    )
    return replace(result, verdict=tuple(verdict(evidence, result.cosine_content, result.halves)))


def mode_shares(model: Model) -> Floats:
    """Return each atom's, or else each feature's, share (k, n) of the mass-weighted motion along each of k modes."""
    squares = model.masses * model.displacements**2
    squares = squares.reshape(model.n_components, -1, model.space.features_per_site).sum(axis=2)
    return squares / squares.sum(axis=1, keepdims=True)


def _fluctuation_fields(evidence: Evidence) -> dict[str, Any]:
    """Return the atoms' RMSF and cross-correlation as fields of `Diagnostics`; none for a model of other features.

    They come from the frames where those are known, and else from the model's modes and variances.
    """
    model = evidence.model
    if not isinstance(model.space, Coordinates):
        return {}
    if evidence.features is not None and sum(len(run) for run in evidence.features) > 1:
        source = "trajectory"
        motions, variances = _weighted_deviations(evidence.features, evidence.feature_weights)
    else:
        source = f"{model.n_components} modes"
        amplitudes = np.sqrt(np.abs(np.nan_to_num(model.score_variances, nan=1.0)))
        motions = model.displacements * amplitudes[:, None]
        variances = model.feature_variances
    n_atoms = model.space.size // 3
    fields: dict[str, Any] = {}
    if variances.size:
        fields["rmsf"] = np.sqrt(variances.reshape(n_atoms, 3).sum(axis=1))
    if n_atoms <= _MOST_CORRELATED_ATOMS:
        fields["cross_correlation"] = _cross_correlation(motions, n_atoms)
        fields["correlation_source"] = source
    return fields


def _weighted_deviations(runs: list[Floats], run_weights: list[Floats] | None) -> tuple[Floats, Floats]:
    """Return each frame's deviation from the mean, times the root of its weight (T, D); and the variances (D,).

    `runs` holds the features of each run, and `run_weights` the weights of its frames, or None if all count alike.
    """
    deviations = np.concatenate(runs)
    weights = np.concatenate(run_weights or [np.ones(len(deviations))])
    weights /= weights.sum()
    deviations -= weights @ deviations
    deviations *= np.sqrt(weights)[:, None]
    variances = np.einsum("td,td->d", deviations, deviations) / (1 - weights @ weights)
    return deviations, variances


def _cross_correlation(motions: Floats, n_atoms: int) -> Floats:
    """Return the correlation (n, n) of n atoms' displacements, over the rows of `motions` (m, 3n): frames or modes."""
    by_atom = motions.reshape(-1, n_atoms, 3).swapaxes(0, 1).reshape(n_atoms, -1)
    lengths = np.linalg.norm(by_atom, axis=1, keepdims=True)
    by_atom = by_atom / np.maximum(lengths, 1e-300)
    return by_atom @ by_atom.T


def _convergence_fields(evidence: Evidence) -> dict[str, Any]:
    """Return the cosine content, its curve and the comparison of halves as fields of `Diagnostics`, where possible."""
    model = evidence.model
    fields: dict[str, Any] = {}
    if evidence.values is not None:
        scores_by_run = np.split(evidence.values[:, :-1], np.cumsum(evidence.lengths)[:-1])
        contents = [cosine_content(scores) for scores in scores_by_run if len(scores) > 2]
        if contents:
            fields["cosine_content"] = np.array(contents)
    if evidence.features is not None:
        mass_weighted = [run * np.sqrt(model.masses) for run in evidence.features]
        curve = cosine_curve(mass_weighted, min(model.n_components, _CURVE_COMPONENTS))
        if curve is not None:
            fields["cosine_curve"] = curve._replace(lengths=[length * evidence.stride for length in curve.lengths])
        fields["halves"] = compare_halves(mass_weighted, model, evidence.feature_weights)
    return fields


def _thermodynamic_fields(model: Model, temperature: float) -> dict[str, Any]:
    """Return frequencies and entropies as fields of `Diagnostics`; none except for a mass-weighted covariance."""
    if not model.mass_weighted or not METHODS[model.method].has_covariance:
        return {}
    spectrum = model.spectrum
    if not len(spectrum):
        spectrum = model.eigenvalues[model.eigenvalues > 0]
    return {
        "frequencies": thermodynamics.wavenumbers(model.eigenvalues, temperature),
        "schlitter_entropy": thermodynamics.schlitter_entropy(spectrum, temperature),
        "quasiharmonic_entropy": thermodynamics.quasiharmonic_entropy(spectrum, temperature),
    }


def _as_json(value: Any) -> Any:
    """Return an array or a tuple as a list, and any other value as it is."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return list(value)
    return value
