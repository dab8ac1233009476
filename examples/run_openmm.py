"""Run a PLUMED input on alanine dipeptide in OpenMM, in the input's folder.

python examples/run_openmm.py job/plumed.dat
"""

import argparse
import contextlib
from collections import deque
from pathlib import Path

from alanine_dipeptide import TIMESTEP, simulate, write_xtc
from tqdm import tqdm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("input", type=Path)
parser.add_argument("--picoseconds", type=int, default=1500)
parser.add_argument("--seed", type=int, default=2)
parser.add_argument("--xtc", type=lambda name: Path(name).absolute(), help="a new file for a frame each ps")
options = parser.parse_args()
if options.xtc and options.xtc.exists():
    parser.error(f"{options.xtc} exists")
text = options.input.read_text()
with contextlib.chdir(options.input.parent):
    states = simulate("c7eq", options.picoseconds, round(1 / TIMESTEP), options.seed, text)
    states = tqdm(states, total=options.picoseconds, unit="ps", disable=None)
    if options.xtc:
        write_xtc(options.xtc, states, first_time=1)
    else:
        deque(states, maxlen=0)
