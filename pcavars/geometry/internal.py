"""Distances and dihedral angles from bond vectors, with their gradients by those vectors."""

import numpy as np

from pcavars.support.aliases import Floats

_TINY = 1e-30  # keeps coincident or collinear atoms from dividing by zero; their gradient is then zero


def typical_step(positions: Floats) -> float:
    """Return the median distance between consecutive atoms (N, 3), which betrays a wrong unit; zero for one atom."""
    if len(positions) < 2:
        return 0.0
    distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    return float(np.median(distances))


def distance_slopes(bonds: Floats) -> Floats:
    """Return the gradient (..., 3) of the length of each vector (..., 3), which is its unit vector."""
    return bonds / np.maximum(np.linalg.norm(bonds, axis=-1, keepdims=True), _TINY)


def dihedrals(bonds: Floats) -> Floats:
    """Return IUPAC dihedral angles (...), in radians, each from three consecutive bond vectors (..., 3, 3)."""
    first, axis, last = np.moveaxis(bonds, -2, 0)
    first_normal = np.cross(first, axis)
    last_normal = np.cross(axis, last)
    scaled_sine = np.linalg.norm(axis, axis=-1) * (first * last_normal).sum(axis=-1)
    scaled_cosine = (first_normal * last_normal).sum(axis=-1)
    return np.arctan2(scaled_sine, scaled_cosine)


def dihedral_slopes(bonds: Floats) -> Floats:
    """Return the gradient (..., 3, 3) of each dihedral angle by its three consecutive bond vectors (..., 3, 3)."""
    first, axis, last = np.moveaxis(bonds, -2, 0)
    first_normal = np.cross(first, axis)
    last_normal = np.cross(axis, last)
    axis_squared = np.maximum(_dot(axis, axis), _TINY)
    by_first = np.sqrt(axis_squared) * first_normal / np.maximum(_dot(first_normal, first_normal), _TINY)
    by_last = np.sqrt(axis_squared) * last_normal / np.maximum(_dot(last_normal, last_normal), _TINY)
    by_axis = -(_dot(first, axis) * by_first + _dot(last, axis) * by_last) / axis_squared
    return np.stack([by_first, by_axis, by_last], axis=-2)


def _dot(a: Floats, b: Floats) -> Floats:
    """Return the dot products (..., 1) of two arrays of vectors (..., 3)."""
    return (a * b).sum(axis=-1, keepdims=True)
