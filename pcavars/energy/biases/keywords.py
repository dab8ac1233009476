"""What each keyword of a bias means for reweighting, and for a free energy from the bias's own hills or kernels.

The lists follow PLUMED's source, from 2.8 to 2.11. A keyword that is not here is named as an assumption.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pcavars.io.formats.language.action import Action
from pcavars.io.formats.language.plumed_input import keywords_of


class _Keywords(NamedTuple):
    """The known keywords of an action, with spaces between them.

    Attributes:
        read: Those that pcavars reads.
        harmless: Those that change neither the weights nor the sum of the hills or kernels.
    """

    read: str
    harmless: str = ""


class Caveat(NamedTuple):
    """How a keyword of a bias bears on a result.

    Attributes:
        effect: What the keyword does, as the rest of a sentence.
        assumed: A sentence on what is taken for granted. Without one, the result cannot be had.
    """

    effect: str
    assumed: str = ""


_OF_ALL = _Keywords("ARG LABEL STRIDE RESTART UPDATE_UNTIL", "UPDATE_FROM NUMERICAL_DERIVATIVES SERIAL FMT")
_HILLS = _Keywords(
    "SIGMA PACE FILE HEIGHT BIASFACTOR TEMP GRID_MIN GRID_WSTRIDE ADAPTIVE WALKERS_ID WALKERS_N WALKERS_DIR "
    "WALKERS_MPI",
    "TAU GRID_MAX GRID_BIN GRID_SPACING GRID_SPARSE GRID_NOSPLINE SIGMA_MIN SIGMA_MAX WALKERS_RSTRIDE",
)
_METAD = _Keywords(
    f"{_HILLS.read} RECT CALC_RCT GRID_RFILE GRID_WFILE INTERVAL TARGET DAMPFACTOR TTBIASFACTOR FLYING_GAUSSIAN",
    f"{_HILLS.harmless} CALC_WORK RCT_USTRIDE STORE_GRIDS NLIST NLIST_PARAMETERS ACCELERATION ACCELERATION_RFILE "
    "CALC_MAX_BIAS CALC_TRANSITION_BIAS TRANSITIONWELL TTBIASTHRESHOLD TTALPHA FREQUENCY_ADAPTIVE FA_UPDATE_FREQUENCY "
    "FA_MAX_PACE FA_MIN_ACCELERATION",
)
_PBMETAD = _Keywords(
    f"{_HILLS.read} GRID_RFILES GRID_WFILES INTERVAL_MIN INTERVAL_MAX PF SELECTOR", f"{_HILLS.harmless} SELECTOR_ID"
)
_OPES = _Keywords(
    "TEMP PACE FILE STATE_RFILE STATE_WFILE STORE_STATES WALKERS_MPI NO_ZED EXCLUDED_REGION EXTRA_BIAS",
    "SIGMA BARRIER BIASFACTOR EPSILON KERNEL_CUTOFF COMPRESSION_THRESHOLD ADAPTIVE_SIGMA_STRIDE SIGMA_MIN NLIST "
    "NLIST_PARAMETERS NLIST_PACE_RESET FIXED_SIGMA RECURSIVE_MERGE_OFF STATE_WSTRIDE CALC_WORK",
)
_WALLS = _Keywords("AT KAPPA OFFSET EXP EPS")
_PRINTED_WALLS = _Keywords("", f"{_WALLS.read} DATA CATOMS GROUP SWITCH LOWMEM TIMINGS")
_KEYWORDS = {
    "RESTRAINT": _Keywords("AT KAPPA SLOPE"),
    "LOWER_WALLS": _WALLS,
    "UPPER_WALLS": _WALLS,
    "LWALLS": _PRINTED_WALLS,
    "UWALLS": _PRINTED_WALLS,
    "BIASVALUE": _Keywords(""),
    "EXTERNAL": _Keywords("FILE NOSPLINE SCALE", "SPARSE"),
    "FUNNEL": _Keywords(
        "", "NOSPLINE SPARSE SPHERE SCALE NBINS NBINZ MINS MAXS KAPPA RCYL SAFETY SLOPE ALPHA ZCC FILE WALKERS_MPI"
    ),
    "METAD": _METAD,
    "PBMETAD": _PBMETAD,
    "OPES_METAD": _OPES,
    "OPES_METAD_EXPLORE": _OPES,
    "OPES_EXPANDED": _Keywords(
        "PACE FILE STATE_RFILE WALKERS_MPI",
        "OBSERVATION_STEPS PRINT_STRIDE STATE_WFILE STATE_WSTRIDE STORE_STATES CALC_WORK",
    ),
    "EXTENDED_LAGRANGIAN": _Keywords("TEMP", "KAPPA TAU FRICTION"),
    "MOVINGRESTRAINT": _Keywords("STEP AT KAPPA VERSE"),
    "ABMD": _Keywords("", "TO KAPPA MIN NOISE SEED"),
}

_FLYING = Caveat("moves its hills with the walkers, and does not add them up")
_SELECTED = Caveat("makes it act only at times, which its files do not record")
_DAMPED = Caveat("lowers all hills as the run goes on", "They are taken to have filled the surface before they faded")
# The caveats for reweighting, and those for a free energy from the sum of the hills or kernels.
FOR_WEIGHTS = {"FLYING_GAUSSIAN": _FLYING, "SELECTOR": _SELECTED}
FOR_SUMS = FOR_WEIGHTS | {
    "TARGET": Caveat("makes the hills add up to the free energy less that target"),
    "EXCLUDED_REGION": Caveat("keeps a region free of kernels, whatever its free energy"),
    "DAMPFACTOR": _DAMPED,
    "TTBIASFACTOR": _DAMPED,
    "EXTRA_BIAS": Caveat("takes those biases out of its estimate", "They are taken to stay out, also under --keep"),
}
# With one of these, a hill's height does not only record the bias beneath it.
_SCALE_HEIGHTS = ("TARGET", "DAMPFACTOR", "TTBIASFACTOR")


def known_keywords(name: str) -> set[str] | None:
    """Return the keywords of the action of this name, without their numbers; None for one that is not reweighted."""
    keywords = _KEYWORDS.get(name.removesuffix("_SCALAR"))
    if keywords is None:
        return None
    return set(" ".join([*_OF_ALL, *keywords]).split())


def obstacle(action: Action, caveats: dict[str, Caveat]) -> str | None:
    """Describe the first keyword of a bias that rules the result out, as the rest of a sentence; None if it has none.

    `caveats` has, by keyword, those that bear on this kind of result.
    """
    for keyword, caveat in caveats.items():
        if action.has(keyword) and not caveat.assumed:
            return f"has {keyword}, which {caveat.effect}"
    return None


def keyword_assumptions(action: Action, caveats: dict[str, Caveat], is_logged: bool) -> Iterator[str]:
    """Yield a sentence for each keyword of a bias that takes an assumption, as one that pcavars does not know does.

    Args:
        caveats: By keyword, those that bear on this kind of result.
        is_logged: Whether the action was read from a log, which shows only keywords that pcavars looks for.
    """
    known = known_keywords(action.name)
    if known is None or action.is_inferred:
        return
    subject = name_and_label(action)
    for keyword in keywords_of(action.statement):
        caveat = caveats.get(keyword)
        without_number = re.sub(r"\d+$", "", keyword)
        if caveat is not None and caveat.assumed:
            yield f"{subject} has {keyword}, which {caveat.effect}. {caveat.assumed}."
        elif without_number not in known and not is_logged:
            yield f"{subject} has {keyword}, which pcavars does not know. It is taken to change nothing."
    stride = action.number("STRIDE", 1)
    if stride > 1:
        yield f"{subject} acts only every {stride:g} steps (STRIDE). Its CVs are taken to hardly move in that time."


def has_telling_heights(action: Action) -> bool:
    """Tell whether the height of each well-tempered hill records the bias on which it was laid, and nothing else."""
    return not any(map(action.has, _SCALE_HEIGHTS))


def name_and_label(action: Action) -> str:
    """Name an action without its file, as in "METAD metad", or just "METAD" if it has no label."""
    return f"{action.name} {action.label}".strip()
