"""Time and peak memory of `build` as frames and atoms grow: python benchmarks/scale.py"""

import numpy as np
from workloads import PCAVARS, large, measure, protein

HEAVY, ALL = ["--select", "not name H*", "-n", 10], ["--select", "all", "-n", 5]
CASES = [
    ("C-alpha, 100,000 frames", protein(100_000), ["-n", 10]),
    ("C-alpha, 100,000 frames, `--memory 500MB` (on disk)", protein(100_000), ["-n", 10, "--memory", "500MB"]),
    ("heavy atoms, 100,000 frames", protein(100_000), HEAVY),
    ("heavy atoms, 100,000 frames, `--memory 500MB` (on disk)", protein(100_000), [*HEAVY, "--memory", "500MB"]),
    ("30,000 atoms, 10 frames", large(10), ALL),
    ("30,000 atoms, 2,000 frames", large(2_000), ALL),
]

print("| `build` | Seconds | Peak memory (MB) |\n|---|---|---|")
for name, data, flags in CASES:
    command = [*PCAVARS, "build", *data, *flags, "-o", "scale", "--force"]
    seconds, megabytes = np.median([measure(command) for _ in range(3)], axis=0)
    print(f"| {name} | {seconds:.1f} | {megabytes:.0f} |", flush=True)
