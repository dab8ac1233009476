"""The one table of PLUMED's actions: which files each keeps, and what it remembers from step to step."""

from typing import Literal, NamedTuple, TypeAlias

Store: TypeAlias = Literal["hills", "kernels", "free energies", "rows", ""]


class Memory(NamedTuple):
    """Something that an action remembers from step to step, and that a continued run must get back.

    Attributes:
        what: the words for it in a message, such as "its hills".
        keyword: the keyword without which the action does not remember it; empty if it always does.
        source: from where a continued run can get it back. Without one PLUMED keeps no file of it, or only one that
            the user must name.
        components: if it only shows in these, it matters only to an input that uses one.
    """

    what: str
    keyword: str = ""
    source: Literal["hills", "state", "own file", "printed acceleration", ""] = ""
    components: tuple[str, ...] = ()


class StateKeywords(NamedTuple):
    """The keywords with which an action stores its bias as a whole.

    Attributes:
        read: names the file from which the bias is read.
        write: names the file to which it is written.
        stride: sets the steps between two writes.
    """

    read: str
    write: str
    stride: str


class ActionFacts(NamedTuple):
    """Which files one kind of PLUMED action keeps, and what it remembers.

    Attributes:
        keeps: what it appends to its FILE; empty if it has no growing file.
        usual_file: the name of that file, unless the input gives one.
        is_parallel: whether it has a file for each argument, whose name then follows the usual one.
        state: the keywords with which it stores its bias as a whole, or None.
        memories: all that it may remember from step to step.
    """

    keeps: Store = ""
    usual_file: str = ""
    is_parallel: bool = False
    state: StateKeywords | None = None
    memories: tuple[Memory, ...] = ()


_WORK = Memory("its work", "CALC_WORK", components=("work",))
_METAD_MEMORIES = (
    Memory("its hills", source="hills"),
    Memory("the grid from which it started", source="state"),
    Memory("its ACCELERATION factor", "ACCELERATION", source="printed acceleration", components=("acc",)),
    Memory("the ACCELERATION that sets its pace", "FREQUENCY_ADAPTIVE", source="printed acceleration"),
    Memory("the recent motion that sets the widths of ADAPTIVE=DIFF", "ADAPTIVE=DIFF"),
    _WORK,
)
_OPES_STATE = StateKeywords("STATE_RFILE", "STATE_WFILE", "STATE_WSTRIDE")
_OPES_METAD = ActionFacts(
    keeps="kernels",
    usual_file="KERNELS",
    state=_OPES_STATE,
    memories=(
        Memory("the widths that it has measured", source="state"),
        Memory("its kernels", source="own file"),
        _WORK,
    ),
)
_PRINTERS = ("PRINT", "DUMPATOMS", "DUMPDERIVATIVES", "DUMPFORCES", "DUMPPROJECTIONS", "DUMPMULTICOLVAR")
_STATUS = "its parameters, unless it reads them from its own status file"


def _remembering(what: str, *names: str, keyword: str = "") -> dict[str, ActionFacts]:
    """Make the catalogue's entries for the actions `names`, which keep no file and remember just one thing, `what`.

    If a `keyword` is given, they remember it only where they have that keyword.
    """
    return dict.fromkeys(names, ActionFacts(memories=(Memory(what, keyword),)))


_ACTIONS = {
    "METAD": ActionFacts(
        keeps="hills",
        usual_file="HILLS",
        state=StateKeywords("GRID_RFILE", "GRID_WFILE", "GRID_WSTRIDE"),
        memories=_METAD_MEMORIES,
    ),
    "PBMETAD": ActionFacts(
        keeps="hills",
        usual_file="HILLS",
        is_parallel=True,
        state=StateKeywords("GRID_RFILES", "GRID_WFILES", "GRID_WSTRIDE"),
        memories=_METAD_MEMORIES,
    ),
    "OPES_METAD": _OPES_METAD,
    "OPES_METAD_EXPLORE": _OPES_METAD,
    "OPES_EXPANDED": ActionFacts(
        keeps="free energies",
        usual_file="DELTAFS",
        state=_OPES_STATE,
        memories=(Memory("its STATE", source="state"), Memory("its free energies", source="own file"), _WORK),
    ),
    "MOVINGRESTRAINT": ActionFacts(memories=(Memory("its work", components=("work", "{argument}_work")),)),
    **dict.fromkeys(_PRINTERS, ActionFacts(keeps="rows")),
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


def facts_of(name: str) -> ActionFacts:
    """Look up the PLUMED action of this name. One that is not listed keeps no growing file, and remembers nothing."""
    return _ACTIONS.get(name, ActionFacts())
