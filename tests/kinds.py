"""The flags of `build` for every kind of model."""

from helpers import ALA2, HEAVY

EXAMPLE = {
    "plain": ["--select", HEAVY],
    "mass-weighted": ["--select", "all", "--mass-weighted", "-n", 3],
    "separate fit": ["--select", "resname NME", "--fit", "resname ACE ALA and not name H*"],
    "given target": ["--select", HEAVY, "--target", ALA2, "--mass-weighted"],
    "no fit": ["--select", HEAVY, "--no-fit", "--mass-weighted"],
    "one atom": ["--select", "name CA", "--no-fit"],
    "tICA": ["--select", HEAVY, "--method", "tica", "--lag", 2, "-n", 3],
    "dPCA": ["--dihedrals"],
    "distances": ["--select", HEAVY, "--distances"],
    "tICA of both": ["--dihedrals", "5,7,9,15", "--distances", "6,18", "8,16", "--method", "tica", "--lag", 1],
    "for 2.9": ["--select", HEAVY, "--plumed-version", "2.9"],
}


PROTEIN = {
    "plain": [],
    "mass-weighted": ["--select", "backbone", "--mass-weighted"],
    "separate fit": ["--select", "name CA and resid 122:159", "--fit", "name CA and resid 1:29 60:121 160:214"],
}
