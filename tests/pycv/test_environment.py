"""`pcavars env`, and what PLUMED's own PYCV plugin needs."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from helpers import (
    ALA2,
    KERNEL_2_9,
    KERNEL_2_10,
    ROOT,
    RUNS,
    cli,
    engine_environment,
    needs_gromacs,
    needs_kernel,
    needs_lammps,
    process,
    refused,
    saved,
)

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


CONDA_KERNELS = [
    pytest.param(KERNEL_2_9, "2.9", marks=needs_lammps),
    pytest.param(KERNEL_2_10, "2.10", marks=needs_gromacs),
]
THREADED = "c: COORDINATION GROUPA=1-22 R_0=0.3\nRESTRAINT ARG=c AT=0 KAPPA=0.001\nPRINT ARG=c FILE=COLVAR\n"


def program(*words, **variables):
    return process(sys.executable, "-m", "pcavars", *words, env=os.environ | variables)


@pytest.mark.parametrize(("kernel", "version"), CONDA_KERNELS)
def test_run_uses_a_kernel_from_conda_under_another_python(kernel, version):
    words = ["run", ALA2, "--plumed", saved("plumed.dat", THREADED), "--ns", 0.001, "--equilibration", 0]
    done = program(*words, PLUMED_KERNEL=str(kernel), PLUMED_NUM_THREADS="2")
    assert done.returncode == 0, done.stderr
    assert f"Version: {version}" in Path("plumed.log").read_text()


@pytest.mark.parametrize(("kernel", "version"), CONDA_KERNELS)
def test_a_kernel_from_conda_refuses_an_input_without_crashing(kernel, version):
    words = ["run", ALA2, "--plumed", saved("plumed.dat", "TORSON\n"), "--ns", 0.001, "--equilibration", 0]
    done = program(*words, PLUMED_KERNEL=str(kernel))
    assert done.returncode == 1
    assert "does not know the action TORSON" in done.stderr


@pytest.mark.parametrize(("kernel", "version"), CONDA_KERNELS)
def test_stock_inputs_are_exact_in_a_kernel_from_conda(kernel, version, folder, monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", str(kernel))
    cli("plumed", folder, "--action", "stock", "-o", "plumed.dat")
    assert "OK" in cli("verify", folder, RUNS[0], "--input", "plumed.dat").out


@needs_gromacs
def test_verify_judges_by_the_named_kernel_which_lacks_pcavars(folder, monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", str(KERNEL_2_10))
    assert "does not know the action" in refused("verify", folder, RUNS[0])


def test_a_kernel_that_does_not_load_is_not_replaced_by_the_ready_one(folder, monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", str(saved("libplumedKernel.so", b"no library").absolute()))
    assert "cannot load the PLUMED kernel" in refused("verify", folder, RUNS[0])


@needs_gromacs
def test_the_lines_of_env_let_a_script_load_a_kernel_from_conda(monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", str(KERNEL_2_10))
    script = (
        "import numpy, openmm; from pcavars.dynamics.running.kernel import has_action; print(has_action('OPES_METAD'))"
    )
    plain = process(sys.executable, "-c", script)
    assert plain.stdout == "False\n" or "pcavars env" in plain.stderr  # the system's C++ library may be new enough
    assert process(sys.executable, "-c", script, env=engine_environment()).stdout == "False\n"
