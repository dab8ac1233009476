"""Running an input in the real PLUMED kernel. It gets a child process, since some of its errors abort."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from pcavars.pycv.environment import HOW_TO_GET_PLUMED, PACKAGE_HOME
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError

_MODULES = {"PCAVARS": "mapping", "OPES_METAD": "opes"}
_UNKNOWN_ACTION = re.compile(r'Action "?(\w+)"? is not known|I cannot understand line: +(\w+)')


class KernelRun(NamedTuple):
    """For T frames of n atoms, K printed values, P pulls and Q directions:

    values: (T, K), and their periods (K,), zero where not periodic.
    gradients (P, T, n, 3) and box_derivatives (P, T, 3, 3): of each pull, from the forces and the virial.
    slopes (T, Q, K) and strain_slopes (T, 3, 3, K): central differences of the values.
    """

    values: Floats
    periods: Floats
    gradients: Floats
    box_derivatives: Floats
    slopes: Floats
    strain_slopes: Floats


def run_kernel(
    text: str,
    folder: Path,
    positions: Floats,
    boxes: Floats | None,
    printed: Sequence[str],
    pulls: Sequence[dict[str, float]] = (),
    directions: Floats | None = None,
) -> KernelRun:
    """Run an input on positions (T, n, 3) in nm. It sees the files of `folder` that it names, and changes none.

    pulls: each is a linear bias, as label: slope. directions: (T, Q, n, 3) along which to take differences.
    """
    if find_spec("plumed") is None:
        raise PcavarsError(f"the 'plumed' Python module is not installed. {HOW_TO_GET_PLUMED}")
    kernel = os.environ.get("PLUMED_KERNEL")
    if kernel and os.sep in kernel and not Path(kernel).is_file():
        raise PcavarsError(f"PLUMED_KERNEL names {kernel}, which does not exist. {HOW_TO_GET_PLUMED}")
    with tempfile.TemporaryDirectory(prefix="pcavars-") as scratch:
        job = Path(scratch)
        (job / "job.json").write_text(json.dumps({"text": text, "printed": list(printed), "pulls": list(pulls)}))
        np.savez(
            job / "frames.npz",
            positions=positions,
            boxes=np.zeros((len(positions), 3, 3)) if boxes is None else boxes,
            directions=np.zeros((0,)) if directions is None else directions,
        )
        work = _mirror(text, folder.absolute(), job / "tree")
        paths = [
            str(PACKAGE_HOME),
            *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)),
        ]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, paths)),
            "PLUMED_MAXBACKUP": "-1",
        }
        environment |= {"PLUMED_KERNEL": os.path.abspath(kernel)} if kernel and os.sep in kernel else {}
        command = [sys.executable, "-P", "-m", "pcavars.verification.kernel_child", scratch]
        child = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True, errors="replace")
        if child.returncode or not (job / "result.npz").exists():
            raise _failure(child.stderr or child.stdout, child.returncode)
        with np.load(job / "result.npz") as result:
            return KernelRun(**result)


def _mirror(text: str, folder: Path, root: Path) -> Path:
    """A working directory with links to the files that the input reads, also where it reaches them through '..'."""
    work = root.joinpath(*folder.parts[1:])
    work.mkdir(parents=True)
    for line in text.splitlines():
        line = line.partition("#")[0]
        reads = r"\b(?:REFERENCE|AVERAGE|EIGENVECTORS|STRUCTURE|NDX_FILE)=(\S+)|\bfile=([^&\s]+)|^\s*LOAD\s+FILE=(\S+)"
        for groups in re.findall(reads, line):
            name = unquote("".join(groups))
            link = Path(os.path.normpath(work / name))
            if link.is_relative_to(root) and (folder / name).is_file() and not link.exists():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(folder / name)
    return work


def _failure(output: str, status: int) -> PcavarsError:
    if "PLUMED not available" in output or "No module named" in output or "no attribute 'Plumed'" in output:
        return PcavarsError(f"the 'plumed' module found no kernel that it can load. {HOW_TO_GET_PLUMED}")
    if unknown := _UNKNOWN_ACTION.search(output):
        action = unknown[1] or unknown[2]
        cure = "Check its spelling, and that the input was written for this version (--plumed-version)"
        if action in _MODULES:
            cure = f"Configure PLUMED with --enable-modules=+{_MODULES[action]}. {HOW_TO_GET_PLUMED}"
        return PcavarsError(f"this PLUMED does not know the action {action}. {cure}")
    noise = ("+++", "---", "(", "Traceback", "At:", "An error happened", "The above", "terminate")
    lines = [line.strip() for line in output.splitlines() if line.strip() and not line.startswith((" ", *noise))]
    reason = " ".join(lines or output.split())[-600:] or f"it ended with status {status}"
    cure = f". {HOW_TO_GET_PLUMED}" if "PythonCVInterface" in reason else ""
    return PcavarsError(f"PLUMED refused the input: {reason}{cure}")
