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


class MissingChargesError(PcavarsError):
    """The input asked for charges, and got none."""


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
    charges: bool = True,
) -> KernelRun:
    """Run an input on positions (T, n, 3) in nm. It sees the files of `folder` that it names, and changes none.

    pulls: each is a linear bias, as label: slope in kJ/mol. directions: (T, Q, n, 3) along which to take differences.
    charges: whether to pass any, as some engines do not. An input that misses them raises a MissingChargesError.
    """
    statements = list(read_statements(text.splitlines(), folder))
    energy = units_of(statements).energy
    slopes = [{label: slope / energy for label, slope in pull.items()} for pull in pulls]
    with scratch_folder() as job:
        request = {"text": text, "printed": list(printed), "pulls": slopes, "charges": charges}
        (job / "job.json").write_text(json.dumps(request))
        np.savez(
            job / "frames.npz",
            positions=positions,
            boxes=np.zeros((len(positions), 3, 3)) if boxes is None else boxes,
            directions=np.zeros((0,)) if directions is None else directions,
        )
        work = _mirror(statements, folder.absolute(), job / "tree")
        environment = _environment(statements, folder)
        command = child_command("pcavars.plumed.verification.kernel_child", "main", str(job))
        child = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True, errors="replace")
        if (job / "refusal.txt").exists():
            raise PcavarsError((job / "refusal.txt").read_text())
        if child.returncode or not (job / "result.npz").exists():
            raise explained(child.stderr or child.stdout or f"it ended with status {child.returncode}")
        with np.load(job / "result.npz") as result:
            return KernelRun(**result)


def _environment(statements: list[str], folder: Path) -> dict[str, str]:
    """For the child process, whose working directory is another."""
    paths = {"PYTHONPATH": [str(PACKAGE_HOME)]}
    for statement in statements:
        if action_of(statement) == "LOAD":
            for name, entries in plugin_paths(folder / keyword(statement, "FILE")).items():
                paths.setdefault(name, []).extend(entries)
    variables = {"PLUMED_MAXBACKUP": "-1"}
    for name, entries in paths.items():
        inherited = filter(None, os.environ.get(name, "").split(os.pathsep))
        variables[name] = os.pathsep.join(map(os.path.abspath, [*entries, *inherited]))
    if os.environ.get("PLUMED_KERNEL"):
        variables["PLUMED_KERNEL"] = str(find_kernel())
    return os.environ | variables


def _mirror(statements: list[str], folder: Path, root: Path) -> Path:
    """A working directory with links to the files that the input reads, also where it reaches them through '..'."""
    work = root.joinpath(*folder.parts[1:])
    work.mkdir(parents=True)
    for statement in statements:
        models = [unquote(name) for name in re.findall(r"\bfile=([^&\s]+)", keyword(statement, "INIT"))]
        for name in files_read(statement, folder) + models:
            link = Path(os.path.normpath(work / name))
            if link.is_relative_to(root) and (folder / name).is_file() and not link.exists():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(folder / name)
    return work


def explained(output: str, context: str = "PLUMED refused the input") -> PcavarsError:
    """From what PLUMED said when it failed."""
    if "error reading subprocess" in output:
        return PcavarsError(f"{context}: {_NO_SELECTIONS}")
    if "PLUMED not available" in output or "No module named" in output or "no attribute 'Plumed'" in output:
        return PcavarsError(f"the 'plumed' module found no kernel that it can load. {HOW_TO_GET_PLUMED}")
    if unknown := _UNKNOWN_ACTION.search(output):
        action = unknown[1] or unknown[2]
        cure = _CURES.get(
            action.removesuffix("_EXPLORE"), "Check its spelling, and that this version and its modules have it"
        )
        return PcavarsError(f"this PLUMED does not know the action {action}. {cure}")
    noise = ("+++", "---", "(", "Traceback", "At:", "An error happened", "The above", "terminate")
    lines = [line.strip() for line in output.splitlines() if line.strip() and not line.startswith((" ", *noise))]
    reason = " ".join(lines or output.split())[-600:]
    if re.search("charges were not|chargesWereSet", output):
        return MissingChargesError(f"{context}: {reason}")
    cure = f". The plugin must be this kernel's own ('pcavars env --plugin'). {_STOCK}" * (
        "PythonCVInterface" in output
    )
    return PcavarsError(f"{context}: {reason}{cure}")
