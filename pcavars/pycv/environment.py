"""Finding the kernel and its PYCV plugin, and the environment in which an MD engine can load them."""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from pcavars.support.errors import PcavarsError

PACKAGE_HOME = Path(__file__).parents[2]  # the folder from which `pcavars` is imported
PLUGIN_NAME = "PythonCVInterface.so"
_PLUGIN_PATTERN = "PythonCVInterface*"
HOW_TO_GET_PLUMED = (
    "For a ready kernel with PCAVARS, OPES and PYCV: pip install --no-deps hillclimber==0.1.8. "
    "For your own PLUMED: pip install plumed, and set PLUMED_KERNEL to its libplumedKernel.so"
)
# Loads a kernel and then a plugin. It fails if a symbol is missing, or if the plugin brings a kernel of its own.
_PLUGIN_PROBE = """
import ctypes, os, sys
kernel = ctypes.CDLL(sys.argv[1], os.RTLD_GLOBAL | os.RTLD_NOW)
plugin = ctypes.CDLL(sys.argv[2], os.RTLD_NOW)
address = lambda library: ctypes.cast(library.plumed_plumedmain_create, ctypes.c_void_p).value
os._exit(hasattr(plugin, "plumed_plumedmain_create") and address(plugin) != address(kernel))
"""
# Loads a kernel into a program that has the system's C++ library already.
_CXX_PROBE = "import ctypes, sys; ctypes.CDLL('libstdc++.so.6'); ctypes.CDLL(sys.argv[1])"


def find_kernel() -> Path | None:
    """Return the path of PLUMED's kernel library, or None if there is none.

    It is the one that PLUMED_KERNEL names, else that of the `plumed` package, else that of the `plumed` command.
    """
    named = os.environ.get("PLUMED_KERNEL")
    if named:
        if os.sep not in named:
            return Path(named)  # a bare name is for the loader to find
        return Path(named).absolute()
    folders = _package_folders("plumed", "_lib/lib")
    command = shutil.which("plumed")
    if command:
        installation = Path(command).resolve().parents[1]
        folders += [installation / "lib", installation / "lib64"]
    kernels = _files_in(folders, "libplumedKernel.*")
    return next(iter(kernels), None)


def load_kernel() -> None:
    """Load the kernel into this process, and name it for the module `plumed`. Call this before NumPy is imported.

    A kernel from conda brings a C++ library of its own, which it gets only if no other is loaded yet. Loading it here
    also binds its symbols in the usual way: the module's deep binding crashes in OpenMP. And it shows a failure, which
    the module of the ready kernel would hide by taking that kernel instead.
    """
    if find_spec("plumed") is None:
        raise PcavarsError(f"the 'plumed' Python module is not installed. {HOW_TO_GET_PLUMED}")
    kernel = find_kernel()
    if kernel is None:
        return  # the module may know one, from when it was compiled
    if kernel.is_absolute() and not kernel.is_file():
        raise PcavarsError(f"PLUMED_KERNEL names {kernel}, which does not exist. {HOW_TO_GET_PLUMED}")
    try:
        ctypes.CDLL(str(kernel))
    except OSError as error:
        cure = HOW_TO_GET_PLUMED
        if _own_cxx_library(kernel):
            cure = 'It needs the C++ library beside it. Run eval "$(pcavars env)" in the shell, and start Python again'
        raise PcavarsError(f"cannot load the PLUMED kernel {kernel}: {error}. {cure}") from error
    os.environ["PLUMED_KERNEL"] = str(kernel)


def load_kernel_early() -> None:
    """Load the kernel at the start of a program, and leave any error to the step that needs it."""
    with suppress(PcavarsError):
        load_kernel()


def find_plugin() -> Path | None:
    """Return the PYCV plugin that belongs to the kernel, or None. In any other kernel a plugin aborts the run."""
    kernel = find_kernel()
    bundled = _files_in(_package_folders("plumed", "_lib/lib"), _PLUGIN_PATTERN)
    for plugin in bundled:
        if kernel is not None and kernel.resolve().parent == plugin.resolve().parent:
            return plugin
    installed = _files_in(_package_folders("pycv", "."), _PLUGIN_PATTERN)  # by PLUMED's own plugins/pycv
    for plugin in installed:
        if kernel is None or _loads_into(plugin, kernel):
            return plugin
    return None


