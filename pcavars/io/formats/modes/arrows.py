"""A mode as arrows for PyMOL and for ChimeraX. Lengths are in Angstrom."""

from collections.abc import Iterable, Iterator

import numpy as np

from pcavars.io.formats.text import one_line
from pcavars.support.aliases import Floats

_SHORTEST = 0.01  # a shorter arrow has no direction in three decimals
_HEAD_SHARE = 0.35  # of an arrow's length, at most
_HEAD_WIDTH = 2.2  # in radii of the shaft
_HEAD_LENGTH = 5.0  # in radii of the shaft
_COLOUR = (1.0, 0.55, 0.0)  # orange

# The script holds the structure itself, so it names no file, and works from any folder.
_PYMOL_DRAWING = """\
name = cmd.get_unused_name(label, 0)
connect_mode = cmd.get("connect_mode")
cmd.set("connect_mode", 1)  # only the listed bonds, since a mean structure has shrunken distances
cmd.read_pdbstr("".join(structure), name)
cmd.set("connect_mode", connect_mode)
cmd.show_as("sticks", name)
cmd.show("nb_spheres", name)
cmd.set("stick_radius", stick_radius, name)
cmd.spectrum("b", "gray80 marine", name)
shapes = []
for tail, neck, tip, radius, head_radius in arrows:
    shapes += [cgo.CYLINDER, *tail, *neck, radius, *colour, *colour]
    shapes += [cgo.CONE, *neck, *tip, head_radius, 0.0, *colour, *colour, 1.0, 1.0]
cmd.load_cgo(shapes, cmd.get_unused_name(name + "_arrows", 0))
cmd.orient(name)
cmd.zoom(name, margin, complete=1)
"""


def format_pymol(
    label: str, title: str, structure: Iterable[str], tails: Floats, tips: Floats, radius: float
) -> Iterator[str]:
    """Yield the lines of a PyMOL script that shows a structure, coloured by its B-factors, with arrows on it.

    Args:
        label: The name of PyMOL's object.
        title: A comment for the top of the file.
        structure: The lines of a PDB file.
        tails: Where the arrows start (N, 3).
        tips: Where they end (N, 3).
        radius: That of a long arrow's shaft.
    """
    yield f"# {one_line(title).replace(';', ',')}\n"
    yield "python\nfrom pymol import cgo, cmd\n"
    yield f"label = {label!a}\ncolour = {_COLOUR}\nstick_radius = {1.5 * radius:.3f}\n"
    yield f"margin = {np.linalg.norm(tips - tails, axis=1).max() / 2:.3f}\n"
    yield "structure = [\n"
    for line in structure:
        yield f"    {line!a},\n"
    yield "]\n# Each arrow's tail, neck and tip, and the radii of its shaft and its head.\narrows = [\n"
    for tail, tip, shaft_radius, shaft_share in _shapes(tails, tips, radius):
        points = np.round([tail, tail + shaft_share * (tip - tail), tip], 3).tolist()
        yield f"    {[*points, round(shaft_radius, 4), round(_HEAD_WIDTH * shaft_radius, 4)]},\n"
    yield f"]\n{_PYMOL_DRAWING}python end\n"


def format_bild(title: str, tails: Floats, tips: Floats, radius: float) -> Iterator[str]:
    """Yield the lines of a BILD file with arrows from `tails` to `tips` (N, 3), whose shafts have up to this radius."""
    yield f".comment {one_line(title)}\n"
    yield f".color {' '.join(map(str, _COLOUR))}\n"
    for tail, tip, shaft_radius, shaft_share in _shapes(tails, tips, radius):
        ends = " ".join(f"{value:.3f}" for value in (*tail, *tip))
        yield f".arrow {ends} {shaft_radius:.4f} {_HEAD_WIDTH * shaft_radius:.4f} {shaft_share:.3f}\n"


def _shapes(tails: Floats, tips: Floats, radius: float) -> Iterator[tuple[Floats, Floats, float, float]]:
    """Yield each visible arrow's tail, tip, radius and the shaft's share of its length. Short arrows are thinner."""
    for tail, tip, length in zip(tails, tips, np.linalg.norm(tips - tails, axis=1).tolist(), strict=True):
        if length >= _SHORTEST:
            head_length = min(_HEAD_LENGTH * radius, _HEAD_SHARE * length)
            yield tail, tip, head_length / _HEAD_LENGTH, 1 - head_length / length
