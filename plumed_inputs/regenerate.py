"""Write the inputs in this folder again from the model beside them: python plumed_inputs/regenerate.py"""

import contextlib
from pathlib import Path

from pcavars.cli import main

BIASES = {
    "": [],
    "-metad": ["--bias", "metad"],
    "-pbmetad": ["--bias", "pbmetad"],
    "-opes": ["--bias", "opes"],
    "-umbrella": ["--bias", "umbrella", "--windows", "3", "--range", "0", "0.1"],
    "-steer": ["--bias", "steer"],
    "-wall": ["--bias", "wall", "--wall-at", "0.1"],
}

with contextlib.chdir(Path(__file__).parent):
    for action in ("stock", "pcavars", "pcarmsd", "python"):
        for suffix, flags in BIASES.items():
            if main(
                ["plumed", "model", "--action", action, *flags, "--portable", "--force", "-o", f"{action}{suffix}.dat"]
            ):
                raise SystemExit(1)
