"""Timing the steps of a PLUMED input under plumed.Plumed()."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import plumed


def stepper(text: str, labels: list[str], positions: np.ndarray) -> Callable[[int], float]:
    """A function that returns the microseconds a step."""
    kernel = plumed.Plumed()
    for command in (("setNatoms", len(positions)), ("setTimestep", 0.002), ("setLogFile", os.devnull), ("init",)):
        kernel.cmd(*command)
    zeros, ones = (",".join([digit] * len(labels)) for digit in "01")
    kernel.cmd("readInputLines", f"{text}\nRESTRAINT ARG={','.join(labels)} AT={zeros} KAPPA={ones}\n")
    arrays = {"Positions": positions, "Box": 10 * np.eye(3), "Masses": np.ones(len(positions))}
    arrays |= {"Forces": np.zeros_like(positions), "Virial": np.zeros((3, 3))}
    arrays |= {"Charges": np.zeros(len(positions))} if "PCAVARS " in text else {}  # it asks for them

    def run(steps: int) -> float:
        start = time.perf_counter()
        for step in range(steps):
            kernel.cmd("setStep", step)
            for name, array in arrays.items():
                kernel.cmd("set" + name, array)
            kernel.cmd("calc")
        return 1e6 * (time.perf_counter() - start) / steps

    return run


def describe_kernel() -> str:
    options = Path(os.environ["PLUMED_KERNEL"]).parent / "plumed/src/config/compile_options.sh"
    flags = [word for word in options.read_text().split() if word.startswith("-O")] if options.exists() else ["unknown"]
    return f"The kernel's optimisation flags: {' '.join(flags) or 'none'}"
