"""Reads damaged copies of an XTC file of one frame, with bounds checks: fuzz_xtc.py FILE [CHECK_TO_REMOVE...]

It tries the whole decoder first, and then the decoder without each of the checks. For each try it prints one line
with the outcomes that it saw. It is a program of its own, since MDAnalysis's decoder, which takes the frames that
ours leaves, might crash.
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


def checked_decoder(check_to_remove):
    """Compile the decoder's own source on arrays, since Numba checks no bounds on a pointer."""
    source = xtc._DECODER_SOURCE.read_text()
    if check_to_remove:
        assert source.count(check_to_remove) == 1
        source = source.replace(check_to_remove, "False")
    names = {"__name__": "checked"}
    exec(source, names)
    decode_frames = numba.njit(boundscheck=True, error_model="numpy")(names["_decode_frames"])

    def decode(arrays, n_frames, *counts):
        data, starts, packing, *others = arrays
        end = starts[-1] + max(packing[-1], 0) + SPARE_BYTES
        assert n_frames == 1
        assert len(data) >= end
        decode_frames(data[:end], starts, packing, *others, n_frames, *counts)

    return decode


def damaged(clean, rng):
    """Return a frame's bytes with up to three of them changed, and perhaps with its body cut short."""
    data = bytearray(clean)
    if rng.random() < 0.3:  # the header is true to a body that ends too early
        count = int(rng.integers(len(data) - HEADER_BYTES))
        struct.pack_into(">i", data, HEADER_BYTES - 4, count)
        del data[HEADER_BYTES + count + -count % 4 :]
    for place in rng.integers(0, rng.choice([HEADER_BYTES, len(data)]), rng.integers(4)):
        data[place] = rng.integers(256)
    return data


def outcomes_of_reading(clean):
    """Read many damaged copies, and return which of "read" and "refused" happened; or else "out-of-bounds"."""
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(3000):
        Path("bad.xtc").write_bytes(damaged(clean, rng))
        try:
            index = BinaryReader(Path("bad.xtc"), "XTC").file.index
            xtc.read_frames(index, np.arange(1), np.arange(rng.integers(1, index.n_atoms + 1)))
            outcomes.add("read")
        except PcavarsError:
            outcomes.add("refused")
        except IndexError as error:
            if str(error) != "index is out of bounds":  # Numba's words
                raise
            return ["out-of-bounds"]
    return sorted(outcomes)


def main(file, *checks_to_remove):
    clean = Path(file).read_bytes()
    for check in (None, *checks_to_remove):
        xtc._run_decoder = checked_decoder(check)
        print(*outcomes_of_reading(clean), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
