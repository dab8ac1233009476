"""A run's clock, and how sure it is."""

from typing import Any, NamedTuple

import numpy as np

from pcavars.support.aliases import Floats


class Clock(NamedTuple):
    """stamps: (frames,) what the file says of each frame's time, where that is known without reading the frames.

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
        """From a file's times in ps, if it has any. Times that never change are a writer's placeholder."""
        if times is None or not np.isfinite(times).all():
            return cls(**more)
        if len(times) > 1 and not np.ptp(times):
            return cls(doubt="all its frames have the same time")
        return cls(times, True, **more)


def decimal_times(times: Any) -> Floats:
    """Single-precision times as the decimals that they stand for: 0.1, not 0.10000000149."""
    single = np.asarray(times, np.float32)
    return single.astype(float) if (single == np.rint(single)).all() else single.astype(str).astype(float)
