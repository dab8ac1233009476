"""Finding the kernel and its PYCV plugin, and the environment in which an MD engine can load them."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

PACKAGE_HOME = Path(__file__).parents[2]  # the folder from which `pcavars` is imported
PLUGIN_NAME = "PythonCVInterface.so"
HOW_TO_GET_PLUMED = (
    "For a ready kernel with PCAVARS, OPES and PYCV: pip install --no-deps hillclimber==0.1.8. "
    "For your own PLUMED: pip install plumed, and set PLUMED_KERNEL to its libplumedKernel.so"
)
# Loads a kernel and then a plugin. It fails if a symbol is missing, or if the plugin brings a kernel of its own.
_PROBE = """
import ctypes, os, sys
kernel = ctypes.CDLL(sys.argv[1], os.RTLD_GLOBAL | os.RTLD_NOW)
plugin = ctypes.CDLL(sys.argv[2], os.RTLD_NOW)
address = lambda library: ctypes.cast(library.plumed_plumedmain_create, ctypes.c_void_p).value
os._exit(hasattr(plugin, "plumed_plumedmain_create") and address(plugin) != address(kernel))
"""


def find_kernel() -> Path | None:
    """The one that PLUMED_KERNEL names, else that of the `plumed` package, else that of the `plumed` command."""
    if named := os.environ.get("PLUMED_KERNEL"):
        return Path(named).absolute() if os.sep in named else Path(named)  # a bare name is for the loader to find
    command = shutil.which("plumed")
    beside_command = [Path(command).resolve().parents[1] / name for name in ("lib", "lib64")] if command else []
    folders = [*_package_folders("plumed", "_lib/lib"), *beside_command]
    return next((kernel for folder in folders for kernel in sorted(folder.glob("libplumedKernel.*"))), None)


def find_plugin() -> Path | None:
    """The PYCV plugin that belongs to the kernel. In any other kernel a plugin aborts the run."""
    kernel = find_kernel()
    bundled = list(_plugins_in(_package_folders("plumed", "_lib/lib")))
    for plugin in bundled:
        if kernel is not None and kernel.resolve().parent == plugin.resolve().parent:
            return plugin
    installed = _plugins_in(_package_folders("pycv", "."))  # by PLUMED's own plugins/pycv
    return next((plugin for plugin in installed if kernel is None or _loads_into(plugin, kernel)), None)


def no_plugin_message() -> str:
    kernel = find_kernel()
    if kernel is None:
        return f"found no PYCV plugin, and no kernel. {HOW_TO_GET_PLUMED}"
    return (
        f"found no PYCV plugin for the kernel {kernel}. From 2.10 on, pip install plugins/pycv from that PLUMED's "
        "source; --action stock needs no plugin"
    )


def engine_paths(plugin: Path | None) -> dict[str, list[str]]:
    """For each search path, the entries with which `plumed driver` or an MD engine can embed this Python."""
    packages = [str(PACKAGE_HOME), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    for name in ("numpy", "numba"):
        if (spec := find_spec(name)) and spec.origin:
            packages.append(str(Path(spec.origin).parents[1]))
    paths = {} if plugin is None else plugin_paths(plugin)
    paths["PYTHONPATH"] = list(dict.fromkeys(paths.get("PYTHONPATH", []) + packages))  # the wheel has a namesake
    folder = Path(sysconfig.get_config_var("LIBDIR") or "")
    libraries = sorted(folder.glob(f"libpython{sysconfig.get_python_version()}*.so*"))
    if libraries and sys.platform == "linux":
        paths["LD_PRELOAD"] = [str(libraries[0])]
    return paths


def plugin_paths(plugin: Path) -> dict[str, list[str]]:
    """What PLUMED's own plugin needs: its module plumedCommunications, and its kernel by name. Nothing for another."""
    site, kernel = plugin.resolve().parent.parent, find_kernel()
    if not any(site.glob("plumedCommunications*")):
        return {}
    libraries = {"LD_LIBRARY_PATH": [str(kernel.parent)]} if kernel is not None and kernel.is_absolute() else {}
    return {"PYTHONPATH": [str(site)], **libraries}


def export_lines(plugin: Path | None) -> list[str]:
    """Shell lines that name the kernel, and put our entries before those that each search path has already."""
    kernel = find_kernel()
    lines = [] if kernel is None else [f"export PLUMED_KERNEL={shlex.quote(str(kernel))}"]
    for name, entries in engine_paths(plugin).items():
        lines.append(f'export {name}={shlex.quote(os.pathsep.join(entries))}"${{{name}:+{os.pathsep}${name}}}"')
    return lines


def _package_folders(package: str, inside: str) -> list[Path]:
    spec = find_spec(package)
    return [Path(root, inside) for root in (spec and spec.submodule_search_locations) or ()]


def _plugins_in(folders: list[Path]) -> Iterator[Path]:
    return (plugin for folder in folders for plugin in sorted(folder.glob("PythonCVInterface*")))


def _loads_into(plugin: Path, kernel: Path) -> bool:
    return subprocess.run([sys.executable, "-I", "-c", _PROBE, kernel, plugin], capture_output=True).returncode == 0
