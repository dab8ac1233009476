"""The table of methods, and those who ask it."""

import ast
import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from helpers import ALA2, ROOT, RUNS, attempt, helix, tumbled, wobbling

import pcavars
from pcavars.cv.model.methods import METHODS
from pcavars.plumed.folder import eigenvalue_table

VARIANCES = ("eigenvalue", "explained", "cumulative")
PURE = ("eigenvalue",)


class Released(NamedTuple):
    """What a mass-weighted model of a method gave in earlier releases."""

    label: str
    unit: str
    columns: tuple[str, ...]
    has_covariance: bool
    version: int
    component: str


RELEASED = {
    "pca": Released("pc1", "nm u^1/2", VARIANCES, True, 1, "principal component"),
    "tica": Released("tic1", "", (*PURE, "timescale"), False, 1, "tICA component"),
    "lda": Released("ld1", "", PURE, False, 3, "linear discriminant"),
    "hlda": Released("ld1", "", PURE, False, 3, "harmonic linear discriminant"),
    "modes": Released("pc1", "nm u^1/2", VARIANCES, True, 1, "normal mode"),
    "direction": Released("pc1", "nm u^1/2", VARIANCES, False, 1, "direction"),
    "imported": Released("pc1", "nm u^1/2", VARIANCES, False, 1, "imported mode"),
}


@pytest.fixture(scope="module")
def mass_weighted_pca():
    rng = np.random.default_rng(20)
    frames = tumbled(wobbling(helix(12), 60, rng), rng)
    return pcavars.PCA(frames, mass_weighted=True, masses=np.arange(1.0, 13)).run().model


@pytest.fixture(params=RELEASED)
def method(request):
    return request.param


@pytest.fixture
def model(method, mass_weighted_pca):
    """A model of the method, read back from m.npz."""
    replace(mass_weighted_pca, method=method).save("m.npz")
    return pcavars.load("m.npz")


def test_each_method_is_stored_under_its_name_in_its_first_format(method, model):
    assert model.method == method
    assert json.loads(str(np.load("m.npz")["header"]))["version"] == RELEASED[method].version


def test_each_method_keeps_its_labels_its_unit_and_its_table(method, model):
    assert model.labels[0] == RELEASED[method].label
    assert model.unit == RELEASED[method].unit
    assert eigenvalue_table(model)[0][1:] == RELEASED[method].columns


def test_only_methods_with_a_covariance_give_overlaps_and_frequencies(method, model):
    has_covariance = RELEASED[method].has_covariance
    assert np.isfinite(pcavars.compare(model, model).covariance_overlap) == has_covariance
    assert (pcavars.diagnose(model).frequencies is not None) == has_covariance


def test_an_input_names_each_methods_components(method, model):
    component = RELEASED[method].component
    assert f"1 mass-weighted {component}," in pcavars.plumed_input(model.truncated(1), action="stock")
    assert f"2 mass-weighted {component}s," in pcavars.plumed_input(model.truncated(2), action="stock")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--shrinkage", 0], "--shrinkage goes with --method lda or hlda"),
        (["--method", "hlda", "--lag", 2], "--lag goes with --method tica"),
        (["--method", "tica", "--lag", 2, "--solver", "gram"], "--solver goes with --method pca"),
        (["--method", "tica"], "--method tica needs --lag FRAMES"),
        (["--method", "modes"], "invalid choice"),
    ],
)
def test_build_takes_only_a_methods_own_flags(flags, expected):
    outcome = attempt("build", ALA2, *RUNS, "-o", "out", *flags)
    assert outcome.status == 2
    assert expected in outcome.err


def compares_a_method_with_a_name(node):
    if not isinstance(node, ast.Compare) or "method" not in ast.unparse(node.left):
        return False
    return any(isinstance(part, ast.Constant) and part.value in METHODS for part in ast.walk(node))


def test_no_module_tests_a_methods_name():
    found = []
    for path in (ROOT / "pcavars").rglob("*.py"):
        source = path.read_text()
        if "method" in source:  # parsing the other modules too would take most of the time
            nodes = filter(compares_a_method_with_a_name, ast.walk(ast.parse(source)))
            found += [f"{path.name}:{node.lineno}" for node in nodes]
    assert not found
