"""Messages name only flags that exist, and counts have limits. Each call through `helpers.attempt` checks flags too."""

import ast
from pathlib import Path

import pytest
from flags import FLAG, flags_of, foreign_flags
from helpers import ALA2, ROOT, RUNS, attempt, refused, saved

from pcavars.cli import COMMANDS

OF_OTHER_PROGRAMS = {"--enable-modules", "--no-deps", "--version"}
# The commands whose users get the messages of these folders.
READERS = {
    "dynamics/running": ["run", "explore"],
    "dynamics/exploring": ["explore"],
    "energy/surfaces": ["fes"],
    "energy/reweighting": ["fes", "build", "project", "pick"],
    "energy/runs": ["fes", "build", "project", "pick"],
    "energy/biases": ["fes", "build", "project", "pick"],
    "energy/hills": ["fes", "build", "project", "pick"],
    "energy/records": ["fes", "build", "project", "pick"],
}


def texts_in(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]


@pytest.mark.parametrize("folder", READERS)
def test_the_folders_whose_readers_are_listed_exist(folder):
    assert (ROOT / "pcavars" / folder).is_dir()


@pytest.mark.parametrize(
    "path", sorted((ROOT / "pcavars").glob("*/**/*.py")), ids=lambda path: path.parent.name + "/" + path.name
)
def test_each_flag_in_the_source_is_one_of_a_command_that_uses_it(path):
    commands = READERS.get("/".join(path.relative_to(ROOT).parts[1:3]), COMMANDS)
    known = OF_OTHER_PROGRAMS.union(*map(flags_of, commands))
    assert {flag for text in texts_in(path) for flag in FLAG.findall(text)} <= known


def test_a_flag_of_another_command_counts_only_beside_its_name():
    assert foreign_flags("explore", "It failed. Pass --keep wall, or raise --ns") == [
        "--keep in: Pass --keep wall, or raise --ns"
    ]
    assert not foreign_flags("explore", "It failed. Use 'pcavars fes --keep wall'")


def test_build_does_not_advise_a_flag_for_the_topology():
    saved("three.xyz", "3\n\nC 0 0 0\nC 1 0 0\nC 0 1 0\n" * 5)
    assert "as the first file" in refused("build", ALA2, "three.xyz", "--select", "all", "-o", "out")


@pytest.mark.parametrize(
    "call",
    [
        "plumed MODEL --bias metad -o out --walkers",
        "plumed MODEL --bias umbrella -o out --windows",
        "plumed MODEL --bias metad -o out --pace",
        "plumed MODEL -o out --stride",
        "fes HILLS -o out --stages",
        "animate MODEL -o out.pdb --frames",
        f"verify MODEL {RUNS[0]} --frames",
        f"project MODEL {RUNS[0]} -o out --workers",
        f"explore {ALA2} -o out --ns 1e12 --walkers",
    ],
    ids=lambda call: call.split()[0] + call.split()[-1],
)
def test_a_huge_count_is_refused_with_its_limit(folder, call):
    assert "may be at most" in refused(*call.replace("MODEL", str(folder)).split(), 10**11)
    assert not list(Path().glob("out*"))


def test_a_number_beyond_any_index_is_a_wrong_call(folder):
    assert attempt("project", folder, RUNS[0], "--start", 10**30).status == 2


def test_an_included_input_may_not_list_two_billion_atoms(folder):
    saved("mine.dat", "c: COM ATOMS=1-2000000000\n")
    assert "the limit is 1,000,000,000" in refused("plumed", folder, "--include", "mine.dat", "-o", "out")
