"""Project a trajectory without PLUMED: python examples/project_offline.py MODEL_OR_REFERENCE TRAJECTORY"""

import argparse
from pathlib import Path

import pcavars

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("source", type=Path, help="a model folder, or a PCAVARS reference file")
parser.add_argument("trajectory", type=Path)
options = parser.parse_args()

variable = pcavars.load(options.source) if options.source.is_dir() else pcavars.Reference.read(options.source)
values = variable.project(options.trajectory)  # one row a frame: the projections, then the residual

print(f"{len(values)} frames")
for name, column in zip(variable.columns, values.T, strict=True):
    print(f"{name:10} mean {column.mean():12.8f}   from {column.min():12.8f} to {column.max():12.8f}")
