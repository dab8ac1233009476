"""`pcavars env`, and what PLUMED's own PYCV plugin needs."""

import shutil
import sys
from pathlib import Path

from helpers import ROOT, cli, engine_environment, needs_kernel, process, refused, saved

from pcavars.pycv.environment import find_kernel, find_plugin

pytestmark = needs_kernel


def test_the_cv_imports_the_module_that_plumeds_own_plugin_needs():
    saved("plumedCommunications.py", "print('imported')")
    assert process(sys.executable, "-c", "import pcavars.pycv").stdout == "imported\n"
    Path("pycv").mkdir()
    shutil.copy(find_plugin(), "pycv")  # the module's own plugin, which is not the one that is running
    assert process(sys.executable, "-c", "import pcavars.pycv; print('done')").stdout == "done\n"


def test_it_names_the_kernel_and_extends_search_paths(monkeypatch):
    monkeypatch.delenv("PLUMED_KERNEL", raising=False)
    monkeypatch.setenv("PYTHONPATH", "/mine:/also mine")
    monkeypatch.setenv("LD_PRELOAD", "libm.so.6")
    variables = engine_environment()
    assert Path(variables["PLUMED_KERNEL"]).is_file()
    assert variables["PYTHONPATH"].startswith(str(ROOT)) and variables["PYTHONPATH"].endswith(":/mine:/also mine")
    assert variables["LD_PRELOAD"].endswith("libm.so.6")
    monkeypatch.delenv("PYTHONPATH")
    assert "" not in engine_environment()["PYTHONPATH"].split(":")  # an empty entry is the working directory


def test_the_plugin_of_another_kernel_is_never_offered(folder, monkeypatch):
    bundled = find_plugin()
    assert cli("env", "--plugin").out.strip() == str(bundled)
    other = Path("libplumedKernel.so").absolute()
    other.write_bytes(b"another build")
    monkeypatch.setenv("PLUMED_KERNEL", str(other))
    assert engine_environment()["PLUMED_KERNEL"] == str(other)
    assert "no PYCV plugin for the kernel" in refused("env", "--plugin")
    outcome = cli("plumed", folder, "--action", "python")
    assert str(bundled) not in outcome.out and "--action stock" in outcome.err
    monkeypatch.setenv("PLUMED_KERNEL", "/nowhere/libplumedKernel.so")
    assert "does not exist" in refused("env")


def test_an_installed_plugin_is_offered_only_if_it_loads_into_the_kernel(monkeypatch):
    Path("site/pycv").mkdir(parents=True)
    installed = Path(shutil.copy(find_plugin(), "site/pycv")).absolute()
    kernel = find_kernel()
    monkeypatch.setattr(
        "pcavars.pycv.environment._package_folders", lambda package, _: [installed.parent] * (package == "pycv")
    )
    monkeypatch.setenv("PLUMED_KERNEL", str(kernel))
    assert find_plugin() == installed
    monkeypatch.setenv("PLUMED_KERNEL", "libm.so.6")
    assert find_plugin() is None
