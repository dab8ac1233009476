"""Frequencies and entropies from mass-weighted eigenvalues in u nm^2, at a temperature in K."""

import numpy as np

from pcavars.support.aliases import Floats
from pcavars.support.units import BOLTZMANN, HBAR, LIGHT_SPEED

_GAS_CONSTANT = 1000 * BOLTZMANN  # J/mol/K


def angular_frequencies(eigenvalues: Floats, temperature: float) -> Floats:
    """In 1/ps."""
    return np.sqrt(BOLTZMANN * temperature / np.where(eigenvalues > 0, eigenvalues, np.nan))


def wavenumbers(eigenvalues: Floats, temperature: float) -> Floats:
    """In 1/cm."""
    return angular_frequencies(eigenvalues, temperature) / (2 * np.pi * LIGHT_SPEED)


def schlitter_entropy(eigenvalues: Floats, temperature: float) -> float:
    """In J/mol/K; an upper bound."""
    return float(_GAS_CONSTANT / 2 * np.log1p(BOLTZMANN * temperature * np.e**2 * eigenvalues / HBAR**2).sum())


def quasiharmonic_entropy(eigenvalues: Floats, temperature: float) -> float:
    """In J/mol/K, of quantum oscillators with these variances."""
    quanta = HBAR * angular_frequencies(eigenvalues, temperature) / (BOLTZMANN * temperature)
    empty = -np.expm1(-quanta)
    return float(_GAS_CONSTANT * (quanta * np.exp(-quanta) / empty - np.log(empty)).sum())
