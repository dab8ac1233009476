"""The one writer of each growing bias's line. Energies are in the input's unit, and paces in steps."""

from collections.abc import Sequence
from typing import NamedTuple

from pcavars.io.formats.language.script import Script, short_numbers
from pcavars.support.aliases import Floats


class Gaussians(NamedTuple):
    """Gaussians on the variables with these `labels`, laid every `pace` steps at a `temperature` in K."""

    labels: Sequence[str]
    sigmas: Sequence[float] | Floats
    pace: int
    temperature: float


class Tempering(NamedTuple):
    """The first `height` of well-tempered hills, and their `bias_factor`."""

    height: float
    bias_factor: float


def metad_line(
    script: Script, hills: Gaussians, tempering: Tempering, file: str, more: Sequence[str] = (), rct_stride: int = 0
) -> str:
    """Write METAD, with `more` words on its walkers and its grid. With an `rct_stride` it also gives its rbias."""
    offsets = [f"CALC_RCT RCT_USTRIDE={rct_stride}"] if rct_stride else []
    return " ".join(["METAD", _hill_words(script, hills, tempering), f"FILE={file}", *more, *offsets])


def pbmetad_line(script: Script, hills: Gaussians, tempering: Tempering, more: Sequence[str] = ()) -> str:
    """Write PBMETAD, with a file of hills for each variable."""
    files = ",".join(f"{script.prefix}HILLS.{label}" for label in hills.labels)
    return " ".join(["PBMETAD", _hill_words(script, hills, tempering), f"FILE={files}", *more])


def opes_line(
    script: Script, kernels: Gaussians, barrier: float, file: str, more: Sequence[str] = (), explores: bool = False
) -> str:
    """Write OPES_METAD, or the variant that `explores`."""
    action = "OPES_METAD_EXPLORE" if explores else "OPES_METAD"
    timing = f"PACE={kernels.pace} TEMP={kernels.temperature:g}"
    return " ".join([action, _shape_words(script, kernels), f"BARRIER={barrier:.6g}", timing, f"FILE={file}", *more])


def grid_words(edges: Floats, bins: Sequence[int]) -> str:
    """Write a grid with these `edges` (n, 2), and so many `bins` along each variable."""
    ends = f"GRID_MIN={short_numbers(edges[:, 0])} GRID_MAX={short_numbers(edges[:, 1])}"
    return f"{ends} GRID_BIN={','.join(map(str, bins))}"


def angle_grid_words(count: int, bins: int) -> str:
    """Write a grid over a whole turn of each of so many angles."""
    values = {"MIN": "-pi", "MAX": "pi", "BIN": str(bins)}
    return " ".join(f"GRID_{name}={','.join([value] * count)}" for name, value in values.items())


def _shape_words(script: Script, gaussians: Gaussians) -> str:
    return f"{script.arguments(gaussians.labels)} SIGMA={short_numbers(gaussians.sigmas)}"


def _hill_words(script: Script, hills: Gaussians, tempering: Tempering) -> str:
    heights = f"HEIGHT={tempering.height:.6g} PACE={hills.pace} BIASFACTOR={tempering.bias_factor:g}"
    return f"{_shape_words(script, hills)} {heights} TEMP={hills.temperature:g}"
