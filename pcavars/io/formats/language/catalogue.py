"""The one table of PLUMED's actions: which files each keeps, and what it remembers from step to step."""

from typing import Literal, NamedTuple, TypeAlias

Store: TypeAlias = Literal["hills", "kernels", "free energies", "rows", ""]


class Memory(NamedTuple):
    """`what` an action remembers, if it has this `keyword` or that is empty.

    source: from where a continued run can get it back. Without one PLUMED keeps no file of it, or only one that the
        user must name.
    components: if it only shows in these, it matters only to an input that uses one.
    """

    what: str
    keyword: str = ""
    source: Literal["hills", "state", "own file", "printed acceleration", ""] = ""
    components: tuple[str, ...] = ()


class StateKeywords(NamedTuple):
    """The keywords that `read` and `write` a bias as a whole, and that set the `stride` of writing it."""

    read: str
    write: str
    stride: str


class Facts(NamedTuple):
    """An action appends what it `keeps` to its FILE, which is `usual_file` unless it names one.

    is_parallel: whether it has a file for each argument, whose name then follows the usual one.
    """

    keeps: Store = ""
    usual_file: str = ""
    is_parallel: bool = False
    state: StateKeywords | None = None
    memories: tuple[Memory, ...] = ()


_WORK = Memory("its work", "CALC_WORK", components=("work",))
_OF_HILLS = (
    Memory("its hills", source="hills"),
    Memory("the grid from which it started", source="state"),
    Memory("its ACCELERATION factor", "ACCELERATION", "printed acceleration", ("acc",)),
    Memory("the ACCELERATION that sets its pace", "FREQUENCY_ADAPTIVE", "printed acceleration"),
    Memory("the recent motion that sets the widths of ADAPTIVE=DIFF", "ADAPTIVE=DIFF"),
    _WORK,
)
_OPES_STATE = StateKeywords("STATE_RFILE", "STATE_WFILE", "STATE_WSTRIDE")
_WIDTHS = Memory("the widths that it has measured", source="state")
_OPES = Facts("kernels", "KERNELS", False, _OPES_STATE, (_WIDTHS, Memory("its kernels", source="own file"), _WORK))
_OF_EXPANSIONS = (Memory("its STATE", source="state"), Memory("its free energies", source="own file"), _WORK)
_STATUS = "its parameters, unless it reads them from its own status file"


def _remembering(what: str, *names: str, keyword: str = "") -> dict[str, Facts]:
    return dict.fromkeys(names, Facts(memories=(Memory(what, keyword),)))


_ACTIONS = {
    "METAD": Facts("hills", "HILLS", False, StateKeywords("GRID_RFILE", "GRID_WFILE", "GRID_WSTRIDE"), _OF_HILLS),
    "PBMETAD": Facts("hills", "HILLS", True, StateKeywords("GRID_RFILES", "GRID_WFILES", "GRID_WSTRIDE"), _OF_HILLS),
    "OPES_METAD": _OPES,
    "OPES_METAD_EXPLORE": _OPES,
    "OPES_EXPANDED": Facts("free energies", "DELTAFS", False, _OPES_STATE, _OF_EXPANSIONS),
    "MOVINGRESTRAINT": Facts(memories=(Memory("its work", components=("work", "{argument}_work")),)),
    **dict.fromkeys(
        ("PRINT", "DUMPATOMS", "DUMPDERIVATIVES", "DUMPFORCES", "DUMPPROJECTIONS", "DUMPMULTICOLVAR"), Facts("rows")
    ),
    **_remembering("its closest approach to the target", "ABMD"),
    **_remembering("the place and the velocity of its particle", "EXTENDED_LAGRANGIAN"),
    **_remembering("the path that it has learnt", "ADAPTIVE_PATH"),
    **_remembering("the drift so far", "EFFECTIVE_ENERGY_DRIFT"),
    **_remembering("all that its own input remembers, beyond hills", "PLUMED"),
    **_remembering(
        "the frames that it has gathered",
        *("AVERAGE", "ACCUMULATE", "HISTOGRAM", "MULTICOLVARDENS", "COLLECT", "COLLECT_FRAMES", "PCA"),
    ),
    **_remembering(
        "what it has learnt, unless its own keywords read that from a file",
        *("EDS", "MAXENT", "DRR", "LOGMFD", "FISST", "VES_LINEAR_EXPANSION", "VES_DELTA_F", "MAZE_OPTIMIZER_BIAS"),
        "TTMETAD",
    ),
    **_remembering(_STATUS, "METAINFERENCE", "RESCALE", "EMMI", "EMMIVOX"),
    **_remembering(_STATUS, "CS2BACKBONE", "NOE", "RDC", "PCS", "PRE", "JCOUPLING", "SAXS", "SANS", keyword="DOSCORE"),
}


def facts_of(name: str) -> Facts:
    """Look up the action of this name. One that is not listed keeps no growing file, and remembers nothing."""
    return _ACTIONS.get(name, Facts())