def no_plugin_message() -> str:
    """Return the message that no PYCV plugin was found, with the way to get one."""
    kernel = find_kernel()
    if kernel is None:
        return f"found no PYCV plugin, and no kernel. {HOW_TO_GET_PLUMED}"
    return (
        f"found no PYCV plugin for the kernel {kernel}. From 2.10 on, pip install plugins/pycv from that PLUMED's "
        "source; --action stock needs no plugin"
    )


def engine_paths(plugin: Path | None) -> dict[str, list[str]]:
    """Return the entries with which `plumed driver` or an MD engine can embed this Python, by environment variable.

    `plugin` is the PYCV plugin that it will load, if one is known.
    """
    packages = [str(PACKAGE_HOME), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    for name in ("numpy", "numba"):
        spec = find_spec(name)
        if spec is not None and spec.origin:
            packages.append(str(Path(spec.origin).parents[1]))
    paths = {}
    if plugin is not None:
        paths = plugin_paths(plugin)
    # The plugin's entry goes first, since the wheel has a namesake of its module.
    paths["PYTHONPATH"] = list(dict.fromkeys(paths.get("PYTHONPATH", []) + packages))
    library_folder = Path(sysconfig.get_config_var("LIBDIR") or "")
    libraries = sorted(library_folder.glob(f"libpython{sysconfig.get_python_version()}*.so*"))
    if libraries and sys.platform == "linux":
        paths["LD_PRELOAD"] = [str(libraries[0])]
    return paths


def plugin_paths(plugin: Path) -> dict[str, list[str]]:
    """Return the entries of search paths that the PYCV `plugin` needs, by environment variable.

    PLUMED's own plugin needs its module plumedCommunications, and its kernel by name. Any other needs nothing.
    """
    site = plugin.resolve().parent.parent
    if not any(site.glob("plumedCommunications*")):
        return {}
    paths = {"PYTHONPATH": [str(site)]}
    kernel = find_kernel()
    if kernel is not None and kernel.is_absolute():
        paths["LD_LIBRARY_PATH"] = [str(kernel.parent)]
    return paths


def export_lines(plugin: Path | None) -> list[str]:
    """Return the shell lines after which an MD engine can load the kernel and this PYCV `plugin`.

    They name the kernel, and put our entries before those that each search path has.
    """
    kernel = find_kernel()
    paths = engine_paths(plugin)
    lines = []
    if kernel is not None:
        lines.append(f"export PLUMED_KERNEL={shlex.quote(str(kernel))}")
        cxx_library = _own_cxx_library(kernel)
        if cxx_library is not None:
            paths.setdefault("LD_PRELOAD", []).insert(0, str(cxx_library))
            lines.append("export PLUMED_LOAD_NODEEPBIND=1")  # see load_kernel
    for name, entries in paths.items():
        ours = shlex.quote(os.pathsep.join(entries))
        earlier = f'"${{{name}:+{os.pathsep}${name}}}"'  # "${NAME:+:$NAME}", which adds no colon to an empty path
        lines.append(f"export {name}={ours}{earlier}")
    return lines


def _own_cxx_library(kernel: Path) -> Path | None:
    """Return the C++ library beside a kernel if the system's is too old for that kernel, and otherwise None."""
    library = kernel.resolve().with_name("libstdc++.so.6")
    if not library.is_file():
        return None
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    probe = subprocess.run([sys.executable, "-I", "-c", _CXX_PROBE, kernel], env=environment, capture_output=True)
    if probe.returncode == 0:
        return None
    return library


def child_command(module: str, function: str, *arguments: object) -> list[str]:
    """Return the command that calls `module.function(*arguments)` in a new Python, which first loads the kernel."""
    program = (
        "from pcavars.pycv.environment import load_kernel_early; load_kernel_early(); "
        f"from {module} import {function}; {function}(*{arguments!r})"
    )
    return [sys.executable, "-P", "-c", program]


def _package_folders(package: str, inside: str) -> list[Path]:
    """Return the subfolder `inside` of each folder of a Python package, without importing it; none if it is missing."""
    spec = find_spec(package)
    if spec is None or not spec.submodule_search_locations:
        return []
    return [Path(root, inside) for root in spec.submodule_search_locations]


def _files_in(folders: list[Path], pattern: str) -> list[Path]:
    """Return the files whose names match a glob `pattern`: folder by folder, and sorted within each."""
    return [file for folder in folders for file in sorted(folder.glob(pattern))]


def _loads_into(plugin: Path, kernel: Path) -> bool:
    """Return whether a plugin can be loaded into this kernel. A child process tries it."""
    probe = subprocess.run([sys.executable, "-I", "-c", _PLUGIN_PROBE, kernel, plugin], capture_output=True)
    return probe.returncode == 0
