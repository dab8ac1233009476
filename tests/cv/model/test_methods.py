"""The table of methods, and those who ask it."""

import ast
import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import ALA2, ROOT, RUNS, attempt

import pcavars
from pcavars.cv.model.methods import METHODS
from pcavars.plumed.folder import eigenvalue_table

VARIANCES, PURE = ("eigenvalue", "explained", "cumulative"), ("eigenvalue",)
RELEASED = {
    "pca": ("pc1", "nm u^1/2", VARIANCES, True, 1, "principal component"),
    "tica": ("tic1", "", (*PURE, "timescale"), False, 1, "tICA component"),
    "lda": ("ld1", "", PURE, False, 3, "linear discriminant"),
    "hlda": ("ld1", "", PURE, False, 3, "harmonic linear discriminant"),
    "modes": ("pc1", "nm u^1/2", VARIANCES, True, 1, "normal mode"),
    "direction": ("pc1", "nm u^1/2", VARIANCES, False, 1, "direction"),
    "imported": ("pc1", "nm u^1/2", VARIANCES, False, 1, "imported mode"),
}


@pytest.mark.parametrize("name", RELEASED)
def test_each_method_keeps_what_it_could_do(frames, name):
    label, unit, columns, has_covariance, version, component = RELEASED[name]
    replace(pcavars.PCA(frames, mass_weighted=True, masses=np.arange(1.0, 13)).run().model, method=name).save("m.npz")
    model = pcavars.load("m.npz")
    assert (model.method, model.labels[0], model.unit, eigenvalue_table(model)[0][1:]) == (name, label, unit, columns)
    assert json.loads(str(np.load("m.npz")["header"]))["version"] == version
    assert np.isfinite(pcavars.compare(model, model).covariance_overlap) == has_covariance
    assert (pcavars.diagnose(model).frequencies is not None) == has_covariance
    for count, words in ((1, f"1 mass-weighted {component},"), (2, f"2 mass-weighted {component}s,")):
        assert words in pcavars.plumed_input(model.truncated(count), action="stock")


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
    assert outcome.status == 2 and expected in outcome.err


def test_no_module_tests_a_methods_name():
    found = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "pcavars").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Compare)
        and "method" in ast.unparse(node.left)
        and any(isinstance(part, ast.Constant) and part.value in METHODS for part in ast.walk(node))
    ]
    assert not found
