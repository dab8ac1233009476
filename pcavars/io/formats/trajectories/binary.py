"""The binary trajectory formats that have a reader of our own, by MDAnalysis's names for them."""

from collections.abc import Callable
from pathlib import Path

from pcavars.io.formats.trajectories.dcd import DcdFile
from pcavars.io.formats.trajectories.netcdf import NetcdfFile
from pcavars.io.formats.trajectories.records import FrameFile
from pcavars.io.formats.trajectories.trr import TrrFile
from pcavars.io.formats.trajectories.xtc import XtcFile

BINARY_FORMATS: dict[str, Callable[[Path], FrameFile]] = {
    "XTC": XtcFile,
    "TRR": TrrFile,
    "DCD": DcdFile,
    "NCDF": NetcdfFile,
}
