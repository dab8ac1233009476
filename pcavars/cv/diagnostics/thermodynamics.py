"""Frequencies and entropies from mass-weighted eigenvalues in u nm^2, at a temperature in K."""

import numpy as np

from pcavars.support.aliases import Floats
from pcavars.support.units import BOLTZMANN, HBAR, LIGHT_SPEED

_GAS_CONSTANT = 1000 * BOLTZMANN  # J/mol/K


def angular_frequencies(eigenvalues: Floats, temperature: float) -> Floats:
    """Return the angular frequency in 1/ps of each mode whose mass-weighted variance is an eigenvalue, in u nm^2.

    It follows from equipartition at the `temperature` in K, and is NaN unless the eigenvalue is positive.
    """
    variances = np.where(eigenvalues > 0, eigenvalues, np.nan)
    return np.sqrt(BOLTZMANN * temperature / variances)


def wavenumbers(eigenvalues: Floats, temperature: float) -> Floats:
    """Return quasi-harmonic frequencies in 1/cm, from mass-weighted eigenvalues in u nm^2 and a temperature in K."""
    return angular_frequencies(eigenvalues, temperature) / (2 * np.pi * LIGHT_SPEED)


def schlitter_entropy(eigenvalues: Floats, temperature: float) -> float:
    """Return Schlitter's upper bound on the entropy in J/mol/K, from eigenvalues in u nm^2 and a temperature in K."""
    terms = np.log1p(BOLTZMANN * temperature * np.e**2 * eigenvalues / HBAR**2)
    return float(_GAS_CONSTANT / 2 * terms.sum())


def quasiharmonic_entropy(eigenvalues: Floats, temperature: float) -> float:
    """Return the entropy in J/mol/K of quantum oscillators with these variances in u nm^2, at a temperature in K."""
    quanta = HBAR * angular_frequencies(eigenvalues, temperature) / (BOLTZMANN * temperature)
    ground_state_share = -np.expm1(-quanta)
    terms = quanta * np.exp(-quanta) / ground_state_share - np.log(ground_state_share)
    return float(_GAS_CONSTANT * terms.sum())
