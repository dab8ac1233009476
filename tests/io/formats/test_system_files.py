"""SDF files, GROMACS topologies and WHAM's metadata, on random and on damaged content."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import gmx, needs_gromacs, saved
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pcavars import PcavarsError
from pcavars.io.formats.structures.gromacs_top import read_gromacs_topology
from pcavars.io.formats.structures.sdf import read_sdf
from pcavars.io.formats.tables.wham import read_metadata
from pcavars.support.errors import collected_warnings

in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
TOPOLOGY = """#define SOFT 500 ; a comment
#include "types.itp"
[ moleculetype ]
M 3
[ atoms ]
1 X 1 MOL C1 1 0 12
2 X 1 MOL C2 \\
    1 0 12
#ifdef STIFF
[ constraints ]
1 2 1 0.15
#else
#ifndef SOFT
#error unreachable
#endif
[ bonds ]
1 2 1 0.15 SOFT
#endif
[ system ]
one
[ molecules ]
M 1
"""
TYPES = "[ defaults ]\n1 2 yes 1.0 1.0\n[ atomtypes ]\nX 6 12.0 0.0 A 0.3 0.1\n"


def sdf_text(positions, is_v3000):
    """Write a chain of carbons at these positions in angstrom."""
    count = len(positions)
    places = [f"{x:10.4f}{y:10.4f}{z:10.4f}" for x, y, z in positions]
    if not is_v3000:
        body = [f"{place} C   0  0" for place in places] + [f"{n:3d}{n + 1:3d}  1  0" for n in range(1, count)]
        return "\n".join(["", "", "", f"{count:3d}{count - 1:3d}  0  0  0  0999 V2000", *body, "M  END\n"])
    atoms = [f"{10 + n} C {x:.4f} {y:.4f} -\nM  V30 {z:.4f} 0" for n, (x, y, z) in enumerate(positions)]
    bonds = [f"{n} 1 {9 + n} {10 + n}" for n in range(1, count)]
    body = ["BEGIN CTAB", "BEGIN ATOM", *atoms, "END ATOM", "BEGIN BOND", *bonds, "END BOND", "END CTAB"]
    return "\n".join(["", "", "", "  0  0  0     0  0  999 V3000", *(f"M  V30 {line}" for line in body), "M  END\n"])


@in_one_folder
@given(st.integers(1, 130), st.booleans())
def test_an_sdf_file_gives_back_its_molecule(count, is_v3000):
    positions = np.random.default_rng(count).uniform(-9999, 9999, (count, 3))
    molecule = read_sdf(saved("m.sdf", sdf_text(positions, is_v3000)))
    assert molecule.positions == pytest.approx(positions / 10, abs=1e-5)
    assert molecule.bonds.tolist() == [[n, n + 1] for n in range(count - 1)]


@in_one_folder
@given(
    st.sampled_from(["v2000", "v3000", "top", "wham"]),
    st.floats(0, 1),
    st.integers(0, 30),
    st.text("#-\\ \n1x[", max_size=3),
)
def test_a_damaged_file_is_read_or_refused_with_a_message(kind, place, lost, added):
    saved("types.itp", TYPES)
    reader, text = {
        "v2000": (read_sdf, sdf_text(np.eye(3), False)),
        "v3000": (read_sdf, sdf_text(np.eye(3), True)),
        "top": (read_gromacs_topology, TOPOLOGY),
        "wham": (read_metadata, "types.itp 1.5 200\nfile 1.6 200\n"),
    }[kind]
    start = int(place * len(text))
    with suppress(PcavarsError), collected_warnings():
        assert reader(saved("file", text[:start] + added + text[start + lost :])) is not None


@needs_gromacs
def test_a_topology_is_preprocessed_as_grompp_does_it():
    saved("types.itp", TYPES)
    saved(
        "m.gro",
        "m\n2\n    1MOL     C1    1   1.000   1.000   1.000\n    1MOL     C2    2   1.150   1.000   1.000\n3 3 3\n",
    )
    saved("m.mdp", "nsteps=0\n")
    saved("m.top", TOPOLOGY)
    gmx("grompp", "-f", "m.mdp", "-c", "m.gro", "-p", "m.top", "-pp", "whole.top", "-maxwarn", 9)
    assert read_gromacs_topology(Path("m.top")).sections == read_gromacs_topology(Path("whole.top")).sections


def test_a_topologys_conditions_and_macros_choose_its_rows():
    saved("types.itp", TYPES)
    assert read_gromacs_topology(saved("m.top", TOPOLOGY)).rows("bonds") == [["1", "2", "1", "0.15", "500"]]
