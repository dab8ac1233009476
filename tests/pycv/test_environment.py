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


def test_the_cv_leaves_that_module_alone_if_its_plugin_is_not_the_one_that_runs():
    saved("plumedCommunications.py", "print('imported')")
    Path("pycv").mkdir()
    shutil.copy(find_plugin(), "pycv")
    assert process(sys.executable, "-c", "import pcavars.pycv; print('done')").stdout == "done\n"


def test_env_names_the_kernel(monkeypatch):
    monkeypatch.delenv("PLUMED_KERNEL", raising=False)
    assert Path(engine_environment()["PLUMED_KERNEL"]).is_file()


def test_env_puts_its_entries_before_the_users_own(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "/mine:/also mine")
    monkeypatch.setenv("LD_PRELOAD", "libm.so.6")
    variables = engine_environment()
    assert variables["PYTHONPATH"].startswith(str(ROOT))
    assert variables["PYTHONPATH"].endswith(":/mine:/also mine")
    assert variables["LD_PRELOAD"].endswith("libm.so.6")


def test_env_adds_no_empty_entry_which_would_mean_the_working_directory(monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    assert "" not in engine_environment()["PYTHONPATH"].split(":")


def test_env_prints_the_plugin_of_the_ready_kernel():
    assert cli("env", "--plugin").out.strip() == str(find_plugin())


@pytest.fixture
def other_kernel(monkeypatch):
    """The path of a file that PLUMED_KERNEL names, and that has no plugin."""
    kernel = saved("libplumedKernel.so", b"another build").absolute()
    monkeypatch.setenv("PLUMED_KERNEL", str(kernel))
    return kernel


def test_env_keeps_the_kernel_that_the_user_has_named(other_kernel):
    assert engine_environment()["PLUMED_KERNEL"] == str(other_kernel)


def test_env_never_offers_the_plugin_of_another_kernel(other_kernel):
    assert "no PYCV plugin for the kernel" in refused("env", "--plugin")


def test_an_input_never_loads_the_plugin_of_another_kernel(folder, monkeypatch):
    ready_plugin = find_plugin()
    monkeypatch.setenv("PLUMED_KERNEL", str(saved("libplumedKernel.so", b"another build").absolute()))
    outcome = cli("plumed", folder, "--action", "python")
    assert str(ready_plugin) not in outcome.out
    assert "--action stock" in outcome.err


def test_env_refuses_a_named_kernel_that_does_not_exist(monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", "/nowhere/libplumedKernel.so")
    assert "does not exist" in refused("env")


@pytest.fixture
def installed_plugin(monkeypatch):
    """A copy of the ready kernel's plugin in a package `pycv`, as PLUMED's own is installed, and no other plugin."""
    Path("site/pycv").mkdir(parents=True)
    plugin = Path(shutil.copy(find_plugin(), "site/pycv")).absolute()
    monkeypatch.setenv("PLUMED_KERNEL", str(find_kernel()))
    folders = {"pycv": [plugin.parent]}
    monkeypatch.setattr("pcavars.pycv.environment._package_folders", lambda package, _: folders.get(package, []))
    return plugin


def test_an_installed_plugin_is_offered_if_it_loads_into_the_kernel(installed_plugin):
    assert find_plugin() == installed_plugin


def test_an_installed_plugin_is_not_offered_to_another_kernel(installed_plugin, monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", "libm.so.6")
    assert find_plugin() is None


CONDA_KERNELS = [
    pytest.param(KERNEL_2_9, "2.9", marks=needs_lammps),
    pytest.param(KERNEL_2_10, "2.10", marks=needs_gromacs),
]
THREADED = "c: COORDINATION GROUPA=1-22 R_0=0.3\nRESTRAINT ARG=c AT=0 KAPPA=0.001\nPRINT ARG=c FILE=COLVAR\n"


def program(*words, **variables):
    """Run a pcavars command in a process of its own, with these further environment variables."""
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


@needs_gromacs
def test_the_lines_of_env_let_a_script_load_a_kernel_from_conda(monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", str(KERNEL_2_10))
    script = (
        "import numpy, openmm; from pcavars.dynamics.running.kernel import has_action; print(has_action('OPES_METAD'))"
    )
    plain = process(sys.executable, "-c", script)
    assert plain.stdout == "False\n" or "pcavars env" in plain.stderr  # the system's C++ library may be new enough
    assert process(sys.executable, "-c", script, env=engine_environment()).stdout == "False\n"
