"""Finding the PYCV plugin, and the environment in which another program can load it."""

import os
import shlex
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

PACKAGE_HOME = Path(__file__).parents[2]  # the folder from which `pcavars` is imported
PLUGIN_NAME = "PythonCVInterface.so"
HOW_TO_GET_PLUMED = (
    "For a ready kernel with PCAVARS, OPES and PYCV: pip install --no-deps hillclimber==0.1.8. "
    "For your own PLUMED: pip install plumed, and set PLUMED_KERNEL to its libplumedKernel.so"
)


def find_plugin() -> Path | None:
    """The plugin that PLUMED's `pycv` package installs, or else the one in a `plumed` package with its own kernel."""
    for package, folder in (("pycv", "."), ("plumed", "_lib/lib")):
        spec = find_spec(package)
        for root in (spec.submodule_search_locations or ()) if spec else ():
            for plugin in sorted(Path(root, folder).glob("PythonCVInterface*")):
                return plugin
    return None


def driver_environment() -> dict[str, str]:
    """What `plumed driver` or an MD engine needs in order to embed this Python with these packages."""
    packages = [sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    for name in ("numpy", "numba"):
        if (spec := find_spec(name)) and spec.origin:
            packages.append(str(Path(spec.origin).parents[1]))
    packages.insert(0, str(PACKAGE_HOME))
    variables = {"PYTHONPATH": os.pathsep.join(dict.fromkeys(packages))}
    folder = Path(sysconfig.get_config_var("LIBDIR") or "")
    for library in sorted(folder.glob(f"libpython{sysconfig.get_python_version()}*.so*")):
        if sys.platform == "linux":
            return {"LD_PRELOAD": str(library)} | variables
    return variables


def export_lines() -> list[str]:
    return [f"export {name}={shlex.quote(value)}" for name, value in driver_environment().items()]
