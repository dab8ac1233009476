"""The one writer of each growing bias's line. Energies are in the input's unit, and paces in steps."""

from collections.abc import Sequence
from typing import NamedTuple

from pcavars.io.formats.language.script import Script, short_numbers
from pcavars.support.aliases import Floats


class Gaussians(NamedTuple):
    """The hills of metadynamics, or the kernels of OPES.

    Attributes:
        labels: The biased variables, without the input's prefix.
        sigmas: The width along each variable.
        pace: The steps from one Gaussian to the next.
        temperature: The temperature of the run, in K.
    """

    labels: Sequence[str]
    sigmas: Sequence[float] | Floats
    pace: int
    temperature: float


class Tempering(NamedTuple):
    """How the hills of well-tempered metadynamics shrink.

    Attributes:
        height: The height of the first hill, in the input's energy unit.
        bias_factor: The factor by which the converged bias lowers the barriers.
    """

    height: float
    bias_factor: float


def metad_line(
    script: Script, hills: Gaussians, tempering: Tempering, file: str, more: Sequence[str] = (), rct_stride: int = 0
) -> str:
    """Return the text of a METAD action, without a label.

    Args:
        script: The input that it is for, which gives the prefix of the labels. It is not changed.
        hills: The variables, the widths and the pace.
        tempering: The first height and the bias factor.
        file: The file of the hills.
        more: Further keywords, such as those of the walkers and the grid.
        rct_stride: If not zero, the action also gives its rbias, and updates c(t) after this many hills.
    """
    words = ["METAD", _hill_words(script, hills, tempering), f"FILE={file}", *more]
    if rct_stride:
        words.append(f"CALC_RCT RCT_USTRIDE={rct_stride}")
    return " ".join(words)


def pbmetad_line(script: Script, hills: Gaussians, tempering: Tempering, more: Sequence[str] = ()) -> str:
    """Return the text of a PBMETAD action with a file of hills for each variable, and `more` keywords at its end."""
    files = ",".join(f"{script.prefix}HILLS.{label}" for label in hills.labels)
    return " ".join(["PBMETAD", _hill_words(script, hills, tempering), f"FILE={files}", *more])


def opes_line(
    script: Script, kernels: Gaussians, barrier: float, file: str, more: Sequence[str] = (), explores: bool = False
) -> str:
    """Return the text of an OPES_METAD action, without a label.

    Args:
        script: The input that it is for, which gives the prefix of the labels. It is not changed.
        kernels: The variables, the widths and the pace.
        barrier: The highest barrier to cross, in the input's energy unit.
        file: The file of the kernels.
        more: Further keywords.
        explores: Write the variant OPES_METAD_EXPLORE.
    """
    action = "OPES_METAD_EXPLORE" if explores else "OPES_METAD"
    timing = f"PACE={kernels.pace} TEMP={kernels.temperature:g}"
    return " ".join([action, _shape_words(script, kernels), f"BARRIER={barrier:.6g}", timing, f"FILE={file}", *more])


def grid_words(edges: Floats, bins: Sequence[int]) -> str:
    """Return the GRID keywords for n variables, from the low and high `edges` (n, 2) and the numbers of `bins`."""
    ends = f"GRID_MIN={short_numbers(edges[:, 0])} GRID_MAX={short_numbers(edges[:, 1])}"
    return f"{ends} GRID_BIN={','.join(map(str, bins))}"


def angle_grid_words(count: int, bins: int) -> str:
    """Return the GRID keywords for `count` angles, each with this many `bins` over a whole turn."""
    values = {"MIN": "-pi", "MAX": "pi", "BIN": str(bins)}
    return " ".join(f"GRID_{name}={','.join([value] * count)}" for name, value in values.items())


def _shape_words(script: Script, gaussians: Gaussians) -> str:
    """Return the keywords ARG and SIGMA, which all biases made of Gaussians have."""
    return f"{script.arguments(gaussians.labels)} SIGMA={short_numbers(gaussians.sigmas)}"


def _hill_words(script: Script, hills: Gaussians, tempering: Tempering) -> str:
    """Return the keywords that METAD and PBMETAD share: the shape of the hills, their pace and their tempering."""
    heights = f"HEIGHT={tempering.height:.6g} PACE={hills.pace} BIASFACTOR={tempering.bias_factor:g}"
    return f"{_shape_words(script, hills)} {heights} TEMP={hills.temperature:g}"
