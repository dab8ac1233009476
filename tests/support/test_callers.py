"""Messages name a Python caller's arguments, and a command's flags."""

import pytest
from helpers import ALA2, HEAVY, ROOT, RUNS, refused, write_colvar

import pcavars
from pcavars import PcavarsError, PcavarsWarning
from pcavars.support.flags import with_arguments

COLVAR = ROOT / "docs/tutorials/metad-run/COLVAR"


@pytest.mark.parametrize(
    ("message", "arguments", "expected"),
    [
        ("Choose with --on, among phi", ["on"], "Choose with `on`, among phi"),
        ("name it with --input.", ["inputs"], "name it with `inputs`."),
        ("--bias-column m.bias reweights", ["columns"], "`columns='m.bias'` reweights"),
        ("pass --keep wall.", ["keep"], "pass `keep='wall'`."),
        ("--keep names w, and", ["keep"], "`keep` names w, and"),
        ("pass --dt 0.001", ["dt"], "pass `dt=0.001`"),
        ("--start changes that", ["start"], "`start` changes that"),
        ("Use --bias opes-explore or metad", ["bias"], "Use `bias='opes-explore'` or metad"),
        ("--units kcal/mol, kj/mol", ["units"], "`units='kcal/mol'`, kj/mol"),
        ("(try --select 'not name H*')", ["select"], "(try `select='not name H*'`)"),
        ("or pass --no-fit", ["fit"], "or pass `fit=False`"),
        ("with --stop 12, or", ["frames"], "with `frames=slice(12)`, or"),
        ("as in --dihedrals 5,7,9,15", ["dihedrals"], "as in `dihedrals=[[4, 6, 8, 14]]`"),
        ("as in --dihedrals 5,7,9,15", ["features"], "as in `features=Dihedrals([[4, 6, 8, 14]])`"),
        (
            "Use 'pcavars plumed --action stock', or --action",
            ["action"],
            "Use 'pcavars plumed --action stock', or `action`",
        ),
    ],
)
def test_a_flag_becomes_its_argument(message, arguments, expected):
    assert with_arguments(message, arguments) == expected


@pytest.mark.parametrize(
    "message",
    [
        "First run: pcavars convert a.pdb --average b.pdb -o DIR",
        "cannot read runs/--average",
        "cannot read --average/a.xtc",
        "configure PLUMED with --enable-modules=+opes",
        "--html plots it",
    ],
)
def test_commands_paths_and_flags_without_an_argument_stay(message):
    assert with_arguments(message, ["average", "enable_modules"]) == message


def test_a_functions_error_names_its_argument():
    with pytest.raises(PcavarsError, match="Choose with `on`"):
        pcavars.free_energy(COLVAR)


def test_the_same_error_of_the_command_names_its_flag():
    assert "Choose with --on" in refused("fes", COLVAR)


def test_an_estimators_error_names_the_arguments_of_its_class():
    with pytest.raises(PcavarsError, match=r"`select='not name H\*'`\), or pass `fit=False`"):
        pcavars.PCA(RUNS, topology=ALA2).run()


def test_an_estimators_error_names_the_arguments_of_its_weights(rng):
    table = write_colvar("COLVAR", ["x", "y"], rng.normal(size=(50, 2)))
    with pytest.raises(PcavarsError, match="column with `columns`, or the input with `inputs`"):
        pcavars.PCA(table, weights=pcavars.BiasWeights(table, 300)).run()


def test_a_warning_names_the_argument():
    weights = [1.0] * 5 + [1e-9] * 95
    with pytest.warns(PcavarsWarning, match="the run with `start`"):
        pcavars.PCA(RUNS[0], topology=ALA2, select=HEAVY, weights=weights).run(stop=100)


def test_a_methods_error_names_its_argument(folder):
    with pytest.raises(PcavarsError, match="pass `force=True` to replace"):
        pcavars.load(folder).save(folder / "model.npz")


@pytest.mark.parametrize("function", [pcavars.plots.spectrum, lambda pca: pcavars.compare(pca, pca)])
def test_an_estimator_in_place_of_its_model_is_refused(function):
    with pytest.raises(PcavarsError, match="Pass an estimator's `model`"):
        function(pcavars.PCA(RUNS[0], topology=ALA2, select=HEAVY))


def test_a_structure_for_run_must_be_a_file():
    with pytest.raises(PcavarsError, match="path of a file as `structure`, found list"):
        pcavars.run([ALA2], "plumed.dat", 1)
