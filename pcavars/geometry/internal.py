"""Distances and dihedral angles from bond vectors, with their gradients by those vectors."""

import numpy as np

from pcavars.support.aliases import Floats

_TINY = 1e-30  # keeps coincident or collinear atoms from dividing by zero; their gradient is then zero


def typical_step(positions: Floats) -> float:
    """The median distance between consecutive atoms (N, 3), which betrays a wrong unit; zero for one atom."""
    return float(np.median(np.linalg.norm(np.diff(positions, axis=0), axis=1))) if len(positions) > 1 else 0.0


def distance_slopes(bonds: Floats) -> Floats:
    """The gradient (..., 3) of the length of each vector (..., 3)."""
    return bonds / np.maximum(np.linalg.norm(bonds, axis=-1, keepdims=True), _TINY)


def dihedrals(bonds: Floats) -> Floats:
    """IUPAC dihedral angles (...), in radians, from three consecutive bond vectors (..., 3, 3)."""
    first, axis, last = np.moveaxis(bonds, -2, 0)
    near, far = np.cross(first, axis), np.cross(axis, last)
    return np.arctan2(np.linalg.norm(axis, axis=-1) * (first * far).sum(axis=-1), (near * far).sum(axis=-1))


def dihedral_slopes(bonds: Floats) -> Floats:
    """The gradient (..., 3, 3) of each dihedral by its three bond vectors."""
    first, axis, last = np.moveaxis(bonds, -2, 0)
    near, far = np.cross(first, axis), np.cross(axis, last)
    axis_squared = np.maximum(_dot(axis, axis), _TINY)
    by_first = np.sqrt(axis_squared) * near / np.maximum(_dot(near, near), _TINY)
    by_last = np.sqrt(axis_squared) * far / np.maximum(_dot(far, far), _TINY)
    by_axis = -(_dot(first, axis) * by_first + _dot(last, axis) * by_last) / axis_squared
    return np.stack([by_first, by_axis, by_last], axis=-2)


def _dot(a: Floats, b: Floats) -> Floats:
    return (a * b).sum(axis=-1, keepdims=True)
