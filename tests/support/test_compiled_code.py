"""Compiled code on disk is only a cache: whatever happens to it, the result stays."""

import os
import sys
from pathlib import Path

import pytest
from helpers import RUNS, process, saved

DAMAGES = {
    "empty": lambda content: b"",
    "cut": lambda content: content[:-100],
    "hole": lambda content: content[: len(content) // 8] + bytes(512) + content[len(content) // 8 + 512 :],
}
KERNEL = """
from pcavars.support.jit import compiled, helper

@helper
def square(x):
    print("running")
    return x * x

@compiled
def total(n):
    if n < 0:
        raise ValueError("negative")
    return square(n) + 1
"""
SUM = """
from numba.core import event
from kernel import total
with event.install_recorder("numba:compile") as compiling:
    print(total(3), "compiled" if compiling.buffer else "loaded")
"""
DECODE = f"""
import sys, numpy as np
from pathlib import Path
from pcavars.io.formats.trajectories.xtc import XtcFile
print(hash(tuple(XtcFile(Path({str(RUNS[0])!r})).read(np.arange(9), np.arange(3, 20))[0].flat)), "numba" in sys.modules)
"""


def printed(script, **variables):
    done = process(sys.executable, "-c", script, env=os.environ | {"NUMBA_CACHE_DIR": "cache"} | variables)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.fixture
def kernel():
    saved("kernel.py", KERNEL)


def damage_cache(pattern, damage):
    files = list(Path("cache").rglob(pattern))
    assert files
    for file in files:
        file.write_bytes(DAMAGES[damage](file.read_bytes()))


@pytest.mark.parametrize(
    ("pattern", "damage"), [("*.nb?", "empty"), ("*.nbi", "cut"), ("*.nbc", "hole"), ("*.sha256", "empty")]
)
def test_a_damaged_cache_is_compiled_again(kernel, pattern, damage):
    printed(SUM)
    damage_cache(pattern, damage)
    assert printed(SUM) == ["running", "10", "compiled"]


def test_a_damaged_cache_is_mended_for_the_next_process(kernel):
    printed(SUM)
    damage_cache("*.sha256", "empty")
    printed(SUM)
    assert printed(SUM) == ["running", "10", "loaded"]


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on the size of files")
def test_a_full_disk_only_loses_the_cache(kernel):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert printed(limit + SUM, PYTHONDONTWRITEBYTECODE="1") == ["running", "10", "compiled"]
    assert printed(SUM) == ["running", "10", "compiled"]


def test_a_functions_own_error_passes(kernel):
    assert "ValueError: negative" in process(sys.executable, "-c", "from kernel import total; total(-1)").stderr


def test_the_decoders_code_loads_without_numba_until_it_is_damaged():
    value, loads_numba = printed(DECODE)
    assert loads_numba == "True"
    assert printed(DECODE) == [value, "False"]
    damage_cache("*.code", "hole")
    assert printed(DECODE) == [value, "True"]


@pytest.mark.parametrize(
    "change",
    [
        "import numba; from llvmlite import binding; del binding.ObjectFileRef",
        "from numba.core.ccallback import CFunc; del CFunc.inspect_llvm",
    ],
)
def test_the_decoder_goes_through_numba_if_a_library_changes(change):
    found, _ = printed(change + DECODE)
    assert list(Path("cache").rglob("xtc_decode.*.nbc"))
    assert found == printed(DECODE, NUMBA_CACHE_DIR="other")[0]
