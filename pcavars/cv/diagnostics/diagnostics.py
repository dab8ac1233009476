"""`diagnose`: the numbers by which to judge a model, and a verdict in words."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcavars.cv.diagnostics import thermodynamics
from pcavars.cv.diagnostics.convergence import CosineCurve, compare_halves, cosine_content, cosine_curve
from pcavars.cv.diagnostics.evidence import Evidence, gather
from pcavars.cv.diagnostics.overlap import Comparison
from pcavars.cv.diagnostics.tables import component_table, eigenvalue_columns, table_lines
from pcavars.cv.diagnostics.verdict import verdict
from pcavars.cv.model.methods import METHODS
from pcavars.cv.model.model import Model
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.support.aliases import Data, Floats
from pcavars.support.errors import require_positive

_MOST_CORRELATED_ATOMS = 4000  # the map has the square of this many entries
_CURVE_COMPONENTS = 3


@dataclass(frozen=True, eq=False)
class Diagnostics:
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
        """What ``pcavars diagnose --json`` prints."""
        curve = (
            None
            if self.cosine_curve is None
            else {name: _plain(value) for name, value in self.cosine_curve._asdict().items()}
        )
        halves = None if self.halves is None else self.halves.to_dict()
        return {name: _plain(value) for name, value in vars(self).items() if name != "_model"} | {
            "cosine_curve": curve,
            "halves": halves,
        }

    def __str__(self) -> str:
        lines = [*self.verdict, "", *table_lines(diagnostics_table(self), 20), "", *summary_lines(self)]
        if (curve := self.cosine_curve) is not None:
            lines += ["", "cosine content of PC1 against slice length", "  frames  slices    mean      sd  diffusion"]
            for row in zip(
                curve.lengths, curve.slices, curve.mean[:, 0], curve.deviation[:, 0], curve.diffusion[:, 0], strict=True
            ):
                lines.append("{:8d}{:8d}{:8.3f}{:8.3f}{:11.3f}".format(*row).replace("nan", "  -"))
        return "\n".join(lines).rstrip()


def diagnostics_table(result: Diagnostics) -> list[list[str]]:
    """A header and one row a component, with the columns that have values."""
    columns = eigenvalue_columns(result._model) | {  # noqa: SLF001
        "cosine content": (None if result.cosine_content is None else result.cosine_content.mean(axis=0), ".3f"),
        "frequency (1/cm)": (result.frequencies, ".4g"),
    }
    return component_table(result.labels, columns)


def summary_lines(result: Diagnostics) -> list[str]:
    """A sentence each on fluctuations, halves and entropies, where they are known."""
    lines = []
    if result.rmsf is not None:
        lines.append(f"RMSF: mean {result.rmsf.mean():.4g} nm, largest {result.rmsf.max():.4g} nm")
    if result.halves is not None:
        overlap = f"{result.halves.covariance_overlap:.3f}{' (truncated spectra)' if result.halves.truncated else ''}"
        lines.append(f"First half against second half: RMSIP {result.halves.rmsip:.3f}, covariance overlap {overlap}")
    if result.schlitter_entropy is not None:
        lines.append(
            f"Entropy at {result.temperature:g} K: Schlitter {result.schlitter_entropy:.1f}, quasi-harmonic "
            f"{result.quasiharmonic_entropy:.1f} J/mol/K"
            + ("" if result.complete_spectrum else " (of a truncated spectrum, so too low; build with -n all)")
        )
    return lines


def diagnose(source: Any, data: Data = None, *, temperature: float | None = None) -> Diagnostics:
    """Measure how well the frames behind a model are sampled.

    Args:
        source: A `Model`, its folder, or an estimator that has run.
        data: The frames to judge; by default those from which the model was built.
        temperature: In K, for frequencies and entropies; 300 unless the model has its own.
    """
    return diagnose_evidence(gather(source, data), temperature)


def diagnose_evidence(evidence: Evidence, temperature: float | None) -> Diagnostics:
    require_positive(temperature=temperature)
    model = evidence.model
    temperature = temperature or model.info.get("temperature", 300.0)
    found: dict[str, Any] = {}
    if isinstance(model.space, Coordinates):
        found |= _of_atoms(evidence)
    if evidence.values is not None:
        runs = [run for run in np.split(evidence.values[:, :-1], np.cumsum(evidence.lengths)[:-1]) if len(run) > 2]
        found["cosine_content"] = np.array([cosine_content(run) for run in runs]) if runs else None
    if evidence.features is not None:
        weighted = [run * np.sqrt(model.masses) for run in evidence.features]
        curve = cosine_curve(weighted, min(model.n_components, _CURVE_COMPONENTS))
        found["cosine_curve"] = curve and curve._replace(lengths=[length * evidence.stride for length in curve.lengths])
        found["halves"] = compare_halves(weighted, model, evidence.feature_weights)
    if model.mass_weighted and METHODS[model.method].has_covariance:
        spectrum = model.spectrum if len(model.spectrum) else model.eigenvalues[model.eigenvalues > 0]
        found["frequencies"] = thermodynamics.wavenumbers(model.eigenvalues, temperature)
        found["schlitter_entropy"] = thermodynamics.schlitter_entropy(spectrum, temperature)
        found["quasiharmonic_entropy"] = thermodynamics.quasiharmonic_entropy(spectrum, temperature)
    complete = bool(model.info.get("complete_spectrum", False))
    basics = model.labels, model.eigenvalues, model.explained_variance, model.timescales, mode_shares(model)
    result = Diagnostics(model, *basics, temperature, complete, **found)
    return replace(result, verdict=tuple(verdict(evidence, result.cosine_content, result.halves)))


def mode_shares(model: Model) -> Floats:
    """(k, atoms or features): each one's share of the mass-weighted motion along a mode."""
    squares = model.masses * model.displacements**2
    if isinstance(model.space, Coordinates):
        squares = squares.reshape(model.n_components, -1, 3).sum(axis=2)
    return squares / squares.sum(axis=1, keepdims=True)


def _of_atoms(evidence: Evidence) -> dict[str, Any]:
    model, count = evidence.model, evidence.model.space.size // 3
    found: dict[str, Any] = {}
    if evidence.features is not None and sum(map(len, evidence.features)) > 1:
        motions, source = np.concatenate(evidence.features), "trajectory"
        weights = np.concatenate(evidence.feature_weights or [np.ones(len(motions))])
        weights /= weights.sum()
        motions -= weights @ motions
        motions *= np.sqrt(weights)[:, None]
        variances = np.einsum("td,td->d", motions, motions) / (1 - weights @ weights)
    else:
        motions = model.displacements * np.sqrt(np.abs(np.nan_to_num(model.score_variances, nan=1.0)))[:, None]
        source, variances = f"{model.n_components} modes", model.feature_variances
    if variances.size:
        found["rmsf"] = np.sqrt(variances.reshape(count, 3).sum(axis=1))
    if count <= _MOST_CORRELATED_ATOMS:
        by_atom = motions.reshape(-1, count, 3).swapaxes(0, 1).reshape(count, -1)
        by_atom = by_atom / np.maximum(np.linalg.norm(by_atom, axis=1, keepdims=True), 1e-300)
        found |= {"cross_correlation": by_atom @ by_atom.T, "correlation_source": source}
    return found


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value
