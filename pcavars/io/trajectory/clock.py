"""A run's clock, and how sure it is."""

from typing import Any, NamedTuple

import numpy as np

from pcavars.support.aliases import Floats


class Clock(NamedTuple):
    """What a trajectory tells of the times of its frames.

    Attributes:
        stamps: (frames,) what the file says of each frame's time, where that is known without reading the frames.
        in_ps: whether its times are in ps. Otherwise frames are counted, and stamps only tell their order.
        doubt: why times that the file does give are not taken for ps.
        skips_first_step: whether the engine writes its first frame one stride after PLUMED's first row.
    """

    stamps: Floats | None = None
    in_ps: bool = False
    doubt: str = ""
    skips_first_step: bool = False

    @classmethod
    def of(cls, times: Floats | None, **more: Any) -> "Clock":
        """Make the clock of a file from its times in ps, or from None if it has none. `more` sets further attributes.

        Times that never change are a writer's placeholder, and do not count.
        """
        if times is None or not np.isfinite(times).all():
            return cls(**more)
        if len(times) > 1 and not np.ptp(times):
            return cls(doubt="all its frames have the same time")
        return cls(times, in_ps=True, **more)


def decimal_times(times: Any) -> Floats:
    """Convert single-precision times to the decimals that they stand for: 0.1, not 0.10000000149."""
    single = np.asarray(times, np.float32)
    if (single == np.rint(single)).all():
        return single.astype(float)
    return single.astype(str).astype(float)
