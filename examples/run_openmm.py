"""Run a PLUMED input on alanine dipeptide in OpenMM, in the input's folder.

python examples/run_openmm.py job/plumed.dat
"""

import argparse
import contextlib
from pathlib import Path

from alanine_dipeptide import TIMESTEP, simulate
from tqdm import tqdm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("input", type=Path)
parser.add_argument("--picoseconds", type=int, default=1500)
parser.add_argument("--seed", type=int, default=2)
options = parser.parse_args()
text = options.input.read_text()
with contextlib.chdir(options.input.parent):
    states = simulate("c7eq", options.picoseconds, round(1 / TIMESTEP), options.seed, text)
    for _ in tqdm(states, total=options.picoseconds, unit="ps", disable=None):
        pass
