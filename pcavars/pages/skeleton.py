"""Which of a model's atoms are bonded, for drawing them."""

import numpy as np

from pcavars.support.aliases import Floats, Ints, Table

_ALPHA_STEP = 0.45  # nm, the most between C-alpha atoms of neighbouring residues
_RADII = {"H": 0.031, "C": 0.076, "N": 0.071, "O": 0.066, "S": 0.105, "P": 0.107, "F": 0.057}  # nm, covalent
_OTHER_RADIUS = 0.11  # nm
_SLACK = 0.04  # nm, by which a bond may be longer than the sum of two radii


def bonds_of(table: Table, structure: Floats) -> Ints:
    """Find the bonds (B, 2) among the atoms of a `table` from their distances. C-alpha atoms alone give a trace.

    The `structure` (N, 3), in nm, must be a real frame: a mean has shrunken distances.
    """
    from scipy.spatial import KDTree

    if (table["name"] == "CA").all():
        steps = np.linalg.norm(np.diff(structure, axis=0), axis=1)
        tails = np.flatnonzero((steps < _ALPHA_STEP) & (table["chain"][1:] == table["chain"][:-1]))
        return np.column_stack([tails, tails + 1])
    symbols = [element or name.lstrip("0123456789")[:1] for name, element in table[["name", "element"]].tolist()]
    radii = np.array([_RADII.get(symbol.upper(), _OTHER_RADIUS) for symbol in symbols])
    pairs = KDTree(structure).query_pairs(2 * radii.max() + _SLACK, output_type="ndarray")
    lengths = np.linalg.norm(structure[pairs[:, 0]] - structure[pairs[:, 1]], axis=1)
    return pairs[lengths < radii[pairs].sum(axis=1) + _SLACK]
