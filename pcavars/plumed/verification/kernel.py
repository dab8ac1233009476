"""Running an input in the real PLUMED kernel. It gets a child process, since some of its errors abort."""

import json
import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from pcavars.io.formats.language.plumed_input import action_of, files_read, keyword, read_statements, units_of
from pcavars.pycv.environment import HOW_TO_GET_PLUMED, PACKAGE_HOME, child_command, find_kernel, plugin_paths
from pcavars.support.aliases import Floats
from pcavars.support.errors import PcavarsError
from pcavars.support.output import scratch_folder

_STOCK = "'pcavars plumed DIR --action stock' writes the same CV for a default build"
# What to do about an action that the kernel does not know.
_CURES = {
    "PCAVARS": f"{_STOCK}. Or configure PLUMED with --enable-modules=+mapping",
    "SUM": f"It exists from 2.10 on. {_STOCK}",
    "PYCVINTERFACE": f"It needs the PYCV plugin. {_STOCK}",
    "PYFUNCTION": f"It needs the PYCV plugin. {_STOCK}",
    "OPES_METAD": (
        "Write the input with 'pcavars plumed --bias metad --action stock', or configure PLUMED with "
        "--enable-modules=+opes"
    ),
}
_NO_SELECTIONS = (
    "this kernel could not start the Python program behind selections such as @mda: and @mdt:. List the atoms by "
    "their numbers or in a GROUP with NDX_FILE, or use MOLINFO's own names, such as @phi-2 and @CA-2"
)
_UNKNOWN_ACTION = re.compile(r'Action "?(\w+)"? is not known|I cannot understand line: +(?:\S+: +)?(\w+)')
# How the lines begin that PLUMED, C++ and Python put around the reason for a failure.
_NOISE = (" ", "+++", "---", "(", "Traceback", "At:", "An error happened", "The above", "terminate")
_LONGEST_REASON = 600  # characters


class MissingChargesError(PcavarsError):
    """The input asked for charges, and got none."""


class KernelRun(NamedTuple):
    """What PLUMED gave for T frames of n atoms, K printed values, P pulls and Q directions.

    Attributes:
        values: (T, K) the printed values.
        periods: (K,) their periods; zero for a value that is not periodic.
        gradients: (P, T, n, 3) the gradient of each pull, which is minus its forces.
        box_derivatives: (P, T, 3, 3) the box derivative of each pull, which is minus its virial.
        slopes: (T, Q, K) central differences of the values along each direction.
        strain_slopes: (T, 3, 3, K) central differences of the values under each strain of the atoms and the box.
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
    charges: bool = True,
) -> KernelRun:
    """Run a PLUMED input on a few frames in a child process, and return its values, forces and differences.

    Args:
        text: The input.
        folder: Where the files lie that it names. The run sees those, and changes none.
        positions: (T, n, 3) the atoms of T frames, in nm.
        boxes: (T, 3, 3) their boxes in nm, or None.
        printed: The labels of the values to return.
        pulls: Linear biases whose forces to return. Each maps labels to their slopes in kJ/mol.
        directions: (T, Q, n, 3) displacements along which to take central differences. None takes no differences.
        charges: Whether to pass any, as some engines do not. An input that misses them raises a MissingChargesError.
    """
    statements = list(read_statements(text.splitlines(), folder))
    energy_unit = units_of(statements).energy
    converted_pulls = []
    for pull in pulls:
        converted_pulls.append({label: slope / energy_unit for label, slope in pull.items()})
    if boxes is None:
        boxes = np.zeros((len(positions), 3, 3))
    if directions is None:
        directions = np.zeros(0)
    with scratch_folder() as job:
        request = {"text": text, "printed": list(printed), "pulls": converted_pulls, "charges": charges}
        (job / "job.json").write_text(json.dumps(request))
        np.savez(job / "frames.npz", positions=positions, boxes=boxes, directions=directions)
        work = _mirror_folder(statements, folder.absolute(), job / "tree")
        environment = _child_environment(statements, folder)
        command = child_command("pcavars.plumed.verification.kernel_child", "main", str(job))
        child = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True, errors="replace")
        if (job / "refusal.txt").exists():
            raise PcavarsError((job / "refusal.txt").read_text())
        if child.returncode or not (job / "result.npz").exists():
            raise kernel_error(child.stderr or child.stdout or f"it ended with status {child.returncode}")
        with np.load(job / "result.npz") as result:
            return KernelRun(**result)


def _child_environment(statements: list[str], folder: Path) -> dict[str, str]:
    """Return the environment in which a child process can run the input in `folder` with these `statements`.

    Its search paths reach pcavars and what the input's plugins need. They are absolute, since the child works in
    another directory.
    """
    search_paths = {"PYTHONPATH": [str(PACKAGE_HOME)]}
    for statement in statements:
        if action_of(statement) == "LOAD":
            for name, entries in plugin_paths(folder / keyword(statement, "FILE")).items():
                search_paths.setdefault(name, []).extend(entries)
    variables = {"PLUMED_MAXBACKUP": "-1"}
    for name, entries in search_paths.items():
        inherited = [entry for entry in os.environ.get(name, "").split(os.pathsep) if entry]
        variables[name] = os.pathsep.join(map(os.path.abspath, [*entries, *inherited]))
    if os.environ.get("PLUMED_KERNEL"):
        variables["PLUMED_KERNEL"] = str(find_kernel())
    return os.environ | variables


def _mirror_folder(statements: list[str], folder: Path, root: Path) -> Path:
    """Make a stand-in for an input's `folder` below `root`, with links to the files that it reads. Return its path.

    The stand-in repeats the folder's whole absolute path, so that the input also finds files through '..'.
    """
    work = root.joinpath(*folder.parts[1:])
    work.mkdir(parents=True)
    for statement in statements:
        python_cv_files = [unquote(name) for name in re.findall(r"\bfile=([^&\s]+)", keyword(statement, "INIT"))]
        for name in files_read(statement, folder) + python_cv_files:
            link = Path(os.path.normpath(work / name))
            if link.is_relative_to(root) and (folder / name).is_file() and not link.exists():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(folder / name)
    return work


def kernel_error(output: str, context: str = "PLUMED refused the input") -> PcavarsError:
    """Turn the `output` of a PLUMED that failed into an error with the reason, and with the cure if one is known.

    `context` says what was going on. It begins the message, unless the kernel or one of its actions is missing.
    """
    if "error reading subprocess" in output:
        return PcavarsError(f"{context}: {_NO_SELECTIONS}")
    if "PLUMED not available" in output or "No module named" in output or "no attribute 'Plumed'" in output:
        return PcavarsError(f"the 'plumed' module found no kernel that it can load. {HOW_TO_GET_PLUMED}")
    unknown = _UNKNOWN_ACTION.search(output)
    if unknown:
        action = unknown[1] or unknown[2]
        usual_cure = "Check its spelling, and that this version and its modules have it"
        cure = _CURES.get(action.removesuffix("_EXPLORE"), usual_cure)
        return PcavarsError(f"this PLUMED does not know the action {action}. {cure}")
    telling_lines = [line.strip() for line in output.splitlines() if line.strip() and not line.startswith(_NOISE)]
    reason = " ".join(telling_lines or output.split())[-_LONGEST_REASON:]
    message = f"{context}: {reason}"
    if re.search("charges were not|chargesWereSet", output):
        return MissingChargesError(message)
    if "PythonCVInterface" in output:
        message += f". The plugin must be this kernel's own ('pcavars env --plugin'). {_STOCK}"
    return PcavarsError(message)
