"""Reads damaged copies of an XTC file of one frame, with bounds checks: fuzz_xtc.py FILE [CHECK_TO_REMOVE...]

It is a program of its own, since MDAnalysis's decoder, which takes the frames that ours leaves, might crash.
"""

import struct
import sys
from pathlib import Path

import numba
import numpy as np

from pcavars import PcavarsError
from pcavars.io.formats.trajectories import xtc
from pcavars.io.trajectory.readers import BinaryReader

HEADER_BYTES = 92
SPARE_BYTES = 9  # that the decoder may read after a frame's last


def checked_decoder(checks_to_remove):
    """The decoder's own source on arrays, since Numba checks no bounds on a pointer."""
    source = xtc._DECODER_SOURCE.read_text()
    for check in checks_to_remove:
        assert source.count(check) == 1
        source = source.replace(check, "False")
    names = {"__name__": "checked"}
    exec(source, names)
    decode_frames = numba.njit(boundscheck=True, error_model="numpy")(names["_decode_frames"])

    def decode(arrays, n_frames, *counts):
        data, starts, packing, *others = arrays
        end = starts[-1] + max(packing[-1], 0) + SPARE_BYTES
        assert n_frames == 1 and len(data) >= end
        decode_frames(data[:end], starts, packing, *others, n_frames, *counts)

    return decode


def damaged(clean, rng):
    data = bytearray(clean)
    if rng.random() < 0.3:  # the header is true to a body that ends too early
        count = int(rng.integers(len(data) - HEADER_BYTES))
        struct.pack_into(">i", data, HEADER_BYTES - 4, count)
        del data[HEADER_BYTES + count + -count % 4 :]
    for place in rng.integers(0, rng.choice([HEADER_BYTES, len(data)]), rng.integers(4)):
        data[place] = rng.integers(256)
    return data


def main(file, *checks_to_remove):
    xtc._decode = checked_decoder(checks_to_remove)
    clean, rng, outcomes = Path(file).read_bytes(), np.random.default_rng(0), set()
    for _ in range(3000):
        Path("bad.xtc").write_bytes(damaged(clean, rng))
        try:
            index = BinaryReader(Path("bad.xtc"), "XTC").file.index
            xtc.read_frames(index, np.arange(1), np.arange(rng.integers(1, index.n_atoms + 1)))
            outcomes.add("read")
        except PcavarsError:
            outcomes.add("refused")
    print(*sorted(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
