"""Type aliases."""

import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Table: TypeAlias = NDArray[np.void]
PathLike: TypeAlias = str | os.PathLike[str]

# Frames in any form: a path, a Universe, an AtomGroup, an array, or a list of these with one entry a run.
Data: TypeAlias = Any
