"""The manual: its commands run as they stand, and what it quotes and links to exists."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, columns_of, needs_kernel, process

import pcavars

TUTORIALS = ROOT / "docs/tutorials"
PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("plumed_inputs/*.md")]
LONGEST_NS = 0.06


def shortened(commands):
    return re.sub(r"--ns ([\d.]+)", lambda found: f"--ns {min(float(found[1]) / 20, LONGEST_NS):g}", commands)


def follow(page, shorten=shortened):
    """Runs a page's shell and Python blocks in order, as a reader would, and returns all that they printed."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = ""
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if not code.startswith("make "):
            words = ["sh", "-ec", shorten(code)] if language == "sh" else [sys.executable, "-c", code]
            done = process(*words, env=environment)
            assert done.returncode == 0, code + done.stdout + done.stderr
            printed += done.stdout + done.stderr
    return printed


def shown_outputs(page):
    return re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL)


def assert_it_drew_its_pictures(page):
    pictures = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text())
    assert pictures
    assert all(Path(picture).exists() for picture in pictures)


@needs_kernel
def test_the_readme():
    for folder in ("examples", "docs"):
        Path(folder).symlink_to(ROOT / folder)
    assert "OK: PLUMED gives the offline values" in follow(ROOT / "README.md")
    assert "<img" in Path("fes.html").read_text()
    assert Path("ala2-states/states/A.pdb").exists()


@needs_kernel
def test_the_python_page():
    for folder in ("examples", "docs"):
        Path(folder).symlink_to(ROOT / folder)
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)), {})
    assert "PBMETAD" in Path("job/walker.3.dat").read_text()
    assert Path("landscape.png").exists()


@needs_kernel
def test_the_protein_tutorial():
    page = TUTORIALS / "protein.md"
    printed = follow(page, shorten=str)
    spectrum, _, restraint = shown_outputs(page)
    assert spectrum in printed
    assert restraint in Path("windows/plumed.11.dat").read_text()
    assert printed.count("OK: PLUMED gives the offline values") == 2
    assert "MBAR" in printed
    rows = columns_of("windows/COLVAR.11")
    assert rows["umbrella.bias"][0] < 2.5
    assert np.allclose(pcavars.load("adk").transform("windows/run.11.xtc")[-2, 0], rows["pc1"][-2], atol=5e-3)
    assert_it_drew_its_pictures(page)


@needs_kernel
def test_the_states_tutorial():
    shutil.copy(TUTORIALS / "valine.pdb", ".")
    printed = follow(TUTORIALS / "states.md")
    assert "The 0.03 ns did not suffice" in printed
    assert "The 0.06 ns did not suffice" in printed
    assert "nm with the weights" in printed
    assert_it_drew_its_pictures(TUTORIALS / "states.md")


def test_the_reweighting_tutorial():
    shutil.copytree(TUTORIALS / "metad-run", "metad-run")
    page = TUTORIALS / "reweighting.md"
    printed = follow(page).splitlines()
    plumed_input, *outputs = shown_outputs(page)
    assert plumed_input in Path("metad-run/plumed.dat").read_text()
    assert set("".join(outputs).splitlines()) <= set(printed)
    assert_it_drew_its_pictures(page)


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^::: pcavars\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(pcavars.__all__)
    assert len(listed) <= 35
    assert all(getattr(pcavars, name).__doc__ for name in listed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere_in_the_repository_too(page):
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / (link or page.name)
        assert target.exists(), link
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], link
